// Filters and sorts the table of flights, and draws a flight when it is first opened.
"use strict";

function openFlight() {
  const section = document.querySelector(".single .flight, .flight:target");
  if (!section || section.dataset.opened) return;
  section.dataset.opened = "yes";
  const flight = JSON.parse(document.getElementById(`data-${section.id}`).textContent);
  if (!flight.plots) return;
  // The words are painted first, since Plotly takes a moment to load.
  afterPainting(() => {
    if (!window.Plotly) {
      const script = document.createElement("script");
      script.textContent = document.getElementById("plotly").textContent;
      document.head.append(script);
    }
    draw(section.querySelector(".plots"), flight);
  });
}
addEventListener("hashchange", openFlight);
addEventListener("keydown", ({ key }) => key === "Escape" && document.querySelector(".flight:target .back")?.click());
openFlight();

function makeSortable(table) {
  const rows = [...table.tBodies[0].rows], heads = [...table.tHead.rows[0].cells];
  const words = { fail: -Infinity, unsure: -1e9, ok: 1e9, "n/a": Infinity };
  const keyOf = ({ dataset, textContent: text }) =>
    Number(dataset.order ?? words[text] ?? text.replace(/[<>%]/g, ""));
  heads.forEach((head, column) => head.querySelector("button").addEventListener("click", () => {
    const sign = head.ariaSort === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.ariaSort = sign > 0 ? "ascending" : "descending";
    const isText = column === 0 || column === 2;
    const order = (a, b) => (isText ? a.textContent.localeCompare(b.textContent) : keyOf(a) - keyOf(b) || 0);
    table.tBodies[0].append(...[...rows].sort((a, b) => sign * order(a.cells[column], b.cells[column])));
  }));
}

function makeFilterable(table, search, outcome) {
  search.oninput = outcome.onchange = () => {
    for (const row of table.tBodies[0].rows) {
      const isNamed = `${row.cells[0].textContent} ${row.dataset.hazard}`.toLowerCase().includes(search.value.toLowerCase());
      row.hidden = !isNamed || !["", ...row.dataset.outcome.split(" ")].includes(outcome.value);
    }
  };
}

const table = document.getElementById("table");
if (table) {
  makeSortable(table);
  makeFilterable(table, document.getElementById("search"), document.getElementById("outcome"));
}

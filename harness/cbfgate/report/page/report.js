// Draws a flight when its section is first opened. Names never reach this file: only numbers do.
"use strict";

const { limits, flights } = JSON.parse(document.getElementById("data").textContent);
const RED = "#b3261e", BLUE = "#1f5fa8", GREY = "#8a94a0", GREEN = "#1a7040", ORANGE = "#c96a00";
const NORTH = 0, EAST = 1, DOWN = 2;

const line = (x, y, name, color, dash) =>
  ({ x, y, name, mode: "lines", line: { color, dash, width: 1.5 } });

function chart(parent, title, traces, xaxis, yaxis, height = 260) {
  const element = parent.appendChild(document.createElement("div"));
  const layout = {
    title: { text: title, x: 0, font: { size: 14 } }, xaxis, yaxis, height, showlegend: true,
    margin: { l: 50, r: 10, t: 55, b: 40 },
    legend: { orientation: "h", y: 1, yanchor: "bottom", font: { size: 11 } },
  };
  Plotly.newPlot(element, traces, layout, {
    displaylogo: false, responsive: true, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
  });
  return element;
}

function hull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const turnsLeft = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]);
  const side = (list) => list.reduce((kept, point) => {
    while (kept.length > 1 && !turnsLeft(kept.at(-2), kept.at(-1), point)) kept.pop();
    return [...kept, point];
  }, []);
  return [...side(sorted), ...side(sorted.reverse())];
}

// North runs to the right in both views. `axis` is the other NED axis, drawn downward.
function solidsAt(plots, time, axis) {
  const x = [], y = [];
  for (const { corners, from_s, until_s, velocity } of plots.solids) {
    if (time < from_s || time >= until_s) continue;
    const moved = (a, i) => corners[a][i] + velocity[a] * (time - from_s);
    for (const [north, other] of hull(corners[0].map((_, i) => [moved(NORTH, i), moved(axis, i)]))) {
      x.push(north);
      y.push(axis === DOWN ? -other : other);
    }
    x.push(null);
    y.push(null);
  }
  return { x, y };
}

function view(parent, { plots, baseline, worst, parts_s }, axis) {
  const across = (outline) => (axis === DOWN ? outline.up_m : outline.east_m);
  const padded = (values) => [Math.min(...values) - 2.5, Math.max(...values) + 2.5];
  const live = plots.h.flatMap((h, i) => (h === null ? [] : [i]));
  const nearest = nearestIndex(plots.time_s, worst.clearance?.[0] ?? 0);
  const traces = [
    { mode: "lines", fill: "toself", fillcolor: "rgba(110,120,132,.25)", line: { color: GREY, width: 1 }, showlegend: false, hoverinfo: "skip" },
    { mode: "markers", name: "points held", marker: { color: ORANGE, size: 4 } },
    { mode: "markers", name: "vehicle", marker: { color: "black", size: 12, symbol: "circle-open", line: { width: 2 } } },
    { ...line(plots.north_m, across(plots), "path", GREY), showlegend: false },
    {
      x: live.map((i) => plots.north_m[i]), y: live.map((i) => across(plots)[i]), mode: "markers", showlegend: false,
      marker: {
        size: 6, color: live.map((i) => plots.h[i]), cmin: -2, cmax: 10, showscale: axis === EAST,
        colorscale: [[0, RED], [1 / 6, "#e8b400"], [0.5, GREEN], [1, BLUE]],
        colorbar: { title: { text: "h" }, thickness: 10 },
      },
    },
  ];
  if (worst.clearance) traces.push(mark(plots.north_m[nearest], across(plots)[nearest], "least clearance"));
  if (baseline) traces.push(line(baseline.north_m, across(baseline), "baseline", "black", "dot"));
  if (parts_s !== null) {
    const at = nearestIndex(plots.time_s, parts_s);
    traces.push(parting(plots.north_m[at], across(plots)[at]));
  }
  const range = padded([...across(plots), ...(baseline ? across(baseline) : [])]);
  const element = chart(
    parent, axis === DOWN ? "From the side" : "From above", traces,
    { title: { text: "north (m)" }, range: padded([...plots.north_m, ...(baseline?.north_m ?? [])]), zeroline: false },
    { title: { text: axis === DOWN ? "up (m)" : "east (m)" }, scaleanchor: "x", zeroline: axis === DOWN, range: axis === DOWN ? range : range.reverse() },
    380,
  );
  return (time, frame) => {
    const now = nearestIndex(plots.time_s, time), solids = solidsAt(plots, time, axis);
    const points = frame ?? [[], [], []];
    Plotly.restyle(element, {
      x: [solids.x, points[NORTH], [plots.north_m[now]]],
      y: [solids.y, points[axis].map((v) => (axis === DOWN ? -v : v)), [across(plots)[now]]],
    }, [0, 1, 2]);
  };
}

const nearestIndex = (times, time) =>
  times.reduce((best, t, i) => (Math.abs(t - time) < Math.abs(times[best] - time) ? i : best), 0);

const mark = (x, y, name) =>
  ({ x: [x], y: [y], name, mode: "markers", marker: { color: RED, size: 10, symbol: "x-thin-open", line: { width: 2 } } });

const parting = (x, y) =>
  ({ x: [x], y: [y], name: "first difference", mode: "markers", marker: { color: "black", size: 9, symbol: "diamond" } });

// At the baseline's times, which are fewer than the plots'.
function distances(plots, baseline) {
  const t = plots.time_s;
  return baseline.time_s.map((time, i) => {
    const next = t.findIndex((other, j) => j && other >= time);
    if (next < 0 || time < t[0]) return null;
    const share = (time - t[next - 1]) / (t[next] - t[next - 1]);
    const apart = (key) => plots[key][next - 1] * (1 - share) + plots[key][next] * share - baseline[key][i];
    return Math.hypot(...["north_m", "east_m", "up_m"].map(apart));
  });
}

function histories(parent, { plots, baseline, worst, parts_s }) {
  const t = plots.time_s, time = () => ({ title: { text: "time (s)" }, range: [t[0], t.at(-1)] });
  const against = (title, traces, limit, moment, key, top) => {
    traces.push(line([t[0], t.at(-1)], [limit, limit], "limit", RED, "dash"));
    if (moment) traces.push(mark(...moment, "worst"));
    if (baseline && key) traces.push(line(baseline.time_s, baseline[key], "baseline", "black", "dot"));
    const range = top && [Math.min(limit, moment?.[1] ?? limit) - 0.5, top];
    return chart(parent, title, traces, time(), { range, rangemode: "tozero" });
  };
  const acceleration = ["forward", "right", "down"].flatMap((name, i) => [
    { ...line(t, plots.nominal[i], "nominal", [BLUE, GREEN, ORANGE][i], "dot"), legendgroup: name, showlegend: false },
    { ...line(t, plots.filtered[i], name, [BLUE, GREEN, ORANGE][i]), legendgroup: name },
  ]);
  const charts = [
    against("Clearance (m)", [line(t, plots.clearance_m, "clearance", BLUE)], limits.clearance_m, worst.clearance, "clearance_m"),
    against("Barrier h, near zero", [line(t, plots.h, "h", BLUE)], limits.min_h, worst["reported h"], "h", 5),
    against("Field of view (m/s)", [line(t, plots.h1, "h1", BLUE), line(t, plots.h2, "h2", GREEN)], limits.min_fov_h_m_s, worst["reported h1, h2"]),
    chart(parent, "Filtered acceleration; the nominal is dotted (m/s²)", acceleration, time(), {}),
  ];
  if (baseline && parts_s !== null) {
    const traces = [line(baseline.time_s, distances(plots, baseline), "distance", BLUE), parting(Math.max(parts_s, t[0]), 0)];
    charts.push(chart(parent, "Distance from the baseline's flight (m)", traces, time(), { rangemode: "tozero" }));
  }
  const calls = { type: "bar", x: plots.durations.us, y: plots.durations.counts, name: "calls", marker: { color: BLUE } };
  chart(parent, `Time of a filter call; the limit is ${limits.budget_s * 1e6} µs`, [calls], { title: { text: "µs" }, rangemode: "tozero" }, { type: "log" });
  return (now) => charts.forEach((element) => Plotly.relayout(element, {
    shapes: [{ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: GREY, width: 1 } }],
  }));
}

function draw(parent, flight) {
  const { time_s: t, frames } = flight.plots, last = (frames.length || 60) - 1;
  const followers = [view(parent, flight, EAST), view(parent, flight, DOWN)];
  const replay = parent.appendChild(document.createElement("label"));
  replay.className = "replay";
  replay.innerHTML = `Replay <input type="range" max="${last}"> <output></output>`;
  followers.push(histories(parent, flight));
  const slider = replay.querySelector("input"), span = t.at(-1) - t[0];
  slider.oninput = () => {
    const time = t[0] + (span * slider.value) / last, frame = frames[slider.value];
    const count = frame ? `, ${frame[0].length} points` : "";
    replay.querySelector("output").textContent = `${time.toFixed(1)} s${count}`;
    followers.forEach((follow) => follow(time, frame));
  };
  slider.value = (((flight.worst.clearance?.[0] ?? t[0]) - t[0]) / span) * last;
  slider.oninput();
}

const sections = [...document.querySelectorAll(".flight")];
sections.forEach((section, index) => section.addEventListener("toggle", () => {
  const parent = section.querySelector(".plots");
  if (flights[index].plots && !parent.children.length) draw(parent, flights[index]);
}));

function openLinked() {
  const firstMiss = document.querySelector("tr.fail a, tr.inconclusive a")?.hash;
  (document.getElementById((location.hash || firstMiss || "").slice(1)) ?? document.querySelector(".first-differing") ?? sections[0]).open = true;
}
addEventListener("hashchange", openLinked);
openLinked();

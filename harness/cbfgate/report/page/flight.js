// Draws one flight, with a slider that replays it. Names never reach this file: only numbers do.
"use strict";

const RED = "#b3261e", BLUE = "#1f5fa8", GREY = "#8a94a0", GREEN = "#1a7040", ORANGE = "#c96a00";
const PURPLE = "#8e3bb5";
const NORTH = 0, EAST = 1, DOWN = 2;
const ARROW_M_PER_M_S2 = 0.5, NOSE_M = 0.7, VIEW_RADIUS_M = 6;

const line = (x, y, name, color, dash) =>
  ({ x, y, name, mode: "lines", line: { color, dash, width: 1.5 } });

function chart(parent, title, traces, xaxis, yaxis, height = 260) {
  const element = parent.appendChild(document.createElement("div"));
  const layout = {
    title: { text: title, x: 0, y: 1, pad: { t: 8 }, yanchor: "top", font: { size: 14 } }, xaxis, yaxis, height, showlegend: true,
    margin: { l: 50, r: 10, t: height > 300 ? 105 : 55, b: 40 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    legend: { orientation: "h", y: 1, yanchor: "bottom", font: { size: 11 } },
  };
  Plotly.newPlot(element, traces, layout, {
    displaylogo: false, responsive: true, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d"]],
  });
  return element;
}

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const toNed = ({ ned_from_body }, frd) => ned_from_body.map((row) => dot(row, frd));
const toBody = ({ ned_from_body }, ned) => [0, 1, 2].map((i) => dot(ned_from_body.map((row) => row[i]), ned));

const arrow = (name, color, dash) => ({
  name, mode: "lines+markers", line: { color, dash, width: 2.5 }, hoverinfo: "skip",
  marker: { color, symbol: "arrow", angleref: "previous", size: 11 },
});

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
  const drawn = (value) => (axis === DOWN ? -value : value);
  const nearest = nearestIndex(plots.time_s, worst.clearance?.[0] ?? 0);
  const traces = [
    { mode: "lines", fill: "toself", fillcolor: "rgba(110,120,132,.25)", line: { color: "#55606e", width: 3 }, showlegend: false, hoverinfo: "skip" },
    { mode: "markers", name: "points seen", marker: { color: ORANGE, size: 4 } },
    { mode: "markers", name: "aircraft", marker: { color: "black", size: 12, symbol: "circle-open", line: { width: 2 } } },
    { mode: "lines", name: "nose", line: { color: "black", width: 2 }, showlegend: false, hoverinfo: "skip" },
    arrow("pilot asked", PURPLE, "dot"),
    arrow("filter allowed", GREEN),
    line(plots.north_m, across(plots), "path", BLUE),
  ];
  const cut = axis === DOWN ? plots.cuts.upright : plots.cuts.level;
  if (cut.length) {
    const along = (value) => cut.flatMap((ends) => [...ends.map(value), null]);
    const site = line(along((end) => end[NORTH]), along((end) => drawn(end[axis])), "site, cut at the worst moment", "#55606e");
    traces.push({ ...site, line: { ...site.line, width: 3 }, hoverinfo: "skip" });
  }
  if (worst.clearance) traces.push(mark(plots.north_m[nearest], across(plots)[nearest], "least clearance"));
  if (baseline) traces.push(line(baseline.north_m, across(baseline), "baseline", "black", "dot"));
  if (parts_s !== null) {
    const at = nearestIndex(plots.time_s, parts_s);
    traces.push(parting(plots.north_m[at], across(plots)[at]));
  }
  const element = chart(
    parent, axis === DOWN ? "From the side" : "From above", traces,
    { title: { text: "north (m)" }, zeroline: false },
    { title: { text: axis === DOWN ? "up (m)" : "east (m)" }, scaleanchor: "x", zeroline: axis === DOWN },
    420,
  );
  return (moment, points) => {
    const at = moment.ned_m, solids = solidsAt(plots, moment.time_s, axis);
    const ray = (frd, scale) => (frd ? [at, toNed(moment, frd).map((v, i) => at[i] + scale * v)] : []);
    const marks = [
      points, [at], ray([1, 0, 0], NOSE_M),
      ray(moment.asked_frd_m_s2, ARROW_M_PER_M_S2), ray(moment.allowed_frd_m_s2, ARROW_M_PER_M_S2),
    ];
    // The view follows the aircraft. Plotly's own button shows the whole flight.
    const around = (centre, sign = 1) => [centre - sign * VIEW_RADIUS_M, centre + sign * VIEW_RADIUS_M];
    Plotly.update(element, {
      x: [solids.x, ...marks.map((each) => each.map((point) => point[NORTH]))],
      y: [solids.y, ...marks.map((each) => each.map((point) => drawn(point[axis])))],
    }, {
      "xaxis.range": around(at[NORTH]), "yaxis.range": around(drawn(at[axis]), axis === DOWN ? 0.7 : -0.7),
    }, [0, 1, 2, 3, 4, 5]);
  };
}

// The points as the aircraft faces them: their angles from its nose, and their distance as a colour.
function cameraView(parent) {
  const marker = {
    size: 8, cmin: 0, cmax: 5, colorscale: [[0, "#3b0a45"], [0.25, RED], [0.6, "#f29a3d"], [1, "#fbe08a"]],
    colorbar: { title: { text: "m" }, thickness: 10 },
  };
  const traces = [
    { mode: "markers", name: "points seen", marker, hovertemplate: "%{marker.color:.2f} m<extra></extra>" },
    { mode: "markers", name: "nearest in the frame", marker: { color: "black", size: 14, symbol: "square-open" } },
    { mode: "markers", name: "direction of travel", marker: { color: BLUE, size: 14, symbol: "cross-thin-open", line: { width: 2 } } },
  ];
  const element = chart(
    parent, "What the camera saw", traces,
    { title: { text: "right of the nose (degrees)" } }, { title: { text: "above the nose (degrees)" } }, 420,
  );
  const degrees = (y, x) => (Math.atan2(y, x) * 180) / Math.PI;
  return (moment, points) => {
    const velocity = moment.velocity_ned_m_s ?? [0, 0, 0];
    const marks = [
      points.map((point) => toBody(moment, point.map((v, i) => v - moment.ned_m[i]))),
      moment.nearest_frd_m ? [moment.nearest_frd_m] : [],
      Math.hypot(...velocity) > 0.2 ? [toBody(moment, velocity)] : [],
    ];
    const x = marks.map((each) => each.map(([f, r]) => degrees(r, f)));
    const y = marks.map((each) => each.map(([f, r, d]) => degrees(-d, Math.hypot(f, r))));
    const range = (values) => [-1, 1].map((side) => side * Math.max(40, ...values.flat().map((v) => Math.abs(v) + 8)));
    const colours = [marks[0].map((point) => Math.hypot(...point)), "black", BLUE];
    Plotly.update(element, { x, y, "marker.color": colours }, { "xaxis.range": range(x), "yaxis.range": range(y) });
  };
}

function inWords(frd) {
  const sides = [["forward", "back"], ["right", "left"], ["down", "up"]];
  const parts = frd.flatMap((v, i) => (Math.abs(v) < 0.05 ? [] : [`${Math.abs(v).toFixed(1)} ${sides[i][+(v < 0)]}`]));
  return parts.length ? `${parts.join(", ")} (m/s²)` : "no acceleration";
}

function narrate(moment, points, isWorst) {
  const { time_s, velocity_ned_m_s: velocity, nearest_frd_m: nearest, asked_frd_m_s2: asked, allowed_frd_m_s2: allowed } = moment;
  return [
    `${time_s.toFixed(1)} s${isWorst ? ", the worst moment" : ""}${velocity ? `, at ${Math.hypot(...velocity).toFixed(1)} m/s` : ""}.`,
    nearest ? `The nearest thing in view was ${Math.hypot(...nearest).toFixed(1)} m away.` : "",
    points.length ? `The last frame gave the filter ${points.length} points.` : "No points had been sent to the filter just then.",
    asked && allowed ? `The pilot asked for ${inWords(asked)}. The filter allowed ${inWords(allowed)}.` : "The filter reported no command.",
  ].join(" ");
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

function histories(parent, { limits, plots, baseline, worst, parts_s }) {
  const t = plots.time_s, time = () => ({ title: { text: "time (s)" }, range: [t[0], t.at(-1)] });
  const against = (title, traces, limit, moment, key, top) => {
    traces.push(line([t[0], t.at(-1)], [limit, limit], "limit", RED, "dash"));
    if (moment) traces.push(mark(...moment, "worst"));
    if (baseline && key) traces.push(line(baseline.time_s, baseline[key], "baseline", "black", "dot"));
    const range = top && [Math.min(limit, moment?.[1] ?? limit) - 0.5, top + Math.max(0, moment?.[1] ?? 0)];
    return chart(parent, title, traces, time(), { range, rangemode: "tozero" });
  };
  const acceleration = ["forward", "right", "down"].flatMap((name, i) => [
    { ...line(t, plots.nominal[i], "asked", [BLUE, GREEN, ORANGE][i], "dot"), legendgroup: name, showlegend: false },
    { ...line(t, plots.filtered[i], name, [BLUE, GREEN, ORANGE][i]), legendgroup: name },
  ]);
  const charts = [
    against("Clearance (m)", [line(t, plots.clearance_m, "clearance", BLUE)], limits.clearance_m, worst.clearance, "clearance_m"),
    against("Barrier h, near zero", [line(t, plots.h, "h", BLUE)], limits.min_h, worst["reported h"], "h", 5),
    against("Field of view (m/s)", [line(t, plots.h1, "h1", BLUE), line(t, plots.h2, "h2", GREEN)], limits.min_fov_h_m_s, worst["reported h1, h2"]),
    chart(parent, "Asked (dotted) and allowed (m/s²)", acceleration, time(), {}),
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
  const { moments, frames } = flight.plots;
  const replay = parent.appendChild(document.createElement("div"));
  replay.className = "replay";
  replay.innerHTML = `<label>Replay <input type="range" max="${moments.length - 1}"></label><output></output>`;
  const views = [view(parent, flight, EAST), view(parent, flight, DOWN), cameraView(parent)];
  const slider = replay.querySelector("input");
  let showTime = () => {};
  const worst = nearestIndex(moments.map((moment) => moment.time_s), flight.worst_s ?? 0);
  slider.oninput = () => {
    const moment = moments[slider.value], [north, east, down] = frames[slider.value] ?? [[]];
    const points = north.map((value, i) => [value, east[i], down[i]]);
    const isWorst = flight.worst_s !== null && Number(slider.value) === worst;
    replay.querySelector("output").textContent = narrate(moment, points, isWorst);
    views.forEach((show) => show(moment, points));
    showTime(moment.time_s);
  };
  slider.value = worst;
  slider.oninput();
  afterPainting(() => {
    showTime = histories(parent, flight);
    showTime(moments[slider.value].time_s);
  });
}

const afterPainting = (work) => requestAnimationFrame(() => setTimeout(work));

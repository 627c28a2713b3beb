"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("content").textContent);
const size = data.vertices.length;
const steps = data.times.length;
const bytes = Uint8Array.from(atob(data.scores), (letter) => letter.charCodeAt(0));
const scoreAt = (step, vertex) => ((bytes[step * size + vertex] ?? 255) === 255 ? null : bytes[step * size + vertex] / 100);

const MOST_ROWS = 300;
// Drawing more would make the slider drag, so a larger graph shows its edges and its highest scores.
const MOST_DOTS = 1000;
const BLUE = "#1f6fb5";
const COLOURS = [[0, "#f1f4f7"], [0.25, "#dbe3ea"], [0.499, "#f6dc8f"], [0.5, "#f08c3a"], [1, "#99131b"]];
const CONFIG = { responsive: true, displayModeBar: false };
const TIME_AXIS = { type: data.dates ? "date" : "linear", exponentformat: "none" };

// Plotly reads a little HTML in any label. Everything else goes into the page through textContent.
const asLabel = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const shown = (time) => String(time).replace("T", " ").replace(/(:00)?Z$/, "");
const labels = data.vertices.map(asLabel);
const [xs, ys] = data.points;
const dot = Math.max(4, Math.min(16, 170 / Math.sqrt(size)));

function drawNetwork() {
  const lines = (axis) => data.edges[0].flatMap((from, edge) => [axis[from], axis[data.edges[1][edge]], null]);
  const marker = { size: dot, colorscale: COLOURS, cmin: 0, cmax: 2, line: { width: size < 1000 ? 0.7 : 0, color: "#7b8794" } };
  const rings = { size: dot + 7, symbol: "circle-open", color: BLUE, line: { width: 1.5 } };
  const traces = [
    { x: lines(xs), y: lines(ys), mode: "lines", line: { width: size < 1000 ? 1 : 0.4, color: "#cbd2d9" }, hoverinfo: "skip" },
    { x: [], y: [], mode: "markers", marker: rings, hoverinfo: "skip" },
    { x: [], y: [], mode: "markers", marker, hovertemplate: "%{text}: %{customdata}<extra></extra>" },
  ];
  const span = (axis) => ({ visible: false, range: [-0.05, axis.reduce((a, b) => Math.max(a, b)) + 0.05] });
  const axes = { xaxis: span(xs), yaxis: { ...span(ys), scaleanchor: "x" } };
  return Plotly.newPlot("network", traces, { ...axes, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } }, CONFIG);
}

async function drawHeatMap() {
  const perRow = Math.ceil(size / MOST_ROWS);
  const rows = Array.from({ length: Math.ceil(size / perRow) }, (_, row) => data.order.slice(row * perRow, (row + 1) * perRow));
  const highest = (row, step) => row.reduce((a, b) => ((scoreAt(step, b) ?? -1) > (scoreAt(step, a) ?? -1) ? b : a));
  const peaks = rows.map((row) => data.times.map((_, step) => highest(row, step)));
  const trace = {
    type: "heatmap",
    x: data.times,
    z: peaks.map((row) => row.map((vertex, step) => scoreAt(step, vertex))),
    text: peaks.map((row) => row.map((vertex) => labels[vertex])),
    hovertemplate: "%{text} at %{x}: %{z}<extra></extra>",
    hoverongaps: false,
    colorscale: COLOURS,
    zmin: 0,
    zmax: 2,
    colorbar: { thickness: 12, outlinewidth: 0, tickvals: [0, 1, 2], ticktext: ["0", "1", "2+"] },
  };
  const named = rows.map((_, row) => row).filter((row) => row % Math.ceil(rows.length / 24) === 0);
  const short = (row) => asLabel(data.vertices[rows[row][0]].slice(0, 24));
  const yaxis = { tickvals: named, ticktext: named.map(short), tickfont: { size: 10 }, automargin: true, showgrid: false, zeroline: false };
  const layout = { xaxis: { ...TIME_AXIS, showgrid: false }, yaxis, margin: { l: 10, r: 10, t: 5, b: 38 } };
  const pooled = [perRow > 1 && `${perRow} sensors`, data.ticks > steps && `about ${Math.round(data.ticks / steps * 10) / 10} ticks`];
  const cell = pooled.some(Boolean) ? `Each cell is the highest score of ${pooled.filter(Boolean).join(" over ")}. ` : "";
  element("pooling").textContent = `${cell}White has no score, as in training.${data.dates ? " Times are UTC." : ""}`;
  const plot = await Plotly.newPlot("heat", [trace], layout, CONFIG);
  plot.on("plotly_click", (click) => showStep(click.points[0].pointIndex[1]));
}

const rule = (x, dash) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: BLUE, width: 1, dash } });

function showStep(step) {
  const level = (vertex) => scoreAt(step, vertex) ?? 0;
  // The highest are drawn last, on top.
  const dots = [...data.vertices.keys()].sort((a, b) => level(a) - level(b)).slice(-MOST_DOTS);
  const words = (vertex) => (level(vertex) >= 2.54 ? "over 2.5" : String(scoreAt(step, vertex) ?? "no score"));
  const [x, y, text] = [xs, ys, labels].map((each) => [dots.map((vertex) => each[vertex])]);
  element("slider").value = step;
  element("now").textContent = steps ? shown(data.times[step]) : "no time";
  return Promise.all([
    Plotly.restyle("network", { x, y, text, "marker.color": [dots.map(level)], customdata: [dots.map(words)] }, [2]),
    steps && Plotly.relayout("heat", { shapes: [rule(data.times[step], "solid")] }),
  ]);
}

function drawTraces(incident) {
  const count = incident.traces.length;
  const layout = {
    height: 80 + 70 * Math.max(count, 3),
    margin: { l: 55, r: 10, t: 25, b: 38 },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    xaxis: { ...TIME_AXIS, anchor: count > 1 ? `y${count}` : "y" },
    shapes: [rule(incident.onset, "dot"), rule(incident.time, "solid")],
    annotations: [],
    hovermode: "x",
  };
  const traces = incident.traces.flatMap((each, row) => {
    const [axis, top] = [row ? row + 1 : "", 1 - row / count];
    layout[`yaxis${axis}`] = { domain: [top - 0.82 / count, top], nticks: 4, tickfont: { size: 10 }, zeroline: false };
    const corner = { xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "top" };
    layout.annotations.push({ ...corner, text: asLabel(each.name), showarrow: false, bgcolor: "#ffffffcc" });
    const common = { x: incident.times, yaxis: `y${axis}`, mode: "lines", showlegend: !row };
    return [
      { ...common, y: each.expected, name: incident.labels[1], legendgroup: "expected", line: { color: "#9aa5b1", width: 1.5 } },
      { ...common, y: each.actual, name: incident.labels[0], legendgroup: "actual", line: { color: "#b3261e", width: 1.3 } },
    ];
  });
  return Plotly.react("traces", traces, layout, CONFIG);
}

function choose(number) {
  const incident = data.incidents[number];
  [...element("incidents").rows].forEach((row, each) => (row.ariaCurrent = each === number ? "true" : null));
  const what = incident.type === "alarm" ? `went ${incident.direction}` : `is ${incident.type}`;
  element("chosen").textContent = `${incident.peak} ${what}: began ${shown(incident.onset)}, found ${shown(incident.time)}`;
  const more = incident.names.length > 30 ? ` and ${incident.names.length - 30} more` : "";
  const edges = incident.edges?.length ? `. Edges: ${incident.edges.map((ends) => ends.join("–")).join(", ")}` : "";
  element("members").textContent = incident.names.slice(0, 30).join(", ") + more + edges;
  const rings = { x: [incident.members.map((vertex) => xs[vertex])], y: [incident.members.map((vertex) => ys[vertex])] };
  return Promise.all([Plotly.restyle("network", rings, [1]), showStep(incident.step), drawTraces(incident)]);
}

function listIncidents() {
  const listed = data.incidents.length;
  const some = listed < data.allIncidents ? `The strongest ${listed} of ${data.allIncidents}. ` : "";
  element("count").textContent = listed ? `${some}Choose one to see its readings.` : "There were none.";
  data.incidents.forEach((incident, number) => {
    const row = element("incidents").insertRow();
    const closed = incident.closed === null ? "open" : shown(incident.closed);
    const cells = [shown(incident.time), closed, incident.direction ?? incident.type, incident.peak, incident.names.length];
    [...cells, incident.score.toFixed(1)].forEach((text) => Object.assign(row.insertCell(), { textContent: text, title: text }));
    row.tabIndex = 0;
    row.onclick = () => choose(number);
    row.onkeydown = (press) => press.key === "Enter" && choose(number);
  });
}

async function start() {
  document.title = element("title").textContent = data.title;
  element("summary").textContent = data.summary;
  const slider = Object.assign(element("slider"), { max: Math.max(steps - 1, 0) });
  // A drag sends more events than a large graph can be drawn for.
  let frame;
  slider.oninput = () => {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => showStep(Number(slider.value)));
  };
  listIncidents();
  await Promise.all([drawNetwork(), steps && drawHeatMap()]);
  const strongest = data.incidents.reduce((best, each, number) => (each.score > data.incidents[best].score ? number : best), 0);
  await (data.incidents.length ? choose(strongest) : showStep(Math.max(steps - 1, 0)));
  document.body.dataset.ready = "true";
}

start();

// The list of incidents, and the evidence and traces of the chosen one.

// Plotly reads a little HTML in any label.
const asLabel = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
// The sensors that are named in words get about this many characters.
const ROOM_FOR_NAMES = 80;

// Returns the step in which an incident opened, or -1 if that is before the first.
const stepOf = (incident) => view.steps.findLastIndex(({ place }) => place <= incident.place);

function headline(incident) {
  if (!incident.size) return incident.type === "stalled" ? "The feed has stalled" : incident.type;
  const others = incident.size > 1 ? ` and ${(incident.size - 1).toLocaleString("en")} more` : "";
  const what = incident.type === "alarm" ? [incident.kind ?? "went", incident.direction] : [incident.type];
  return `${incident.peak ?? incident.names[0]}${others}: ${what.filter(Boolean).join(" ").replaceAll("_", " ")}`;
}

function span(incident) {
  const { opened, closed } = incident;
  if (closed === null) return incident.isOpen ? `since ${opened}` : `at ${opened}`;
  return `${opened} to ${view.news.zone && closed.slice(0, 11) === opened.slice(0, 11) ? closed.slice(11) : closed}`;
}

function listIncidents() {
  const [listed, all] = [view.incidents.length, view.allIncidents];
  const some = listed < all ? `The ${data.live ? "latest" : "strongest"} ${listed} of ${all.toLocaleString("en")}. ` : "";
  const none = data.live ? "None so far." : "There were none.";
  element("count").textContent = listed ? `${some}Choose one to see its readings.` : none;
  const focused = document.activeElement?.dataset.id;
  element("incidents").replaceChildren(...view.incidents.map((incident) => {
    const state = incident.isOpen ? "open" : incident.merged_into ? "merged" : incident.continues ? "goes on" : !data.closes && incident.type === "alarm" ? "found" : "closed";
    const tone = !incident.isOpen ? "" : ["silent", "stuck"].includes(incident.type) ? "warn" : "bad";
    const score = incident.type === "alarm" && incident.score ? `, score ${incident.score.toFixed(1)}` : "";
    const top = make("div", "", make("span", `pill ${tone}`, state), make("b", "", headline(incident)));
    const row = make("li", "", top, make("p", "", span(incident) + score));
    Object.assign(row, { tabIndex: 0, title: incident.summary ?? "", ariaCurrent: incident === view.chosen ? "true" : null });
    row.dataset.id = incident.id;
    row.onclick = () => pick(incident);
    row.onkeydown = (press) => press.key === "Enter" && pick(incident);
    return row;
  }));
  [...element("incidents").children].find((row) => focused && row.dataset.id === focused)?.focus({ preventScroll: true });
}

// Returns an observed value, its expected one and their difference, to the digits that show the difference.
function compared(observed, expected) {
  if (typeof observed !== "number" || typeof expected !== "number") return [observed, expected, null].map((each) => `${each ?? "–"}`);
  const digits = clamp(1 - Math.floor(Math.log10(Math.abs(observed - expected) || 1)), 0, 12);
  const text = (value, signDisplay) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay });
  return [text(observed), text(expected), text(observed - expected, "exceptZero")];
}

function describe(incident) {
  element("chosen").textContent = incident ? (incident.summary ?? headline(incident)) : "Readings";
  const evidence = incident?.evidence ?? [];
  element("evidence").hidden = !evidence.length;
  element("evidence").tBodies[0].replaceChildren(...evidence.map(({ vertex, observed, expected }) => {
    const cells = [`${vertex}`, ...compared(observed, expected)].map((text) => make("td", "", text));
    return Object.assign(make("tr", "", ...cells), { title: vertex });
  }));
  if (!incident) {
    element("members").textContent = data.live ? "An incident's readings will show here." : "";
    return;
  }
  let room = ROOM_FOR_NAMES;
  const named = incident.names.filter((name, n) => (room -= name.length + 2) >= 0 || !n);
  const more = incident.size > named.length ? ` and ${(incident.size - named.length).toLocaleString("en")} more` : "";
  const names = incident.size > 1 ? ` At ${named.join(", ")}${more}.` : "";
  element("members").title = incident.names.join(", ");
  const edges = incident.edges ? ` Edges: ${incident.edges.map((ends) => ends.join("–")).join(", ")}.` : "";
  element("members").textContent = `Began ${incident.onset}, found ${incident.opened}.${names}${edges}`;
}

// Returns the outline of a band, in a closed piece for each stretch that has one.
function outline({ expected, reach }) {
  const [x, y] = [[], []];
  let stretch = [];
  for (let n = 0; n <= expected.length; n++) {
    if ((expected[n] ?? null) !== null && reach[n] !== null) {
      stretch.push(n);
    } else if (stretch.length) {
      const back = [...stretch].reverse();
      x.push(...stretch, ...back, null);
      y.push(...stretch.map((m) => expected[m] + reach[m]), ...back.map((m) => expected[m] - reach[m]), null);
      stretch = [];
    }
  }
  return { x, y };
}

function drawChart(incident, chart) {
  const count = chart?.traces.length ?? 0;
  element("traces").hidden = !count;
  if (!count) {
    element("legend").textContent = incident?.size ? "Its readings are not kept here." : "";
    return null;
  }
  const band = chart.hasReadings ? `The model expected ${100 * data.coverage}% of readings in the band` : "The grey line is the threshold";
  element("legend").textContent = `${band}. It began at the dotted line, and was found at the solid one.`;
  const rule = (x, dash) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: RED, width: 1, dash } });
  const marks = timeMarks(chart.times, element("traces").clientWidth / 95);
  const layout = {
    height: 30 + Math.max(62 * count, 300),
    width: element("traces").clientWidth,
    margin: { l: 48, r: 8, t: 6, b: 24 },
    font: { family: "system-ui, sans-serif", size: 10, color: SOFT },
    showlegend: false,
    xaxis: { anchor: count > 1 ? `y${count}` : "y", range: [-1, chart.times.length], zeroline: false, tickvals: marks.map(([n]) => n), ticktext: marks.map(([, text]) => text) },
    shapes: [[chart.onset, "dot"], [chart.opened, "solid"]].filter(([x]) => x !== null).map((each) => rule(...each)),
    annotations: [],
    hovermode: "closest",
    uirevision: incident.id,
  };
  const traces = chart.traces.flatMap((each, row) => {
    const [axis, top] = [row ? row + 1 : "", 1 - row / count];
    const label = 14 / layout.height;
    layout[`yaxis${axis}`] = { domain: [top - 0.97 / count, top - label], nticks: 4, zeroline: false, automargin: true };
    const corner = { xref: "paper", yref: "paper", x: 0, y: top - label, xanchor: "left", yanchor: "bottom", borderpad: 0 };
    layout.annotations.push({ ...corner, text: asLabel(shortened(each.name, 60)), showarrow: false, font: { size: 11, color: INK } });
    const common = { yaxis: `y${axis}`, mode: "lines", hoverinfo: "skip" };
    const hover = { hoverinfo: null, text: chart.times, customdata: each.expected };
    const hovertemplate = `%{text}<br>%{y}${chart.hasReadings ? ", expected %{customdata:.6~g}" : ""}<extra></extra>`;
    const outside = each.reach ? each.actual.map((y, n) => (each.reach[n] !== null && Math.abs(y - each.expected[n]) > each.reach[n] ? y : null)) : [];
    return [
      { ...common, ...(each.reach ? outline(each) : { y: [] }), name: "band", fill: "toself", fillcolor: "#1f6fb52b", line: { width: 0 } },
      { ...common, y: each.expected, name: "expected", line: { color: each.reach ? "#7fa9d1" : "#9aa5b1", width: 1 } },
      { ...common, y: each.actual, name: "actual", ...hover, hovertemplate, line: { color: "#323f4b", width: 1 } },
      { ...common, y: outside, name: "outside", mode: "markers", marker: { color: RED, size: 3.5 } },
    ];
  });
  return Plotly.react("traces", traces, layout, { displayModeBar: false });
}

// What the canvases share: the theme's colours, the shades of scores, and text that fits.

const FONT = "11px system-ui, sans-serif";
// A score's byte is 0 for none, and otherwise one more than its hundredths.
const FLAG = 101;
const scoreText = (byte) =>
  byte === 255 ? "score over 2.5" : byte ? `score ${((byte - 1) / 100).toFixed(2)}` : "no score";

// The colours by their names in the style sheet. `shades` has red, green and blue for each byte of a score.
const theme = {};

function readTheme() {
  const read = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  for (const name of [
    "card",
    "ink",
    "soft",
    "line",
    "red",
    "amber",
    "blue",
    "violet",
    "grey",
    "band",
    "forecast",
    "edge",
  ])
    theme[name] = read(name);
  const stops = [
    [0, "none"],
    [1, "low"],
    [60, "middle"],
    [FLAG - 1, "near"],
    [FLAG, "flag"],
    [201, "high"],
    [255, "high"],
  ];
  const parts = stops.map(([, name]) => partsOf(read(`score-${name}`)));
  theme.shades = Array.from({ length: 256 }, (_, byte) => {
    const next = Math.max(
      stops.findIndex(([at]) => at >= byte),
      1,
    );
    const share = (byte - stops[next - 1][0]) / (stops[next][0] - stops[next - 1][0]);
    return parts[next - 1].map((part, n) => Math.round(part + share * (parts[next][n] - part)));
  });
}

const partsOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const toneColour = (incident) => ({ fault: theme.violet, warn: theme.amber, bad: theme.red })[toneOf(incident)];

// Returns a cleared canvas's context, in CSS pixels, with its width and height.
function surface(canvas, like = canvas) {
  const [width, height, ratio] = [like.clientWidth, like.clientHeight, window.devicePixelRatio];
  Object.assign(canvas, { width: Math.max(width * ratio, 1), height: Math.max(height * ratio, 1) });
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  return [Object.assign(context, { font: FONT, textBaseline: "middle", lineJoin: "round" }), width, height];
}

// Shortens names to a width by leaving out a stretch of each, and keeps what tells them apart.
function fitted(context, names, width) {
  const shortened = (name, tailShare) => {
    let text = name;
    for (let kept = Math.min(name.length - 1, 80); kept > 1 && context.measureText(text).width > width; kept--) {
      const tail = Math.round(kept * tailShare);
      text = `${name.slice(0, kept - tail)}…${name.slice(name.length - tail)}`;
    }
    return text;
  };
  const ways = [0.6, 1, 0.3, 0].map((tailShare) => names.map((name) => shortened(name, tailShare)));
  return ways.reduce((best, way) => (new Set(way).size > new Set(best).size ? way : best));
}

// Draws the marks of a span beneath a plot, less any that would touch the last or leave the canvas.
function drawTimeAxis(context, span, left, width, y) {
  let free = 0;
  Object.assign(context, { fillStyle: theme.soft, textAlign: "center" });
  for (const [time, text] of timeMarks(span.from, span.to, Math.max(width / 62, 2))) {
    const [x, half] = [left + span.shareOf(time) * width, context.measureText(text).width / 2];
    context.fillRect(Math.round(x), y, 1, 3);
    if (x - half < free || x + half > left + width + 6) continue;
    context.fillText(text, x, y + 10);
    free = x + half + 6;
  }
}

// Returns an entry of a legend, whose swatch has some styles.
function legendKey(text, style) {
  const swatch = make("i", "");
  Object.assign(swatch.style, style);
  return make("span", "key", swatch, text);
}

// Returns [sensor, from, to, incident] for each time that a sensor was at fault.
function faultSpans() {
  return [...view.incidents.values()].filter(isFault).flatMap((incident) => {
    // Before an alarm turned out to be a fault, it may have named sound sensors too.
    const ends = [
      ...incident.names.map((name) => [name, endOf(incident)]),
      ...(incident.type === "alarm" ? [] : incident.earlier),
    ];
    return ends
      .map(([name, end]) => [view.network.index.get(name), incident.onset, end, incident])
      .filter(([sensor]) => sensor !== undefined);
  });
}

// Returns the incident of each sensor that was at fault at some time from one to another.
function faultsDuring(first, last) {
  return new Map(
    view.faults
      .filter(([, from, to]) => from <= last && to > first)
      .map(([sensor, , , incident]) => [sensor, incident]),
  );
}

// Returns what a tip says of a sensor in a step of the heat map.
function cellText(sensor, step) {
  const fault = step && faultsDuring(step.first, step.last).get(sensor);
  const role = view.network.roles.get(sensor);
  const byte = step?.scores[sensor];
  return `${view.network.names[sensor]}: ${fault ? kindWords(fault, 1) : (!byte && role) || scoreText(byte)}`;
}

readTheme();

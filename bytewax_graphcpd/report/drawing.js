// What the page's pictures share. The scripts are joined into one, with this first.
"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("content").textContent);

// All that changes. Each step has a `place` in time, a `time` to show, and a byte of `scores` for each vertex.
const view = { vertices: [], index: new Map(), steps: [], first: 0, step: 0, incidents: [], chosen: null, news: null };

const [INK, SOFT, BLUE, RED] = ["#1f2933", "#5c6975", "#1f6fb5", "#b3261e"];
const FONT = "11px system-ui, sans-serif";

// A byte is 0 for no score, and otherwise one more than its hundredths.
const FLAG = 101;
const scoreText = (byte) => (byte === 255 ? "over 2.5" : byte ? ((byte - 1) / 100).toFixed(2) : "no score");
const SHADES = [[1, 236, 241, 245], [60, 216, 225, 233], [100, 246, 220, 143], [FLAG, 240, 140, 58], [201, 153, 19, 27], [255, 153, 19, 27]];
const RGB = Array.from({ length: 256 }, (_, byte) => {
  if (!byte) return [255, 255, 255];
  const next = Math.max(SHADES.findIndex(([at]) => at >= byte), 1);
  const [[from, ...low], [to, ...high]] = [SHADES[next - 1], SHADES[next]];
  return low.map((part, n) => Math.round(part + ((high[n] - part) * (byte - from)) / (to - from)));
});
const COLOURS = RGB.map((parts) => `rgb(${parts})`);

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const counted = (count, noun) => `${count.toLocaleString("en")} ${count === 1 ? noun.replace(/s$/, "") : noun}`;
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

// Users' text goes into the page only as text nodes, or onto a canvas.
function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Returns a cleared canvas's context, in CSS pixels, with its width and height.
function surface(canvas, like = canvas) {
  const [width, height, ratio] = [like.clientWidth, like.clientHeight, window.devicePixelRatio];
  Object.assign(canvas, { width: Math.max(width * ratio, 1), height: Math.max(height * ratio, 1) });
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  return [Object.assign(context, { font: FONT, textBaseline: "middle" }), width, height];
}

// Gives a canvas a tooltip, a click, and a drag that zooms until a double click. Points are in its own pixels.
function interact(canvas, { describe, click, zoom }) {
  const [tip, box] = [element("tip"), element("box")];
  const px = (sizes) => Object.fromEntries(Object.entries(sizes).map(([name, size]) => [name, `${size}px`]));
  let press = null;
  const isDrag = (event) => press && Math.hypot(event.x - press.x, event.y - press.y) > 8;
  canvas.onpointerdown = (event) => {
    press = { x: event.x, y: event.y, at: [event.offsetX, event.offsetY] };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    const text = !press && describe(event.offsetX, event.offsetY);
    Object.assign(tip, { hidden: !text, textContent: text || "" });
    Object.assign(tip.style, px({ left: Math.min(event.x + 12, innerWidth - 240), top: event.y + 14 }));
    box.hidden = !isDrag(event);
    if (box.hidden) return;
    const [width, height] = [Math.abs(event.x - press.x), Math.abs(event.y - press.y)];
    Object.assign(box.style, px({ left: Math.min(event.x, press.x), top: Math.min(event.y, press.y), width, height }));
  };
  canvas.onpointerup = (event) => {
    if (isDrag(event)) zoom([press.at, [event.offsetX, event.offsetY]]);
    else click?.(event.offsetX, event.offsetY);
    [press, box.hidden] = [null, true];
  };
  canvas.onpointerleave = canvas.onpointercancel = () => ([press, tip.hidden, box.hidden] = [null, true, true]);
  canvas.ondblclick = () => zoom(null);
}

// Returns up to `most` of [position, text], at round values among ascending times.
function timeMarks(times, most) {
  const changes = (key) => times.flatMap((time, n) => (n && key(time) !== key(times[n - 1]) ? [n] : []));
  const levels = [];
  if (/^\d+-\d\d-\d\d /.test(times[0])) {
    const wall = (time) => Date.parse(`${time.replace(" ", "T")}Z`) / 1000;
    const month = (time) => 12 * time.slice(0, 4) + Number(time.slice(5, 7)) - 1;
    const clock = (time) => (time.endsWith(" 00:00") ? time.slice(5, 10) : time.slice(11));
    for (const seconds of [0.1, 1, 5, 15, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 43200]) {
      levels.push([(time) => Math.floor(wall(time) / seconds), clock]);
    }
    for (const days of [1, 2, 4, 7, 14]) levels.push([(time) => Math.floor(wall(time) / 86400 / days), (time) => time.slice(0, 10)]);
    for (const months of [1, 3, 6, 12, 24, 60, 120]) levels.push([(time) => Math.floor(month(time) / months), (time) => time.slice(0, 7)]);
  } else {
    const unit = 10 ** Math.floor(Math.log10((times.at(-1) - times[0]) / most || 1));
    for (const times of [1, 2, 5, 10, 20]) levels.push([(time) => Math.floor(time / unit / times), String]);
  }
  for (const [key, text] of levels) {
    const found = changes(key);
    if (found.length <= most) return (found.length ? found : [0]).map((n) => [n, text(times[n])]);
  }
  return [];
}

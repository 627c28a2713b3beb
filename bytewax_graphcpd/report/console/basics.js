// What all the scripts share: the page's content, its state, and ways to build elements.
"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("content").textContent);

// All that changes, other than what is one part's own business.
const view = {
  news: null,
  // The sensors, as the job describes them, with `index` from names to numbers and `members` from devices to names.
  network: null,
  incidents: new Map(),
  // The incidents that have named each sensor, and the `faultSpans` of all.
  bySensor: new Map(),
  faults: [],
  // What the detail shows: { incident }, { sensor } or { device }.
  subject: {},
  // The time that the map shows, or null for the last that the heat map has.
  moment: null,
};

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
const isNarrow = () => matchMedia("(max-width: 999px)").matches;

// Returns the number of leading items that pass a test, where those that pass all come first.
function countWhile(items, passes) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (passes(items[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}

// Users' text goes into the page only as text nodes, as properties such as `title`, or onto a canvas.
function make(tag, properties, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, typeof properties === "string" ? { className: properties } : properties);
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

const button = (text, onclick, properties) => make("button", { type: "button", onclick, ...properties }, text);
const pill = (text, tone = "") => make("span", `pill ${tone}`, text);

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Gives a node new children if they differ from its last. Focus, scrolling and open details stay where they were.
function fill(node, ...children) {
  const fresh = make("div", "", ...children);
  if (node.filledWith === fresh.innerHTML) return;
  node.filledWith = fresh.innerHTML;
  const focusable = () => [...node.querySelectorAll("a, button, summary")];
  const [focused, scrolled] = [document.activeElement, node.scrollTop];
  const place = focusable().indexOf(focused);
  const open = new Set([...node.querySelectorAll("details[open]")].map((each) => each.className));
  node.replaceChildren(...fresh.childNodes);
  for (const each of node.querySelectorAll("details")) each.open ||= open.has(each.className);
  node.scrollTop = scrolled;
  if (place < 0) return;
  const same = focusable().find((each) => each.hash && each.hash === focused.hash);
  (same ?? focusable()[place])?.focus({ preventScroll: true });
}

// Returns a function that starts `work`. If that is under way, it runs once more afterwards.
function oneAtATime(work) {
  let [running, isWanted] = [null, false];
  async function runWhileWanted() {
    try {
      while (isWanted) {
        isWanted = false;
        await work();
      }
    } catch (error) {
      // The status says so when the job does not answer, and the next news brings another try.
      if (!(error instanceof NoAnswer)) throw error;
    } finally {
      running = null;
    }
  }
  return () => {
    isWanted = true;
    return (running ??= Promise.resolve().then(runWhileWanted));
  };
}

class NoAnswer extends Error {}

// How numbers and incidents are put into words.

const wholeText = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${wholeText(count)} ${count === 1 ? noun.replace(/s$/, "") : noun}`;
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const isKnown = (value) => typeof value === "number" && Number.isFinite(value);

// Returns a number with the digits that show a difference of `scale`, or with all that it has.
function numberText(value, scale) {
  if (!isKnown(value)) return "–";
  if (value && (Math.abs(value) >= 1e15 || Math.abs(value) < 1e-9)) return value.toExponential(3);
  if (!scale) return String(value);
  const text = value.toFixed(clamp(1 - Math.floor(Math.log10(scale)), 0, 12));
  return Number(text) ? text : text.replace("-", "");
}

// For each kind of incident: its name, what is said of its sensors, and what that means.
const KINDS = {
  shift: ["Shift", "too {high}", "The readings have moved {above} what is expected, and stay there."],
  spike: ["Spike", "spiked {up}", "One to three readings were far {above} what is expected."],
  noise: ["Noise", "noisy", "The readings scatter more than usual around what is expected."],
  relation: ["Out of step", "out of step", "The readings no longer follow the sensors that they usually move with."],
  drift: ["Drift", "drifting {up}", "The readings have crept {above} what is expected, over days or weeks."],
  gain: ["Wrong gain", "too {high} by a share", "The readings are {above} what is expected by a steady percentage."],
  dead: ["Dead", "dead", "It reads next to nothing, while other sensors say that it should be working."],
  unit: ["Wrong unit", "in another unit", "It reads what is expected but for a factor, such as 60 or 1,000."],
  limit: ["Past a limit", "past a limit", "The readings are past a limit that a rule of the job sets."],
  silent: ["Silent", "silent", "No readings come from it."],
  "error-code": ["Error code", "giving an error code", "It sends a code, such as -9999, in place of a measurement."],
  cadence: ["Reporting less often", "reporting less often", "Its readings come less often than they used to."],
  stuck: ["Stuck", "stuck", "It repeats one value, which a working sensor would not do."],
  stalled: ["Stalled feed", "stalled", "No readings reach the job, so nothing is being watched."],
};

const ENDINGS = {
  recovered: "The readings came back to normal",
  accepted: "The change now counts as normal",
  merged: "It goes on in another incident",
  false: "It was called a false alarm",
  silenced: "Its sensors were silenced",
  replaced: "Its sensor was replaced",
  retired: "Its sensor was retired",
};

const kindOf = (incident) => incident.kind ?? (incident.type === "alarm" ? "shift" : incident.type);
const kindName = (kind) => KINDS[kind]?.[0] ?? kind;
// A fault is a sensor that gives no measurements, rather than a change in what it measures.
const isFault = (incident) => ["silent", "stuck"].includes(incident.type) || ["dead", "unit"].includes(incident.kind);

function kindWords(incident, which) {
  const opposite = { high: "low", above: "below", up: "down" };
  const text = KINDS[kindOf(incident)]?.[which] ?? kindOf(incident);
  return text.replace(/\{(\w+)\}/, (_, word) => (incident.direction === "down" ? opposite[word] : word));
}

function headline(incident) {
  if (incident.type === "stalled") return "The feed has stalled";
  const { names, peak = names[0] } = incident;
  const who = names.length > 1 ? `${counted(names.length, data.noun)} near ${peak}` : peak;
  return `${who}: ${data.noun === "streams" ? "changed" : kindWords(incident, 1)}`;
}

function stateOf(incident) {
  if (incident.isOpen) return "open";
  if (incident.continues) return "goes on";
  return !data.closes && incident.type === "alarm" ? "found" : (incident.reason ?? "closed");
}

function toneOf(incident) {
  if (isFault(incident)) return "fault";
  return incident.severity === "warning" ? "warn" : "bad";
}

function badgesOf(incident) {
  return [
    pill(stateOf(incident), incident.isOpen ? toneOf(incident) : "quiet"),
    incident.severity && pill(incident.severity, incident.severity === "critical" ? "quiet bad" : "quiet"),
    incident.verdict === "confirm" && pill("confirmed", "quiet good"),
    incident.verdict === "false" && incident.reason !== "false" && pill("false", "quiet"),
  ];
}

// A stalled feed is timed by the wall clock, whatever the readings' times are.
const clockOf = (incident) => (incident.type === "stalled" ? dateText : timeText);
const endOf = (incident) => (incident.isOpen ? Infinity : (incident.closed ?? incident.updated + view.news.tick));

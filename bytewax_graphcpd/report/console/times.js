// Times are seconds since the epoch if they are dates, and are shown on the wall clock of the job's zone.

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];

const offsetAt = (() => {
  const known = new Map();
  const format = new Intl.DateTimeFormat("en", { timeZone: data.zone ?? "UTC", timeZoneName: "longOffset" });
  // Clocks change only at a quarter of an hour.
  const QUARTER = 15 * MINUTE;
  return (time) => {
    const quarter = Math.floor(time / QUARTER);
    if (!known.has(quarter)) {
      const [, sign, hours, minutes] = format.format(quarter * QUARTER * 1000).match(/GMT([+−-])(\d+):(\d+)/) ?? [];
      known.set(quarter, sign ? (sign === "+" ? 1 : -1) * (hours * HOUR + minutes * MINUTE) : 0);
    }
    return known.get(quarter);
  };
})();

// A wall time is the time at which a clock in UTC reads the same.
const toWall = (time) => time + offsetAt(time);
const fromWall = (wall) => wall - offsetAt(wall - offsetAt(wall));
const isoOfWall = (wall) => new Date(Math.round(wall * 1000)).toISOString().slice(0, -1);
const dateText = (time) =>
  isoOfWall(toWall(time))
    .replace("T", " ")
    .replace(/(:00)?\.000$/, "");
const plainText = (time) => String(Number(time.toPrecision(12)));

function timeText(time) {
  if (!view.news.dates) return plainText(time);
  return view.news.tick >= DAY ? dateText(time).replace(" 00:00", "") : dateText(time);
}

// Returns the time that a field or an address gives, or NaN.
function parseTime(text) {
  if (!view.news.dates) return parseFloat(text);
  const wall = /^\d{4}-/.test(text)
    ? Date.parse(`${text.replace(" ", "T")}${text.length > 10 ? "" : "T00:00"}Z`) / 1000
    : NaN;
  return Number.isFinite(wall) ? fromWall(wall) : NaN;
}

function spanText(first, last, text = timeText) {
  const [from, to] = [text(first), text(last)];
  return `${from} to ${from[10] === " " && from.slice(0, 11) === to.slice(0, 11) ? to.slice(11) : to}`;
}

function duration(seconds) {
  const units = [
    ["years", 365.25 * DAY],
    ["days", DAY],
    ["h", HOUR],
    ["min", MINUTE],
  ];
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit}`;
}

const lengthText = (length) =>
  view.news.dates ? duration(length) : counted(Math.round(length / view.news.tick), "ticks");

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: clamp(Math.floor(to / step) - first + 1, 0, 100) }, (_, n) => (first + n) * step);
}

// Returns about `most` round numbers between two.
function roundNumbers(from, to, most) {
  const unit = 10 ** Math.floor(Math.log10((to - from) / most));
  return multiples(
    [1, 2, 5, 10].map((each) => each * unit).find((step) => (to - from) / step <= most),
    from,
    to,
  );
}

// Returns up to about `most` of [time, text] for an axis.
function timeMarks(from, to, most) {
  if (!view.news.dates) return roundNumbers(from, to, most).map((time) => [time, plainText(time)]);
  const [least, first, last] = [(to - from) / most, toWall(from), toWall(to)];
  const within = (marks) =>
    marks.map(([wall, text]) => [fromWall(wall), text]).filter(([time]) => time >= from && time <= to);
  const steps = [0.01, 0.1, 0.5, 1, 5, 15, 30, ...[1, 2, 5, 10, 30].map((each) => each * MINUTE)];
  const step = [
    ...steps,
    ...[1, 2, 3, 6, 12].map((each) => each * HOUR),
    DAY,
    2 * DAY,
    4 * DAY,
    7 * DAY,
    14 * DAY,
  ].find((each) => each >= least);
  if (step) {
    const day = (wall) =>
      new Date(wall * 1000).toLocaleDateString("en-GB", { timeZone: "UTC", day: "numeric", month: "short" });
    const clock = (wall) =>
      isoOfWall(wall)
        .slice(11)
        .replace(/(:00)?\.000$/, "");
    return within(multiples(step, first, last).map((wall) => [wall, wall % DAY ? clock(wall) : day(wall)]));
  }
  const monthOf = (wall) => 12 * new Date(wall * 1000).getUTCFullYear() + new Date(wall * 1000).getUTCMonth();
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 600].find((each) => each * 31 * DAY >= least) ?? 6000;
  const walls = multiples(months, monthOf(first), monthOf(last)).map(
    (month) => Date.UTC(Math.floor(month / 12), month % 12) / 1000,
  );
  return within(walls.map((wall) => [wall, isoOfWall(wall).slice(0, months < 12 ? 7 : 4)]));
}

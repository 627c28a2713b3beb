// A span of time that a picture shows, and the buttons and fields that change it.

class Span {
  // A span is never shorter than this many ticks.
  static FEWEST = 4;
  from = 0;
  to = 1;
  // Whether it ends at the present, and moves on with it. If it also `grows`, its start stays.
  isFollowing = false;
  grows = false;

  // `onChange` is told of each change that a user makes. `earliest` returns how far back one may go.
  constructor(onChange, earliest = () => view.news.extent[0]) {
    Object.assign(this, { onChange, earliest });
  }

  get length() {
    return this.to - this.from;
  }

  get limits() {
    const { extent, tick } = view.news;
    return extent
      ? [this.earliest(), Math.max(extent[1] + tick, this.earliest() + Span.FEWEST * tick)]
      : [0, Span.FEWEST];
  }

  shareOf = (time) => (time - this.from) / this.length;
  timeAt = (share) => this.from + share * this.length;

  // Takes as much of a span as there is.
  set(from, to, grows = false) {
    const [first, last] = this.limits;
    const length = clamp(Math.min(to, last) - Math.max(from, first), Span.FEWEST * view.news.tick, last - first);
    this.from = clamp(from, first, last - length);
    this.to = this.from + length;
    this.isFollowing = data.isLive && this.to >= last - view.news.tick / 2;
    this.grows = grows;
  }

  // Moves on to the present, if it follows that.
  advance() {
    if (this.isFollowing) this.set(this.grows ? this.from : this.limits[1] - this.length, Infinity, this.grows);
  }

  choose(from, to, grows) {
    this.set(from, to, grows);
    this.onChange();
  }

  // Goes to a span of some length, which keeps that length at either end of the data.
  moveTo(from, length) {
    const [first, last] = this.limits;
    const start = Math.max(Math.min(from, last - length), first);
    this.choose(start, start + length);
  }

  shift = (share) => this.moveTo(this.timeAt(share), this.length);
  showAll = () => this.choose(-Infinity, Infinity, true);

  zoom(factor, share = this.isFollowing ? 1 : 0.5) {
    const length = Math.max(this.length / factor, Span.FEWEST * view.news.tick);
    this.moveTo(this.timeAt(share) - share * length, length);
  }

  // Returns the gestures of a canvas whose `plot()` gives the left edge and the width of the span.
  gesturesFor(plot) {
    const share = (x) => clamp((x - plot()[0]) / plot()[1], 0, 1);
    return {
      // Up to the right edge is up to the present, even if that has moved on during the drag.
      select: (a, b) =>
        this.choose(
          this.timeAt(share(Math.min(a[0], b[0]))),
          share(Math.max(a[0], b[0])) > 0.98 ? this.to : this.timeAt(share(Math.max(a[0], b[0]))),
        ),
      zoom: (factor, [x]) => this.zoom(factor, this.isFollowing && share(x) > 0.9 ? 1 : share(x)),
      pan: (dx) => this.shift(-dx / plot()[1]),
      reset: this.showAll,
    };
  }
}

const signButton = (sign, name, onclick) => button(sign, onclick, { title: name, ariaLabel: name });

function stepButtons(span, showAll = span.showAll) {
  return make(
    "span",
    "joined",
    signButton("‹", "Earlier", () => span.shift(-1)),
    signButton("−", "Zoom out", () => span.zoom(0.5)),
    signButton("+", "Zoom in", () => span.zoom(2)),
    signButton("›", "Later", () => span.shift(1)),
    button("All", showAll),
  );
}

// Fills a toolbar with every way to choose a span and some `others`, and returns what brings it up to date.
function spanToolbar(toolbar, span, ...others) {
  const { dates, tick } = view.news;
  const lengths = dates
    ? [
        ["Hour", HOUR],
        ["Day", DAY],
        ["Week", 7 * DAY],
        ["Month", 30 * DAY],
      ]
    : [100, 1000].map((count) => [`${wholeText(count)} ticks`, count * tick]);
  const presets = lengths
    .filter(([, length]) => length >= Span.FEWEST * tick)
    .map(([text, length]) => {
      return button(text, () => span.zoom(span.length / length));
    });

  function field(name, type, take) {
    const input = make("input", {
      type,
      name,
      step: type === "number" ? "any" : type !== "date" && tick < MINUTE ? 1 : "",
    });
    // A year that is still being typed is far outside the data, and changes nothing.
    input.onchange = () => {
      const time = parseTime(input.value);
      if (Number.isFinite(time) && !(dates && input.value < "1000")) take(time);
    };
    input.onblur = () => update();
    return input;
  }

  const kind = dates ? "datetime-local" : "number";
  const from = field("from", kind, (time) => span.choose(time, time < span.to ? span.to : time + span.length));
  const to = field("to", kind, (time) => span.choose(time > span.from ? span.from : time - span.length, time));
  const day = dates && tick < DAY && field("day", "date", (time) => span.choose(time, fromWall(toWall(time) + DAY)));
  const now = data.isLive && button("Now", () => span.moveTo(Infinity, span.length));
  toolbar.replaceChildren(
    make("span", "joined", presets, now),
    stepButtons(span),
    day ? make("label", "", "Day ", day) : "",
    ...others,
    make("span", day ? "ends exact" : "ends", make("label", "", "From ", from), make("label", "", "To ", to)),
  );

  function update() {
    const text = (time) =>
      dates ? isoOfWall(toWall(time)).slice(0, tick < MINUTE ? 19 : 16) : plainText(Math.round(time / tick) * tick);
    const values = [
      [from, text(span.from)],
      [to, text(span.to)],
      [day, span.length < 1.1 * DAY ? text(span.timeAt(0.5)).slice(0, 10) : ""],
    ];
    for (const [input, value] of values) if (input && input !== document.activeElement) input.value = value;
    if (now) now.ariaPressed = span.isFollowing;
  }

  return update;
}

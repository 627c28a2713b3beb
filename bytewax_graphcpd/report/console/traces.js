// The cards of the detail, each with one sensor's chart, and the cursor that they share.

// The time that a user points at, or null for the last in the span.
let cursor = null;

// A small change can be lost in a sensor's daily swing, and shows when the forecast is taken off.
const differenceButton = button(
  "Less the forecast",
  () => {
    differenceButton.ariaPressed = differenceButton.ariaPressed !== "true";
    detail.draw();
  },
  { ariaPressed: false, title: "Draw each reading less what was expected" },
);

function asDrawn(line) {
  if (differenceButton.ariaPressed !== "true" || !line.reach || !line.expected.some(isKnown)) return line;
  const less = (values) =>
    values.map((value, row) => (isKnown(value) && isKnown(line.expected[row]) ? value - line.expected[row] : null));
  return (line.lessForecast ??= {
    ...line,
    observed: less(line.observed),
    expected: less(line.expected),
    isNeverNegative: false,
  });
}

// Returns what a line has at a row, in words.
function readingText(line, row) {
  const [observed, expected, band] = [line.observed[row], line.expected[row], bandAt(line, row)];
  const said = !isKnown(observed)
    ? `no ${line.reach ? "reading" : "score"}`
    : `${line.reach ? "read" : "score"} ${numberText(observed)}`;
  const near = (value) => numberText(value, line.reach[row]);
  return `${timeText(line.times[row])}: ${said}${band ? `, expected ${near(expected)} (${near(band[0])} to ${near(band[1])})` : ""}`;
}

class Chart {
  canvas = make("canvas", { tabIndex: 0, role: "application" });
  readout = make("output", { ariaLive: "off" });
  // What is drawn but for the cursor, which moves far more often.
  picture = document.createElement("canvas");
  line = null;

  constructor(name) {
    const { span } = detail;
    const plot = () => [CHART.left, this.canvas.clientWidth - CHART.left - CHART.right];
    this.canvas.ariaLabel = `The readings of ${name}. The arrow keys go from one to the next, and + and - zoom.`;
    this.canvas.ondblclick = () => span.zoom(0.25);
    this.canvas.onfocus = () => (this.readout.ariaLive = "polite");
    this.canvas.addEventListener("blur", () => (this.readout.ariaLive = "off"));
    gestures(this.canvas, {
      ...span.gesturesFor(plot),
      isAlongX: true,
      point: (at) => Chart.pointAt(at && span.timeAt((at[0] - plot()[0]) / plot()[1])),
      step: (dx) => {
        const [first, stop] = rowsIn(this.line, span);
        if (stop > first) Chart.pointAt(this.line.times[clamp(this.row() + dx, first, stop - 1)]);
      },
    });
  }

  static pointAt(time) {
    cursor = time;
    for (const card of detail.cards()) card.charts.forEach((chart) => chart.drawCursor());
  }

  // Returns the row in the span that is nearest to the cursor, or -1.
  row() {
    const [{ times }, [first, stop]] = [this.line, rowsIn(this.line, detail.span)];
    if (cursor === null || stop === first) return stop > first ? stop - 1 : -1;
    const after = clamp(
      countWhile(times, (time) => time < cursor),
      first,
      stop - 1,
    );
    return after > first && cursor - times[after - 1] < times[after] - cursor ? after - 1 : after;
  }

  draw(marks) {
    drawChart(this.picture, this.canvas, asDrawn(this.line), detail.span, marks);
    this.drawCursor();
  }

  drawCursor() {
    const [[context, width, height], row] = [surface(this.canvas), this.row()];
    context.drawImage(this.picture, 0, 0, width, height);
    setText(this.readout, [this.line.label, row >= 0 && readingText(this.line, row)].filter(Boolean).join(". "));
    if (cursor === null || row < 0) return;
    context.fillStyle = theme.grey;
    context.fillRect(
      CHART.left + detail.span.shareOf(this.line.times[row]) * (width - CHART.left - CHART.right),
      CHART.top,
      1,
      height - CHART.top - CHART.bottom,
    );
  }
}

class Card {
  charts = [];
  // What the source has said of the sensor.
  trace = null;
  // For a sensor of an incident, [times, values] of what its forecast has taken up of the change.
  takenUp = null;

  constructor(name, isLarge = false) {
    Object.assign(this, { name, badges: make("span", ""), means: make("p", "means") });
    const heading = isLarge ? null : make("div", "heading", sensorLink(name), this.badges, this.means);
    this.node = make("div", isLarge ? "trace large" : "trace", heading);
    this.node.dataset.sensor = name;
  }

  take(trace) {
    this.trace = trace;
    trace.lines.forEach((line, n) => {
      if (!this.charts[n]) this.node.append((this.charts[n] = new Chart(this.name)).readout, this.charts[n].canvas);
      this.charts[n].line = Object.assign(line, { isNeverNegative: trace.isNeverNegative });
    });
  }

  // Returns what the sensor would have read at a row without the incident's change.
  unchangedAt(line, row) {
    const [[times, values], time] = [this.takenUp, line.times[row]];
    const slack = (times[1] - times[0] || view.news.tick) / 2;
    if (time < times[0] - slack || time > times.at(-1) + slack) return null;
    const taken =
      values[
        Math.min(
          countWhile(times, (each) => each + slack < time),
          times.length - 1,
        )
      ];
    return isKnown(taken) && isKnown(line.expected[row]) ? line.expected[row] + taken : null;
  }

  draw() {
    const [incidents, chosen] = [incidentsOf([this.name]), view.incidents.get(view.subject.incident)];
    fill(this.badges, chosen ? null : sensorBadges(this.name));
    for (const chart of this.charts)
      chart.draw({
        incidents,
        chosen,
        unchanged: this.takenUp && ((row) => this.unchangedAt(asDrawn(chart.line), row)),
      });
  }
}

// Returns an element with the cards of some sensors, of which the first `most` are there at once.
function cardGroup(title, names, most, made) {
  const [MORE, grid] = [12, make("div", "cards")];
  const more = button("", () => {
    show(MORE);
    detail.refresh();
  });
  function show(count) {
    const cards = names.slice(grid.children.length, grid.children.length + count).map((name) => new Card(name));
    made.push(...cards);
    grid.append(...cards.map((card) => card.node));
    const left = names.length - grid.children.length;
    Object.assign(more, {
      hidden: !left,
      textContent: left > MORE ? `Show ${MORE} more of ${wholeText(left)}` : `Show ${left} more`,
    });
  }
  show(most);
  return names.length ? [title && make("h3", "", title), grid, more].filter(Boolean) : [];
}

function chartLegend(cards) {
  const lines = cards.flatMap((card) => card.trace?.lines ?? []);
  if (!lines.length) return [];
  const [hasReadings, stretch] = [lines.some((line) => line.reach), Math.max(...lines.map((line) => line.stretch))];
  const stroke = (style) => ({ borderTop: style, height: "4px" });
  const upright = (style) => ({ borderLeft: `1px ${style} var(--red)`, width: "2px", height: "11px" });
  return [
    legendKey(hasReadings ? "Read" : "Score", stroke("2px solid var(--ink)")),
    hasReadings &&
      legendKey(`Expected, ${100 * data.coverage}% of readings in the band`, { background: "var(--band)" }),
    hasReadings &&
      legendKey("Outside it", { background: "var(--red)", borderRadius: "50%", width: "6px", height: "6px" }),
    !hasReadings && legendKey("Threshold", stroke("2px solid var(--forecast)")),
    cards.some((card) => card.takenUp) && legendKey("Expected without the change", stroke("2px dashed var(--blue)")),
    view.subject.incident && [legendKey("Onset", upright("dotted")), legendKey("Detected", upright("solid"))],
    stretch > 1 &&
      `Thinned to 3 of each ${wholeText(stretch)} ticks: the lowest, the highest and the least expected.${data.isLive ? " Zoom in for all." : ""}`,
  ].flat();
}

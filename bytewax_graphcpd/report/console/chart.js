// Draws one line of readings in its band. Where a pixel has several readings, it shows the lowest and the highest.

const CHART = { left: 52, right: 8, top: 7, bottom: 18 };

// Returns the two ends of the band at a row of a line, or null.
function bandAt(line, row) {
  const [expected, reach] = [line.expected[row], line.reach?.[row]];
  if (!isKnown(expected) || !isKnown(reach)) return null;
  const isFloored = line.isNeverNegative && expected >= 0 && !(line.observed[row] < 0);
  return [isFloored ? Math.max(expected - reach, 0) : expected - reach, expected + reach];
}

// Returns how far a reading is from its forecast, where the end of the band is 1.
function departureAt(line, row) {
  return isKnown(line.observed[row]) && bandAt(line, row)
    ? Math.abs(line.observed[row] - line.expected[row]) / line.reach[row]
    : 0;
}

// Returns the first row in a span, and the first after it.
function rowsIn(line, span) {
  return [span.from, span.to].map((end) => countWhile(line.times, (time) => time < end - view.news.tick / 1000));
}

const quantile = (values, share) => Float64Array.from(values).sort()[Math.floor(values.length * share)];

// Returns the points of some rows as stretches that have no gap. Each point has the `low` and `high` of one pixel.
function stretchesOf(line, [first, stop], xOf, endsAt) {
  const known = [];
  for (let row = first; row < stop; row++) if (endsAt(row)) known.push(row);
  // A slow sensor's readings are joined up, and so are those that were thinned.
  const gaps = known.slice(1, 500).map((row, n) => line.times[row] - line.times[known[n]]);
  const usual = quantile(gaps, 0.5) ?? 0;
  const { tick } = view.news;
  const longest = Math.max(usual > 1.5 * tick ? 3 * usual : 1.5 * tick, line.stretch > 1 ? 2 * line.stretch * tick : 0);
  const stretches = [];
  let [point, before] = [null, -Infinity];
  for (const row of known) {
    const [time, x, [low, high]] = [line.times[row], xOf(line.times[row]), endsAt(row)];
    if (time - before > longest && !(x - point?.x < 2 && known.length > 1000)) stretches.push([]);
    if (!stretches.at(-1).length || Math.floor(x) !== Math.floor(point.x))
      stretches.at(-1).push((point = { x, low, high }));
    else Object.assign(point, { low: Math.min(point.low, low), high: Math.max(point.high, high) });
    before = time;
  }
  return stretches;
}

// Returns the values to show. A band that is wide for a while, because little is known, may run off the chart.
function rangeOf(lines, band) {
  const [points, ofBand] = [lines.flat(2), band.flat()];
  if (!points.length) return null;
  const [lows, highs] = [ofBand.map((each) => each.low), ofBand.map((each) => each.high)];
  const from = points.reduce((low, each) => Math.min(low, each.low), quantile(lows, 0.1) ?? Infinity);
  const to = points.reduce((high, each) => Math.max(high, each.high), quantile(highs, 0.9) ?? -Infinity);
  const margin = to / 16 - from / 16 || Math.abs(to) / 100 || 1;
  return [from - margin, to + margin];
}

function strokeStretches(context, stretches, yOf, colour, width) {
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: width });
  for (const points of stretches) {
    if (points.length === 1)
      context.fillRect(points[0].x - 1, yOf(points[0].high) - 1, 2, yOf(points[0].low) - yOf(points[0].high) + 2);
    context.beginPath();
    for (const { x, low, high } of points) {
      context.lineTo(x, yOf(low));
      if (high > low) context.lineTo(x, yOf(high));
    }
    context.stroke();
  }
}

function drawValueAxis(context, [low, high], yOf, width, height) {
  const marks = roundNumbers(low, high, Math.max(height / 26, 5));
  const step = marks[1] - marks[0] || high - low;
  const digits = (value) =>
    clamp(Math.floor(Math.log10(Math.abs(value) || step)) - Math.floor(Math.log10(step * 1.001)) + 1, 1, 15);
  context.textAlign = "right";
  for (const value of marks) {
    const notation = Math.abs(value) >= 1e15 || step < 1e-5 ? "scientific" : step >= 1e4 ? "compact" : "standard";
    context.fillStyle = theme.line;
    context.fillRect(CHART.left, Math.round(yOf(value)), width, 0.6);
    context.fillStyle = theme.soft;
    context.fillText(
      (value + 0).toLocaleString("en", { notation, maximumSignificantDigits: digits(value) }),
      CHART.left - 5,
      yOf(value),
      CHART.left - 5,
    );
  }
}

// Draws a line over a span. `incidents` are shaded, `chosen` has its onset and its detection marked, and
// `unchanged` returns for a row what would have been read without the change.
function drawChart(canvas, like, line, span, { incidents, chosen, unchanged }) {
  const [context, fullWidth, fullHeight] = surface(canvas, like);
  const [width, height] = [fullWidth - CHART.left - CHART.right, fullHeight - CHART.top - CHART.bottom];
  const xOf = (time) => CHART.left + span.shareOf(time) * width;
  const [first, stop] = rowsIn(line, span);
  // One more row at each end carries the line to the edge.
  const rows = [Math.max(first - 1, 0), Math.min(stop + 1, line.times.length)];
  const plain = (valueAt) =>
    stretchesOf(line, rows, xOf, (row) => isKnown(valueAt(row)) && [valueAt(row), valueAt(row)]);
  const [observed, expected] = [line.observed, line.expected].map((values) => plain((row) => values[row]));
  const [band, without] = [stretchesOf(line, rows, xOf, (row) => bandAt(line, row)), unchanged ? plain(unchanged) : []];
  const range = stop > first && rangeOf([observed, expected, without], band);
  const yOf = (value) => CHART.top + (height * (range[1] / 2 - value / 2)) / (range[1] / 2 - range[0] / 2);

  drawTimeAxis(context, span, CHART.left, width, CHART.top + height);
  if (range) drawValueAxis(context, range, yOf, width, height);
  else context.fillText("No readings in this span", CHART.left + width / 2, CHART.top + height / 2);
  context.beginPath();
  context.rect(CHART.left - 2, 0, width + 4, CHART.top + height);
  context.clip();
  for (const incident of incidents) {
    const [from, to] = [incident.onset, endOf(incident)].map((time) =>
      xOf(clamp(time, span.from - span.length, span.to)),
    );
    context.fillStyle = toneColour(incident);
    context.fillRect(from, 0, Math.max(to - from, 2), 3);
    context.fillStyle = `${toneColour(incident)}12`;
    context.fillRect(from, 0, Math.max(to - from, 2), CHART.top + height);
  }
  if (!range) return;
  context.fillStyle = theme.band;
  for (const points of band) {
    context.beginPath();
    for (const { x, high } of points) context.lineTo(x, yOf(high));
    for (const { x, low } of points.toReversed()) context.lineTo(x, yOf(low));
    context.fill();
  }
  const isDense = stop - first > 2 * width;
  if (!isDense || !line.reach) strokeStretches(context, expected, yOf, theme.forecast, 1);
  strokeStretches(context, observed, yOf, theme.ink, isDense ? 0.6 : 1.2);
  context.setLineDash([4, 3]);
  strokeStretches(context, without, yOf, theme.blue, 1.4);
  for (const [time, dash] of chosen
    ? [
        [chosen.onset, [2, 3]],
        [chosen.opened, []],
      ]
    : []) {
    context.setLineDash(dash);
    Object.assign(context, { strokeStyle: theme.red, lineWidth: 1 });
    context.stroke(new Path2D(`M${Math.round(xOf(time)) + 0.5} 0v${CHART.top + height}`));
  }
  // One normal reading in twenty is outside the band, so a dense chart marks only those that are far outside.
  for (let row = first; row < stop; row++) {
    const isOutside = departureAt(line, row) > (isDense ? 2 : 1);
    if (!isOutside && !(isKnown(line.observed[row]) && stop - first < width / 10)) continue;
    context.fillStyle = isOutside ? theme.red : theme.ink;
    context.beginPath();
    context.arc(xOf(line.times[row]), yOf(line.observed[row]), isDense ? 1.2 : 2, 0, 2 * Math.PI);
    context.fill();
  }
}

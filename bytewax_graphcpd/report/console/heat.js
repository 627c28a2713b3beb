// The heat map: time runs to the right, and each row is a sensor, or a few that lie near each other.

const heat = (() => {
  const [canvas, cells, slider] = [element("heat"), document.createElement("canvas"), element("slider")];
  const [RIGHT, TOP, BOTTOM] = [8, 10, 18];
  // A live view asks for up to this many steps and cells, and begins with up to this many ticks.
  const [MOST_STEPS, MOST_CELLS, FIRST_TICKS] = [1024, 2e6, 720];
  // Each step has the times of its `first` and `last` tick, and a byte of `scores` for each sensor.
  let [steps, loaded] = [[], null];
  // `rows` has the sensors of each row. `only` has those that a zoom has left, and `highest` each step's rows.
  let [rows, only, highest, left, labels, steppedRow] = [[], null, new WeakMap(), 0, [], -1];
  let isUntouched = true;

  const span = new Span(() => {
    isUntouched = false;
    if (span.isFollowing || view.moment < span.from || view.moment >= span.to) view.moment = null;
    paint();
    load();
  });
  const plot = () => [left, canvas.clientWidth - left - RIGHT, canvas.clientHeight - TOP - BOTTOM];
  const xOf = (time) => left + span.shareOf(time) * plot()[1];
  const rowAt = (y) => clamp(Math.floor(((y - TOP) * rows.length) / plot()[2]), 0, rows.length - 1);
  const mostSteps = () => clamp(Math.floor(MOST_CELLS / view.network.names.length), 16, MOST_STEPS);
  const inSpan = () =>
    steps.slice(
      countWhile(steps, (each) => each.last + view.news.tick <= span.from),
      countWhile(steps, (each) => each.first < span.to),
    );
  const stepAt = (time, among = steps) =>
    among[Math.max(countWhile(among, (each) => each.first <= time + view.news.tick / 1000) - 1, 0)];
  const step = () => (view.moment === null ? inSpan().at(-1) : stepAt(view.moment));

  // Gets the steps that the span lacks.
  const load = oneAtATime(async () => {
    if (!view.news.extent || (loaded && !data.isLive)) return;
    const { tick, additions } = view.news;
    const halvings = Math.ceil(Math.log2(span.length / tick / mostSteps()));
    const wanted = { from: span.from - tick, to: span.to, size: halvings > 0 ? tick * 2 ** halvings : 0, additions };
    // Streams need not keep pace with each other, so their past can change.
    const goesOn =
      data.noun === "sensors" &&
      loaded?.size === wanted.size &&
      wanted.from >= loaded.from &&
      wanted.from <= steps.at(-1)?.first;
    if (goesOn && (wanted.to < steps.at(-1).first || (wanted.to <= loaded.to && additions === loaded.additions)))
      return;
    const answer = await source.heat(goesOn ? steps.at(-1).first : wanted.from, wanted.to, wanted.size);
    if (data.isLive && answer.numbering !== view.network.numbering) return;
    const bytes = bytesOf(answer.scores);
    const fresh = answer.firsts.map((first, n) => ({
      first,
      last: answer.lasts[n],
      scores: bytes.slice(n * answer.width, (n + 1) * answer.width),
    }));
    steps = [...(goesOn ? steps.slice(0, -1).filter((each) => each.last >= wanted.from) : []), ...fresh];
    loaded = wanted;
    paint();
  });

  // No row is thinner than a pixel, or a flag could fall between two.
  function groupRows() {
    const order = only ?? view.network.order;
    const each = Math.ceil(order.length / plot()[2]) || 1;
    rows = Array.from({ length: Math.ceil(order.length / each) }, (_, row) =>
      order.slice(row * each, (row + 1) * each),
    );
    highest = new WeakMap();
    const [context, width] = surface(canvas);
    const stride = rows.length * 9.5 <= plot()[2] ? 1 : Math.ceil((rows.length * 13) / plot()[2]);
    const named = [...rows.keys()].filter((row) => row % stride === Math.floor(stride / 2));
    // Where not even each device has room for a name, one of its sensors would say too much.
    const isCrowded =
      stride * each > 1 && order.length / named.length >= view.network.names.length / view.network.members.size;
    const nameOf = (sensor) => (isCrowded && view.network.devices[sensor]) || view.network.names[sensor];
    const texts = fitted(
      context,
      named.map((row) => nameOf(rows[row][0])),
      Math.min(0.3 * width, 150),
    );
    labels = named.map((row, n) => ({ row, text: texts[n] }));
    left = Math.ceil(Math.max(24, ...texts.map((text) => context.measureText(text).width))) + 6;
    Object.assign(slider.style, { marginLeft: `${left - 8}px`, width: `${plot()[1] + 16}px` });
  }

  function column(each) {
    if (!highest.has(each)) {
      const bytes = new Uint8Array(rows.length);
      rows.forEach((row, n) => {
        for (const sensor of row) if (each.scores[sensor] > bytes[n]) bytes[n] = each.scores[sensor];
      });
      highest.set(each, bytes);
    }
    return highest.get(each);
  }

  function paint() {
    const [width, shown] = [Math.max(Math.floor(plot()[1]), 1), inSpan()];
    const pixel = (time) => clamp(Math.floor(span.shareOf(time) * width), 0, width);
    const bytes = new Uint8Array(width * Math.max(rows.length, 1));
    shown.forEach((each, n) => {
      // Ticks such as months differ in length, which is no gap.
      const next = shown[n + 1]?.first;
      const end = next - each.last < 1.5 * view.news.tick ? next : each.last + view.news.tick;
      const [own, from] = [column(each), Math.min(pixel(each.first), width - 1)];
      for (let x = from; x < Math.max(pixel(end), from + 1); x++) {
        for (let row = 0; row < own.length; row++)
          if (own[row] > bytes[row * width + x]) bytes[row * width + x] = own[row];
      }
    });
    const image = new ImageData(width, Math.max(rows.length, 1));
    const palette = new Uint32Array(
      Uint8Array.from([...theme.shades, partsOf(theme.violet)].flatMap((parts) => [...parts, 255])).buffer,
    );
    const pixels = new Uint32Array(image.data.buffer);
    for (let cell = 0; cell < pixels.length; cell++) pixels[cell] = palette[bytes[cell]];
    const rowOf = new Map(view.faults.length ? rows.flatMap((row, n) => row.map((sensor) => [sensor, n])) : []);
    for (const [sensor, from, to] of view.faults.filter(
      ([each, from, to]) => rowOf.has(each) && from < span.to && to > span.from,
    )) {
      const start = rowOf.get(sensor) * width;
      for (let x = pixel(from); x < Math.min(Math.max(pixel(to), pixel(from) + 1), width); x++) {
        // In a row of several sensors, one that is faulty must not hide another's flag.
        if (bytes[start + x] < FLAG || rows[0].length === 1) pixels[start + x] = palette.at(-1);
      }
    }
    Object.assign(cells, { width, height: image.height }).getContext("2d").putImageData(image, 0, 0);
    const ticks = Math.max(
      ...[shown[0], shown[1]].map((each) => (each ? Math.round((each.last - each.first) / view.news.tick) + 1 : 1)),
    );
    const pooled = [rows[0]?.length > 1 && `${rows[0].length} ${data.noun}`, ticks > 1 && `${ticks} ticks`].filter(
      Boolean,
    );
    fill(
      element("heat-legend"),
      legendKey("Under 1: normal", {
        background: "linear-gradient(90deg, var(--score-low), var(--score-middle), var(--score-near))",
      }),
      legendKey("1 or more: flagged", { background: "linear-gradient(90deg, var(--score-flag), var(--score-high))" }),
      legendKey("Faulty", { background: "var(--violet)" }),
      legendKey("No score", { border: "1px solid var(--line)" }),
      pooled.length > 0 && `A cell is the highest of ${pooled.join(" and ")}.`,
    );
    draw();
  }

  function draw() {
    const [context] = surface(canvas);
    const [[, width, height], shown, now] = [plot(), inSpan(), step()];
    Object.assign(slider, {
      max: Math.max(shown.length - 1, 0),
      value: Math.max(shown.indexOf(now), 0),
      ariaValueText: now ? timeText(now.first) : "",
    });
    backToLive.hidden = !data.isLive || (span.isFollowing && view.moment === null);
    map.draw();
    if (!view.news.extent) return;
    context.imageSmoothingEnabled = false;
    context.drawImage(cells, left, TOP, width, height);
    Object.assign(context, { fillStyle: theme.soft, textAlign: "right" });
    context.font = FONT.replace(/^\d+/, Math.min(Math.floor(height / labels.length), 11));
    for (const { row, text } of labels) context.fillText(text, left - 5, TOP + ((row + 0.5) * height) / rows.length);
    context.font = FONT;
    drawTimeAxis(context, span, left, width, TOP + height);
    const chosen = view.incidents.get(view.subject.incident);
    for (const incident of [...view.incidents.values(), chosen]) {
      if (incident?.type !== "alarm" || incident.opened < span.from || incident.opened >= span.to) continue;
      context.fillStyle = incident === chosen ? theme.blue : toneColour(incident);
      context.fill(new Path2D(`M${xOf(incident.opened) - 4} 1h8l-4 8z`));
    }
    context.fillStyle = theme.blue;
    if (shown.includes(now))
      context.fillRect(clamp(Math.round(xOf(now.first + view.news.tick / 2)), left, left + width - 1), TOP, 1, height);
  }

  // Shows a time on the map. At the last step, a live view follows the job again.
  function showMoment(time) {
    view.moment = span.isFollowing && time >= steps.at(-1)?.first ? null : time;
    draw();
  }

  // Shows a time on the map, and moves the span there if need be.
  function reveal(time) {
    if (!(time >= span.limits[0])) return;
    if (time < span.from || time >= span.to) span.moveTo(time - span.length / 2, span.length);
    showMoment(time);
  }

  // Takes in news.
  function advance() {
    if (isUntouched)
      span.set(
        data.isLive ? span.limits[1] - Math.min(FIRST_TICKS, mostSteps()) * view.news.tick : -Infinity,
        Infinity,
      );
    else span.advance();
    return load();
  }

  function redraw() {
    groupRows();
    paint();
  }

  function forget() {
    [steps, loaded, only] = [[], null, null];
  }

  function found(row, each) {
    const faults = faultsDuring(each.first, each.last);
    const weight = (sensor) => (faults.has(sensor) ? FLAG - 0.5 : (each.scores[sensor] ?? 0));
    const sensor = rows[row].reduce((a, b) => (weight(b) > weight(a) ? b : a));
    const [reach, at] = [
      Math.min(span.length, 100 * view.news.tick + 2 * (each.last - each.first)),
      [xOf(each.first), TOP + ((row + 0.5) * plot()[2]) / rows.length],
    ];
    const place = {
      sensor: view.network.names[sensor],
      from: timeText(each.first - reach),
      to: timeText(each.last + reach),
    };
    return { text: `${cellText(sensor, each)}, ${timeText(each.first)}`, place, at };
  }

  // Of the steps in one pixel, it is the one whose score is drawn there.
  function stepUnder([x, y]) {
    const [from, to] = [x, x + 1].map((each) => span.timeAt((each - left) / plot()[1]));
    const near = [stepAt(from, inSpan()), ...inSpan().filter((each) => each.first > from && each.first < to)];
    return x >= left && near[0] && rows.length
      ? near.reduce((a, b) => (column(b)[rowAt(y)] > column(a)[rowAt(y)] ? b : a))
      : null;
  }

  function showAll() {
    only = null;
    groupRows();
    span.showAll();
  }

  const along = span.gesturesFor(plot);
  gestures(canvas, {
    ...along,
    reset: showAll,
    point: (at) => at && stepUnder(at) && found(rowAt(at[1]), stepUnder(at)),
    click: (at) => stepUnder(at) && showMoment(stepUnder(at).first),
    select(a, b) {
      // A drag that stays level keeps every row.
      const kept =
        Math.abs(a[1] - b[1]) > 12
          ? rows.slice(rowAt(Math.min(a[1], b[1])), rowAt(Math.max(a[1], b[1])) + 1).flat()
          : only;
      along.select(a, b);
      only = kept;
      redraw();
    },
    step(dx, dy) {
      const shown = inSpan();
      if (!shown.length) return null;
      steppedRow = clamp(steppedRow + dy, 0, rows.length - 1);
      showMoment(shown[clamp(shown.indexOf(step()) + dx, 0, shown.length - 1)].first);
      return found(steppedRow, step());
    },
  });
  slider.oninput = () => inSpan().length && showMoment(inSpan()[slider.value].first);

  const backToLive = button(
    "Back to live",
    () => {
      [only, isUntouched, view.moment] = [null, true, null];
      advance();
      redraw();
    },
    { id: "follow", className: "main", hidden: true },
  );
  element("heat-span").append(backToLive, stepButtons(span, showAll));

  const at = (sensor, time) => [
    xOf(time + view.news.tick / 2),
    TOP + ((rows.findIndex((row) => row.includes(sensor)) + 0.5) * plot()[2]) / rows.length,
  ];
  return { advance, paint, draw, redraw, forget, reveal, step, span, at, labels: () => labels };
})();

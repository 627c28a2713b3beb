// The map: each sensor at its place, in the shade of its score at one time.

const map = (() => {
  const [canvas, edges] = [element("map"), document.createElement("canvas")];
  // Above this many sensors or devices in view, only the chosen have names. Above this many dots, none has an outline.
  const [MOST_NAMED, MOST_ROUND] = [60, 1500];
  const MARGIN = 24;
  // `zoomed` has the centre and the magnification. `laidOut` has the pixels of each sensor, while they hold.
  let [zoomed, laidOut, stepped, labels] = [null, null, null, []];

  function layOut() {
    const [context, width, height] = surface(edges, canvas);
    const [xs, ys] = view.network.points;
    const ends = (axis) => [axis.reduce((a, b) => Math.min(a, b)), axis.reduce((a, b) => Math.max(a, b))];
    const [[x0, x1], [y0, y1]] = [ends(xs), ends(ys)];
    const { x, y, times } = zoomed ?? { x: (x0 + x1) / 2, y: (y0 + y1) / 2, times: 1 };
    const scale = times * Math.min((width - 2 * MARGIN) / (x1 - x0 || 1e-3), (height - 2 * MARGIN) / (y1 - y0 || 1e-3));
    const [left, top] = [
      xs.map((each) => width / 2 + (each - x) * scale),
      ys.map((each) => height / 2 - (each - y) * scale),
    ];
    const inView = [...xs.keys()].filter((n) => left[n] >= 0 && left[n] <= width && top[n] >= 0 && top[n] <= height);
    const radius = clamp((0.16 * Math.min(width, height)) / Math.sqrt(inView.length) + 0.8, 1.2, 7);
    Object.assign(context, { strokeStyle: theme.edge, lineWidth: inView.length > MOST_ROUND ? 0.4 : 1 });
    view.network.edges[0].forEach((from, edge) => {
      const to = view.network.edges[1][edge];
      context.beginPath();
      context.moveTo(left[from], top[from]);
      context.lineTo(left[to], top[to]);
      context.stroke();
    });
    const rings = inView.length <= MOST_ROUND ? fanOut(inView, left, top, radius) : new Map();
    laidOut = { rings, left, top, inView, radius, scale, x, y, times, width, height, bounds: [x0, x1, y0, y1] };
  }

  // Puts the sensors that share a place, such as those of a device, in a ring around it.
  // Returns the centre and the reach of each one's ring.
  function fanOut(sensors, left, top, radius) {
    const [places, rings] = [new Map(), new Map()];
    for (const sensor of sensors) {
      const key = `${left[sensor]} ${top[sensor]}`;
      places.set(key, [...(places.get(key) ?? []), sensor]);
    }
    for (const sharing of [...places.values()].filter((each) => each.length > 1)) {
      const reach = Math.min((radius + 0.5) / Math.sin(Math.PI / sharing.length), 5 * radius);
      sharing.forEach((sensor, n) => {
        rings.set(sensor, [left[sensor], top[sensor], reach]);
        left[sensor] += reach * Math.sin((2 * Math.PI * n) / sharing.length);
        top[sensor] -= reach * Math.cos((2 * Math.PI * n) / sharing.length);
      });
    }
    return rings;
  }

  function circle(context, sensor, size) {
    context.beginPath();
    context.arc(laidOut.left[sensor], laidOut.top[sensor], size, 0, 2 * Math.PI);
  }

  function drawDots(context, byScore, from, to) {
    const { left, top, radius, inView } = laidOut;
    for (let byte = from; byte < to; byte++) {
      Object.assign(context, { fillStyle: `rgb(${theme.shades[byte]})`, strokeStyle: theme.grey, lineWidth: 0.8 });
      context.setLineDash(byte ? [] : [2, 2]);
      const size = byte >= FLAG ? Math.max(radius, 2) : radius;
      for (const sensor of byScore[byte]) {
        if (inView.length > MOST_ROUND) {
          context.fillRect(left[sensor] - size, top[sensor] - size, 2 * size, 2 * size);
        } else {
          circle(context, sensor, size);
          context.fill();
          context.stroke();
        }
      }
    }
  }

  function drawFault(context, sensor) {
    const [x, y, size] = [laidOut.left[sensor], laidOut.top[sensor], Math.max(laidOut.radius, 3.5)];
    Object.assign(context, { fillStyle: theme.violet, strokeStyle: theme.card, lineWidth: 1.2 });
    context.fillRect(x - size, y - size, 2 * size, 2 * size);
    context.stroke(new Path2D(`M${x - size / 2} ${y - size / 2}l${size} ${size}m0 ${-size}l${-size} ${size}`));
  }

  // Names sensors, the most important first, wherever a name covers no other name and, unless it is chosen, no dot.
  function drawNames(context, chosen) {
    const { left, top, radius, inView, width, height } = laidOut;
    const { names, devices } = view.network;
    const placeName = (sensor) => (laidOut.rings.has(sensor) && devices[sensor]) || names[sensor];
    const isFew = inView.length <= MOST_ROUND && new Set(inView.map(placeName)).size <= MOST_NAMED;
    const nameOf = (sensor) => (chosen.includes(sensor) ? names[sensor] : placeName(sensor));
    const sensors = [...new Set([...chosen.filter((sensor) => inView.includes(sensor)), ...(isFew ? inView : [])])];
    const texts = fitted(context, sensors.map(nameOf), 150);
    const dots = (isFew ? inView : []).map((sensor) => [
      left[sensor] - radius,
      top[sensor] - radius,
      2 * radius,
      2 * radius,
    ]);
    const overlap = (a, b) => a[0] < b[0] + b[2] && b[0] < a[0] + a[2] && a[1] < b[1] + b[3] && b[1] < a[1] + a[3];
    const named = new Set();
    labels = [];
    sensors.forEach((sensor, n) => {
      const isChosen = chosen.includes(sensor);
      if (named.has(nameOf(sensor))) return;
      context.font = isChosen ? `bold ${FONT}` : FONT;
      const [x, y, reach] = laidOut.rings.get(sensor) ?? [left[sensor], top[sensor], 0];
      const [room, gap] = [context.measureText(texts[n]).width, reach + radius + (isChosen ? 3 : 1)];
      const boxes = [
        [x - room / 2, y - gap - 12],
        [x + gap + 1, y - 6],
        [x - gap - 1 - room, y - 6],
        [x - room / 2, y + gap],
      ].map((corner) => [...corner, room, 12]);
      const free = boxes.filter(
        (box) =>
          box[0] >= 0 &&
          box[0] + room <= width &&
          box[1] >= 0 &&
          box[1] + 12 <= height &&
          !labels.some((other) => overlap(box, other.box)),
      );
      const box = free.find((each) => !dots.some((dot) => overlap(each, dot))) ?? (isChosen && free[0]);
      if (!box) return;
      named.add(nameOf(sensor)).add(placeName(sensor));
      labels.push({ text: texts[n], box });
      Object.assign(context, { strokeStyle: theme.card, lineWidth: 3, fillStyle: isChosen ? theme.ink : theme.soft });
      context.strokeText(texts[n], box[0], box[1] + 6);
      context.fillText(texts[n], box[0], box[1] + 6);
    });
  }

  function draw() {
    if (!view.network.points) return;
    if (!laidOut) layOut();
    const [context, width, height] = surface(canvas);
    const [step, byScore] = [heat.step(), theme.shades.map(() => [])];
    const numbered = (names) =>
      names.map((name) => view.network.index.get(name)).filter((sensor) => sensor !== undefined);
    const chosen = numbered(detail.sensors());
    context.drawImage(edges, 0, 0, width, height);
    for (const sensor of laidOut.inView) byScore[step?.scores[sensor] ?? 0].push(sensor);
    drawDots(context, byScore, 0, FLAG);
    Object.assign(context, { strokeStyle: theme.blue, lineWidth: 1.5 });
    for (const sensor of new Set([...chosen, ...(stepped === null ? [] : [stepped])])) {
      circle(context, sensor, Math.max(laidOut.radius, 3) + 2.5);
      context.stroke();
    }
    drawDots(context, byScore, FLAG, 256);
    const open = [...view.incidents.values()].filter(
      (each) => step && each.opened <= step.last && endOf(each) > step.first,
    );
    // A drift is in no score of a tick, and must not look healthy for that.
    Object.assign(context, { strokeStyle: theme.red, lineWidth: 2 });
    for (const sensor of numbered(open.filter((each) => each.type === "alarm").flatMap((each) => each.names))) {
      circle(context, sensor, Math.max(laidOut.radius, 2));
      context.stroke();
    }
    for (const sensor of step ? faultsDuring(step.first, step.last).keys() : []) drawFault(context, sensor);
    drawNames(context, [...chosen.slice(0, 1), ...numbered(open.slice(0, 12).map((each) => each.peak))]);
    setText(
      element("now"),
      !step ? "" : step.last > step.first ? spanText(step.first, step.last) : timeText(step.first),
    );
    drawLegend();
  }

  function drawLegend() {
    const ring = (colour) => ({
      border: `2px solid var(--${colour})`,
      borderRadius: "50%",
      width: "10px",
      height: "10px",
    });
    fill(
      element("map-legend"),
      legendKey("Chosen", ring("blue")),
      legendKey("In an alarm", ring("red")),
      legendKey("Faulty", { background: "var(--violet)", width: "9px" }),
      legendKey("No score", { border: "1px dashed var(--grey)", borderRadius: "50%", width: "9px" }),
      !view.network.isGeographic && "Not geographic: linked sensors are drawn near each other.",
      view.network.isGeographic &&
        view.network.points[1].some((y) => y < 0) &&
        "The rows at the bottom joined later, and have no place.",
    );
  }

  function redraw() {
    laidOut = null;
    draw();
  }

  // Magnifies by a factor, and brings the point `at` to the point `to`.
  function move(factor, at, to = at) {
    const { x, y, times, scale, width, height, bounds } = laidOut;
    const next = clamp(times * factor, 1, 1e4);
    const shift = (axis, side) => (at[axis] - side / 2) / scale - (to[axis] - side / 2) / ((scale * next) / times);
    zoomed =
      next === 1
        ? null
        : {
            x: clamp(x + shift(0, width), bounds[0], bounds[1]),
            y: clamp(y - shift(1, height), bounds[2], bounds[3]),
            times: next,
          };
    redraw();
  }

  const centre = () => [laidOut.width / 2, laidOut.height / 2];
  const at = (sensor) => [laidOut.left[sensor], laidOut.top[sensor]];
  const reset = () => move(0, centre());
  const found = (sensor) => ({
    text: cellText(sensor, heat.step()),
    place: { sensor: view.network.names[sensor] },
    at: at(sensor),
  });
  const least = (cost) =>
    laidOut.inView.reduce((best, each) => (cost(each) < (best === null ? Infinity : cost(best)) ? each : best), null);
  const distance = (sensor, [x, y]) => Math.hypot(laidOut.left[sensor] - x, laidOut.top[sensor] - y);

  gestures(canvas, {
    point(point) {
      const nearest = point && laidOut && least((sensor) => distance(sensor, point));
      return nearest !== null && distance(nearest, point) < laidOut.radius + 14 ? found(nearest) : null;
    },
    select(a, b) {
      const factor = Math.min(laidOut.width / Math.abs(a[0] - b[0]), laidOut.height / Math.abs(a[1] - b[1]));
      move(factor, [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], centre());
    },
    zoom: move,
    pan: (dx, dy) => move(1, [0, 0], [dx, dy]),
    reset,
    step(dx, dy) {
      const from = stepped === null ? centre() : at(stepped);
      const ahead = (sensor) => (laidOut.left[sensor] - from[0]) * dx + (laidOut.top[sensor] - from[1]) * dy;
      stepped =
        least((sensor) =>
          stepped === null
            ? distance(sensor, from)
            : ahead(sensor) > 0
              ? distance(sensor, from) ** 2 / ahead(sensor)
              : Infinity,
        ) ?? stepped;
      if (stepped === null) return null;
      move(1, at(stepped), centre());
      return found(stepped);
    },
  });
  canvas.addEventListener("blur", () => stepped !== null && [(stepped = null), draw()]);

  element("map-zoom").append(
    make(
      "span",
      "joined",
      signButton("−", "Zoom out", () => move(0.5, centre())),
      signButton("+", "Zoom in", () => move(2, centre())),
      button("All", reset),
    ),
  );

  return { draw, forgetLayout: () => (laidOut = null), at, labels: () => labels };
})();

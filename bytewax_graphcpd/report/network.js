// The map. It is a canvas, since a plotting library takes most of a second to recolour 10,000 dots.

const network = (() => {
  const [canvas, edges] = [element("network"), document.createElement("canvas")];
  const [xs, ys] = data.points ?? [[], []];
  const highest = (axis) => axis.reduce((a, b) => Math.max(a, b), 0);
  const whole = [[0, 0], [highest(xs), highest(ys)]];
  // Above these counts of dots in view, they lose their names, and then their outlines.
  const [MOST_NAMED, MOST_ROUND] = [16, 1500];
  let [bounds, left, top, inView, radius, toData] = [whole, [], [], [], 0, null];

  function layOut() {
    const [context, width, height] = surface(edges, canvas);
    const [[x0, y0], [x1, y1]] = bounds;
    const margin = 18;
    const scale = Math.min((width - 2 * margin) / (x1 - x0 || 1e-9), (height - 2 * margin) / (y1 - y0 || 1e-9));
    left = xs.map((x) => width / 2 + (x - (x0 + x1) / 2) * scale);
    top = ys.map((y) => height / 2 - (y - (y0 + y1) / 2) * scale);
    toData = ([x, y]) => [(x0 + x1) / 2 + (x - width / 2) / scale, (y0 + y1) / 2 - (y - height / 2) / scale];
    inView = [...xs.keys()].filter((n) => left[n] >= 0 && left[n] <= width && top[n] >= 0 && top[n] <= height);
    radius = clamp((0.24 * height) / Math.sqrt(inView.length), 1.2, 8);
    Object.assign(context, { strokeStyle: "#cbd2d9", lineWidth: inView.length > MOST_ROUND ? 0.4 : 1 });
    data.edges[0].forEach((from, edge) => {
      context.beginPath();
      context.moveTo(left[from], top[from]);
      context.lineTo(left[data.edges[1][edge]], top[data.edges[1][edge]]);
      context.stroke();
    });
  }

  function circle(context, vertex, size) {
    context.beginPath();
    context.arc(left[vertex], top[vertex], size, 0, 2 * Math.PI);
  }

  function name(context, vertex, width, colour) {
    const text = shortened(view.vertices[vertex], 22);
    const room = context.measureText(text).width;
    const x = left[vertex] + radius + 6 + room > width ? left[vertex] - radius - 6 - room : left[vertex] + radius + 6;
    Object.assign(context, { strokeStyle: "white", lineWidth: 3, lineJoin: "round", fillStyle: colour });
    context.strokeText(text, x, top[vertex]);
    context.fillText(text, x, top[vertex]);
  }

  function draw() {
    if (!data.points) return;
    if (!toData) layOut();
    const [context, width, height] = surface(canvas);
    const scores = view.steps[view.step]?.scores ?? [];
    const known = (names) => names.map((each) => view.index.get(each)).filter((vertex) => vertex !== undefined);
    context.drawImage(edges, 0, 0, width, height);
    // The highest are drawn last, on top.
    const byScore = COLOURS.map(() => []);
    for (const vertex of inView) byScore[scores[vertex] ?? 0].push(vertex);
    const dots = (from, to) => byScore.slice(from, to).forEach((vertices, n) => {
      Object.assign(context, { fillStyle: COLOURS[from + n], strokeStyle: "#8593a0", lineWidth: 0.7 });
      for (const vertex of vertices) {
        if (inView.length > MOST_ROUND) {
          const size = from ? Math.max(radius, 2) : radius;
          context.fillRect(left[vertex] - size, top[vertex] - size, 2 * size, 2 * size);
        } else {
          circle(context, vertex, radius);
          context.fill();
          context.stroke();
        }
      }
    });
    dots(0, FLAG);
    Object.assign(context, { strokeStyle: BLUE, lineWidth: 1.3 });
    for (const vertex of known(view.chosen?.names ?? [])) {
      circle(context, vertex, radius + 3);
      context.stroke();
    }
    dots(FLAG);
    const marked = view.incidents.filter((each) => each === view.chosen || (data.live && each.isOpen && each.type === "alarm"));
    const peaks = known(marked.slice(0, MOST_NAMED).map((each) => each.peak));
    if (inView.length <= MOST_NAMED) inView.filter((each) => !peaks.includes(each)).forEach((each) => name(context, each, width, SOFT));
    context.font = `bold ${FONT}`;
    peaks.forEach((vertex) => name(context, vertex, width, INK));
  }

  interact(canvas, {
    describe(x, y) {
      const distance = (vertex) => Math.hypot(left[vertex] - x, top[vertex] - y);
      const nearest = inView.reduce((a, b) => (distance(b) < distance(a) ? b : a), inView[0]);
      return distance(nearest) < radius + 6 && `${view.vertices[nearest]}: ${scoreText(view.steps[view.step]?.scores[nearest])}`;
    },
    zoom(corners) {
      const points = corners?.map(toData);
      bounds = points ? [Math.min, Math.max].map((pick) => [0, 1].map((axis) => pick(points[0][axis], points[1][axis]))) : whole;
      redraw();
    },
  });

  function redraw() {
    toData = null;
    draw();
  }

  return { draw, redraw, at: (vertex) => [left[vertex], top[vertex]] };
})();

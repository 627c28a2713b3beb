// The heat map: a column for each step, and a row for each vertex or for each few that lie near each other.

const heat = (() => {
  const [canvas, cells] = [element("heat"), document.createElement("canvas")];
  const [LEFT, RIGHT, TOP, BOTTOM] = [92, 52, 10, 18];
  // A live view starts with room for this many steps, so that its first few are not stretched.
  const FEWEST_LIVE = 60;
  // `zoomed` has the first and last place in view, and the order of the vertices in view.
  let [zoomed, rows, columns, marks, from, count, room] = [null, [], new WeakMap(), [], 0, 0, 1];
  const plot = () => [canvas.clientWidth - LEFT - RIGHT, canvas.clientHeight - TOP - BOTTOM];
  const xOf = (step) => LEFT + ((step - from + 0.5) * plot()[0]) / room;
  const stepAt = (x) => from + clamp(Math.floor(((x - LEFT) * room) / plot()[0]), 0, count - 1);
  const rowAt = (y) => clamp(Math.floor(((y - TOP) * rows.length) / plot()[1]), 0, rows.length - 1);

  // No row is thinner than a pixel, or a flag could fall between two.
  function groupRows() {
    const order = zoomed?.order ?? data.order ?? [...view.vertices.keys()];
    const each = Math.ceil(order.length / plot()[1]) || 1;
    rows = Array.from({ length: Math.ceil(order.length / each) }, (_, row) => order.slice(row * each, (row + 1) * each));
    columns = new WeakMap();
  }

  function column(step) {
    if (!columns.has(step)) {
      const highest = new Uint8Array(rows.length);
      rows.forEach((row, n) => {
        for (const vertex of row) if (step.scores[vertex] > highest[n]) highest[n] = step.scores[vertex];
      });
      columns.set(step, highest);
    }
    return columns.get(step);
  }

  function paint() {
    if (!data.order || !rows.length) groupRows();
    const inZoom = zoomed ? view.steps.filter(({ place }) => place >= zoomed.from && place <= zoomed.to) : [];
    const steps = inZoom.length ? inZoom : view.steps;
    [from, count] = [Math.max(view.steps.indexOf(steps[0]), 0), steps.length];
    room = data.live && !inZoom.length ? Math.max(count, Math.min(FEWEST_LIVE, view.news.most)) : count;
    if (!count || !rows.length) return;
    const width = Math.min(count, Math.max(Math.floor(plot()[0]), 1));
    const highest = new Uint8Array(width * rows.length);
    steps.forEach((step, n) => {
      const [x, bytes] = [Math.floor((n * width) / count), column(step)];
      for (let row = 0; row < bytes.length; row++) highest[row * width + x] = Math.max(highest[row * width + x], bytes[row]);
    });
    const image = new ImageData(width, rows.length);
    const palette = new Uint32Array(Uint8Array.from(RGB.flatMap((parts) => [...parts, 255])).buffer);
    const pixels = new Uint32Array(image.data.buffer);
    for (let cell = 0; cell < pixels.length; cell++) pixels[cell] = palette[highest[cell]];
    Object.assign(cells, { width, height: rows.length }).getContext("2d").putImageData(image, 0, 0);
    marks = timeMarks(steps.map(({ time }) => time), Math.max((plot()[0] * count) / room / 85, 1));
    const pooled = [rows[0].length > 1 && `${rows[0].length} ${data.noun}`, view.news.rowsEach > 1 && `about ${view.news.rowsEach.toFixed(1)} ${data.points ? "ticks" : "times"}`];
    const cell = pooled.some(Boolean) ? ` A cell is the highest of ${pooled.filter(Boolean).join(" over ")}.` : "";
    element("pooling").textContent = `A score of 1 is a flag, and white has no score.${cell}`;
  }

  function draw() {
    const [context] = surface(canvas);
    const [width, height] = plot();
    if (!count || !rows.length) return;
    context.imageSmoothingEnabled = false;
    context.drawImage(cells, LEFT, TOP, (width * count) / room, height);
    Object.assign(context, { fillStyle: SOFT, textAlign: "right" });
    const stride = Math.ceil((rows.length * (rows.length * 11 > height ? 16 : 11)) / height);
    for (let row = 0; row < rows.length; row += stride) {
      context.fillText(shortened(view.vertices[rows[row][0]], 13), LEFT - 5, TOP + ((row + 0.5) * height) / rows.length, LEFT - 5);
    }
    context.textAlign = "center";
    for (const [n, text] of marks) {
      context.fillRect(Math.round(xOf(from + n)), TOP + height, 1, 3);
      context.fillText(text, xOf(from + n), TOP + height + 11);
    }
    context.textAlign = "left";
    ["0", "1", "2+"].forEach((text, score) => context.fillText(text, LEFT + width + 27, TOP + height * (1 - score / 2)));
    for (let y = 0; y < height; y++) {
      context.fillStyle = COLOURS[1 + Math.floor(2 * (FLAG - 1) * (1 - y / height))];
      context.fillRect(LEFT + width + 14, TOP + y, 9, 1);
    }
    const shows = (step) => step >= from && step < from + count;
    for (const incident of view.incidents.filter((each) => each.type === "alarm" && shows(stepOf(each)))) {
      const x = xOf(stepOf(incident));
      context.fillStyle = incident === view.chosen ? BLUE : RED;
      context.fill(new Path2D(`M${x - 4} 1h8l-4 8z`));
    }
    context.fillStyle = BLUE;
    if (shows(view.step)) context.fillRect(Math.round(xOf(view.step)), TOP, 1, height);
  }

  function redraw() {
    groupRows();
    paint();
    draw();
  }

  interact(canvas, {
    describe(x, y) {
      if (!count || x < LEFT || x > xOf(from + count - 0.5)) return null;
      const { time, scores } = view.steps[stepAt(x)];
      const peak = rows[rowAt(y)].reduce((a, b) => (scores[b] > scores[a] ? b : a));
      return `${view.vertices[peak]} at ${time}: ${scoreText(scores[peak])}`;
    },
    click: (x) => count && goTo(stepAt(x)),
    zoom(corners) {
      const ends = (axis, at) => corners.map((corner) => at(corner[axis])).sort((a, b) => a - b);
      if (corners && count) {
        const [[first, last], [top, bottom]] = [ends(0, stepAt), ends(1, rowAt)];
        zoomed = { from: view.steps[first].place, to: view.steps[last].place, order: rows.slice(top, bottom + 1).flat() };
        goTo(clamp(view.step, first, last));
      } else {
        zoomed = null;
      }
      redraw();
    },
  });

  function unzoom() {
    zoomed = null;
    redraw();
  }

  return { paint, draw, redraw, unzoom };
})();

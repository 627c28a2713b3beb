// What a mouse, a finger and the keyboard do on a canvas.

const tip = (() => {
  const node = element("tip");
  const hide = () => (node.hidden = true);
  window.addEventListener("scroll", hide);
  window.addEventListener("click", (event) => event.target.tagName !== "CANVAS" && hide());

  // Shows text beside a point of a canvas. With a `place`, it also has a link, since a tap must not open anything.
  function show(canvas, [x, y], text, place) {
    node.hidden = !text;
    if (!text) return;
    node.replaceChildren(text, place ? link(place, "Open") : "");
    const corner = canvas.getBoundingClientRect();
    node.style.left = "0";
    const above = corner.top + y - node.offsetHeight - 14;
    node.style.left = `${clamp(corner.left + x + 10, 4, document.documentElement.clientWidth - node.offsetWidth - 4)}px`;
    node.style.top = `${above > 0 ? above : corner.top + y + 18}px`;
  }

  return { show, hide };
})();

// Points are [x, y] in the canvas's own pixels. Each of these is optional:
//   point(at)          returns { text, place } for what is there, and gets null when the pointer has left
//   click(at)          a click or a tap
//   select(from, to)   a drag of the mouse, which is drawn over the whole height if `isAlongX`
//   zoom(factor, at)   a pinch, a turn of the wheel with Ctrl, or the keys + and -
//   pan(dx, dy)        a drag of two fingers, or of one sideways. Up and down, one finger scrolls the page.
//   reset()            the key 0
//   step(dx, dy)       an arrow key, for which it returns { text, place, at }
function gestures(canvas, on) {
  const SLOP = 8;
  const [box, pointers] = [element("box"), new Map()];
  let [press, stepped] = [null, null];
  const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
  const centre = () => [canvas.clientWidth / 2, canvas.clientHeight / 2];

  function pointOf(event) {
    const corner = canvas.getBoundingClientRect();
    return [event.clientX - corner.left, event.clientY - corner.top];
  }

  function drawBox(from, to) {
    const corner = canvas.getBoundingClientRect();
    const [top, bottom] = on.isAlongX ? [0, corner.height] : [from[1], to[1]].sort((a, b) => a - b);
    const sizes = {
      left: corner.left + Math.min(from[0], to[0]),
      top: corner.top + top,
      width: Math.abs(to[0] - from[0]),
      height: bottom - top,
    };
    for (const [name, size] of Object.entries(sizes)) box.style[name] = `${size}px`;
    box.hidden = false;
  }

  canvas.onpointerdown = (event) => {
    if (event.button) return;
    pointers.set(event.pointerId, pointOf(event));
    press = { at: pointOf(event), hasMoved: pointers.size > 1 };
    canvas.setPointerCapture(event.pointerId);
  };

  canvas.onpointermove = (event) => {
    const [at, before] = [pointOf(event), pointers.get(event.pointerId)];
    if (!before) return tip.show(canvas, at, on.point?.(at)?.text);
    if (!(press.hasMoved ||= apart(at, press.at) > SLOP)) return;
    tip.hide();
    pointers.set(event.pointerId, at);
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) {
      on.pan?.((at[0] - before[0]) / 2, (at[1] - before[1]) / 2);
      on.zoom?.(apart(at, other) / apart(before, other) || 1, middle(at, other));
    } else if (event.pointerType === "touch") {
      on.pan?.(at[0] - before[0], at[1] - before[1]);
    } else {
      drawBox(press.at, at);
    }
  };

  canvas.onpointerup = (event) => {
    if (!pointers.delete(event.pointerId)) return;
    const [at, isTouch] = [pointOf(event), event.pointerType === "touch"];
    box.hidden = true;
    if (press.hasMoved) return isTouch || on.select?.(press.at, at);
    const found = on.point?.(at);
    on.click?.(at);
    if (isTouch) tip.show(canvas, at, found?.text, found?.place);
    else if (found?.place) go(found.place);
  };

  canvas.onpointercancel = (event) => {
    pointers.delete(event.pointerId);
    box.hidden = true;
  };

  canvas.onpointerleave = (event) => {
    if (event.pointerType === "touch") return;
    tip.hide();
    on.point?.(null);
  };

  // Two fingers are for the canvas, however they move.
  canvas.addEventListener(
    "touchmove",
    (event) => event.touches.length > 1 && event.cancelable && event.preventDefault(),
    { passive: false },
  );
  canvas.addEventListener(
    "wheel",
    (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      on.zoom?.(2 ** (-clamp(event.deltaY, -50, 50) / 100), pointOf(event));
    },
    { passive: false },
  );

  canvas.onblur = () => stepped && [tip.hide(), (stepped = null)];
  canvas.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if (way && !(on.isAlongX && way[1])) tip.show(canvas, (stepped = on.step(...way))?.at ?? centre(), stepped?.text);
    else if (factor) on.zoom(factor, stepped?.at ?? centre());
    else if (event.key === "0") on.reset();
    else if (event.key === "Enter" && stepped?.place) go(stepped.place);
    else return;
    event.preventDefault();
  };
}

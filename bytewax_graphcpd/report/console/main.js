// Takes in news, once for a report and again and again for a live view, and keeps the parts in step.

const ASK_EVERY_MS = 300;
// Keeping a picture fresh costs the job time too, so it is done at most this often, for this share of the time.
const [FRESH_EVERY_MS, FRESH_SHARE] = [800, 0.08];

// Returns a function that is told whether a picture has gone stale, and does `work` when that is due.
function paced(work) {
  let [isStale, due] = [false, 0];
  return async (hasGoneStale) => {
    isStale ||= hasGoneStale;
    const start = performance.now();
    if (!isStale || start < due || document.hidden) return;
    [isStale, due] = [false, Infinity];
    try {
      await work();
    } catch (error) {
      if (!(error instanceof NoAnswer)) throw error;
    } finally {
      due = start + clamp((performance.now() - start) / FRESH_SHARE, FRESH_EVERY_MS, 10 * FRESH_EVERY_MS);
    }
  };
}

async function loadNetwork() {
  const network = await source.network();
  const { names, devices = [], drivers = [], gone = [] } = network;
  const members = new Map(devices.filter(Boolean).map((device) => [device, []]));
  devices.forEach((device, n) => members.get(device)?.push(names[n]));
  const roles = [
    [drivers, "driver"],
    [network.new ?? [], "warming up"],
    [gone, "gone"],
  ].flatMap(([sensors, role]) => sensors.map((sensor) => [sensor, role]));
  if (view.network && network.numbering !== view.network.numbering) heat.forget();
  view.network = { ...network, members, roles: new Map(roles), index: new Map(names.map((name, n) => [name, n])) };
  view.faults = faultSpans();
  document.body.classList.toggle("no-map", !network.points);
  search.forget();
}

function takeIncidents({ listed, incidents, scores }) {
  if (listed) {
    const known = new Map([...view.incidents, ...incidents.map((each) => [each.id, { ...each, highest: each.score }])]);
    view.incidents = new Map(listed.map((id) => [id, known.get(id)]));
    view.bySensor = new Map();
    for (const incident of view.incidents.values()) {
      for (const name of [...incident.names, ...incident.earlier.map(([each]) => each)])
        view.bySensor.set(name, [...(view.bySensor.get(name) ?? []), incident]);
    }
    view.faults = faultSpans();
  }
  for (const [id, now, highest] of scores) Object.assign(view.incidents.get(id) ?? {}, { now, highest });
}

function redrawAll() {
  readTheme();
  map.forgetLayout();
  heat.redraw();
  detail.draw();
}

const freshen = {
  network: paced(() => loadNetwork().then(redrawAll).then(heat.advance)),
  heat: paced(heat.advance),
  detail: paced(detail.refresh),
};

function takeNews(news) {
  const hasMoved = news.additions !== view.news.additions;
  view.news = news;
  takeIncidents(news);
  detail.advance();
  incidentList.draw();
  actions.draw();
  if (news.listed) heat.paint();
  freshen.network(news.network !== view.network.version);
  freshen.heat(hasMoved);
  freshen.detail(Boolean(news.listed || (hasMoved && detail.isMoving())));
}

async function follow() {
  setInterval(standing.draw, 1000);
  for (;;) {
    await pause(ASK_EVERY_MS);
    const news = await source.news(view.news.version).catch(() => null);
    // After a restart, the job may have another model.
    if (news && news.run !== data.run) return location.reload();
    standing.hear(Boolean(news));
    if (news) takeNews(news);
    standing.draw();
    if (!news) await pause(4 * ASK_EVERY_MS);
  }
}

async function start() {
  await loadNetwork();
  takeIncidents((view.news = await source.news(-1)));
  standing.hear(true);
  heat.redraw();
  await heat.advance();
  actions.draw();
  await detail.open(placeOf(location.hash));
  window.onhashchange = () => detail.open(placeOf(location.hash));
  matchMedia("(prefers-color-scheme: dark)").onchange = redrawAll;
  // A phone's height changes whenever its address bar slides away.
  let width = element("detail").clientWidth;
  new ResizeObserver(
    () => width !== (width = element("detail").clientWidth) && requestAnimationFrame(redrawAll),
  ).observe(element("detail"));
  document.body.dataset.ready = "true";
  if (data.isLive) await follow();
}

start().catch((error) => {
  fill(
    element("problems"),
    make(
      "p",
      "bad",
      error instanceof NoAnswer
        ? "The job does not answer. This page will try again."
        : `This page has failed: ${error}`,
    ),
  );
  if (!(error instanceof NoAnswer)) throw error;
  setTimeout(() => location.reload(), GIVE_UP_MS);
});

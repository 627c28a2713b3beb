// Takes in news, once for a report and again and again for a live view, and keeps the pictures in step.

const [ASK_EVERY_MS, GIVE_UP_MS] = [300, 15000];
// Traces are slow to draw, so they get at most this share of the time, and are drawn at most this often.
const [CHART_SHARE, CHART_EVERY_MS] = [0.15, 1000];
// A feed counts as paused after this many seconds without scores, and this many times its longest gap lately.
const [PAUSED_SECONDS, PAUSED_GAPS] = [10, 3];

let [isFollowing, picked, chart, gaps] = [data.live, null, { key: null, id: null, due: 0 }, []];

function duration(seconds) {
  const units = [["years", 31557600], ["days", 86400], ["h", 3600], ["min", 60]];
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${(seconds / length).toFixed(seconds < 10 * length ? 1 : 0)} ${unit}`;
}

function tiles() {
  const { gauges, reached, zone, lag, idle } = view.news;
  const open = (type) => view.incidents.filter((each) => each.isOpen && each.type === type).length;
  const alarms = Math.max(open("alarm"), gauges.open_incidents ?? 0);
  const unlisted = alarms > open("alarm") ? `, ${alarms - open("alarm")} open from before this list` : "";
  const all = `${counted(view.allIncidents, "incidents")} in all${unlisted}`;
  const shown = [[data.live ? "Alarms" : "Alarms at the end", alarms ? `${alarms} open` : "None open", all, alarms ? "bad" : "good"]];
  if (!data.closes) shown[0] = ["Changes found", `${view.allIncidents}`, `${data.detector} does not say when one ends`, view.allIncidents ? "warn" : "good"];
  if ("silent_vertices" in gauges) {
    const faults = ["silent", "stuck"].filter((type) => gauges[`${type}_vertices`]).map((type) => `${gauges[`${type}_vertices`]} ${type}`);
    shown.push(["Faulty sensors", faults.join(", ") || "None", `of ${view.vertices.length.toLocaleString("en")}`, faults.length ? "warn" : ""]);
  }
  const times = zone ? `Times are in ${zone}` : "Times are as in the input";
  shown.push(["Scored up to", reached ?? "Nothing yet", times, ""]);
  if (data.live) {
    const isPaused = gaps.length > 1 && idle > Math.max(PAUSED_SECONDS, PAUSED_GAPS * Math.max(...gaps));
    const last = idle === null ? "Waiting for the first tick" : `Last scored ${duration(idle)} ago`;
    const behind = lag === null ? null : `${duration(Math.abs(lag))} ${lag < 0 ? "ahead" : "behind"}`;
    const tone = open("stalled") ? "bad" : isPaused ? "warn" : "";
    if (open("stalled")) shown.push(["Lag", "The feed has stalled", last, tone]);
    else if (behind || idle === null) shown.push(["Lag", behind ?? "Unknown", last, tone]);
    else shown.push(["Last scored", `${duration(idle)} ago`, "Times are not dates, so no lag", tone]);
  }
  if ("incidents_asked" in gauges) {
    const { incidents_asked: asked, incidents_raised: raised, threshold_factor: factor } = gauges;
    const moved = Math.round(100 * (factor - 1));
    const threshold = moved ? `Threshold ${moved > 0 ? "up" : "down"} ${Math.abs(moved)}%` : "Threshold as fitted";
    shown.push(["Alarms against the budget", `${raised} against ${asked.toFixed(asked < 1 ? 2 : 1)}`, threshold, moved > 0 ? "warn" : ""]);
  }
  element("tiles").replaceChildren(...shown.map(([name, value, note, tone]) => make("div", tone, name, make("b", "", value), note)));
  const title = `${data.detector} on ${counted(view.vertices.length, data.noun)}`;
  element("title").textContent = title;
  document.title = data.live && alarms ? `(${alarms}) ${title}` : title;
}

function showStep(step) {
  view.step = clamp(step, 0, Math.max(view.steps.length - 1, 0));
  Object.assign(element("slider"), { max: Math.max(view.steps.length - 1, 0), value: view.step });
  element("now").textContent = view.steps[view.step]?.time ?? "no time";
  element("follow").hidden = !data.live || (isFollowing && !picked);
  network.draw();
  heat.draw();
}

// Goes where the user has asked. At the last step, a live view follows the job again.
function goTo(step) {
  isFollowing = data.live && step >= view.steps.length - 1;
  // Drawing the traces now would make the slider stutter.
  chart.due = Math.max(chart.due, performance.now() + CHART_EVERY_MS);
  showStep(step);
}

// Shows the incident that the user picked, or else the one that matters most.
function choose() {
  const alarms = view.incidents.filter((each) => each.type === "alarm");
  const strongest = alarms.reduce((a, b) => (b.score > a.score ? b : a), alarms[0]);
  const usual = data.live ? view.incidents[0] : (strongest ?? view.incidents[0]);
  view.chosen = view.incidents.find((each) => each.id === picked) ?? usual ?? null;
  listIncidents();
  describe(view.chosen);
}

function pick(incident) {
  picked = incident.id;
  choose();
  if (stepOf(incident) >= 0 && !(data.live && incident.isOpen)) goTo(stepOf(incident));
  else showStep(view.step);
  return updateChart();
}

async function ask(path, query) {
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(GIVE_UP_MS) });
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

async function updateChart() {
  const incident = view.chosen;
  const [id, key] = [incident?.id, `${incident?.id} ${view.news.ticks} ${view.news.version} ${innerWidth}`];
  if (key === chart.key || (data.live && id === chart.id && performance.now() < chart.due)) return;
  const isNew = id !== chart.id;
  chart = { key, id, due: Infinity, text: chart.text };
  const found = !incident ? null : data.live ? await ask("chart", { incident: id }).catch(() => undefined) : data.charts[id];
  if (chart.key !== key) return;
  const [start, text] = [performance.now(), JSON.stringify([found, innerWidth, incident?.evidence?.length])];
  if (found === undefined) chart.key = null;
  if (isNew || (found !== undefined && text !== chart.text)) await drawChart(incident, found);
  Object.assign(chart, { text, due: performance.now() + Math.max(CHART_EVERY_MS, (performance.now() - start) / CHART_SHARE) });
}

function takeSteps(news) {
  const letters = atob(news.scores);
  const bytes = new Uint8Array(letters.length);
  for (let n = 0; n < letters.length; n++) bytes[n] = letters.charCodeAt(n);
  const size = view.vertices.length;
  const fresh = news.places.map((place, n) => ({ place, time: news.times[n], scores: bytes.slice(n * size, (n + 1) * size) }));
  const kept = news.first === view.first + view.steps.length ? view.steps : [];
  const shown = view.steps[view.step]?.place;
  view.steps = [...kept, ...fresh].slice(-news.most);
  view.first = news.first + fresh.length - view.steps.length;
  view.step = isFollowing ? view.steps.length - 1 : view.steps.findLastIndex(({ place }) => place <= shown);
  heat.paint();
}

function take(news) {
  const vertices = news.vertices ?? data.vertices;
  if (vertices.length !== view.vertices.length) Object.assign(view, { vertices, index: new Map(vertices.map((name, n) => [name, n])) });
  if (news.places.length && view.news?.idle != null) gaps = [...gaps.slice(-20), view.news.idle];
  view.news = news;
  if (news.places.length) takeSteps(news);
  if (news.incidents) {
    // Faulty sensors must not bury alarms. A live view also has the open and the newest first.
    const rank = (each) => ({ stalled: each.isOpen ? 2 : 0, alarm: 1 }[each.type] ?? 0) + (data.live && each.isOpen ? 3 : 0);
    view.incidents = (data.live ? news.incidents.reverse() : news.incidents).sort((a, b) => rank(b) - rank(a));
    view.allIncidents = news.allIncidents;
    choose();
  }
  element("summary").textContent = news.summary;
  tiles();
  if (news.places.length || news.incidents) showStep(view.step);
}

function setState(text, tone) {
  if (element("state").textContent !== text) Object.assign(element("state"), { textContent: text, className: `pill ${tone}` });
  document.body.classList.toggle("lost", tone === "bad");
}

async function follow() {
  let heard = performance.now();
  for (;;) {
    const news = await ask("news", { ticks: view.news?.ticks ?? 0, version: view.news?.version ?? -1 }).catch(() => null);
    if (news && news.run !== data.run) return location.reload();
    if (news) {
      heard = performance.now();
      take(news);
      updateChart().then(() => (document.body.dataset.ready = "true"));
    }
    if (view.news?.ended) setState("The job has ended", "");
    else if (news) setState("Live", "good");
    else setState(`No answer from the job for ${duration((performance.now() - heard) / 1000)}`, "bad");
    await new Promise((resume) => setTimeout(resume, news ? ASK_EVERY_MS : 5 * ASK_EVERY_MS));
  }
}

async function start() {
  element("where").hidden = !data.points;
  document.body.classList.toggle("no-map", !data.points);
  element("slider").oninput = () => goTo(Number(element("slider").value));
  element("follow").onclick = () => {
    picked = null;
    choose();
    heat.unzoom();
    goTo(view.steps.length - 1);
  };
  window.onresize = () => view.news && [network.redraw(), heat.redraw(), updateChart()];
  if (data.live) return follow();
  take(data.news);
  await (view.chosen ? pick(view.chosen) : showStep(view.steps.length - 1));
  document.body.dataset.ready = "true";
}

start();

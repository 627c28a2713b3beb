// How the job stands: the state, what is wrong, the tiles, the tab's title, and the remarks on the run.

const standing = (() => {
  // Without an answer for so many seconds, the page is no longer live. A hidden tab may ask only once a minute.
  const patience = () => (document.hidden ? 150 : 4);
  // A job is behind if its readings are this many ticks old, and this many seconds.
  const [BEHIND_TICKS, BEHIND_SECONDS] = [10, 300];
  let [heardAt, hasFailed] = [performance.now(), false];
  const unheard = () => (data.isLive ? (performance.now() - heardAt) / 1000 : 0);
  const open = (passes) => [...view.incidents.values()].filter((each) => each.isOpen && passes(each));
  const idleText = () => (view.news.idle === null ? null : duration(view.news.idle + unheard()));

  // Returns the word for the job's state, its tone, and a sentence for each thing that is wrong.
  function health() {
    const { hasEnded, problems, isPaused } = view.news;
    const sentences = problems.map((text) => `${capitalised(text)}.`);
    if (!data.isLive) return { tone: "bad", sentences };
    if (hasEnded)
      return {
        word: "Ended",
        tone: "bad",
        isLost: true,
        sentences: [`The job ended ${duration(unheard())} ago. Nothing is being watched.`],
      };
    if (hasFailed || unheard() > patience()) {
      return {
        word: "No answer",
        tone: "bad",
        isLost: true,
        sentences: [`The job has not answered for ${duration(unheard())}. This is how things stood then.`],
      };
    }
    if (open((each) => each.type === "stalled").length)
      sentences.push("The feed has stalled: no readings reach the job.");
    if (sentences.length) return { word: "In trouble", tone: "bad", sentences };
    const isBehind = view.news.lag > Math.max(BEHIND_TICKS * view.news.tick, BEHIND_SECONDS);
    if (!isPaused) return { word: isBehind ? "Behind" : "Live", tone: isBehind ? "warn" : "good", sentences };
    return {
      word: "Waiting",
      tone: "warn",
      sentences: [
        idleText() ? `Nothing has been scored for ${idleText()}.` : "Nothing has been scored since the job started.",
      ],
    };
  }

  function alarmTile(alarms, isSound) {
    const all = [...view.incidents.values()].filter((each) => each.type === "alarm").length;
    const listed = view.incidents.size < view.news.allIncidents ? "listed" : "in all";
    if (!data.closes)
      return ["Changes found", wholeText(all), `${data.detector} does not say when one ends`, all ? "warn" : ""];
    if (!data.isLive)
      return [
        "Alarms",
        all ? `${wholeText(all)} ${listed}` : "None",
        `${alarms || "None"} open at the end`,
        all ? "bad" : "",
      ];
    if (!alarms && !isSound) return ["Alarms", "Not known", "None was open at the last tick", "warn"];
    return ["Alarms", `${alarms || "None"} open`, `${wholeText(all)} ${listed}`, alarms ? "bad" : "good"];
  }

  function faultTile(isSound) {
    const { silent_vertices: silent = 0, stuck_vertices: stuck = 0 } = view.news.gauges;
    const incidents = [...view.incidents.values()].filter(isFault);
    const now = Math.max(new Set(open(isFault).flatMap((each) => each.names)).size, silent + stuck);
    const [ever, all] = [new Set(view.faults.map(([sensor]) => sensor)).size, counted(incidents.length, "incidents")];
    if (!data.isLive)
      return [
        "Faulty sensors",
        ever ? `${wholeText(ever)} at some time` : "None",
        `${all}, ${now || "none"} faulty at the end`,
        ever ? "fault" : "",
      ];
    return [
      "Faulty sensors",
      now || isSound ? `${now || "None"} now` : "Not known",
      `${all} so far`,
      now ? "fault" : isSound ? "" : "warn",
    ];
  }

  function paceTile({ tone }) {
    const lag = view.news.lag + unheard();
    const apart =
      lag < 0 && lag >= -view.news.tick ? "Up with" : `${duration(Math.abs(lag))} ${lag < 0 ? "ahead of" : "behind"}`;
    const behind = view.news.lag === null ? "Times are not dates, so no lag" : `${apart} the clock`;
    return [
      "Last scored",
      idleText() ? `${idleText()} ago` : "Not yet",
      view.news.extent ? behind : "",
      tone === "good" ? "" : tone,
    ];
  }

  function budgetTile() {
    const { incidents_asked: asked, incidents_raised: raised, threshold_factor: factor } = view.news.gauges;
    const moved = Math.round(100 * (factor - 1));
    const threshold = moved ? `Threshold ${moved > 0 ? "up" : "down"} ${Math.abs(moved)}%` : "Threshold as fitted";
    return [
      "False alarms allowed",
      asked.toFixed(asked < 1 ? 2 : 1),
      `${wholeText(raised)} raised in all. ${threshold}`,
      moved > 0 ? "warn" : "",
    ];
  }

  function zoneText() {
    if (!view.news.dates) return "Times are as in the input";
    return data.zone ? `Times are in ${data.zone}` : "No time zone was given";
  }

  function remarks() {
    const { warnings = [], notes = [] } = view.network;
    const list = (texts) =>
      make(
        "ul",
        "",
        texts.map((text) => make("li", "", text)),
      );
    const { stretch, most } = data.thinning ?? {};
    const thinned = `That is more than the ${wholeText(most ?? 0)} readings that a report holds. Of each ${stretch} ticks it has a sensor's lowest, highest and least expected reading, and it has them all around the strongest incidents.`;
    const held = view.news.extent && `${spanText(...view.news.extent)}`;
    return [
      held &&
        make(
          "p",
          "",
          data.isLive
            ? `The job keeps up to ${wholeText(data.megabytes)} MB of readings for this page, now from ${held}.`
            : `It spans ${held}. ${stretch > 1 ? thinned : "Every tick is in this file."}`,
        ),
      view.news.dates &&
        !data.zone &&
        make(
          "p",
          "",
          "No time zone was given, so times are as the input has them, or in UTC if it has offsets or epoch times.",
        ),
      data.isLive && !data.acting && make("p", "", "This page is read-only, since the job takes no controls."),
      warnings.length > 0 && [make("h3", "", "Warnings of the fit"), list(warnings)],
      notes.length > 0 && make("details", "notes", make("summary", "", "What the fit learned"), list(notes)),
    ].flat();
  }

  function draw() {
    if (!view.network) return;
    const [state, { gauges, extent, summary }] = [health(), view.news];
    const alarms = Math.max(open((each) => each.type === "alarm").length, gauges.open_incidents ?? 0);
    const { names, gone = [], warnings = [] } = view.network;
    const name = `${data.detector} on ${counted(names.length - gone.length, data.noun)}`;
    const tiles = [
      alarmTile(alarms, state.tone === "good"),
      data.noun === "sensors" && faultTile(state.tone === "good"),
      [data.isLive ? "Last tick" : "Ends at", extent ? timeText(extent[1]) : "None", zoneText(), ""],
      data.isLive && paceTile(state),
      "incidents_asked" in gauges && budgetTile(),
    ];
    fill(
      element("tiles"),
      tiles.filter(Boolean).map(([title, value, note, tone]) => make("div", tone, title, make("b", "", value), note)),
    );
    fill(
      element("problems"),
      state.sentences.map((text) => make("p", state.tone, text)),
    );
    Object.assign(element("state"), { hidden: !state.word, className: `pill ${state.tone}` });
    setText(element("state"), state.word ?? "");
    document.body.classList.toggle("lost", Boolean(state.isLost));
    setText(element("title"), name);
    const inputs =
      data.inputs.length > 3 ? [...data.inputs.slice(0, 2), `${data.inputs.length - 2} more`] : data.inputs;
    const toWarnings =
      warnings.length > 0 &&
      button(counted(warnings.length, "warnings"), () => element("about").scrollIntoView(), {
        className: "pill quiet warn",
        title: "The warnings of the fit",
      });
    fill(
      element("source"),
      [inputs.join(", "), !data.isLive && extent && spanText(...extent)].filter(Boolean).join(", "),
      " ",
      toWarnings,
    );
    setText(element("summary"), summary);
    fill(element("remarks"), remarks());
    const title = [state.word !== "Live" && state.word, detail.title(), name].filter(Boolean).join(" · ");
    document.title = data.isLive && alarms ? `(${alarms}) ${title}` : title;
  }

  function hear(hasAnswered) {
    hasFailed = !hasAnswered;
    if (hasAnswered) heardAt = performance.now();
  }

  return { draw, hear };
})();

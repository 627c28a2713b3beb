// The detail: the page of one incident, sensor or device, whose charts share a span.

const detail = (() => {
  // The job is asked for this many sensors at once.
  const AT_ONCE = 16;
  // `asked` is what the address says. With nothing there, the first incident of the list is shown.
  let [page, asked, updateToolbar, toolbarKind, hasOwnSpan] = [null, {}, null, null, false];

  // A live view keeps the readings of incidents from before its store begins.
  function earliest() {
    const [[first], incidents] = [view.news.extent, data.isLive ? incidentsOf(page?.sensors().slice(0, 1) ?? []) : []];
    return Math.min(
      first,
      ...incidents.filter((each) => each.onset < first).map((each) => each.onset - data.lead * view.news.tick),
    );
  }

  const span = new Span(() => {
    hasOwnSpan = true;
    pin();
    writeAddress(
      { ...view.subject, from: timeText(span.from), ...(span.isFollowing ? {} : { to: timeText(span.to) }) },
      false,
    );
    draw();
    refresh();
  }, earliest);

  function notice(title, text) {
    const draw = () => {
      setText(element("subject"), title);
      fill(element("facts"), make("p", "", text));
    };
    return {
      cards: [],
      isNotice: true,
      title: () => Object.values(view.subject)[0],
      sensors: () => [],
      span: latestSpan,
      draw,
    };
  }

  function exists({ incident, sensor, device }) {
    return view.incidents.has(incident) || view.network.index.has(sensor) || view.network.members.has(device);
  }

  function pageOf(subject) {
    const pictures = view.network.points ? "the map or the heat map" : "the heat map";
    const [[kind, name] = []] = Object.entries(subject);
    if (!kind) return notice("Readings", `Find a ${data.noun.slice(0, -1)} by its name, or choose one on ${pictures}.`);
    if (exists(subject)) return { incident: incidentPage, sensor: sensorPage, device: devicePage }[kind](name);
    return notice(
      name,
      kind === "incident"
        ? "There is no such incident here. It may be older than those that are kept."
        : `There is no ${kind} of this name.`,
    );
  }

  function wanted() {
    const kind = ["incident", "sensor", "device"].find((each) => each in asked);
    const first = !kind && incidentList.first();
    return kind ? { [kind]: asked[kind] } : first ? { incident: first.id } : {};
  }

  function build() {
    [view.subject, cursor] = [wanted(), null];
    hasOwnSpan &&= Object.keys(asked).length > 0;
    for (const id of ["badges", "actions", "facts", "traces", "legend", "related"])
      Object.assign(element(id), { filledWith: null }).replaceChildren();
    page = pageOf(view.subject);
    const [from, to] = [asked.from, asked.to].map((text) => parseTime(text ?? ""));
    if (Number.isFinite(from)) span.set(from, Number.isFinite(to) ? to : Infinity);
    else if (!hasOwnSpan) span.set(...page.span());
    hasOwnSpan ||= Number.isFinite(from);
    draw();
    incidentList.draw();
    actions.showOutcome();
    standing.draw();
    const incident = view.incidents.get(view.subject.incident);
    if (incident?.names.length && (asked.incident || !data.isLive)) {
      heat.reveal(data.isLive && incident.isOpen ? view.news.extent?.[1] : incident.opened);
    }
    heat.draw();
  }

  // Shows what an address names, and brings it into view.
  function open(place) {
    // From an incident to one of its sensors, and from there to a peer, the span stays.
    hasOwnSpan = !place.incident && (hasOwnSpan || Boolean(page?.sensors().includes(place.sensor)));
    asked = place;
    tip.hide();
    build();
    if (Object.keys(place).length) {
      element("subject").focus({ preventScroll: true });
      const { top } = element("detail").getBoundingClientRect();
      if (top < 0 || top > innerHeight - (isNarrow() ? innerHeight / 1.2 : 420)) element("detail").scrollIntoView();
    }
    return refresh();
  }

  // Keeps the present subject, which until now may only have been the first of the list.
  function pin() {
    if (!Object.keys(asked).length) writeAddress((asked = { ...view.subject }), false);
  }

  function drawToolbar() {
    const kind = `${view.news.dates} ${data.noun === "sensors" && view.news.tick}`;
    if (toolbarKind !== (toolbarKind = kind))
      updateToolbar = spanToolbar(element("detail-span"), span, differenceButton);
    element("detail-span").hidden = !page.cards.length || !view.news.extent;
    updateToolbar();
  }

  function draw() {
    page.draw();
    drawToolbar();
    page.cards.forEach((card) => card.draw());
    drawLegend();
  }

  function drawLegend() {
    fill(element("legend"), chartLegend(page.cards));
    differenceButton.hidden = !page.cards.some((card) => card.trace?.lines[0]?.reach);
  }

  // Gets the readings of every card. A sensor's own answer names its peers, which then get cards too.
  const refresh = oneAtATime(async () => {
    const [mine, loaded] = [page, new Set()];
    element("detail").ariaBusy = "true";
    await mine.load?.();
    if (mine !== page || !exists(view.subject)) return void (element("detail").ariaBusy = "false");
    if (hasOwnSpan) span.advance();
    else span.set(...mine.span());
    mine.draw();
    drawToolbar();
    for (let cards; (cards = mine.cards.filter((card) => !loaded.has(card)).slice(0, AT_ONCE)).length;) {
      const margin = view.news.tick;
      const traces = await source.traces(
        cards.map((card) => card.name),
        span.from - margin,
        span.to + margin,
      );
      if (mine !== page) return;
      cards.forEach((card, n) => loaded.add(card) && card.take(traces[n]));
      mine.draw();
      cards.forEach((card) => card.draw());
    }
    drawLegend();
    element("detail").ariaBusy = "false";
  });

  // Takes in news.
  function advance() {
    const hasComeOrGone = Object.keys(view.subject).length && Boolean(page.isNotice) === exists(view.subject);
    if (hasComeOrGone || addressOf(wanted()) !== addressOf(view.subject)) build();
    else page.draw();
    if (page.cards.some((card) => !card.trace)) refresh();
  }

  return {
    span,
    open,
    pin,
    draw,
    refresh,
    advance,
    isMoving: () => span.isFollowing || view.incidents.get(view.subject.incident)?.isOpen,
    cards: () => page.cards,
    sensors: () => page?.sensors() ?? [],
    title: () => (Object.keys(asked).length ? page?.title() : null),
  };
})();

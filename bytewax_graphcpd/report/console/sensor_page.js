// The detail of a sensor, with what it is predicted from, and that of a device.

// Returns what stands out about a sensor now.
function sensorBadges(name) {
  const open = (view.bySensor.get(name) ?? []).filter((each) => each.isOpen && each.names.includes(name));
  const role = view.network.roles.get(view.network.index.get(name));
  return [
    ...open.map((each) => pill(kindWords(each, 1), toneOf(each))),
    isUnder("silence", name) && pill("silenced", "quiet warn"),
    isUnder("retire", name) ? pill("retired", "quiet") : role && pill(role, "quiet"),
  ].filter(Boolean);
}

// A sensor is first shown over its latest ticks, with room for a week of hours.
const latestSpan = () => [
  detail.span.limits[1] - 500 * view.news.tick,
  Infinity,
  detail.span.limits[1] - detail.span.limits[0] < 500 * view.news.tick,
];

function incidentsBlock(names) {
  const [MOST, incidents] = [100, incidentsOf(names)];
  const title = `${incidents.length > MOST ? `The latest ${MOST} of its` : "Its"} incidents (${wholeText(incidents.length)})`;
  return [make("h3", "", title), make("ul", "scrolling", incidents.slice(0, MOST).map(incidentItem))];
}

function readingsTable(line) {
  const MOST_ROWS = 500;
  const [first, stop] = rowsIn(line, detail.span);
  const rows = Array.from({ length: Math.min(stop - first, MOST_ROWS) }, (_, n) => {
    const [row, band] = [first + n, bandAt(line, first + n)];
    const forecast = line.reach
      ? [line.expected[row], band?.[0], band?.[1]].map((value) => numberText(value, line.reach[row]))
      : [];
    const cells = [timeText(line.times[row]), numberText(line.observed[row]), ...forecast];
    return make(
      "tr",
      departureAt(line, row) > 1 ? "outside" : "",
      cells.map((text) => make("td", "", text)),
    );
  });
  const heads = ["Time", ...(line.reach ? ["Read", "Expected", "Lowest", "Highest"] : [line.label ?? "Score"])];
  return [
    stop - first > MOST_ROWS &&
      make(
        "p",
        "",
        `These are the first ${MOST_ROWS} of ${wholeText(stop - first)}. Choose a shorter span for others.`,
      ),
    make(
      "table",
      "",
      make(
        "thead",
        "",
        make(
          "tr",
          "",
          heads.map((text) => make("th", "", text)),
        ),
      ),
      make("tbody", "", rows),
    ),
  ];
}

function sensorPage(name) {
  const ROLES = {
    driver: "It is a driver: other sensors are predicted from it, and it has no forecast of its own.",
    "warming up": "It has joined since the last fit, so it has no forecast yet and raises no alarm.",
    gone: "It is no longer in the input.",
  };
  const WATCHED = {
    rate: "It is a meter, so this is its count in each tick.",
    angle: "It is an angle, so this goes on past a full turn.",
  };
  const own = new Card(name, true);
  const [cards, table] = [[own], make("div", { id: "table", className: "scrolling", tabIndex: 0 })];
  const folded = make(
    "details",
    { ontoggle: () => detail.draw() },
    make("summary", "", "Its readings as a table"),
    table,
  );
  const incidents = make("div", "");
  const device = () => view.network.devices?.[view.network.index.get(name)];
  let related = null;

  function showRelated() {
    const siblings = (view.network.members.get(device()) ?? []).filter((each) => each !== name);
    const { drivers = [], peers = [], neighbours = [] } = own.trace;
    const groups = [
      ["Its drivers", drivers],
      [`Other quantities of ${device()}`, siblings.filter((each) => !drivers.includes(each))],
      [
        "Its peers, from which it is predicted",
        peers.filter((each) => !siblings.includes(each) && !drivers.includes(each)),
      ],
      ["Its neighbours", neighbours.filter((each) => !siblings.includes(each))],
    ];
    if (related === (related = JSON.stringify(groups))) return;
    cards.length = 1;
    element("related").replaceChildren(
      folded,
      incidents,
      ...groups.flatMap(([title, names]) => cardGroup(title, names, 4, cards)),
    );
  }

  element("traces").replaceChildren(own.node);
  return {
    cards,
    title: () => name,
    sensors: () => [name],
    span: latestSpan,

    draw() {
      const role = view.network.roles.get(view.network.index.get(name));
      const notes = [
        ROLES[role],
        WATCHED[own.trace?.watched],
        own.trace?.lines[0]?.hasWords && "Its values are words, each drawn as a number.",
      ];
      setText(element("subject"), name);
      fill(element("badges"), sensorBadges(name));
      fill(
        element("actions"),
        actions.buttons([isUnder("silence", name) ? "unsilence" : "silence"], { vertices: [name] }, name),
      );
      fill(
        element("facts"),
        make(
          "p",
          "",
          device() && ["A sensor of ", link({ device: device() }, device()), ". "],
          notes.filter(Boolean).join(" "),
        ),
      );
      fill(incidents, incidentsBlock([name]));
      if (own.trace) showRelated();
      if (folded.open) fill(table, own.trace.lines.flatMap(readingsTable));
    },
  };
}

function devicePage(name) {
  const [cards, names] = [[], view.network.members.get(name)];
  element("traces").replaceChildren(...cardGroup("", names, 12, cards));
  return {
    cards,
    title: () => name,
    sensors: () => names,
    span: latestSpan,

    draw() {
      setText(element("subject"), name);
      fill(element("badges"), pill("device", "quiet"));
      fill(element("actions"), actions.buttons(["silence"], { vertices: names }, name));
      fill(element("related"), incidentsBlock(names));
    },
  };
}

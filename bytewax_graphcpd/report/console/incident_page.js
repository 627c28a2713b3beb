// The detail of an incident: what happened, when, and what each of its sensors read.

const facts = (pairs) =>
  make(
    "dl",
    "",
    pairs
      .filter((pair) => pair?.[1])
      .map(([name, value]) => make("div", "", make("dt", "", name), make("dd", "", value))),
  );

function meansText(observed, expected) {
  if (!isKnown(expected)) return isKnown(observed) ? `read ${numberText(observed, Math.abs(observed) / 100)}` : "";
  if (!isKnown(observed)) return `no readings, expected ${numberText(expected, Math.abs(expected) / 100)}`;
  const near = (value) => numberText(value, Math.abs(observed - expected));
  return `read ${near(observed)}, expected ${near(expected)}, off by ${observed > expected ? "+" : ""}${near(observed - expected)}`;
}

function incidentPage(id) {
  const FIRST_CARDS = 6;
  const [cards, incident] = [[], () => view.incidents.get(id)];
  let [study, named] = [{}, null];

  // An open incident's means go on to the present. A closed one's are those of its last event, which knows when the change ended.
  const hasFreshMeans = () => incident().isOpen && Boolean(study.means);

  function meansCaption() {
    if (hasFreshMeans()) return `Beside each name are its means from ${spanText(study.first, study.last)}.`;
    return (
      incident().evidence && "Beside the strongest are their means during the change, as its last event gave them."
    );
  }

  function describe() {
    const it = incident();
    const [clock, isAlarm] = [clockOf(it), it.type === "alarm"];
    const other = it.merged_into ?? it.continues;
    const devices = it.devices?.slice(0, 12).flatMap((device, n) => [n ? ", " : "", link({ device }, device)]);
    const scores = [
      isAlarm && isKnown(it.now) && [data.isLive ? "Score now" : "Score at the end", it.now.toFixed(1)],
      isAlarm && isKnown(it.highest) && ["Highest score", it.highest.toFixed(1)],
    ];
    return [
      make("p", "", data.noun === "sensors" && `${kindName(kindOf(it))}. ${kindWords(it, 2)}`),
      facts([
        ["Onset", clock(it.onset)],
        ["Detected", clock(it.opened)],
        it.closed !== null && ["Closed", clock(it.closed)],
        ["Why it closed", ENDINGS[it.reason]],
        other && [it.continues ? "First found as" : "Goes on in", link({ incident: other }, other)],
        [capitalised(data.noun), it.names.length && wholeText(it.names.length)],
        ...scores,
        [
          "Devices",
          devices && [...devices, it.devices.length > 12 && `, and ${wholeText(it.devices.length - 12)} more`],
        ],
      ]),
      make("p", "", meansCaption()),
    ];
  }

  function related() {
    const { names, earlier, edges, summary, updated } = incident();
    const folded = (kind, title, ...children) => make("details", kind, make("summary", "", title), ...children);
    const list = (sensors) => make("div", "names scrolling", sensors.map(sensorLink));
    return [
      names.length > 1 && folded("all", `All ${counted(names.length, data.noun)}`, list(names)),
      earlier.length > 0 &&
        folded(
          "earlier",
          `${counted(earlier.length, data.noun)} that it named earlier`,
          list(earlier.map(([name]) => name)),
        ),
      edges &&
        folded(
          "edges",
          `${counted(edges.length, "links")} whose dependence changed`,
          make("p", "", edges.map((ends) => ends.join(" – ")).join(", ")),
        ),
      folded(
        "event",
        `Its last event, as it was sent at ${clockOf(incident())(updated)}`,
        make("p", "", summary),
        make("p", "", `Incident ${id}`),
      ),
    ];
  }

  return {
    cards,
    title: () => `Incident ${id}`,
    sensors: () => incident().names,

    span() {
      const { onset, updated, isOpen } = incident();
      const { tick, extent } = view.news;
      const length = (isOpen ? (extent?.[1] ?? updated) : updated) - onset;
      return [
        onset - Math.max(data.lead * tick, length / 3),
        isOpen ? Infinity : updated + Math.max(data.tail * tick, length / 6),
        true,
      ];
    },

    async load() {
      if (incident().names.length) study = await source.study(id);
    },

    draw() {
      const it = incident();
      setText(element("subject"), headline(it));
      fill(element("badges"), badgesOf(it));
      const possible = !it.names.length
        ? []
        : it.isOpen
          ? ["silence", "accept", "confirm", "false"]
          : ["silence", "confirm", "false"];
      fill(element("actions"), actions.buttons(possible, { incident: id }, headline(it)));
      fill(element("facts"), describe());
      if (named !== it.names && String(named) !== String((named = it.names))) {
        const shown = Math.max(cards.splice(0).length, FIRST_CARDS);
        element("traces").replaceChildren(...cardGroup("", named, shown, cards));
      }
      const given = hasFreshMeans()
        ? study.means
        : (it.evidence ?? []).map((each) => [each.vertex, each.observed, each.expected]);
      const [means, takenUp] = [new Map(given.map(([name, ...pair]) => [name, pair])), new Map(study.takenUp)];
      for (const card of cards) {
        setText(card.means, means.has(card.name) ? meansText(...means.get(card.name)) : "");
        card.takenUp = takenUp.has(card.name) ? [study.times, takenUp.get(card.name)] : null;
      }
      // A list of thousands of names is built only when it may have changed.
      if (this.described !== it) fill(element("related"), related());
      this.described = it;
    },
  };
}

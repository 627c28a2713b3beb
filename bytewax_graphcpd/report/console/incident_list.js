// The list of incidents, with its filters and its order.

// Returns the incidents that have named any of some sensors, the newest first.
function incidentsOf(names) {
  return [...new Set(names.flatMap((name) => view.bySensor.get(name) ?? []))].sort((a, b) => b.opened - a.opened);
}

function incidentItem(incident) {
  const [clock, lasted] = [clockOf(incident), incident.type === "stalled" ? duration : lengthText];
  const end = incident.closed === null ? "" : `, closed after ${lasted(incident.closed - incident.opened)}`;
  const score =
    incident.type === "alarm" && isKnown(incident.highest) && `highest score ${incident.highest.toFixed(1)}`;
  const row = link(
    { incident: incident.id },
    make("b", "", headline(incident)),
    make("p", "", `Detected ${clock(incident.opened)}${end}`),
    make("p", "", badgesOf(incident), score),
  );
  row.className = `incident ${incident.isOpen ? toneOf(incident) : ""}`;
  if (incident.id === view.subject.incident) row.ariaCurrent = "true";
  return make("li", "", row);
}

const incidentList = (() => {
  const newest = (a, b) => b.opened - a.opened;
  const higher = (measure) => (a, b) => measure(b) - measure(a);
  const byText = (text) => (a, b) => !text(a) - !text(b) || text(a).localeCompare(text(b), "en", { numeric: true });
  // Faulty sensors must not bury alarms.
  const urgency = (each) => (each.isOpen ? 4 + 2 * (each.type === "stalled") : 0) + (each.type === "alarm");
  const ORDERS = {
    "Open first": higher(urgency),
    "Highest score": higher((each) => (each.type === "alarm" ? (each.highest ?? Number.MAX_VALUE) : 0)),
    "Critical first": higher((each) => each.severity === "critical"),
    "Most sensors": higher((each) => each.names.length),
    Newest: newest,
    Oldest: (a, b) => newest(b, a),
    "By kind": byText((each) => kindName(kindOf(each))),
    "By device": byText((each) => each.devices?.[0] ?? ""),
  };
  // The values that an incident has for each filter.
  const FILTERS = {
    state: (each) => [
      ...new Set([each.isOpen ? "Open" : data.closes ? "Closed" : "Found", capitalised(stateOf(each))]),
    ],
    severity: (each) => (each.severity ? [capitalised(each.severity)] : []),
    kind: (each) => [kindName(kindOf(each))],
    device: (each) => each.devices ?? [],
  };
  const firstCount = () => (isNarrow() ? 4 : 50);
  let most = firstCount();

  function select(name, label) {
    const onchange = () => {
      most = firstCount();
      draw();
    };
    return element("filters").appendChild(make("select", { name, ariaLabel: label, onchange }));
  }

  const filters = Object.entries(FILTERS).map(([name, valuesOf]) => ({
    name,
    valuesOf,
    field: select(name, `Filter by ${name}`),
  }));
  const order = select("order", "Sort");
  order.append(...Object.keys(ORDERS).map((name) => make("option", "", name)));
  order.value = data.isLive ? "Open first" : "Highest score";
  element("more").onclick = () => {
    most += 50;
    draw();
  };

  function offerValues({ name, valuesOf, field }, all) {
    const chosen = field.value;
    const values = [...new Set([...all.flatMap(valuesOf), ...(chosen ? [chosen] : [])])].sort(byText(String));
    field.hidden = name === "device" && !values.length;
    fill(
      field,
      make("option", { value: "" }, `Any ${name}`),
      values.map((value) => make("option", { value }, value)),
    );
    field.value = chosen;
  }

  function listed() {
    const passes = (incident) =>
      filters.every(({ field, valuesOf }) => !field.value || valuesOf(incident).includes(field.value));
    return [...view.incidents.values()].filter(passes).sort((a, b) => ORDERS[order.value](a, b) || newest(a, b));
  }

  function draw() {
    const all = [...view.incidents.values()];
    filters.forEach((filter) => offerValues(filter, all));
    const [shown, total] = [listed(), view.news.allIncidents];
    const kept = all.length < total ? `, the ${data.isLive ? "latest" : "strongest"} of ${wholeText(total)}` : "";
    const count =
      shown.length < all.length ? `${wholeText(shown.length)} of ${wholeText(all.length)}` : wholeText(all.length);
    setText(element("count"), all.length ? count + kept : data.isLive ? "None so far." : "There were none.");
    element("filters").hidden = !all.length;
    fill(element("incidents"), shown.slice(0, most).map(incidentItem));
    element("more").hidden = shown.length <= most;
    setText(element("more"), `Show more (${wholeText(Math.max(shown.length - most, 0))} left)`);
  }

  return { draw, first: () => listed()[0] };
})();

// Finds a sensor or a device by parts of its name.

const search = (() => {
  const MOST_SHOWN = 30;
  const [input, list] = [element("search"), element("matches")];
  let [entries, matches, active] = [null, [], 0];

  // Case and accents make no difference, nor does what stands between the words of a name.
  const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

  function find(query) {
    const named = (kind) => (name) => ({ kind, name, key: folded(name) });
    entries ??= [...[...view.network.members.keys()].map(named("device")), ...view.network.names.map(named("sensor"))];
    const whole = folded(query).trim();
    const words = whole.split(/\s+/);
    const [same, starting, others] = [[], [], []];
    for (const entry of entries) {
      if (words.every((word) => entry.key.includes(word)))
        (entry.key === whole ? same : entry.key.startsWith(whole) ? starting : others).push(entry);
    }
    return [...same, ...starting, ...others];
  }

  function option(entry, n) {
    const about =
      entry.kind === "device"
        ? `device, ${counted(view.network.members.get(entry.name).length, "sensors")}`
        : sensorBadges(entry.name);
    const item = make(
      "li",
      { id: `match-${n}`, role: "option", onclick: () => choose(entry) },
      make("span", "", entry.name),
      make("small", "", about),
    );
    // The field must keep the focus until the click has come.
    item.onmousedown = (event) => event.preventDefault();
    return item;
  }

  function show() {
    if (!view.network || !input.value.trim()) return close();
    const all = find(input.value);
    matches = all.slice(0, MOST_SHOWN);
    const note = !all.length
      ? "Nothing has that in its name"
      : all.length > MOST_SHOWN && `${wholeText(all.length - MOST_SHOWN)} more: type more of the name`;
    list.replaceChildren(...matches.map(option), note ? make("li", { role: "none" }, make("small", "", note)) : "");
    [list.hidden, input.ariaExpanded] = [false, "true"];
    activate(0);
  }

  function activate(n) {
    active = (n + matches.length) % matches.length;
    matches.forEach((_, each) => (list.children[each].ariaSelected = each === active));
    input.setAttribute("aria-activedescendant", matches.length ? `match-${active}` : "");
    list.children[active]?.scrollIntoView({ block: "nearest" });
  }

  function close() {
    [list.hidden, input.ariaExpanded, matches] = [true, "false", []];
    input.removeAttribute("aria-activedescendant");
  }

  function choose({ kind, name }) {
    input.value = "";
    close();
    go({ [kind]: name });
  }

  Object.assign(input, { oninput: show, onfocus: show, onblur: close });
  input.onkeydown = (event) => {
    if (event.key === "Escape") return close();
    if (!matches.length || !["Enter", "ArrowDown", "ArrowUp"].includes(event.key)) return;
    event.preventDefault();
    if (event.key === "Enter") choose(matches[active]);
    else activate(active + (event.key === "ArrowDown" ? 1 : -1));
  };
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select") || element("asking").open) return;
    event.preventDefault();
    input.focus();
  });

  return { forget: () => (entries = null) };
})();

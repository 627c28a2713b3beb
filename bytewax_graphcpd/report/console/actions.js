// Sends controls to the job, and says what has become of them.

const actions = (() => {
  // For each: its button, what it does, and what is said once the job has done it.
  const ACTIONS = {
    silence: ["Silence", "Its sensors raise no incident for this long, and nothing is learned from them.", "Silenced."],
    accept: [
      "Accept",
      "What its sensors read now becomes their normal, and the incident closes. This cannot be undone.",
      "Accepted as normal.",
    ],
    confirm: [
      "Confirm",
      "The incident is real. It stays open until its sensors recover, and they learn nothing from it.",
      "Confirmed as real.",
    ],
    false: [
      "Mark false",
      "It was a false alarm. The incident closes, and only a larger or longer one opens at its sensors.",
      "Marked as false.",
    ],
    unsilence: ["End silence", "The sensors are watched again from now on.", "The silence has ended."],
  };
  const dialog = element("asking");
  // The last control that this page has sent, and the subject under which it was.
  let [sent, token] = [null, ""];

  function silenceLengths() {
    const lengths = [
      ["1 hour", "1h"],
      ["8 hours", "8h"],
      ["1 day", "1d"],
      ["1 week", "1w"],
    ];
    const ticks = [10, 100, 1000].map((count) => [counted(count, "ticks"), count]);
    return [...(view.news.dates ? lengths : ticks), ["Until it is ended", ""]].map(([text, value]) =>
      make("option", { value }, text),
    );
  }

  async function send(control) {
    const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
    const answer = await fetch("control", { method: "POST", headers, body: JSON.stringify(control) }).catch(() => null);
    if (!answer) throw new Error("The job does not answer, so it may not have got this.");
    if (!answer.ok) throw new Error(await answer.text());
    return answer.json();
  }

  // Asks before it acts. `target` has the control's `incident` or `vertices`, and `about` names that.
  function ask(action, target, about) {
    const [name, effect] = ACTIONS[action];
    const length = action === "silence" && make("select", { name: "duration" }, silenceLengths());
    const comment = make("input", { name: "comment", maxLength: 500, autocomplete: "off" });
    const secret =
      data.acting.needsToken &&
      make("input", { name: "token", type: "password", value: token, required: true, pattern: "[!-~]+" });
    const [failure, submit] = [
      make("p", { role: "alert" }, data.acting.hindrance),
      make("button", { className: "main", disabled: Boolean(data.acting.hindrance) }, name),
    ];
    const form = make(
      "form",
      "",
      make("h2", { id: "question" }, `${name}: ${about}`),
      make("p", "", effect),
      length && make("label", "", "For how long, by the times of the readings", length),
      make("label", "", "Why, if you like", comment),
      secret && make("label", "", "The view's token", secret),
      failure,
      make(
        "div",
        "toolbar",
        button("Cancel", () => dialog.close()),
        submit,
      ),
    );
    form.onsubmit = async (event) => {
      event.preventDefault();
      [submit.disabled, token] = [true, secret ? secret.value : ""];
      try {
        const { id } = await send({
          action,
          ...target,
          duration: Number(length.value) || length.value || null,
          comment: comment.value || null,
        });
        sent = { id, action, address: addressOf(view.subject) };
        dialog.close();
        detail.pin();
        showOutcome();
      } catch (error) {
        [failure.textContent, submit.disabled] = [error.message, false];
      }
    };
    dialog.replaceChildren(form);
    dialog.showModal();
  }

  function buttons(names, target, about) {
    // What it acts on is in the markup, so that `fill` sees when that changes.
    return data.acting
      ? names.map((action) =>
          button(ACTIONS[action][0], () => ask(action, target, about), {
            name: action,
            value: JSON.stringify([target, about]),
          }),
        )
      : [];
  }

  function showOutcome() {
    const [node, isHere] = [element("outcome"), sent?.address === addressOf(view.subject)];
    const decision = isHere && (sent.decision ??= view.news.decisions.find((each) => each.id === sent.id));
    node.className = !decision ? "warn" : decision.refusal ? "bad" : "good";
    if (decision)
      setText(node, decision.refusal ? `The job has refused that: ${decision.refusal}` : ACTIONS[sent.action][2]);
    else setText(node, isHere ? "Sent, and waiting for the job to carry it out." : "");
  }

  function silenceItem({ vertices, start, end }) {
    const SHOWN = 6;
    const names = vertices
      .slice(0, SHOWN)
      .map((name) => (view.network.index.has(name) ? sensorLink(name) : make("span", "", name)));
    const more =
      vertices.length > SHOWN &&
      make("span", { title: vertices.join(", ") }, `and ${wholeText(vertices.length - SHOWN)} more`);
    const when =
      end === undefined ? `From ${timeText(start)}, until it is ended` : spanText(start, end + view.news.tick);
    const about = vertices.length > 1 ? counted(vertices.length, "sensors") : vertices[0];
    return make(
      "li",
      "",
      make("div", "", make("div", "names", names, more), make("p", "", when)),
      buttons(["unsilence"], { vertices }, about),
    );
  }

  function draw() {
    const silences = view.news.inForce.filter((each) => each.action === "silence");
    element("controls").hidden = !data.acting && !silences.length;
    fill(element("silences"), silences.length ? silences.map(silenceItem) : make("li", "", make("p", "", "None.")));
    showOutcome();
  }

  return { buttons, draw, showOutcome };
})();

// Says whether a sensor's id is, or fits, one of those that are under some action.
function isUnder(action, name) {
  const fits = (pattern) => {
    const expression = pattern
      .replace(/[.+^${}()|\\]/g, "\\$&")
      .replaceAll("*", ".*")
      .replaceAll("?", ".")
      .replaceAll("[!", "[^");
    try {
      return new RegExp(`^${expression}$`, "s").test(name);
    } catch {
      return false;
    }
  };
  return view.news.inForce.some(
    (each) => each.action === action && each.vertices.some((id) => id === name || (/[*?[]/.test(id) && fits(id))),
  );
}

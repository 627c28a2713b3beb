"""Runs a model, and between its ticks applies controls and renews it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.core.clock import NEVER, Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.excluding import check_times
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.model.supervision.orders import Orders
from bytewax_graphcpd.model.supervision.schedule import Journal, Order, Schedule
from bytewax_graphcpd.model.supervision.succession import Succession
from bytewax_graphcpd.records.controls import Control
from bytewax_graphcpd.records.readings import Rejected, dead_letter
from bytewax_graphcpd.steps.chain import Block


@dataclass
class Outcome:
    """What some ticks and controls came to."""

    blocks: list[Block] = field(default_factory=list)
    """The scores, with their tapped fields."""
    events: list[Event] = field(default_factory=list)
    rejected: list[Rejected] = field(default_factory=list)
    """The controls that could not be carried out."""
    standing: list[tuple[str, Any]] = field(default_factory=list)
    """For a console: each "decision" on a control, and any new "model" or list of what is "in force"."""


class Supervisor:
    """Its results do not depend on where the input is cut into blocks."""

    def __init__(
        self,
        model: Model,
        job: str,
        saved: dict[str, Any] | None,
        *,
        is_live: bool = False,
        growth: Growth | None = None,
        journal: str | Path | None = None,
    ) -> None:
        """`is_live` says that blocks come under the revisions of a live graph, and `growth` that their sensors vary."""
        saved, self._job, self._journal = saved or {}, job, Journal(journal)
        self._schedule = Schedule(self._journal, saved.get("waiting", []))
        self._orders = Orders(saved.get("orders", {}), is_live or growth is not None)
        self._succession = Succession(model, growth, saved)
        self._revision: Revision | None = saved.get("revision") or (Revision.of() if is_live else None)
        self._scorer = BlockScorer(self._model, job, saved, self._revision)
        self._last: int = saved.get("last", NEVER)
        self._clock = Clock(*saved["clock"]) if saved.get("clock") else None
        self._told_graph, self._told_in_force = model.graph, list[dict[str, Any]]()

    @property
    def _model(self) -> Model:
        return self._orders.imposed_on(self._succession.model)

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        own: dict[str, Any] = {
            "waiting": self._schedule.waiting,
            "orders": self._orders.state(),
            "revision": self._revision,
        }
        own |= {"last": self._last, "clock": self._clock and list(vars(self._clock).values())}
        return self._scorer.state() | self._succession.state() | own

    @property
    def gauges(self) -> dict[str, float]:
        """Those of the incidents, and how many silences are in force."""
        silences = sum(span.last > self._last for span in self._orders.silences)
        return self._scorer.tracker.gauges | self._succession.gauges | {"silences": silences}

    def add(self, orders: list[Order]) -> None:
        """Take in controls, which `push` applies when they are due."""
        self._schedule.waiting += orders

    def push(self, blocks: list[Block]) -> Outcome:
        """Score the next ticks, if there are any, and apply the controls that are due by their end."""
        outcome, sent, in_force = Outcome(), self._journal.sent, self._journal.in_force
        has_applied = False
        for block in blocks:
            self._clock = block.clock
            if self._last == NEVER and self._scorer.tracker.open:
                # State that was handed over may have incidents, and no recent ticks to describe them by.
                self._review(block, outcome)
                self._score(block.rows(slice(1)), outcome)
                block = block.rows(slice(1, None))
            while len(block.ticks):
                has_applied |= self._apply_due(int(block.ticks[0]), outcome)
                self._review(block, outcome)
                rows = int(block.ticks.searchsorted(self._next_stop(int(block.ticks[0]))))
                self._score(block.rows(slice(rows)), outcome)
                block = block.rows(slice(rows, None))
        if outcome.events:
            self._journal.sent = max(self._journal.sent, self._last)
        if self._clock:
            has_applied |= self._apply_due(self._last + 1, outcome)
            self._journal.in_force = self._orders.describe(self._clock, self._last + 1)
        if has_applied or (self._journal.sent, self._journal.in_force) != (sent, in_force):
            self._journal.write()
        self._tell_standing(outcome)
        return outcome

    def _tell_standing(self, outcome: Outcome) -> None:
        model, in_force = self._succession.model, self._journal.in_force
        outcome.standing += [("model", model)] if model.graph is not self._told_graph else []
        outcome.standing += [("in force", in_force)] if in_force != self._told_in_force else []
        self._told_graph, self._told_in_force = model.graph, in_force

    def _next_stop(self, tick: int) -> int:
        """Return the first tick after this one before which something may have to be done."""
        assert self._clock
        stops = [due[0]] if (due := self._schedule.next_due(self._clock, tick + 1)) else []
        stops += [(tick // BRIEF + 1) * BRIEF] if self._orders.is_busy else []
        return min(*stops, self._succession.next_review(tick), -NEVER)

    def _apply_due(self, first: int, outcome: Outcome) -> bool:
        """Apply the controls that are due before the tick `first` is scored, and say whether there were any."""
        assert self._clock
        has_applied = False
        while (due := self._schedule.next_due(self._clock, self._last + 1)) and due[0] <= first:
            tick, order = (first if self._last == NEVER else due[0]), due[1]
            self._schedule.waiting.remove(order)
            before, refusal, has_applied = self._orders.state() | {"silences": [*self._orders.silences]}, None, True
            try:
                outcome.events += self._carry_out(order.control, tick, self._clock)
            except InputError as error:
                detail = f"cannot {order.control.action}: {(refusal := str(error))}"
                outcome.rejected.append(dead_letter("control", detail, *order[:2], order.control.text))
            self._journal.applied.setdefault(order.key, [tick, refusal])
            outcome.standing.append(("decision", _decision(order.control, refusal)))
            self._journal.sent = max(self._journal.sent, tick - 1)
            if any(before[name] != self._orders.state()[name] for name in ("silences", "retired", "interval")):
                self._scorer.follow(self._model, self._revision)
        return has_applied

    def _carry_out(self, control: Control, tick: int, clock: Clock) -> list[Event]:
        for time in filter(None, (control.start, control.end)):
            check_times(time, control.dates, clock, control.action)
        if control.action.endswith("_edge"):
            self._succession.change_edge(control)
            return []
        return self._orders.carry_out(control, self._scorer, tick, clock)

    def _review(self, block: Block, outcome: Outcome) -> None:
        """Do what is due before a block's first tick."""
        tick, succession = int(block.ticks[0]), self._succession
        if self._revision and block.revision and block.revision is not self._revision:
            self._revision = block.revision
            self._scorer.follow(self._model, self._revision)
        if self._orders.is_busy and tick // BRIEF > self._last // BRIEF:
            for onset, correction in self._orders.review(self._scorer, tick):
                succession.note_correction(onset, correction)
        if succession.renewal:
            if (gone := succession.follow(block)) is not None:
                outcome.events += self._orders.close_gone(gone, self._scorer, tick, block.clock)
                self._scorer.follow(self._model, None)
            if self._last > NEVER and succession.next_review(self._last) <= tick:
                self._scorer, events = succession.renewed(self._scorer, self._orders, self._job, tick, block.clock)
                outcome.events += events
                self._orders.forget_gone(succession.renewal.ids, succession.model)

    def _score(self, block: Block, outcome: Outcome) -> None:
        unlearned: Mask | None = self._orders.unlearned(self._scorer.model)
        scores, events = self._scorer.push(self._succession.for_model(block), unlearned)
        outcome.blocks.append(self._succession.after(block, scores, events, self._scorer.model))
        outcome.events += events
        self._last = int(block.ticks[-1])


def _decision(control: Control, refusal: str | None) -> dict[str, Any]:
    name = str(json.loads(control.text).get("id"))
    return {"id": name, "action": control.action, "incident": control.incident, "refusal": refusal}

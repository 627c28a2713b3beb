"""Keeps a job's present model, and hands the run over from one model to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.joining_aligner import ROLL_CALL, ids_of
from bytewax_graphcpd.core.arrays import Ints, Mask
from bytewax_graphcpd.core.clock import NEVER, Clock, parse_time
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, CLEAR, LONGEST_WINDOW
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.renumbering import renumbered
from bytewax_graphcpd.model.excluding import TickSpan, on_graph
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.storage import model_from_bytes, model_to_bytes
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.model.supervision.orders import Orders
from bytewax_graphcpd.model.supervision.renewal import Renewal
from bytewax_graphcpd.model.supervision.schedule import tick_of
from bytewax_graphcpd.steps.chain import Block, Correction


class Succession:
    """Without `growth`, the model stays the first one, and blocks pass through as they are."""

    def __init__(self, first: Model, growth: Growth | None, saved: dict[str, Any]) -> None:
        self._first, self._stored = first, saved.get("model")
        """The present model as a file's bytes, unless it is the first."""
        self._own = first
        if self._stored:
            own = model_from_bytes(self._stored).adapting(None if first.baseline.adapts else False)
            self._own = replace(own, excluded=first.excluded, sensor_rules=first.sensor_rules)
        self.renewal = growth and Renewal(growth, self._own, saved.get("renewal") or {})
        self._revision: Revision | None = None
        self._index()

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {"model": self._stored, "renewal": self.renewal and self.renewal.state()}

    @property
    def gauges(self) -> dict[str, float]:
        return self.renewal.gauges(self._own) if self.renewal else {}

    def _index(self) -> None:
        """Work out where the model's sensors are among those that are there now."""
        ids = self.renewal.ids if self.renewal else ()
        columns = {name: number for number, name in enumerate(ids)}
        self._sources: Ints = np.array([columns.get(name, -1) for name in self._own.graph.vertices if ids], np.int64)
        self._gone = [self._own.graph.vertices[vertex] for vertex in np.flatnonzero(self._sources < 0)]
        spans = (TickSpan(NEVER, -NEVER, tuple(self._gone)),) if self._gone else ()
        self.model = replace(self._own, excluded=self._own.excluded + spans) if spans else self._own
        """The present one, which ignores the sensors that have gone."""

    def next_review(self, tick: int) -> int:
        """Return the first tick after this one before which the model may be renewed."""
        return (tick // ROLL_CALL + 1) * ROLL_CALL if self.renewal else -NEVER

    def follow(self, block: Block) -> list[str] | None:
        """Take in who is there in a block. If that changes whom the model must ignore, return all who have gone."""
        assert self.renewal
        assert block.revision
        if block.revision is self._revision:
            return None
        self._revision, before = block.revision, self._gone
        ids, self._present = ids_of(self._first.graph, block.revision)
        if (present := [ids[column] for column in self._present]) != self.renewal.ids:
            self.renewal.follow(present)
            self._index()
        return None if self._gone == before else self._gone

    def for_model(self, block: Block) -> Block:
        """Return a block with the model's columns."""
        if not self.renewal:
            return block
        values = np.where(self._sources < 0, np.nan, block.values[:, self._present[self._sources]])
        return Block(block.ticks, {"value": values}, block.clock)

    def after(self, block: Block, scores: Block, events: list[Event], model: Model) -> Block:
        """Keep a block that `model` has scored for later fits, and return its scores with the block's own columns."""
        if not self.renewal:
            return scores
        kept = block.values[:, self._present]
        if (
            model.excluded
            and (cells := on_graph(model.excluded, self.renewal.ids).cells(block.ticks, kept.shape[1])) is not None
        ):
            kept[cells] = np.nan
        self.renewal.add(block.having(value=kept))
        for event in events:
            self._note_event(event, block.clock)
        targets, is_there = self._present[self._sources[self._sources >= 0]], self._sources >= 0
        # What peers gave each other means something only beside the model that a page knows.
        names = scores.fields.keys() - ({"as_input", "peer_weight"} if self._stored else set())
        fields = {name: np.full(block.values.shape, np.nan, scores.fields[name].dtype) for name in names}
        for name, field in fields.items():
            field[:, targets] = scores.fields[name][:, is_there]
        return replace(block, fields=fields)

    def _note_event(self, event: Event, clock: Clock) -> None:
        """Keep a clear change that has closed out of later fits."""
        assert self.renewal
        if event["state"] != "close" or event["score"] < BEYOND_CHANCE:
            return
        onset, end = (_tick_at(stamp, clock) for stamp in (event["onset"], event["time"]))
        if event["reason"] == "recovered":
            self.renewal.amend(event["vertices"], slice(onset, end))
        for each in event["evidence"] if (event["reason"], event["kind"]) == ("accepted", "shift") else ():
            if each["observed"] is not None and each["expected"] is not None:
                self._rescale(self._own.graph.index[each["vertex"]], onset, 1, each["observed"] - each["expected"])

    def note_correction(self, onset: int, correction: Correction) -> None:
        """Give later fits the readings from before a recalibration on its new scale."""
        for vertex in np.flatnonzero(correction.shift).tolist() if self.renewal else ():
            self._rescale(vertex, onset, correction.gain[vertex], correction.shift[vertex])

    def _rescale(self, vertex: int, onset: int, gain: float, shift: float) -> None:
        assert self.renewal
        conversion = self._own.baseline.conversion
        # A meter's total or an angle is not what the change was measured on.
        is_raw = not any(part and part.chosen[vertex] for part in (conversion.rates, conversion.angles))
        if is_raw:
            self.renewal.amend([self._own.graph.vertices[vertex]], slice(NEVER, onset), gain, shift)

    def renewed(
        self, scorer: BlockScorer, orders: Orders, job: str, tick: int, clock: Clock
    ) -> tuple[BlockScorer, list[Event]]:
        """Return what scores from this tick on: a new model's scorer if it is time for one, and else this one.

        The events close the incidents of sensors that the new model lacks.
        """
        assert self.renewal
        is_muted = self._own.muted_through is not None and tick <= self._own.muted_through
        due = self.renewal.due(self._own, clock, orders.retired, astray := _astray(scorer))
        if not due or is_muted or orders.is_recalibrating:
            return scorer, []
        ids, recent = self.renewal.history(self._own, clock, orders.retired, due[1])
        history, numbers = recent.having(value=recent.values.copy()), _numbers(self._own.graph.vertices, ids)
        for _, incident in scorer.tracker.open:
            if incident.is_plain or incident.confirmed or incident.score >= CLEAR:
                own = numbers[incident.responsible.vertices]
                history.values[history.ticks.searchsorted(incident.onset) :, own[own >= 0]] = np.nan
        if (model := self.renewal.fit(self._own, ids, history, due[0], astray)) is None:
            return scorer, []
        events = orders.close_gone([*{*self._own.graph.vertices} - {*ids}], scorer, tick, clock)
        # A resumed job has only what the bytes hold, so this one must have no more.
        self._stored = model_to_bytes(model)
        self._own = replace(model_from_bytes(self._stored), excluded=model.excluded, sensor_rules=model.sensor_rules)
        self._index()
        saved = {"incidents": renumbered(scorer.tracker.state(), numbers, len(ids))}
        successor = BlockScorer(orders.imposed_on(self.model), job, saved)
        # Its windows and its checks for faults must go on from where the last model's were.
        for piece in recent.rows(slice(-2 * LONGEST_WINDOW, None)).pieces():
            successor.chain.push(piece)
        for name in ("silence", "repeats"):
            successor.chain.states["Health"][name][: (numbers >= 0).sum()] = scorer.chain.states["Health"][name][
                numbers >= 0
            ]
        return successor, events


def _tick_at(stamp: str | float, clock: Clock) -> int:
    """Return the tick of an event's time, which is the start of one, perhaps rounded."""
    time, is_date = parse_time(stamp)
    return tick_of(time * ((clock.second or 1) if is_date else 1) + clock.length / 2, clock)


def _numbers(before: tuple[str, ...], now: list[str]) -> Ints:
    index = {name: number for number, name in enumerate(now)}
    return np.array([index.get(name, -1) for name in before])


def _astray(scorer: BlockScorer) -> Mask:
    """Mark the sensors with peers whose errors have doubled, and are now half of what they would be with none."""
    baseline, noise = scorer.model.baseline, scorer.noise()
    return (noise > CLEAR * baseline.residual.deviation) & (noise > 1 / CLEAR) & (np.diff(baseline.inputs.indptr) > 0)

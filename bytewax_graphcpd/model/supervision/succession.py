"""Keeps a job's present model, and hands the run over from one model to the next."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.joining_aligner import ROLL_CALL, ids_of
from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.core.clock import NEVER, Clock, parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, CLEAR, LONGEST_WINDOW
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.renumbering import renumbered
from bytewax_graphcpd.model.excluding import TickSpan, on_graph
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.storage import model_from_bytes
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.model.supervision.orders import Orders
from bytewax_graphcpd.model.supervision.refit import Edge, FitInput, Refit
from bytewax_graphcpd.model.supervision.renewal import Renewal, numbers_among, window_length
from bytewax_graphcpd.model.supervision.schedule import tick_of
from bytewax_graphcpd.records.controls import Control
from bytewax_graphcpd.steps.chain import Block, Correction

log = logging.getLogger(__name__)


class Succession:
    """Without `growth`, the model stays the first one, and blocks pass through as they are."""

    def __init__(self, first: Model, growth: Growth | None, saved: dict[str, Any]) -> None:
        self._first, self._growth = first, growth
        self._revision: Revision | None = None
        self._own = self._model_in(stored := saved.get("model"))
        self.renewal = growth and Renewal(growth, self._own, saved.get("renewal") or {})
        self._stored: bytes | None = stored
        """The present model as a file's bytes, unless it is the first."""
        self._edges = _as_edges(saved.get("edges", ()))
        self._corrections: list[tuple[str, float, float]] = saved.get("corrections", [])
        """The id, gain and shift of each new normal since the fit under way began."""
        self._refit = None
        if growth and saved.get("refit"):
            given = FitInput(*saved["refit"])
            self._refit = Refit(growth, self._own, given._replace(edges=_as_edges(given.edges)))
        self._index()

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        fit = {"refit": self._refit and self._refit.given, "corrections": self._corrections, "edges": self._edges}
        return {"model": self._stored, "renewal": self.renewal and self.renewal.state()} | fit

    def _model_in(self, stored: bytes | None) -> Model:
        if not stored:
            return self._first
        own = model_from_bytes(stored).adapting(None if self._first.baseline.adapts else False)
        return replace(own, excluded=self._first.excluded, sensor_rules=self._first.sensor_rules)

    @property
    def gauges(self) -> dict[str, float]:
        return self.renewal.gauges(self._own) if self.renewal else {}

    def _index(self) -> None:
        """Work out where the model's sensors are among those that are there now."""
        self._sources = numbers_among(*((self.renewal.ids, self._own.graph.vertices) if self.renewal else ((), ())))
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
        fields = {name: np.full(block.values.shape, np.nan, field.dtype) for name, field in scores.fields.items()}
        for name, field in fields.items():
            field[:, targets] = scores.fields[name][:, is_there]
        # The model lacks the newest sensors, and a console shows them too.
        return replace(block, fields=fields | {"raw": block.values})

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
        conversion, name = self._own.baseline.conversion, self._own.graph.vertices[vertex]
        # A meter's total or an angle is not what the change was measured on.
        if not any(part and part.chosen[vertex] for part in (conversion.rates, conversion.angles)):
            self.renewal.amend([name], slice(NEVER, onset), gain, shift)
        if self._refit:
            self._corrections.append((name, float(gain), float(shift)))

    def change_edge(self, control: Control) -> None:
        """Keep a change of an edge for the next fit that has both its sensors."""
        if not self._growth:
            raise InputError("that takes new_sensors=watch. Otherwise, give it in the job's topology")
        if self._growth.picks_peers:
            raise InputError("the job was given no graph, and picks each sensor's peers from the readings")
        (first, second), graph = sorted(control.vertices), self._own.graph
        told = [edge for edge in self._edges if edge[:2] == (first, second)]
        ends = tuple(numbers_among(graph.vertices, [first, second]))
        if control.action != "add_edge" and not (told[0][2] if told else min(ends) >= 0 and graph.weights[ends]):
            raise InputError("there is no such edge at that time")
        self._edges = [*(edge for edge in self._edges if edge not in told), (first, second, float(control.span or 0))]

    def renewed(
        self, scorer: BlockScorer, orders: Orders, job: str, tick: int, clock: Clock
    ) -> tuple[BlockScorer, list[Event]]:
        """Begin a fit if it is time, or take the model of one that began at the last review.

        Return what scores from this tick on, and the events that close the incidents of sensors that it lacks.
        """
        assert self.renewal
        self.renewal.trim(capacity := window_length(self._own, clock))
        if orders.is_recalibrating or (self._own.muted_through is not None and tick <= self._own.muted_through):
            return scorer, []
        if not (refit := self._refit):
            self._begin_fit(scorer, orders.retired, capacity, clock)
            return scorer, []
        corrections, self._refit, self._corrections = self._corrections, None, []
        if (stored := refit.result()) is None:
            return scorer, []
        ids, before = refit.given.ids, self._own.graph.vertices
        events = orders.close_gone([*{*before} - {*ids}], scorer, tick, clock)
        self._edges = [edge for edge in self._edges if edge not in refit.given.edges]
        self._stored, self._own = stored, self._model_in(stored)
        self._index()
        recent = self.renewal.last(2 * LONGEST_WINDOW, ids, clock)
        return _successor(scorer, orders.imposed_on(self.model), job, corrections, recent), events

    def _begin_fit(self, scorer: BlockScorer, retired: list[str], capacity: int, clock: Clock) -> None:
        assert self.renewal
        assert self._growth
        if not (due := self.renewal.due(self._own, capacity, retired, astray := _astray(scorer), self._edges)):
            return
        ids = self.renewal.next_sensors(self._own, retired)
        history, numbers = self.renewal.last(due.ticks, ids, clock), numbers_among(ids, self._own.graph.vertices)
        history.values[: -due.recent, np.isin(ids, due.lost)] = np.nan
        for _, incident in scorer.tracker.open:
            if incident.is_plain or incident.confirmed or incident.score >= CLEAR:
                own = numbers[incident.responsible.vertices]
                history.values[history.ticks.searchsorted(incident.onset) :, own[own >= 0]] = np.nan
        log.info(f"Fitting again, on {len(history.ticks):,} ticks of {len(ids):,} sensors, since %s", due.reason)
        self.renewal.note_fit(len(history.ticks))
        edges = [edge for edge in self._edges if edge[0] in ids and edge[1] in ids]
        given = FitInput(ids, history.ticks, history.values, list(vars(clock).values()), astray, edges)
        self._refit = Refit(self._growth, self._own, given)


def _successor(
    scorer: BlockScorer, model: Model, job: str, corrections: list[tuple[str, float, float]], recent: Block
) -> BlockScorer:
    """Return a new model's scorer, with this one's incidents and the `corrections` that came during its fit."""
    size, numbers = len(model.graph), numbers_among(model.graph.vertices, scorer.model.graph.vertices)
    incidents = renumbered(
        scorer.tracker.state(), numbers, size, len(model.rules.slow.shares) if model.rules.slow else 0
    )
    successor = BlockScorer(model, job, {"incidents": incidents})
    for name, gain, shift in corrections:
        is_own = np.arange(size) == model.graph.index.get(name, -1)
        successor.chain.correct(Correction(shift * is_own, np.where(is_own, gain, 1), np.ones(size)))
    # Its windows and its checks for faults must go on from where the last model's were.
    for piece in recent.pieces():
        successor.chain.push(piece)
    before, now = (each.chain.states["Health"] for each in (scorer, successor))
    for name in ("silence", "repeats"):
        now[name][numbers[numbers >= 0]] = before[name][numbers >= 0]
    return successor


def _as_edges(saved: Any) -> list[Edge]:
    return [(first, second, weight) for first, second, weight in saved]


def _tick_at(stamp: str | float, clock: Clock) -> int:
    """Return the tick of an event's time, which is the start of one, perhaps rounded."""
    time, is_date = parse_time(stamp)
    return tick_of(time * ((clock.second or 1) if is_date else 1) + clock.length / 2, clock)


def _astray(scorer: BlockScorer) -> Mask:
    """Mark the sensors with peers whose errors have doubled, and are now half of what they would be with none."""
    baseline, noise = scorer.model.baseline, scorer.noise()
    return (noise > CLEAR * baseline.residual.deviation) & (noise > 1 / CLEAR) & (np.diff(baseline.inputs.indptr) > 0)

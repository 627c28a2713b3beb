"""Carries out controls on a model that is running."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.watermark import FOREVER
from bytewax_graphcpd.baseline.curves import PERIOD
from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.core.arrays import Ints, Mask
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.core.patterns import matching, positions_of
from bytewax_graphcpd.incidents.departures import LEAD, LONGEST_WINDOW
from bytewax_graphcpd.incidents.events import Ending, Event, Kind
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.verdicts import Case, Verdicts
from bytewax_graphcpd.model.excluding import TickSpan
from bytewax_graphcpd.model.histories import interval_in_ticks
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.supervision.recalibration import Recalibration, reached
from bytewax_graphcpd.model.supervision.schedule import tick_of
from bytewax_graphcpd.records.controls import Control
from bytewax_graphcpd.steps.chain import Correction

_ENDINGS: dict[str, Ending] = {"silence": "silenced", "retire": "retired", "replace": "replaced"}
_Open = list[tuple[Kind, Incident]]


class Orders:
    """What controls have put in force. It goes by ids, and so outlasts a change of the model."""

    def __init__(self, saved: dict[str, Any], may_gain_sensors: bool) -> None:
        self._may_gain_sensors = may_gain_sensors
        self.silences = [TickSpan(first, last, tuple(ids), True) for first, last, ids, _ in saved.get("silences", ())]
        self.retired: list[str] = saved.get("retired", [])
        self.interval: float | None = saved.get("interval")
        self._recalibrations = [Recalibration(*each) for each in saved.get("recalibrations", ())]
        self._unlearned: dict[str, int] = saved.get("unlearned_until", {})
        """The sensors that confirmed incidents, recalibrations and harmless patterns reach, and until which tick."""
        self._tolerates: bool = saved.get("tolerates", False)

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        own = {"silences": self.silences, "retired": self.retired, "interval": self.interval}
        return own | {
            "recalibrations": self._recalibrations,
            "unlearned_until": self._unlearned,
            "tolerates": self._tolerates,
        }

    def imposed_on(self, model: Model) -> Model:
        """Return a model with the silences and the budget that are in force."""
        spans = [*self.silences, *([TickSpan(-FOREVER, FOREVER, tuple(self.retired))] if self.retired else [])]
        model = model if self.interval is None else model.asked_for(self.interval)
        return replace(model, excluded=(*model.excluded, *spans)) if spans else model

    def describe(self, clock: Clock, first: int) -> list[dict[str, Any]]:
        """Return, as records, what is in force from the tick `first` on."""
        found: list[dict[str, Any]] = [
            {"action": "silence", "vertices": list(span.vertices), "start": clock.time_of(span.first)}
            | ({} if span.last == FOREVER else {"end": clock.time_of(span.last)})
            for span in self.silences
            if span.last >= first
        ]
        found += [{"action": "retire", "vertices": self.retired}] if self.retired else []
        return found + ([] if self.interval is None else [{"action": "budget", "false_alarm_every": self.interval}])

    @property
    def is_busy(self) -> bool:
        """Whether it must `review` the run at every multiple of `BRIEF` ticks."""
        return bool(self._recalibrations or self._unlearned or self._tolerates)

    @property
    def is_recalibrating(self) -> bool:
        return bool(self._recalibrations)

    def close_gone(self, ids: list[str], scorer: BlockScorer, tick: int, clock: Clock) -> list[Event]:
        """Close the incidents of sensors that have been silent for so long that they are retired."""
        return _close_at(_numbers(ids, scorer.model), "retired", scorer, tick, clock)

    def forget_gone(self, present: list[str], model: Model) -> None:
        """Forget that a sensor was retired, once it has gone from both the input and the model."""
        if self.retired:
            self.retired = sorted({*self.retired} & {*present, *model.graph.vertices})

    def unlearned(self, model: Model) -> Mask | None:
        """Mark the vertices at which nothing is to be learned."""
        return np.isin(np.arange(len(model.graph)), _numbers(self._unlearned, model)) if self._unlearned else None

    def review(self, scorer: BlockScorer, tick: int) -> list[tuple[int, Correction]]:
        """Before a tick, finish the recalibrations that are ready, and return the onset and correction of each."""
        done, waiting, verdicts = [], [], _verdicts(scorer)
        for each in self._recalibrations:
            known = np.array([name in scorer.model.graph.index for name in each.ids])
            vertices, own = _numbers(each.ids, scorer.model), each._replace(levels=each.levels[known])
            if len(vertices) and not own.is_ready(scorer, vertices, tick):
                waiting.append(each)
                verdicts.judge("change", vertices, tick + BRIEF)
            elif len(vertices):
                # A detector that forgets levels by itself would take the correction for a second change.
                if hasattr(scorer.model.detector, "settle"):
                    done.append((each.onset, correction := own.correction(scorer, vertices, tick)))
                    scorer.chain.correct(correction)
                    # More noise cannot be corrected away, and leaks until the peers have replaced the sensor.
                    verdicts.judge("leak", reached(scorer, vertices[correction.noise[vertices] > 1]), tick + 2 * PERIOD)
                scorer.tracker.take_up(vertices, each.onset, tick, each.is_slow)
                for scope in ("change", "fault"):
                    verdicts.judge(scope, vertices, None)
                _judge_change(vertices, scorer, tick + LEAD)
        self._recalibrations = waiting
        self._note_unlearned(scorer, tick)
        return done

    def _note_unlearned(self, scorer: BlockScorer, tick: int) -> None:
        self._tolerates = bool(_verdicts(scorer).harmless)
        named = [(_numbers(each.ids, scorer.model), tick) for each in self._recalibrations]
        # A change stays in the tests' windows after it has ended.
        incidents = (each for _, each in scorer.tracker.open if each.confirmed or _recurs(each))
        named += [(each.responsible.vertices, tick + LONGEST_WINDOW) for each in incidents]
        now = {name: until for own, until in named for name in _ids(reached(scorer, own), scorer.model)}
        self._unlearned = now | {name: until for name, until in self._unlearned.items() if until > now.get(name, tick)}

    def carry_out(self, control: Control, scorer: BlockScorer, tick: int, clock: Clock) -> list[Event]:
        """Apply a control before a tick, and return its events. If it raises `InputError`, it has changed nothing."""
        self.silences = [span for span in self.silences if span.last >= tick - 2 * LONGEST_WINDOW]
        if control.action == "budget":
            interval = interval_in_ticks(control.span or 0, clock)
            scorer.model.asked_for(interval)
            self.interval = interval
            return []
        if control.action == "retire_vertex":
            control = control._replace(action="retire")
        vertices, named, case = self._targets(control, scorer)
        if control.action == "add_vertex":
            self.retired = sorted({*self.retired} - {*control.vertices})
            return []
        ids = [*control.vertices, *_ids(case.vertices if case else vertices[:0], scorer.model)]
        if control.action in ("accept", "false", "confirm"):
            return self._judge(control.action, vertices, named, case, scorer, tick, clock)
        if control.action == "unsilence":
            self._unsilence(ids, vertices, scorer.model, tick)
            return []
        if control.action == "silence":
            last = tick_of(control.end, clock, FOREVER)
            if control.span is not None:
                start = tick_of(control.start, clock, tick)
                last = start + int(np.ceil(clock.count(control.span, "duration"))) - 1
            if last < tick:
                return []
            self.silences.append(TickSpan(tick, last, tuple(ids), True))
        own, verdicts = _ids(vertices, scorer.model), _verdicts(scorer)
        if control.action == "retire":
            self.retired = sorted({*self.retired, *own})
        elif control.action == "replace":
            self.retired = sorted({*self.retired} - {*own, *ids})
            verdicts.forget(vertices)
            self._recalibrate(vertices, [], scorer, tick)
        return _close_at(vertices, _ENDINGS[control.action], scorer, tick, clock)

    def _targets(self, control: Control, scorer: BlockScorer) -> tuple[Ints, _Open, Case | None]:
        """Return the vertices that a control is for, the open incidents there, and the one that it names."""
        ids, numbers = scorer.model.graph.vertices, []
        for pattern in control.vertices:
            may_come = self._may_gain_sensors and control.action in ("silence", "unsilence", "replace", "add_vertex")
            numbers += positions_of([pattern], ids) if may_come else matching("vertices", pattern, ids)
        vertices, known = np.unique(np.array(numbers, np.int64)), scorer.tracker.open
        if control.incident is None:
            return vertices, [each for each in known if np.isin(each[1].responsible.vertices, vertices).any()], None
        named = [(kind, each) for kind, each in known if each.name == control.incident]
        cases = [Case.of(each) for _, each in named] or _verdicts(scorer).closed
        if (case := next((each for each in cases if each.name == control.incident), None)) is None:
            now = [each.name for _, each in known if not each.withheld]
            hint = f"those that are open are {first_few(now, 5)}" if now else "none is open"
            raise InputError(f"incident {control.incident!r:.80} is neither open nor a recent one: {hint}")
        own = named[0][1].responsible.vertices if named else case.named
        return np.union1d(vertices, own), named, case._replace(vertices=own)

    def _judge(
        self, action: str, vertices: Ints, named: _Open, case: Case | None, scorer: BlockScorer, tick: int, clock: Clock
    ) -> list[Event]:
        tracker, verdicts = scorer.tracker, _verdicts(scorer)
        named = named if action == "accept" else [(kind, each) for kind, each in named if not each.withheld]
        if action != "accept" and not named:
            self._judge_closed(action, vertices, case, scorer)
        events = []
        if action == "accept":
            levelled = [each for kind, each in named if kind == "alarm" and each.diagnosis != Diagnosis.DEAD]
            if levelled or not named:
                self._recalibrate(vertices[:0] if levelled else vertices, levelled, scorer, tick)
        for kind, incident in named:
            own = incident.responsible.vertices
            if action == "confirm":
                tracker.confirm(incident)
                verdicts.forget(own)
                continue
            if action == "false":
                tracker.call_false(Case.of(incident)._replace(lasted=incident.run if incident.is_plain else np.inf))
            if incident.is_plain:
                verdicts.judge("fault", own, tick - 1)
            else:
                _judge_change(own, scorer, tick - 1)
            events += tracker.close(kind, incident, "false" if action == "false" else "accepted", tick, clock)
        self._note_unlearned(scorer, tick)
        return events

    def _judge_closed(self, action: str, vertices: Ints, case: Case | None, scorer: BlockScorer) -> None:
        """Apply a verdict to the incident that it names, or else to the last one at its vertices."""
        closed = (verdicts := _verdicts(scorer)).closed
        fits = (each.name == case.name if case else np.isin(each.named, vertices).any() for each in closed)
        if (number := max((number for number, fit in enumerate(fits) if fit), default=None)) is None:
            raise InputError(f"{first_few(_ids(vertices, scorer.model), 5)} had no incident, open or recent")
        if action == "false":
            scorer.tracker.call_false(closed[number])
            return
        verdicts.forget(closed[number].vertices)
        scorer.tracker.budget.excess -= closed[number].charged
        closed[number] = closed[number]._replace(charged=False)

    def _recalibrate(self, vertices: Ints, incidents: list[Incident], scorer: BlockScorer, tick: int) -> None:
        vertices = np.unique(np.concatenate([vertices, *(each.responsible.vertices for each in incidents)]))
        known = {vertex: level for each in incidents for vertex, level in scorer.tracker.levels(each, tick).items()}
        levels = np.array([known.get(vertex, np.nan) for vertex in vertices.tolist()], float)
        is_slow = any(each.diagnosis == Diagnosis.SLOW for each in incidents)
        onset = min((each.onset for each in incidents), default=tick)
        if len(vertices):
            self._recalibrations.append(Recalibration(_ids(vertices, scorer.model), levels, onset, tick, is_slow))
            self._note_unlearned(scorer, tick)
            _judge_change(vertices, scorer, tick + 2 * BRIEF)
            _verdicts(scorer).judge("fault", vertices, FOREVER)

    def _unsilence(self, given: list[str], vertices: Ints, model: Model, tick: int) -> None:
        """End the silences of some sensors. Those of others, which the same records named, go on."""
        silences = []
        for span in self.silences:
            own = np.array(positions_of(span.vertices, model.graph.vertices), np.int64)
            if span.last < tick or not (np.isin(own, vertices).any() or {*span.vertices} <= {*given}):
                silences.append(span)
                continue
            silences.append(span._replace(last=tick - 1))
            if rest := _ids(np.setdiff1d(own, vertices), model):
                silences.append(span._replace(first=tick, vertices=tuple(rest)))
        self.silences = silences


def _recurs(incident: Incident) -> bool:
    """Say whether it is a harmless pattern that has come again. Learned, that would leave a rebound and deafness."""
    return incident.withheld == "false" and not incident.diagnosis and incident.longest_run <= 2 * LONGEST_WINDOW


def _judge_change(vertices: Ints, scorer: BlockScorer, through: int) -> None:
    """Withhold a change that began up to a tick, and what it has leaked into the windows of its peers."""
    _verdicts(scorer).judge("change", vertices, through)
    _verdicts(scorer).judge("leak", reached(scorer, vertices), through)


def _close_at(vertices: Ints, ending: Ending, scorer: BlockScorer, tick: int, clock: Clock) -> list[Event]:
    """Close the incidents whose peak is among some vertices."""
    closing = [
        (kind, each)
        for kind, each in scorer.tracker.open
        if np.isin([each.peak, each.responsible.peak], vertices).any()
    ]
    if any(kind == "alarm" for kind, _ in closing):
        _verdicts(scorer).judge("leak", np.setdiff1d(reached(scorer, vertices), vertices), tick - 1)
    return [event for kind, each in closing for event in scorer.tracker.close(kind, each, ending, tick, clock)]


def _verdicts(scorer: BlockScorer) -> Verdicts:
    assert scorer.tracker.verdicts
    return scorer.tracker.verdicts


def _ids(vertices: Ints, model: Model) -> list[str]:
    return [model.graph.vertices[vertex] for vertex in vertices.tolist()]


def _numbers(ids: Iterable[str], model: Model) -> Ints:
    return np.array([model.graph.index[name] for name in ids if name in model.graph.index], np.int64)

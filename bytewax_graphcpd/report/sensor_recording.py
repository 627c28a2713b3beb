"""The recording of a detector that scores every sensor at every tick."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.alignment.joining_aligner import ids_of
from bytewax_graphcpd.core.arrays import Array, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.heat import Heat
from bytewax_graphcpd.report.lives import Life
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.report.store import Rows, Store
from bytewax_graphcpd.report.study import study_of
from bytewax_graphcpd.report.times import is_date, starts_of
from bytewax_graphcpd.report.traces import TRACED, stretch_for, thinned, trace_of
from bytewax_graphcpd.steps.chain import Block

MOST_VERTICES = 100_000
LEADING, LONGEST_CLIP = 6, 500
"""Of an incident, this many ticks of this many sensors are kept whole, even where other readings are not."""
# The tapped fields that are kept, and how. A study needs the last three.
_FIELDS = {"observed": "f8", "expected": "f8"} | dict.fromkeys(("spread", "offset", "as_input", "peer_weight"), "f4")


def check_size(model: Model, what: str, instead: str) -> None:
    """Refuse a graph that is too large for the page."""
    if len(model.graph) > MOST_VERTICES:
        raise InputError(f"{what} takes up to {MOST_VERTICES:,} sensors, not {len(model.graph):,}: {instead}")


class _Scores(NamedTuple):
    """What has been read of an open alarm's scores since the event that gave it this `version`."""

    version: int
    until: float
    now: float
    highest: float


class SensorRecording(Recording):
    """Its scores are blocks that hold every vertex, with the fields that the chain has tapped."""

    noun = "sensors"

    def __init__(self, model: Model, store: Store, is_live: bool, zone: str | None) -> None:
        super().__init__(model, store, is_live, zone)
        self._revision: Revision | None = None
        self._ids: Sequence[str] = model.graph.vertices
        self._present: Ints | slice = slice(None)
        """The columns of a block that are not retired, which `_ids` names."""
        self._clips: dict[str, tuple[list[str], Rows]] = {}
        """By incident, its leading sensors and those of their ticks that the store has dropped."""
        self._scores: dict[str, _Scores] = {}
        for segment in store.segments:
            self.roster.include(segment.ids)
            if segment.count:
                self._follow_clock(segment.clock, int(segment.rows()["tick"][-1]))

    def _follow_clock(self, clock: Clock, tick: int) -> None:
        start, end = starts_of(np.array([tick, tick + 1]), clock).tolist()
        self.dates = is_date(clock.time_of(tick))
        # The difference of two large times has digits that mean nothing.
        self.tick = clock.in_seconds(clock.length) if clock.dates or clock.second else float(f"{end - start:.6g}")

    def _keep(self, scores: list[Block]) -> None:
        for block in scores:
            if not len(block.ticks):
                continue
            if block.revision and block.revision is not self._revision:
                ids, self._present = ids_of(self.model.graph, block.revision)
                self._revision, self._ids = block.revision, [ids[column] for column in self._present.tolist()]
                self.roster.follow(self._ids)
            times, may_grow = starts_of(block.ticks, block.clock), block.revision is not None
            if self._ids:
                self.store.add(times, block.ticks, self._ids, self._fields(block), block.clock, may_grow)
        if len(scores[-1].ticks):
            self._follow_clock(scores[-1].clock, int(scores[-1].ticks[-1]))
        if surplus := self.store.surplus:
            self._clip(surplus[0].first, surplus[-1].last)
            self.store.trim()
            self.roster.forget_all_but(segment.ids for segment in self.store.segments)

    def _fields(self, block: Block) -> dict[str, Array]:
        """With no baseline, only the score is kept."""
        tapped = dict(block.fields) if len(self.model.baseline) else {}
        if block.revision and tapped.keys() >= {"raw", "observed", "expected"}:
            # No model has seen a sensor that is warming up, but it has readings.
            is_unseen = np.isnan(tapped["observed"]) & np.isnan(tapped["expected"])
            tapped["observed"] = np.where(is_unseen, tapped["raw"], tapped["observed"])
        kinds = {name: kind for name, kind in _FIELDS.items() if name in tapped} | {"score": "f4"}
        tapped["score"] = block.values
        with np.errstate(over="ignore"):
            return {name: tapped[name][:, self._present].astype(kind, copy=False) for name, kind in kinds.items()}

    @property
    def _traced(self) -> tuple[str, ...]:
        return TRACED if len(self.model.baseline) else ("score",)

    def clip_of(self, life: Life) -> tuple[float, float]:
        """Return the span of an incident that is kept whole. Of a long one, that is around its detection."""
        first, last = self.span_of(life)
        first = max(first, life.opened - LONGEST_CLIP / 2 * self.tick)
        return first, min(last, first + LONGEST_CLIP * self.tick)

    def _clip(self, first: float, last: float) -> None:
        """Save the incidents' readings from a span that the store is about to drop."""
        self._clips = {name: clip for name, clip in self._clips.items() if name in self.lives.by_id}
        for life in self.lives.by_id.values():
            start, end = self.clip_of(life)
            if life.names and start <= last and end >= first:
                names, before = self._clips.get(life.id, (life.names[:LEADING], None))
                rows = self.store.read(names, self._traced, max(start, first), min(end, last))
                self._clips[life.id] = names, Rows.joined([before, rows]) if before else rows

    def _with_clips(self, name: str, stored: Rows, first: float, last: float) -> Rows:
        clips = [rows.take(slice(None), [ids.index(name)]) for ids, rows in self._clips.values() if name in ids]
        if not clips:
            return stored
        rows = Rows.joined([stored, *clips])
        times, order = np.unique(rows.times, return_index=True)
        return rows.take(order[(times >= first) & (times <= last)])

    def heat(self, first: float, last: float, step: float) -> Heat:
        index = self.roster.index
        heat = Heat(self.store.read([], [], first, last).times, step, len(index))
        for segment, rows in self.store.pieces(first, last):
            columns = np.array([index[name] for name in segment.ids])
            in_order = (columns == np.arange(len(columns))).all()
            heat.add(rows["time"], rows["score"][:, : len(columns)], slice(len(columns)) if in_order else columns)
        return heat

    def traces(
        self, names: Sequence[str], first: float, last: float, most: int, whole: dict[str, Any] | None = None
    ) -> list[dict[str, Any]]:
        stored, found = self.store.read(names, self._traced, first, last), []
        for column, name in enumerate(names):
            rows = self._with_clips(name, stored.take(slice(None), slice(column, column + 1)), first, last)
            values = [field[:, 0] for field in rows.fields.values()]
            if len(values) == 1:
                values.append(np.ones(len(rows.times)))
            elif self.roster.is_driver(name):
                values[1:] = np.full((2, len(rows.times)), np.nan)
            kept = thinned(values[0], values[1], stretch := stretch_for(len(rows.times), most))
            for start, end in (whole or {}).get(name, ()):
                kept = np.union1d(kept, np.arange(*rows.times.searchsorted([start, end])))
            line = trace_of(rows.times[kept], *(each[kept] for each in values)) | {"stretch": stretch}
            found.append({"lines": [line]} | self.roster.relations(name))
        return found

    def study(self, life: Life) -> dict[str, Any]:
        return study_of(life, self.span_of(life), self.store, self.roster.model, self.tick)

    def scores_of(self, life: Life) -> tuple[float, float] | None:
        if not (life.is_open and life.is_alarm and self.store.extent):
            return None
        if (known := self._scores.get(life.id)) is None or known.version != life.version:
            known = _Scores(life.version, life.updated - self.tick / 2, np.nan, life.told.get("score", 0))
        now, highest = known.now, known.highest
        for segment, rows in self.store.pieces(known.until):
            columns = [segment.index[name] for name in life.names if name in segment.index]
            # An event's score is measured against the threshold that the budget has moved.
            scores = np.fmax.reduce(rows["score"][:, columns], axis=1, initial=np.nan)
            scores = scores / self.gauges.get("threshold_factor", 1)
            now, highest = float(scores[-1]), float(np.fmax.reduce(scores, initial=highest))
        if len(self._scores) > 2 * len(self.lives.by_id):
            self._scores = {name: each for name, each in self._scores.items() if name in self.lives.by_id}
        self._scores[life.id] = _Scores(life.version, self.store.extent[1] + self.tick / 2, now, highest)
        return now, highest

"""What a model makes of a recording as it is, before any fault is planted."""

import logging
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.sensitivity.search import FOUND
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

# A sensor's usual range leaves out this share of its readings at either end.
_UNUSUAL = 0.01


class CleanRun:
    """Its masks are ticks × sensors, and its other arrays have a number for each sensor."""

    def __init__(self, model: Model, recording: Block) -> None:
        self.model, self.recording = model, recording
        self._rows = {recording.clock.time_of(tick): row for row, tick in enumerate(recording.ticks.tolist())}
        observed, spread, self._is_off, events = self._score()
        self.has_reading: Mask = ~np.isnan(observed)
        self.in_alarm = self._named(event for event in events if event["type"] == "alarm")
        self.at_fault = self._named(event for event in events if event["type"] != "alarm")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            least, low, high, most = np.nanquantile(observed, [0, _UNUSUAL, 1 - _UNUSUAL, 1], axis=0)
            self.deviation: Floats = np.nanstd(observed, axis=0)
            self.spread: Floats = np.nanmedian(np.where(spread > 0, spread, self.deviation), axis=0)
            """The usual deviation of its forecast."""
        self.range: Floats = np.where(high > low, high - low, most - least)
        self.is_two_valued: Mask = ((observed == least) | (observed == most) | ~self.has_reading).all(axis=0)

    def _score(self) -> tuple[Floats, Floats, Mask, list[Event]]:
        """Return what was watched, the forecast's deviation, where the model was not watching, and the events."""
        model, recording, events = self.model, self.recording, []
        scorer, (count, width), start = BlockScorer(model, DEFAULT_JOB, None), recording.values.shape, 0
        observed, spread, is_scored = np.empty((count, width)), np.empty((count, width)), np.empty((count, width), bool)
        for piece in recording.pieces():
            log.debug("Watching the recording as it is: %d%%", 100 * start / count)
            (scored, news), rows = scorer.push(piece), slice(start, start := start + len(piece.ticks))
            fields = scored.fields
            observed[rows], spread[rows] = fields.get("observed", piece.values), fields.get("spread", np.nan)
            is_scored[rows] = ~np.isnan(scored.values)
            events += news
        is_off = ~np.logical_or.accumulate(is_scored)
        if model.rules.excluded and (excluded := model.rules.excluded.cells(recording.ticks, width)) is not None:
            is_off |= excluded
        return observed, spread, is_off, events

    def _named(self, events: Iterable[Event]) -> Mask:
        """Mark where the last event of an open incident has named the sensor."""
        named = np.zeros(self.recording.values.shape, dtype=bool)
        standing: dict[str, tuple[int, list[int]]] = {}
        for event in events:
            row = self._rows[event["time"]]
            first, sensors = standing.pop(event["incident"], (row, []))
            named[first:row, sensors] = True
            if event["state"] != "close":
                # A silence is announced late, and hides a fault from its start.
                first = row if event["type"] == "alarm" or sensors else self._rows.get(event["onset"], row)
                standing[event["incident"]] = first, [self.model.graph.index[name] for name in event["vertices"]]
        for first, sensors in standing.values():
            named[first:, sensors] = True
        return named

    def rows_of(self, start: int, ticks: int) -> slice:
        """Return the rows of a span that begins at the row `start`. Ticks without any reading have none."""
        return slice(start, int(self.recording.ticks.searchsorted(self.recording.ticks[start] + ticks)))

    def is_free(self, rows: slice) -> Mask:
        """Mark the sensors that are watched and in no incident, as these rows begin and for most of them."""
        is_free = ~(self.in_alarm[rows] | self.at_fault[rows] | self._is_off[rows])
        return is_free[0] & (is_free.mean(axis=0) >= FOUND)

    def newly_named(self, events: list[Event]) -> Iterator[int]:
        """Yield the sensors that the alarms of another run name, when this run has no alarm on them or about to be."""
        for event in events:
            if event["type"] == "alarm" and event["state"] != "close":
                row, sensors = self._rows[event["time"]], map(self.model.graph.index.__getitem__, event["vertices"])
                yield from (
                    each for each in sensors if not self.in_alarm[row : row + self.model.rules.hold, each].any()
                )

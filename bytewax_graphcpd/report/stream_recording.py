"""The recording of a detector whose records are whole graphs. Its streams stand where sensors would."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import format_time, parse_time
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import Life
from bytewax_graphcpd.report.recording import MOST_STEPS, Chart, Recording, Steps, Trace, score_bytes

# The heat map has no room for more. The incidents of later streams are still listed.
_MOST_STREAMS = 300
_ROW = np.dtype([("place", "<f8"), ("stream", "<i4"), ("change", "<f4"), ("outlier", "<f4")])


class StreamRecording(Recording):
    """Its scores are a dict for each graph, of "time", "stream", "change" and "outlier"."""

    noun = "streams"

    def __init__(self, model: Model, is_live: bool, zone: str | None) -> None:
        super().__init__(model, _ROW, is_live, zone)
        self._index: dict[str, int] = {}
        self._dates, self._latest = False, -np.inf

    @property
    def index(self) -> dict[str, int]:
        return self._index

    def _rows(self, scores: list[dict[str, Any]]) -> Iterable[Array]:
        rows = []
        for each in scores:
            place, self._dates = parse_time(each["time"])
            self._latest = max(self._latest, place)
            if len(self._index) < _MOST_STREAMS:
                self._index.setdefault(each["stream"], len(self._index))
            if (stream := self._index.get(each["stream"])) is not None:
                rows.append((place, stream, np.nan if each["change"] is None else each["change"], each["outlier"]))
        with np.errstate(over="ignore"):
            return [np.array(rows, _ROW)]

    def place_of(self, stamp: object) -> float:
        return parse_time(stamp)[0]

    def stamp_of(self, place: float) -> str | float:
        return format_time(place, self._dates)

    def reached(self) -> str | float | None:
        return self.stamp_of(self._latest) if self.track.count else None

    def _read(self, *names: str) -> list[Array]:
        return [self.track.read(name, self.track.first, self.track.count) for name in names]

    def steps(self, after: int) -> Steps:
        """Streams need not keep pace with each other, so the whole heat map is made anew."""
        if after and after == self.track.count:
            return Steps(MOST_STEPS, [], np.empty((0, len(self._index)), np.uint8))
        places, streams, changes = self._read("place", "stream", "change")
        distinct = np.unique(places)
        count = min(len(distinct), MOST_STEPS)
        starts = distinct[np.arange(count) * len(distinct) // max(count, 1)]
        steps, scores = starts.searchsorted(places, side="right") - 1, np.zeros((count, len(self._index)), np.uint8)
        np.maximum.at(scores, (steps, streams), score_bytes(changes))
        # A window's score comes with its last graph, and stands for the steps that the window spans.
        for step in range(count - 2, -1, -1):
            scores[step] = np.where(scores[step] > 0, scores[step], scores[step + 1])
        return Steps(0, starts.tolist(), scores, len(distinct) / max(count, 1))

    def _chart(self, life: Life) -> Chart:
        places, streams, changes, outliers = self._read("place", "stream", "change", "outlier")
        own = np.flatnonzero(streams == self._index.get(life.told.get("peak", ""), -1))
        own = own[self._window(life, places[own])]
        if not len(own):
            return Chart(places[:0], [], False)
        scored = np.flatnonzero(~np.isnan(changes[own]))
        spanned = np.append(changes[own][scored], np.nan)[scored.searchsorted(np.arange(len(own)))]
        traces = [
            Trace("Change, of each window", spanned, np.ones(len(own))),
            Trace("Outlier, of each graph", outliers[own].astype(float), np.ones(len(own))),
        ]
        return Chart(places[own], traces, False)

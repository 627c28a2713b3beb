"""The recording of a detector whose records are whole graphs. Its streams stand where sensors would."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.heat import Heat, score_bytes
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.report.store import Store
from bytewax_graphcpd.report.times import is_date, time_of
from bytewax_graphcpd.report.traces import stretch_for, thinned, trace_of

# The heat map has no room for more. The incidents of later streams are still listed.
_MOST_STREAMS = 300
# Streams need not keep pace with each other, so the store has a row for each graph, in the order in which they came.
_COLUMNS = "time", "stream", "change", "outlier"


class StreamRecording(Recording):
    """Its scores are a dict for each graph, of "time", "stream", "change" and "outlier"."""

    noun = "streams"

    def __init__(self, model: Model, store: Store, is_live: bool, zone: str | None) -> None:
        super().__init__(model, store, is_live, zone)
        self._count = 0
        """Of the graphs so far."""
        self._extent: tuple[float, float] | None = None

    def state(self) -> dict[str, Any]:
        return super().state() | {"streams": list(self.roster.index), "graphs": self._count, "dates": self.dates}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.roster.include(saved.get("streams", ()))
        self._count, self.dates = saved.get("graphs", 0), saved.get("dates", False)
        self._measure(self._read()[0])

    @property
    def extent(self) -> tuple[float, float] | None:
        return self._extent

    def _keep(self, scores: list[dict[str, Any]]) -> None:
        index, self.dates = self.roster.index, is_date(scores[-1]["time"])
        if new := [name for name in dict.fromkeys(each["stream"] for each in scores) if name not in index]:
            self.roster.include(new[: _MOST_STREAMS - len(index)])
        known = [each for each in scores if each["stream"] in index]
        if not known:
            return
        rows = np.array(
            [(time_of(each["time"]), index[each["stream"]], each["change"], each["outlier"]) for each in known], float
        )
        numbers, self._count = np.arange(self._count, self._count + len(rows)), self._count + len(rows)
        self.store.add(numbers.astype(float), numbers, _COLUMNS, {"graph": rows}, Clock(), may_grow=False)
        if self.store.surplus:
            self.store.trim()
            self._measure(self._read()[0])
        else:
            self._measure(np.append(rows[:, 0], self._extent or ()))

    def _measure(self, times: Floats) -> None:
        if len(times):
            self._extent = first, last = float(times.min()), float(times.max())
            self.tick = (last - first) / max(self.store.count / len(self.roster.index) - 1, 1) or 1

    def _read(self, first: float = -np.inf, last: float = np.inf) -> Floats:
        """Return each of `_COLUMNS` for the graphs between two times, in order of time."""
        rows = self.store.read(_COLUMNS, ["graph"], last=self._count - 1).fields["graph"]
        rows = rows[(rows[:, 0] >= first) & (rows[:, 0] <= last)]
        return rows[np.argsort(rows[:, 0], kind="stable")].T

    def heat(self, first: float, last: float, step: float) -> Heat:
        times, streams, changes, _ = self._read(first, last)
        heat = Heat(np.unique(times), step, len(self.roster.index))
        for stream in range(len(self.roster.index)):
            own = streams == stream
            steps = heat.firsts.searchsorted(times[own], side="right") - 1
            np.maximum.at(heat.scores[:, stream], steps, score_bytes(_spanned(changes[own])))
        return heat

    def traces(
        self, names: Sequence[str], first: float, last: float, most: int, whole: dict[str, Any] | None = None
    ) -> list[dict[str, Any]]:
        columns, found = self._read(), []
        for name in names:
            times, _, changes, outliers = columns[:, columns[1] == self.roster.index.get(name, -1)]
            shown, lines = np.flatnonzero((times >= first) & (times <= last)), []
            stretch, ones = stretch_for(len(shown), most), np.ones(len(times))
            for label, scores in (("Change, of each window", _spanned(changes)), ("Outlier, of each graph", outliers)):
                kept = shown[thinned(scores[shown], ones[shown], stretch)]
                lines.append(trace_of(times[kept], scores[kept], ones[kept]) | {"label": label, "stretch": stretch})
            found.append({"lines": lines})
        return found


def _spanned(changes: Floats) -> Floats:
    """Give each graph the score of its window, which comes with the window's last graph."""
    scored = np.flatnonzero(~np.isnan(changes))
    return np.append(changes[scored], np.nan)[scored.searchsorted(np.arange(len(changes)))]

"""The recording of a detector that scores every sensor at every tick."""

from collections.abc import Iterable

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, column_chunks
from bytewax_graphcpd.core.clock import Clock, parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.model.band import REACH
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import Life
from bytewax_graphcpd.report.recording import MOST_STEPS, Chart, Recording, Steps, Trace, score_bytes
from bytewax_graphcpd.report.tracks import FileTrack, RingTrack
from bytewax_graphcpd.steps.chain import Block

MOST_VERTICES = 100_000
# These bound the page's size, and the time that one chart takes.
_MOST_CELLS, _MOST_TRACES, _MOST_INVOLVED = 3_000_000, 6, 200
# A line is drawn across a gap of up to this many times the sensor's usual one.
_BRIDGED = 3
FIELDS = {
    "observed": "<f8",
    "expected": "<f8",
    "spread": "<f4",
    "offset": "<f4",
    "as_input": "<f4",
    "peer_weight": "<f4",
}
"""The tapped fields that are kept, and how. With no baseline, "observed" is the score."""


def check_size(model: Model, what: str, instead: str) -> None:
    """Refuse a graph that is too large for the page."""
    if len(model.graph) > MOST_VERTICES:
        raise InputError(f"{what} takes up to {MOST_VERTICES:,} sensors, not {len(model.graph):,}: {instead}")


class SensorRecording(Recording):
    """Its scores are blocks that hold every vertex, with the fields that the chain has tapped."""

    noun = "sensors"

    def __init__(self, model: Model, is_live: bool, zone: str | None) -> None:
        cells = [(name, kind, (len(model.graph),)) for name, kind in (FIELDS | {"score": "u1"}).items()]
        super().__init__(model, np.dtype([("place", "<i8"), *cells], align=True), is_live, zone)
        self._clock = model.clock or Clock()

    @property
    def index(self) -> dict[str, int]:
        return self.model.graph.index

    def _rows(self, scores: list[Block]) -> Iterable[Array]:
        """Leave out any vertex that a live graph has gained."""
        width = len(self.model.graph)
        for block in scores:
            rows, self._clock = np.zeros(len(block.ticks), self.track.row), block.clock
            rows["place"], rows["score"] = block.ticks, score_bytes(block.values[:, :width])
            tapped = block.fields if len(self.model.baseline) else {"observed": block.values}
            for name in FIELDS:
                rows[name] = tapped[name][:, :width] if name in tapped else np.nan
            yield rows

    def place_of(self, stamp: object) -> float:
        """Return the tick of an event's time, which is the start of one, perhaps rounded."""
        clock, (time, is_date) = self._clock, parse_time(stamp)
        return int(clock.ticks_of(np.array([time * ((clock.second or 1) if is_date else 1) + clock.length / 2]))[0])

    def stamp_of(self, place: float) -> str | float:
        return self._clock.time_of(int(place))

    def reached(self) -> str | float | None:
        count = self.track.count
        return self.stamp_of(self.track.read("place", count - 1, count)[0] + 1) if count else None

    def steps(self, after: int) -> Steps:
        track, most = self.track, min(MOST_STEPS, _MOST_CELLS // len(self.model.graph))
        if self.is_live:
            first = min(max(after, track.first, track.count - most), track.count)
            places, scores = (track.read(name, first, track.count) for name in ("place", "score"))
            return Steps(first, places.tolist(), scores, most=most)
        places, scores = (track.read(name, 0, track.count) for name in ("place", "score"))
        count = min(track.count, most)
        starts = np.arange(count) * track.count // max(count, 1)
        return Steps(0, places[starts].tolist(), _pooled(scores, starts), track.count / max(count, 1))

    def _chart(self, life: Life) -> Chart:
        track = self.track
        window = self._window(life, places := track.read("place", track.first, track.count))
        named = [each["vertex"] for each in life.told.get("evidence", ()) if "vertex" in each]
        leading = [name for name in dict.fromkeys([*life.names[:1], *named]) if name in self.index]
        names = [name for name in dict.fromkeys([*leading, *life.names]) if name in self.index][:_MOST_INVOLVED]
        if not (names and len(places := places[window])):
            return Chart(places[:0], [], True)
        involved = np.array([self.index[name] for name in names])
        start = min(int(places.searchsorted(self.place_of(life.onset))), len(places) - 1)
        rows = _TrackWindow(track, track.first + window.start, places, self._clock)
        if not len(self.model.baseline):
            scores = rows.read("observed", involved)
            chosen = _most_telling(scores[start:], len(leading))
            return Chart(places.copy(), [Trace(names[n], scores[:, n], np.ones(len(places))) for n in chosen], False)
        # The sensors of a fault have not changed together, so each keeps the forecast that it had.
        expectation, in_order = self.model.rules.expectation if life.is_alarm else Expectation(), np.sort(involved)
        with np.errstate(over="ignore", invalid="ignore"):
            seen = expectation.compare(rows, in_order, start).columns(in_order.searchsorted(involved))
            chosen = _most_telling(((seen.observed - seen.expected) / seen.spread)[start:], len(leading))
        traces = [
            Trace(names[n], _line(seen.observed[:, n]), seen.expected[:, n], REACH * seen.spread[:, n]) for n in chosen
        ]
        return Chart(places.copy(), traces, True)


class _TrackWindow(Window):
    """Some rows of a track, from the row `first` on, as evidence reads them."""

    def __init__(self, track: FileTrack | RingTrack, first: int, ticks: Ints, clock: Clock) -> None:
        self._track, self._first, self.ticks, self.clock, self.fields = track, first, ticks, clock, set(FIELDS)

    def read(self, name: str, vertices: Ints) -> Floats:
        return self._track.read(name, self._first, self._first + len(self.ticks), vertices).astype(float)


def _pooled(scores: Array, starts: Ints) -> Array:
    """Return the highest of each stretch of ticks, so that no flag is lost between two steps."""
    pooled = np.zeros((len(starts), scores.shape[1]), np.uint8)
    for row, stretch in zip(pooled, np.split(scores, starts[1:]), strict=False):
        for rows in column_chunks(stretch.shape[::-1]):
            np.maximum(row, stretch[rows].max(axis=0), out=row)
    return pooled


def _most_telling(strengths: Floats, leading: int) -> list[int]:
    """Return the `leading` columns, which the events name, and then the strongest of the others."""
    totals = np.nansum(np.abs(strengths), axis=0)
    totals[:leading] = np.inf
    return np.argsort(-totals, kind="stable")[:_MOST_TRACES].tolist()


def _line(readings: Floats) -> Floats:
    """Return readings to draw. A slow sensor's are joined up."""
    usual = float(np.median(gaps)) if len(gaps := np.diff(np.flatnonzero(~np.isnan(readings)))) else 1
    return bridged(readings, _BRIDGED * (usual - 1))


def bridged(values: Floats, longest: float) -> Floats:
    """Fill each gap of up to `longest` values with a straight line."""
    known, every = np.flatnonzero(np.isfinite(values)), np.arange(len(values))
    if not len(known):
        return values
    gaps = np.concatenate([[np.inf], np.diff(known) - 1, [np.inf]])[known.searchsorted(every)]
    return np.where(np.isfinite(values) | (gaps <= longest), np.interp(every, known, values[known]), np.nan)

"""What is kept of a run for its page: all of it for a report, or the latest for a live view."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import Life, Lives
from bytewax_graphcpd.report.times import label_of
from bytewax_graphcpd.report.tracks import FileTrack, RingTrack

MOST_STEPS = 720
"""The heat map's columns, which is about one for each pixel."""
LEAD, LONGEST_CHART = 72, 500
"""A chart starts this many rows before the onset, and has up to this many."""
# The rows that a chart has after its incident's end.
_TAIL = 24
# A score is sent as a byte: 0 for none, and then hundredths up to 2.54.
_PER_UNIT, _TOP = 100, 255
# What a live view keeps of its rows. A backlog comes in long blocks, whose events must still find their readings.
_RING_BYTES, _MOST_ROWS = 2**26, 20_000


class Steps(NamedTuple):
    """The columns of the heat map, from number `first` on."""

    first: int
    places: list[float]
    scores: Array
    """Steps × vertices, as `score_bytes`."""
    rows_each: float = 1
    most: int = MOST_STEPS
    """How many the page keeps."""


class Trace(NamedTuple):
    """One line of a chart, with what it is compared to."""

    name: str
    actual: Floats
    expected: Floats
    reach: Floats | None = None


@dataclass(frozen=True)
class Chart:
    """The traces of an incident. They are readings, or else scores beside their threshold."""

    places: Array
    traces: list[Trace]
    has_readings: bool


def score_bytes(scores: Floats) -> Array:
    """Return scores as bytes, of which the highest stands for the highest."""
    return np.nan_to_num(1 + scores * _PER_UNIT).clip(0, _TOP).astype(np.uint8)


class Recording(ABC):
    """A run's scores, incidents and gauges. Hold `lock` to read it while the job runs.

    A **place** is where a row lies in time: its tick, or for whole graphs its timestamp.
    """

    noun: str
    """What the rows of its heat map are."""

    def __init__(self, model: Model, row: np.dtype[Any], is_live: bool, zone: str | None) -> None:
        self.model, self.is_live, self.lock = model, is_live, threading.Lock()
        self.zone = (model.clock.zone if model.clock else None) or zone
        self.track = RingTrack(row, min(_RING_BYTES // row.itemsize, _MOST_ROWS)) if is_live else FileTrack(row)
        self.lives = Lives(model.detector.closes_incidents, bounded=is_live)
        self.gauges: dict[str, float] = {}
        self.last_scored: float | None = None
        """When scores last came, on the monotonic clock."""
        self._ended: dict[str, float] = {}
        """The onsets of the closed incidents whose charts can still be drawn from the ring."""
        self._saved_charts: dict[str, Chart] = {}

    def add(self, scores: list[Any], events: Iterable[Any] = (), gauges: Collection[tuple[str, float]] = ()) -> None:
        """Take in the next of each."""
        with self.lock:
            for life in map(self.lives.add, events):
                if self.is_live and not life.is_open:
                    self._ended[life.id] = self.place_of(life.onset)
            for rows in self._rows(scores) if scores else ():
                self._save_charts(len(rows))
                self.track.add(rows)
                self.last_scored = time.monotonic()
            self.gauges.update(gauges)
            if scores or gauges:
                self.lives.reconcile(self.gauges, has_scores=bool(scores))

    def _save_charts(self, coming: int) -> None:
        """Draw the charts of closed incidents whose first rows the ring is about to lose."""
        track = self.track
        if not (self._ended and isinstance(track, RingTrack) and track.count + coming + LEAD > track.capacity):
            return
        row = min(track.count + coming + LEAD - track.capacity, track.count - 1)
        horizon = track.read("place", row, row + 1)[0] if track.count else -np.inf
        for name in [name for name, onset in self._ended.items() if onset <= horizon or name not in self.lives.by_id]:
            del self._ended[name]
            if life := self.lives.by_id.get(name):
                self._saved_charts[name] = self._chart(life)
        for name in self._saved_charts.keys() - self.lives.by_id.keys():
            del self._saved_charts[name]

    def chart(self, life: Life) -> Chart:
        """Return an incident's traces, of which there are none if its rows are no longer kept."""
        return self._saved_charts.get(life.id) or self._chart(life)

    def label(self, place: float) -> str:
        """Return a place for a person to read."""
        return label_of(self.stamp_of(place), self.zone)

    def _window(self, life: Life, places: Array) -> slice:
        """Return which of some ascending places an incident's chart shows."""
        onset, opened = places.searchsorted([self.place_of(life.onset), self.place_of(life.opened)]).tolist()
        end = np.inf if life.is_open else self.place_of(life.opened if life.closed is None else life.closed)
        if not len(places) or end < places[0]:
            return slice(0, 0)
        stop = min(int(places.searchsorted(end)) + _TAIL, len(places))
        # Of one that goes on, the present matters most.
        earliest = stop - LONGEST_CHART if self.is_live and life.is_open else opened - LONGEST_CHART // 2
        start = max(onset - LEAD, earliest, 0)
        return slice(start, min(stop, start + LONGEST_CHART))

    @abstractmethod
    def _rows(self, scores: list[Any]) -> Iterable[Array]:
        """Turn scores into rows for the track, which have a field "place"."""

    @abstractmethod
    def _chart(self, life: Life) -> Chart:
        """Draw an incident's chart from the track."""

    @abstractmethod
    def place_of(self, stamp: object) -> float:
        """Return the place of an event's time."""

    @abstractmethod
    def stamp_of(self, place: float) -> str | float:
        """Return a place's time as records show it."""

    @abstractmethod
    def reached(self) -> str | float | None:
        """Return the time up to which it has scores, if it has any."""

    @property
    @abstractmethod
    def index(self) -> dict[str, int]:
        """The position of each vertex, in order."""

    @abstractmethod
    def steps(self, after: int) -> Steps:
        """Return the heat map. A live one may leave out the first `after` rows, which a browser already has."""

"""Sorts an ordered stream of messages into windows, and says when each is over."""

from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any

import numpy as np

from bytewax_graphcpd.core.clock import NEVER, Clock, Span
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.records.whole_records import Entry

MESSAGE_QUORUM = 4
_DEFAULT_LATENESS = 0.05


@dataclass
class Admitted:
    """What some messages came to."""

    ticks: list[int] = field(default_factory=list)
    stations: list[list[int]] = field(default_factory=list)
    closed: list[int] = field(default_factory=list)
    """Windows that are over once these messages are in."""
    rejected: list[Rejected] = field(default_factory=list)


class AnyStation(dict[str, int]):
    """An index for when there is no graph yet: it numbers each station as it comes."""

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self))


class MessageWindows:
    """A window is a tick. It is over when the stream's progress is `lateness` past its end."""

    def __init__(
        self, index: dict[str, int], clock: Clock, lateness: Span | None, saved: dict[str, Any] | None = None
    ) -> None:
        self._index, self._clock = index, clock
        self._lateness = clock.length * clock.count(_DEFAULT_LATENESS if lateness is None else lateness, "lateness")
        self._first_open: int = saved["first_open"] if saved else NEVER
        self._open: set[int] = set(saved["open"] if saved else ())

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {"first_open": self._first_open, "open": sorted(self._open)}

    @property
    def gauges(self) -> dict[str, float]:
        clock = self._clock
        ended = {} if self._first_open == NEVER else {"watermark": clock.in_seconds(clock.start_of(self._first_open))}
        return {"buffered_ticks": float(len(self._open))} | ended

    def push(self, entries: list[Entry], dates: bool, is_last: bool) -> Admitted:
        """Put messages into their windows. An unknown station is rejected, and the rest of its message is kept."""
        admitted, index = Admitted(), self._index
        progress, times = np.array([(entry.progress, entry.time) for entry in entries]).reshape(-1, 2).T
        reached = self._clock.ticks_of(np.nan_to_num(progress) - self._lateness)
        first_open = np.where(np.isfinite(progress), reached, NEVER)
        for entry, tick, first in zip(entries, self._clock.ticks_of(times).tolist(), first_open.tolist(), strict=True):
            self._first_open = max(self._first_open, first)
            if tick < self._first_open:
                admitted.rejected.append(entry.refused("late", "its window had closed", dates))
                continue
            known = [index[name] for name in entry.content if name in index]
            if len(known) < len(entry.content):
                for name in filterfalse(index.__contains__, entry.content):
                    detail = f"station {name!r:.80} is not in the model"
                    admitted.rejected.append(entry.refused("unknown_vertex", detail, dates))
            if known or not entry.content:
                admitted.ticks.append(tick)
                admitted.stations.append(known)
        self._open.update(admitted.ticks)
        if is_last and self._open:
            self._first_open = max(self._open) + 1
        admitted.closed = sorted(tick for tick in self._open if tick < self._first_open)
        self._open.difference_update(admitted.closed)
        return admitted

"""Puts back in order of time the readings of partitions or keys that were interleaved, and carry no label."""

from collections import deque
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.pending import Pending
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.alignment.watermark import FOREVER
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.records.readings import Arrival, UnknownIds, joined, unknown_ids_among

# Seconds within which a partition with a backlog brings more. librdkafka pauses for one when its queue is full.
QUIET = 3.0
# Seconds between looks at what is held. A longer gap means that the worker was busy, and could hear nothing.
_LOOK = 0.25
# Over one in this many vertices may be a partition that has stalled. Fewer are taken for slow or silent sensors.
_STALLED_SHARE = 10
# A backlog gains on the wall clock by at least this factor, and a sensor whose clock is behind does not.
_CATCHING_UP = 1.1


class ReorderBuffer:
    """Holds readings back from a gate while older ones keep coming.

    A reading goes on once nothing that it would make late has come for `QUIET` seconds, so those of a live feed pass
    at once. A backlog also waits for a group of vertices that has fallen silent, for up to the idle timeout.
    """

    def __init__(self, partition: str, vertices: int, timing: Timing, saved: dict[str, Any] | None = None) -> None:
        saved = saved or {"held": [], "dates": False, "unknown_ids": {}}
        self._partition, self._timing = partition, timing
        self._tick_seconds = timing.clock.in_seconds(timing.clock.length)
        self._held = Pending(saved["held"])
        self._dates: bool = saved["dates"]
        self._unknown_ids: UnknownIds = saved["unknown_ids"]
        self._listened = 0.0
        """Seconds in which readings could have come. All times below are on this clock."""
        self._last_call: float | None = None
        self._next_look = 0.0
        self._recent: deque[tuple[float, int]] = deque()
        """When each recent arrival came and its oldest tick, less those that a later and older one makes moot."""
        self._newest, self._heard_at = np.full(vertices, NEVER), np.zeros(vertices)
        """Each vertex's latest tick, and when it last reported."""
        self._checkpoint = 0.0, NEVER
        """When it was last seen that the oldest arrivals were catching up, and their tick."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {"held": self._held.state(), "dates": self._dates, "unknown_ids": self._unknown_ids}

    @property
    def next_timeout(self) -> float | None:
        """The wall time at which to call `release`, if nothing arrives first."""
        return (self._last_call or 0.0) + _LOOK if self._held.chunks else None

    def push(self, arrival: Arrival, reached: int, now: float) -> None:
        """Take in readings at wall time `now`, for a gate that has `reached` a tick."""
        self._listen(reached, now)
        ticks, vertices = arrival.readings["tick"], arrival.readings["vertex"]
        oldest = int(ticks.min(initial=FOREVER, where=ticks >= reached - self._timing.lateness))
        if not self._held.chunks:
            self._checkpoint = self._listened, oldest
        # After a silence, the first to speak may not be the one that is furthest behind.
        self._note(oldest if self._recent else min(oldest, reached + 1))
        known = vertices >= 0
        np.maximum.at(self._newest, vertices[known], ticks[known])
        self._heard_at[vertices[known]] = self._listened
        self._held.chunks += Pending([arrival.readings]).chunks
        self._dates |= arrival.dates
        self._unknown_ids |= arrival.unknown_ids

    def release(self, reached: int, now: float, everything: bool = False) -> list[Arrival]:
        """Remove the readings that need wait no longer, and return them in order of time, if there are any."""
        self._listen(reached, now)
        through = FOREVER if everything or not self._held.chunks else self._through(reached)
        if not (chunks := self._held.take(through)):
            return []
        readings, unknown_ids = joined([chunk.rows for chunk in chunks]), self._unknown_ids
        if unknown_ids:
            self._unknown_ids = unknown_ids_among(joined(self._held.state()), unknown_ids)
        readings = readings.take(np.argsort(readings["tick"], kind="stable"))
        return [Arrival(self._partition, readings, self._dates, "unknown", (), unknown_ids)]

    def _listen(self, reached: int, now: float) -> None:
        if self._last_call is None:
            # After a restart, every partition must be heard again.
            self._newest[:], self._last_call = reached, now
            self._note(reached + 1)
        self._listened += min(now - self._last_call, _LOOK) if self._held.chunks else now - self._last_call
        self._last_call = now
        while self._recent and self._listened - self._recent[0][0] >= min(QUIET, self._timing.idle_timeout):
            self._recent.popleft()

    def _note(self, oldest: int) -> None:
        while self._recent and self._recent[-1][1] > oldest:
            self._recent.pop()
        self._recent.append((self._listened, oldest))

    def _through(self, reached: int) -> int:
        """Return the last tick that may go on."""
        oldest, lateness = self._recent[0][1] if self._recent else FOREVER, self._timing.lateness
        since, then = self._checkpoint
        if (waited := self._listened - since) >= max(self._timing.idle_timeout, 2 * QUIET):
            self._checkpoint = self._listened, oldest
            if then < FOREVER and (oldest - then) * self._tick_seconds < _CATCHING_UP * waited:
                self._recent.clear()
                return FOREVER
        lead = max(chunk.last for chunk in self._held.chunks) - reached - lateness - 1
        if lead * self._tick_seconds <= 2 * QUIET:
            return oldest + lateness
        # Only a backlog leads by so much. It gains nothing from haste, and a look at every vertex takes time.
        if self._listened < self._next_look:
            return NEVER
        self._next_look = self._listened + _LOOK / 2
        return min(oldest, self._stalled_at(reached)) + lateness

    def _stalled_at(self, reached: int) -> int:
        """Return the tick that all but a few vertices have reached, of those that are neither idle nor late already."""
        is_active = self._listened - self._heard_at < self._timing.idle_timeout
        newest = self._newest[is_active & (self._newest >= reached - self._timing.lateness)]
        few = max(1, len(self._newest) // _STALLED_SHARE)
        return int(np.partition(newest, few)[few]) if len(newest) > few else FOREVER

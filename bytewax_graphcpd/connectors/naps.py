"""Lets the sources of a job wait by the monotonic clock.

Bytewax reads a source's `next_awake` against the wall clock, and so too its own pause after an empty batch. A clock
that stepped back would stall the source for as long. So a job's sources are always due, and sleep in their worker.
"""

import threading
import time
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import Any

ALWAYS_DUE = datetime(1970, 1, 1, tzinfo=UTC)
QUIET_SECONDS, PAUSE_WHEN_QUIET = 3, 0.2
"""Each poll of a broker has a cost, and a feed that has been quiet this long can spare a little latency."""

# As long as Bytewax's own pause. It is what other workers' items may have to wait at each join.
_NAP = 0.001


class _Worker(threading.local):
    def __init__(self) -> None:
        self.asked: dict[object, bool] = {}
        """The partitions that had nothing in this round, and whether each is drained."""
        self.last_news = 0.0


class Naps:
    """Puts a worker to sleep once in each round in which none of its sources has anything.

    `last_news` is a float that all the job's processes share. Only with it can a worker know that the whole job is
    quiet, and sleep for longer.
    """

    def __init__(self, last_news: Any = None) -> None:
        self._knows_all = last_news is not None
        self._last_news = last_news if self._knows_all else SimpleNamespace(value=0.0)
        self._worker, self._news = _Worker(), threading.Condition()
        self.wake()

    def wake(self) -> None:
        """Note that a source has news, and wake this process's workers for it."""
        self._last_news.value = time.monotonic()
        with self._news:
            self._news.notify_all()

    def idle(self, partition: object, is_drained: bool) -> None:
        """Note that a partition has nothing. When that is said of it again, a round is over."""
        worker = self._worker
        if partition in worker.asked:
            self._end_round(worker)
            worker.asked.clear()
        worker.asked[partition] = is_drained

    def _end_round(self, worker: _Worker) -> None:
        before, worker.last_news = worker.last_news, self._last_news.value
        if worker.last_news == before:
            is_quiet = self._knows_all and time.monotonic() - before > QUIET_SECONDS
            with self._news:
                self._news.wait(PAUSE_WHEN_QUIET if is_quiet and all(worker.asked.values()) else _NAP)

"""What the sources of readings share: status reports, pacing, and a look at the input before a job starts."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias

from bytewax_graphcpd.alignment.timing import is_far_ahead, is_present
from bytewax_graphcpd.connectors.bases import FixedPartitionedSource, StatefulSourcePartition
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.naps import ALWAYS_DUE, PAUSE_WHEN_QUIET, QUIET_SECONDS, Naps
from bytewax_graphcpd.core.errors import DeliveryError, check_format
from bytewax_graphcpd.records.readings import Batch, Status
from bytewax_graphcpd.records.timestamps import Stamps

_FORMAT = 1
_PAUSE_WHEN_DRAINED = 0.02

Backlogs: TypeAlias = dict[str, float | None]
"""By partition: the oldest time in its last batch, infinity if it has no more for now, or None if it has ended."""


class Reader(ABC):
    """Reads one partition."""

    stamps: Stamps | None = None
    """What parses its times, once that is known."""

    @abstractmethod
    def read(self) -> Batch:
        """Read what can be read without waiting, which may be nothing, with the partition's status after it."""

    @abstractmethod
    def position(self) -> dict[str, Any]:
        """Return plain data from which a new reader goes on."""

    def close(self) -> None:  # noqa: B027
        """Let go of any files and connections that the next reader will not need."""


@dataclass
class _Shared:
    """What the partitions know of each other. Only the backlogs can be shared between processes."""

    partitions: tuple[str, ...]
    backlogs: Any
    """For each, the oldest time in its last batch, or infinity if it has no more to read."""
    polled: dict[str, float] = field(default_factory=dict)
    read: Counter[str] = field(default_factory=Counter)
    stopped: bool = False
    opened: dict[str, "_Partition"] = field(default_factory=dict)
    elsewhere: dict[str, float] = field(default_factory=dict)
    """The backlogs of the partitions on other hosts."""
    naps: Naps | None = None


class ReadingSource(FixedPartitionedSource[Batch, dict[str, Any]]):
    """A Bytewax source of batches for `align` and `detect`."""

    def __init__(self, partitions: list[str], is_unbounded: bool = False, reads: str = "readings") -> None:
        self.reads = reads
        self.is_unbounded = is_unbounded
        """Whether it never ends."""
        self._shared = _Shared(tuple(partitions), [math.inf] * len(partitions))

    @property
    def is_at_hand(self) -> bool:
        """Whether a look at its first records cannot keep a job waiting."""
        return not self.is_unbounded

    @property
    def partitions_kept(self) -> list[str]:
        """Those whose first records a look has used up, so that only this process has them."""
        return []

    @property
    def is_stopped(self) -> bool:
        return self._shared.stopped

    @property
    def has_ended(self) -> bool:
        """Whether this process has read all of its partitions to their ends."""
        opened = self._shared.opened.copy()
        return len(opened) == len(self._shared.partitions) and all(part.ended for part in opened.values())

    @property
    def records_read(self) -> int:
        """By this process's dataflow. Each reading counts."""
        return sum(self._shared.read.copy().values())

    def describe(self) -> list[str]:
        """Return what it has understood of its input, in words."""
        return [f"{len(self._shared.partitions):,} partitions, from {self._shared.partitions[0]}"]

    @property
    def seconds_unattended(self) -> float:
        """Since the dataflow last asked for readings, or 0 if it has no open partition here."""
        return min((time.monotonic() - then for then in self._shared.polled.copy().values()), default=0)

    def wait_by(self, naps: Naps) -> None:
        """Sleep in the worker when there is nothing to read, which suits only a dataflow whose sources all do so."""
        self._shared.naps = naps

    def pace_with(self, backlogs: Any) -> None:
        """Keep in step with the job's other processes on this host, through a shared float for each partition."""
        if len(backlogs) != len(self._shared.partitions):
            raise DeliveryError("the input gained partitions while the job was starting: start it again")
        self._shared.backlogs = backlogs

    def await_other_hosts(self) -> None:
        """Take each partition that is not opened here to be behind, until `hear_of` says otherwise."""
        self._shared.elsewhere = dict.fromkeys(self._shared.partitions, -math.inf)

    def backlogs_here(self) -> Backlogs:
        """Return what other hosts need for `hear_of`."""
        return {name: None if part.ended else part.backlog for name, part in self._shared.opened.copy().items()}

    def hear_of(self, backlogs: Backlogs) -> None:
        """Keep in step with the partitions of another host."""
        self._shared.elsewhere |= {name: math.inf if oldest is None else oldest for name, oldest in backlogs.items()}

    def stop(self) -> None:
        """End this process's partitions where they are, without closing their ticks."""
        self._shared.stopped = True

    @abstractmethod
    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        """Return a reader at `position`, or at the start."""

    def list_parts(self) -> list[str]:
        return list(self._shared.partitions)

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: dict[str, Any] | None) -> "_Partition":
        if resume_state:
            check_format(f"the saved position in {for_part}", resume_state["format"], _FORMAT)
        return _Partition(for_part, self._open(for_part, resume_state, False), self._shared)

    def _read_through(self, keep: bool) -> Generator[Batch | None, None, None]:
        shared = _Shared(self._shared.partitions, [math.inf] * len(self._shared.partitions))
        with ExitStack() as stack:
            parts = [
                stack.enter_context(closing(_Partition(name, self._open(name, None, keep), shared)))
                for name in shared.partitions
            ]
            while parts := [part for part in parts if not part.ended]:
                batches = [batch for part in parts for batch in part.next_batch()]
                yield from batches
                if not batches:
                    yield None
                    time.sleep(_PAUSE_WHEN_DRAINED)


def read_through(source: ReadingSource, keep: bool) -> "closing[Generator[Batch | None, None, None]]":
    """Yield a source's batches from its start, outside any dataflow, with None when there is nothing for now.

    With `keep`, even a pipe can be read again afterwards.
    """
    return closing(source._read_through(keep))


class _Partition(StatefulSourcePartition[Batch, dict[str, Any]]):
    """Holds itself back while another partition has older readings still to read."""

    def __init__(self, name: str, reader: Reader, shared: _Shared) -> None:
        self._name, self._reader, self._shared, self._backlogs = name, reader, shared, shared.backlogs
        self._slot = shared.partitions.index(name)
        self._status: Status | None = None
        self._last_news = self._next_read = time.monotonic()
        # The oldest times of the last two batches. The oldest is the one that a wrong clock cannot push ahead.
        self._latest = self._previous = shared.backlogs[self._slot] = -math.inf
        shared.opened[name] = self
        shared.elsewhere.pop(name, None)

    @property
    def ended(self) -> bool:
        return self._status == "ended"

    @property
    def backlog(self) -> float:
        return self._backlogs[self._slot]

    def _is_ahead(self) -> bool:
        oldest = min([*self._backlogs, *self._shared.elsewhere.values()])
        # A wrong clock is never caught up with.
        return self._previous > oldest and not (is_far_ahead(self._previous) and is_present(oldest))

    def next_batch(self) -> list[Batch]:
        if self.ended or self._shared.stopped:
            self._shared.polled.pop(self._name, None)
            self._backlogs[self._slot] = math.inf
            raise StopIteration
        self._shared.polled[self._name] = now = time.monotonic()
        if (naps := self._shared.naps) is None:
            return self._read()
        if now >= self._next_read:
            batches = self._read()
            self._next_read = time.monotonic() + self._pause()
            if batches:
                naps.wake()
                return batches
        naps.idle(self, self._status == "drained")
        return []

    def _read(self) -> list[Batch]:
        if self._status == "backlog" and self._is_ahead():
            return []
        with fatal():
            batch = self._reader.read()
        self._shared.read[self._name] += len(batch.times) + len(batch.rejected)
        if len(batch.times):
            before = self._latest if self._status == "backlog" else -math.inf
            self._latest = float(batch.times.min()) if batch.status == "backlog" else self._latest
            self._previous = min(before, self._latest)
        self._backlogs[self._slot] = self._latest if batch.status == "backlog" else math.inf
        is_news = len(batch.times) or batch.rejected or batch.filtered or batch.status != self._status
        self._status, batch.siblings = batch.status, self._shared.partitions
        if not is_news:
            return []
        self._last_news = time.monotonic()
        return [batch]

    def _pause(self) -> float:
        """Return the seconds until the next read."""
        if self._status != "drained":
            return 0
        return PAUSE_WHEN_QUIET if time.monotonic() - self._last_news > QUIET_SECONDS else _PAUSE_WHEN_DRAINED

    def next_awake(self) -> datetime | None:
        if self._shared.naps:
            return ALWAYS_DUE
        return datetime.now(UTC) + timedelta(seconds=pause) if (pause := self._pause()) else None

    def snapshot(self) -> dict[str, Any]:
        return {"format": _FORMAT, **self._reader.position()}

    def close(self) -> None:
        self._backlogs[self._slot] = math.inf
        self._reader.close()

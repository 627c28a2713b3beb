"""The tick before which no partition will bring another reading."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.records.readings import Status

FOREVER = -NEVER


@dataclass
class _Partition:
    reached: int = NEVER
    volume: int = 0
    # Not saved: after a restart each partition must say again that it has nothing to read.
    status: Status = "backlog"
    behind_since: float | None = None
    idle: bool = False


class Watermark:
    """The least progress over the partitions that are neither idle nor ended, less the lateness.

    A partition goes idle when it has nothing to read and has trailed another, without a word, for the idle timeout.
    Quiet alone is not enough: between hourly readings every partition is quiet.
    """

    def __init__(self, timing: Timing, declared: Iterable[str], saved: dict[str, list[int]] | None = None) -> None:
        self._timing = timing
        self._partitions = {name: _Partition(reached, volume) for name, (reached, volume) in (saved or {}).items()}
        for name in declared:
            self._partitions.setdefault(name, _Partition()).status = "unknown"

    def state(self) -> dict[str, list[int]]:
        """What to pass as `saved` to go on from here."""
        return {name: [partition.reached, partition.volume] for name, partition in self._partitions.items()}

    def hear(self, progress: Progress) -> None:
        """Take in a partition's news."""
        for name in progress.siblings:
            if name not in self._partitions:
                self._partitions[name] = _Partition()
        before, now = (
            self._partitions.get(progress.partition),
            _Partition(progress.reached, progress.volume, progress.status),
        )
        if before and before.reached == now.reached and not len(progress.ticks) and now.status != "backlog":
            # Readings that were all rejected are as good as silence.
            now.behind_since = before.behind_since
        self._partitions[progress.partition] = now

    def caught_up(self, on_their_word: bool) -> bool:
        """Whether no partition has a backlog, and with `on_their_word`, whether each has said so."""
        doubtful = ("backlog", "unknown") if on_their_word else ("backlog",)
        return all(partition.status not in doubtful for partition in self._partitions.values())

    @property
    def next_timeout(self) -> float | None:
        """When the next partition goes idle, if nothing arrives first."""
        waits = [p.behind_since for p in self._partitions.values() if p.behind_since is not None and not p.idle]
        return min(waits) + self._timing.idle_timeout if waits else None

    @property
    def astray(self) -> list[str]:
        """The partitions that hold only a wrong clock: they are far ahead, and the others are in the present.

        So a gap that all cross, or a simulation of the future, is left alone.
        """
        far = [name for name, partition in self._partitions.items() if self._timing.is_far_ahead(partition.reached)]
        if not far:
            return []
        others = [partition for name, partition in self._partitions.items() if name not in far]
        here = any(self._timing.is_present(partition.reached) for partition in others)
        return far if here and all(partition.status != "backlog" for partition in others) else []

    def wrong_clocks(self, ticks: Collection[int]) -> set[int]:
        """Those of `ticks` that come from partitions that are `astray`."""
        far = set(filter(self._timing.is_far_ahead, ticks)) if self.astray else set()
        return far if far and min(far) - max(set(ticks) - far, default=NEVER) > self._timing.horizon else set()

    def at(self, now: float, closed: int, open_ticks: Collection[int]) -> int:
        """The first tick that must stay open, at wall time `now`, for a key that has closed up to `closed`."""
        partitions = list(self._partitions.values())
        if astray := self.astray:
            # Its backlog may go on with a clock that has been put right.
            if any(self._partitions[name].status == "backlog" for name in astray):
                return NEVER
            partitions = [partition for name, partition in self._partitions.items() if name not in astray]
        leader = max((partition.reached for partition in partitions), default=NEVER)
        for partition in partitions:
            if partition.status in ("drained", "unknown") and partition.reached < leader:
                partition.behind_since = now if partition.behind_since is None else partition.behind_since
                partition.idle = now - partition.behind_since >= self._timing.idle_timeout
        unended = [partition for partition in partitions if partition.status != "ended"]
        if not unended:
            return FOREVER if partitions else NEVER
        reached = min((partition.reached for partition in unended if not partition.idle), default=leader)
        # A partition that holds only a wrong clock must not pull the rest across a gap while they pause.
        pausing = [p for p in unended if p.idle and p.reached >= closed - self._timing.horizon]
        if sum(p.volume for p in pausing) > sum(p.volume for p in partitions if not p.idle):
            ticks = sorted({max(closed, *(p.reached for p in pausing)), *open_ticks})
            reached = min([reached, *(a for a, b in pairwise(ticks) if b - a > self._timing.horizon)])
        return reached - self._timing.lateness

"""The tick before which no partition will bring another reading."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.readings import Status
from bytewax_graphcpd.alignment.timing import NEVER, Timing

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
        self._partitions[progress.partition] = _Partition(progress.reached, progress.volume, progress.status)

    def caught_up(self, on_their_word: bool) -> bool:
        """Whether no partition has a backlog, and with `on_their_word`, whether each has said so."""
        doubtful = ("backlog", "unknown") if on_their_word else ("backlog",)
        return all(partition.status not in doubtful for partition in self._partitions.values())

    @property
    def next_timeout(self) -> float | None:
        """When the next partition goes idle, if nothing arrives first."""
        waits = [p.behind_since for p in self._partitions.values() if p.behind_since is not None and not p.idle]
        return min(waits) + self._timing.idle_timeout if waits else None

    def at(self, now: float, closed: int, open_ticks: Collection[int]) -> int:
        """The first tick that must stay open, at wall time `now`, for a key that has closed up to `closed`."""
        partitions = self._partitions.values()
        leader = max((partition.reached for partition in partitions), default=NEVER)
        for partition in partitions:
            if partition.status in ("drained", "unknown") and partition.reached < leader:
                partition.behind_since = now if partition.behind_since is None else partition.behind_since
                partition.idle = now - partition.behind_since >= self._timing.idle_timeout
        unended = [partition for partition in partitions if partition.status != "ended"]
        if not unended:
            return FOREVER
        reached = min((partition.reached for partition in unended if not partition.idle), default=leader)
        # A partition that holds only a wrong clock must not pull the rest across a gap while they pause.
        pausing = [p for p in unended if p.idle and p.reached >= closed - self._timing.horizon]
        if sum(p.volume for p in pausing) > sum(p.volume for p in partitions if not p.idle):
            ticks = sorted({max(closed, *(p.reached for p in pausing)), *open_ticks})
            reached = min([reached, *(a for a, b in pairwise(ticks) if b - a > self._timing.horizon)])
        return reached - self._timing.lateness

"""The tick before which no partition will bring another reading."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.partition import Partition
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.clock import NEVER

FOREVER = -NEVER


@dataclass
class _Partition(Partition):
    reached: int = NEVER
    volume: int = 0


class Watermark:
    """The least progress over the partitions that are neither idle nor ended, less the lateness.

    A partition goes idle when it has nothing to read and has trailed another, without a word, for the idle timeout.
    Quiet alone is not enough: between hourly readings every partition is quiet.
    """

    def __init__(self, timing: Timing, declared: Iterable[str], saved: dict[str, Any]) -> None:
        self._timing = timing
        self.open_ticks: set[int] = set(saved.get("open_ticks", ()))
        """Those that have readings, and have not closed."""
        progress = saved.get("watermark", {})
        self._partitions = {name: _Partition(reached, volume) for name, (reached, volume) in progress.items()}
        for name in declared:
            self._partitions.setdefault(name, _Partition()).status = "unknown"
        self.expected = 0
        """How many partitions there are, where their names are not known. Ticks wait for them as for declared ones."""
        self._unheard = _Partition(status="unknown")

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        progress = {name: [partition.reached, partition.volume] for name, partition in self._partitions.items()}
        return {"watermark": progress, "open_ticks": sorted(self.open_ticks)}

    def observe(self, progress: Progress, closed: int) -> None:
        """Take in a partition's progress. Its ticks after `closed` are open."""
        self.open_ticks.update(progress.ticks[progress.ticks > closed].tolist())
        for name in progress.siblings:
            if name not in self._partitions:
                self._partitions[name] = _Partition()
        before = self._partitions.get(progress.partition)
        now = _Partition(progress.reached, progress.volume, status=progress.status)
        if before and before.reached == now.reached and not len(progress.ticks) and now.status != "backlog":
            # Readings that were all rejected are as good as silence.
            now.behind_since = before.behind_since
        self._partitions[progress.partition] = now

    def caught_up(self, each_said_so: bool) -> bool:
        """Say whether no partition has a backlog, and with `each_said_so`, whether each has said so."""
        doubtful = ("backlog", "unknown") if each_said_so else ("backlog",)
        return all(partition.status not in doubtful for partition in self._partitions.values())

    @property
    def next_timeout(self) -> float | None:
        """When the next partition goes idle, if nothing arrives first."""
        partitions = *self._partitions.values(), *self._awaited
        waits = [p.behind_since for p in partitions if p.behind_since is not None and not p.idle]
        return min(waits) + self._timing.idle_timeout if waits else None

    @property
    def _awaited(self) -> list[_Partition]:
        """A stand-in for the partitions that are expected and not yet heard from, if there are any."""
        return [self._unheard] if len(self._partitions) < self.expected else []

    @property
    def far_ahead(self) -> list[str]:
        """The partitions that hold only a wrong clock: they are far ahead, and the others are in the present.

        So a gap that all cross, or a simulation of the future, is left alone.
        """
        far = [name for name, partition in self._partitions.items() if self._timing.is_far_ahead(partition.reached)]
        if not far:
            return []
        others = [partition for name, partition in self._partitions.items() if name not in far]
        here = any(self._timing.is_present(partition.reached) for partition in others)
        return far if here and all(partition.status != "backlog" for partition in others) else []

    def drop_wrong_clocks(self) -> int | None:
        """Forget the open ticks of partitions that are `far_ahead`. Return the first of them, if there are any."""
        far = set(filter(self._timing.is_far_ahead, self.open_ticks)) if self.far_ahead else set()
        if not far or min(far) - max(self.open_ticks - far, default=NEVER) <= self._timing.horizon:
            return None
        self.open_ticks -= far
        return min(far)

    def at(self, now: float, closed: int) -> int:
        """Return the first tick that must stay open, at wall time `now`, for a key that has closed up to `closed`."""
        partitions = list(self._partitions.values())
        if far_ahead := self.far_ahead:
            # Its backlog may go on with a clock that has been put right.
            if any(self._partitions[name].status == "backlog" for name in far_ahead):
                return NEVER
            partitions = [partition for name, partition in self._partitions.items() if name not in far_ahead]
        partitions += self._awaited
        leader = max((partition.reached for partition in partitions), default=NEVER)
        for partition in partitions:
            if partition.status in ("drained", "unknown") and partition.reached < leader:
                partition.wait(now, self._timing.idle_timeout)
        unended = [partition for partition in partitions if partition.status != "ended"]
        if not unended:
            return FOREVER if partitions else NEVER
        reached = min((partition.reached for partition in unended if not partition.idle), default=leader)
        # A partition that holds only a wrong clock must not pull the rest across a gap while they pause.
        pausing = [p for p in unended if p.idle and p.reached >= closed - self._timing.horizon]
        if sum(p.volume for p in pausing) > sum(p.volume for p in partitions if not p.idle):
            ticks = sorted({max(closed, *(p.reached for p in pausing)), *self.open_ticks})
            reached = min([reached, *(a for a, b in pairwise(ticks) if b - a > self._timing.horizon)])
        return reached - self._timing.lateness

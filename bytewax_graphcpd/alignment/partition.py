"""What is known of one partition of a source, whatever its records are."""

from dataclasses import dataclass

from bytewax_graphcpd.records.readings import Status


@dataclass(kw_only=True)
class Partition:
    """Whether a partition has more to read, and whether it is idle.

    None of this is saved: after a restart each partition must say again that it has nothing to read.
    """

    status: Status = "backlog"
    behind_since: float | None = None
    """The wall time since which it has held up the others with nothing to read."""
    idle: bool = False

    def wait(self, now: float, timeout: float) -> float:
        """Note that it holds up the others at wall time `now`. Return the time from which it is idle."""
        if self.behind_since is None:
            self.behind_since = now
        self.idle = now - self.behind_since >= timeout
        return self.behind_since + timeout

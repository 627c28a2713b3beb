"""What a job trains on, and how much of its input that takes."""

import math
from dataclasses import dataclass

from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model.histories import interval_in_ticks
from bytewax_graphcpd.model.making import DEFAULT_FALSE_ALARM_EVERY


@dataclass(frozen=True)
class Training:
    """One training of a job's detector. Amounts are in ticks, or in graphs."""

    job: Job
    detector: Detector
    source: ReadingSource
    graph: Graph | None
    summary: Summary
    whole: bool
    """Whether to take all of the input unless the job says how much."""

    @property
    def every(self) -> Span:
        """The false-alarm interval."""
        return DEFAULT_FALSE_ALARM_EVERY if self.job.false_alarm_every is None else self.job.false_alarm_every

    def wanted(self, clock: Clock | None) -> float | None:
        """Return the amount that was asked for, or None for the default. Graphs have no clock."""
        if (train := self.job.train) is None:
            return math.inf if self.whole else None
        return math.ceil(clock.count(train, "train") if clock else interval_in_ticks(train, None, "graphs", "train"))

    def enough(self, wanted: float | None, default: int) -> float:
        """Return the amount to read. Twice the default shows whether that would leave little of the input to watch."""
        return default * (1 if self.source.is_live else 2) if wanted is None else wanted

    def taken(self, wanted: float | None, default: int, found: int) -> int:
        """Return the amount to train on, which may be more than was `found`."""
        if wanted is None:
            return default if self.source.is_live else min(default, found // 2)
        return found if wanted == math.inf else int(wanted)

"""What became of the events for one receiver."""

import logging
import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args

log = logging.getLogger(__name__)

Outcome: TypeAlias = Literal["delivered", "refused", "overflowed", "old", "continued", "skipped"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)

# Losses come in floods, so each kind is logged at most this often, with its total.
_SECONDS_BETWEEN_LOGS = 10


@dataclass
class Account:
    """The counts since this process began, for logs, metrics and a job's closing lines."""

    receiver: str
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    waiting: int = 0
    trouble: str | None = None
    """Why the last attempt was not delivered, if it was not."""
    _logged: dict[Outcome, float] = field(default_factory=dict)

    def count(self, outcome: Outcome, events: int, why: str = "") -> None:
        """Count events, and log `why` they were not delivered."""
        self.outcomes[outcome] += events
        now = time.monotonic()
        if events and why and now - self._logged.get(outcome, -math.inf) >= _SECONDS_BETWEEN_LOGS:
            self._logged[outcome] = now
            level = logging.INFO if outcome == "old" else logging.WARNING
            log.log(level, "Not sent to %s: %s (%s so far)", self.receiver, why, f"{self.outcomes[outcome]:,}")

    def __str__(self) -> str:
        counts = [f"{self.outcomes[name]:,} {name}" for name in OUTCOMES if name == "delivered" or self.outcomes[name]]
        if self.waiting:
            counts.append(f"{self.waiting:,} not yet sent")
        return f"Events for {self.receiver}: {', '.join(counts)}"

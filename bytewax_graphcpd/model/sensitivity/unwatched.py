"""Says which sensors are all but unwatched, and why."""

from typing import Literal, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.model.sensitivity.clean_run import CleanRun
from bytewax_graphcpd.model.sensitivity.deadlines import Deadline

# A forecast that leaves more than this share of a sensor's deviation has explained under half of its variance.
_UNPREDICTED = 0.7


class Unwatched(NamedTuple):
    """A reason for scripts, and the same for people."""

    reason: Literal["driver", "no-readings", "constant", "switch", "at-fault", "in-alarm", "unmeasured", "insensitive"]
    warning: str


def why_no_size(clean: CleanRun, sensor: int) -> Unwatched | None:
    """Say why no fault can be planted at a sensor, if so."""
    if clean.model.baseline.is_driver[sensor]:
        return Unwatched("driver", "is a driver, which is reported only when it is silent or stuck")
    if not clean.has_reading[:, sensor].any():
        return Unwatched("no-readings", "has no usable reading in the recording")
    if not clean.range[sensor]:
        return Unwatched("constant", "never changes in the recording, so it cannot be told from a dead sensor")
    if clean.is_two_valued[sensor] and not ((rates := clean.model.baseline.conversion.rates) and rates.chosen[sensor]):
        return Unwatched("switch", "has only two values, so a shift means nothing to it and none was measured")
    return None


def why_unwatched(clean: CleanRun, sensor: int, deadlines: list[Deadline], sizes: Floats) -> Unwatched | None:
    """Judge a sensor by the recording, and by the `sizes` that were found within the deadlines."""
    if (share := clean.at_fault[:, sensor].mean()) > 1 / 2:
        return Unwatched("at-fault", f"is silent or stuck for {share:.0%} of the recording")
    if (share := clean.in_alarm[:, sensor].mean()) > 1 / 2:
        return Unwatched(
            "in-alarm", f"is in alarm for {share:.0%} of the recording, when a new fault would not stand out"
        )
    if np.isnan(sizes).all():
        return Unwatched(
            "unmeasured", "reports too seldom, or is too seldom watched and free of incidents, to be measured"
        )
    if (best := np.nanmin(sizes)) <= clean.range[sensor]:
        return None
    if np.isinf(best):
        finding = "not even the largest faults are found reliably"
    else:
        finding = f"a fault must reach {best:.3g} to be found within {deadlines[np.nanargmin(sizes)]}"
    if clean.spread[sensor] > _UNPREDICTED * clean.deviation[sensor]:
        cause = "has nothing that predicts it well"
    else:
        cause = "has errors that wander or leap, or a model that is asked for very few false alarms"
    return Unwatched("insensitive", f"{cause}: {finding}, and its usual range is {clean.range[sensor]:.3g}")

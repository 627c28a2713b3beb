"""Times as the console has them: seconds since the epoch for dates, and other numbers as they are."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import Clock, epoch_units, parse_time


def time_of(stamp: object) -> float:
    """Return a record's time. A number that looks like an epoch time, in whatever unit, counts as a date."""
    time, is_date = parse_time(stamp)
    return time if is_date else time / float(np.nan_to_num(epoch_units(time), nan=1))


def is_date(stamp: object) -> bool:
    """Say whether `time_of` takes a record's time for a date."""
    time, was_date = parse_time(stamp)
    return was_date or not np.isnan(epoch_units(time))


def starts_of(ticks: Ints, clock: Clock) -> Floats:
    """Return the time at which each tick starts."""
    starts = np.array([clock.start_of(tick) for tick in ticks.tolist()], float)
    return starts / ((clock.second or 1) if clock.dates else np.nan_to_num(epoch_units(starts), nan=1))

"""Times as the page shows them: dates on the wall clock of the model's zone, and other numbers as they are."""

import math
from datetime import UTC, timedelta

from bytewax_graphcpd.core.clock import epoch_units, parse_time
from bytewax_graphcpd.core.zones import EPOCH, zone_named


def seconds_of(stamp: object) -> float | None:
    """Return a record's time in seconds since the epoch, if it is a date or a number that looks like one."""
    time, is_date = parse_time(stamp)
    unit = 1.0 if is_date else float(epoch_units(time))
    return None if math.isnan(unit) else time / unit


def label_of(stamp: object, zone: str | None) -> str:
    """Return a record's time for a person to read, such as "2025-03-01 14:05"."""
    if (seconds := seconds_of(stamp)) is None:
        return str(stamp)
    try:
        local = (EPOCH + timedelta(seconds=seconds)).astimezone(zone_named(zone) if zone else UTC)
    except OverflowError:
        return str(stamp)
    precision = "milliseconds" if local.microsecond else "seconds" if local.second else "minutes"
    return local.replace(tzinfo=None).isoformat(" ", precision)

"""Time zones: their names, and their offsets from UTC for whole arrays of times."""

from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.settings import unknown_name

DAY = 86_400
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

# A zone's changes are looked up for this many seconds at a time, and kept.
_ERA = 512 * DAY
# Beyond these, an era would reach past the years that Python's dates have.
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (4, 9996))
_NOT_A_ZONE = KeyError, ValueError, OSError


def zone_named(name: str) -> ZoneInfo:
    """Return the zone of an IANA name."""
    try:
        return ZoneInfo(name)
    except (*_NOT_A_ZONE, TypeError):
        raise unknown_name("timezone", str(name), available_timezones(), "give one like Europe/Paris") from None


def name_of(zone: str | tzinfo) -> str:
    """Return the IANA name of a zone, which may be an object of zoneinfo, pytz or dateutil."""
    if not isinstance(zone, tzinfo):
        return zone_named(zone).key
    # dateutil knows only the path of the zone's file, which ends in the name.
    parts = next(filter(None, (getattr(zone, name, None) for name in ("key", "zone", "_filename"))), "").split("/")
    names = ["/".join(parts[start:]) for start in range(len(parts))]
    if (fixed := zone.utcoffset(None)) is not None and not fixed % timedelta(hours=1):
        names.append(f"Etc/GMT{-fixed // timedelta(hours=1):+d}" if fixed else "UTC")
    for name in names:
        with suppress(*_NOT_A_ZONE):
            return ZoneInfo(name).key
    raise InputError(
        f"the time zone {zone!r} has no name that a model could keep: give timezone= one like Europe/Paris"
    )


def zone_of(stamps: Iterable[object]) -> str | None:
    """Return the name of the zone that all these times are in, if there is one and it is not UTC."""
    # dateutil's zones cannot be hashed, and pytz has an object for each offset of one zone.
    zones = {id(zone): zone for stamp in stamps if (zone := getattr(stamp, "tzinfo", None))}
    try:
        names = set(map(name_of, zones.values()))
    except InputError as error:
        warn_once(f"days are taken in UTC, because {error}")
        return None
    return names.pop() if len(names) == 1 and names != {"UTC"} else None


def utc_offsets(zone: str | None, seconds: Floats) -> Floats:
    """Return by how many seconds the zone's wall clock is ahead of UTC, at each time since the epoch."""
    if not (zone and len(seconds)):
        return np.zeros(len(seconds))
    seconds = np.fmin(np.fmax(seconds, _EARLIEST), _LATEST)
    first, last = int(seconds.min() // _ERA), int(seconds.max() // _ERA)
    if first == last:
        starts, offsets = _changes(zone, first)
    else:
        starts, offsets = np.hstack([_changes(zone, int(era)) for era in np.unique(seconds // _ERA)])
    return offsets[starts.searchsorted(seconds, side="right") - 1]


def from_wall(zone: str | None, wall: float) -> float:
    """Return when the zone's clocks first showed a time. One that they skipped is read by the offset before."""
    before, after = utc_offsets(zone, np.array([wall - DAY, wall + DAY])).tolist()
    if before == after:
        return wall - before
    early, late = utc_offsets(zone, np.array([wall - before, wall - after])).tolist()
    return wall - (after if early != before and late == after else before)


@lru_cache(maxsize=1024)
def _changes(name: str, era: int) -> Floats:
    """Return two rows: the times from which each offset holds in an era, and those offsets."""
    zone = zone_named(name)

    def offset(second: int) -> float:
        return ((EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset() or timedelta()).total_seconds()

    changes = [(era * _ERA, offset(era * _ERA))]
    for day in range(era * _ERA, (era + 1) * _ERA, DAY):
        if (then := offset(day + DAY)) != changes[-1][1]:
            second = bisect_left(range(day, day + DAY), True, key=lambda each: offset(each) != changes[-1][1])
            changes.append((day + second, then))
    return np.array(changes, dtype=float).T.copy()

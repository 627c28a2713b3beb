"""Time zones as exports name them, beside a time or in a header: UTC, GMT-05:00, EDT, CET/CEST or Europe/Paris."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.zones import zone_named

# Hours ahead of UTC.
_OFFSETS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_OFFSETS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}
_OFFSETS |= {"HST": -10, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
# Each of these means several zones, so it takes the user's `timezone`.
_AMBIGUOUS = {"CST": "America/Chicago", "BST": "Europe/London", "IST": "Asia/Kolkata", "AST": "America/Halifax"}
_PAIRS = {"CET/CEST": "Europe/Brussels", "MEZ/MESZ": "Europe/Berlin", "EET/EEST": "Europe/Athens"}
_PAIRS |= {"WET/WEST": "Europe/Lisbon", "GMT/BST": "Europe/London", "EST/EDT": "America/New_York"}
_PAIRS |= {"CST/CDT": "America/Chicago", "MST/MDT": "America/Denver", "PST/PDT": "America/Los_Angeles"}
_OFFSET = r"(?i:UTC|GMT) ?([+-])(\d\d?)(?::?(\d\d))?"
_UNSIGNED = r"(?i:UTC|GMT)[ _.]+\d\d[:_.]\d\d"
_REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Za-z_-]+)+"
# Windows's Performance Monitor names a zone in words, and then gives the minutes by which it is behind UTC.
_WITH_BIAS = re.compile(r"^\(PDH-\w+ [\d.]+\) ?\(.+\) ?\((-?\d{1,3})\)$")
LABEL = "|".join([re.sub(r"\((?!\?)", "(?:", _OFFSET), *_PAIRS, _REGION, *_OFFSETS, *_AMBIGUOUS, "utc", "gmt"])
"""A pattern for any of these names."""


def is_zone_label(text: str) -> bool:
    """Say whether a text is the name of a zone, and nothing more."""
    return re.fullmatch(LABEL, text) is not None


def zone_in_text(text: str) -> str | None:
    """Return the name of a zone within a header or a cell, if it has one."""
    if found := _WITH_BIAS.search(text[:200]):
        hours, minutes = divmod(abs(int(found[1])), 60)
        return f"UTC{'-' if int(found[1]) > 0 else '+'}{hours:02}:{minutes:02}"
    found = re.search(rf"(?<![A-Za-z])({_UNSIGNED}|{LABEL})(?![A-Za-z\d])", text[:200])
    return found[1] if found else None


def _zone(label: str) -> tzinfo:
    if found := re.fullmatch(_OFFSET, label):
        minutes = int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0))
        if abs(minutes) >= 24 * 60:
            raise InputError(f"time zone {label} does not exist")
        return timezone(timedelta(minutes=minutes))
    if label in _AMBIGUOUS:
        raise InputError(f"time zone {label} has several meanings: give one like --set timezone={_AMBIGUOUS[label]}")
    return zone_named(_PAIRS.get(label, label)) if "/" in label else timezone(timedelta(hours=_OFFSETS[label.upper()]))


def zone_of_table(label: str | None, stated: tzinfo | None) -> tzinfo | None:
    """Return the zone of a table whose header names one. A header's CET or GMT often means local time all year."""
    if label and re.fullmatch(_UNSIGNED, label):
        if stated:
            return stated
        raise InputError(
            f"the header's time zone {label!r} has no sign: give one like --set timezone=Etc/GMT+5 for UTC−5"
        )
    if not label or (stated and label.upper() != "UTC" and label.isalpha()):
        return stated
    return None if label.upper() in ("UTC", "GMT") else _zone(label)


def zone_of_label(label: str, moment: datetime, stated: tzinfo | None) -> tzinfo:
    """Return the zone that a label means at a moment, which is what the `stated` zone means by it, if it uses it."""
    for fold in (0, 1) if stated else ():
        local = moment.replace(tzinfo=stated, fold=fold)
        if local.tzname() == label:
            return timezone(local.utcoffset() or timedelta())
    return _zone(label)

"""Days that count as days off: listed dates, and the public holidays of countries and their regions."""

import calendar
import re
import warnings
from collections.abc import Iterable
from datetime import date
from functools import cache

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Mask
from bytewax_graphcpd.core.errors import InputError

_CODE = re.compile(r"[A-Za-z]{2,3}(-.+)?")
_EPOCH = date(1970, 1, 1).toordinal()


def parse_holidays(given: object) -> tuple[str, ...]:
    """Check the setting `holidays`, and return its ISO dates and codes. Text may list several, with commas."""
    entries = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    words = (word.strip() for entry in entries for word in str(entry).split(","))
    return tuple(dict.fromkeys(_checked(word) for word in words if word))


def _checked(word: str) -> str:
    if _CODE.fullmatch(word):
        code = word.upper() if len(word) <= len("DEU-BYE") else word
        _public_holidays(code, date.today().year)
        return code
    try:
        # A date that came as a timestamp has a midnight behind it.
        return date.fromisoformat(re.sub(r"[T ]00:00:00.*", "", word)).isoformat()
    except ValueError:
        raise InputError(
            f"holidays cannot have {word!r}: give dates such as 2025-12-24, or a code such as IT or DE-BY"
        ) from None


def weekend_of(holidays: tuple[str, ...]) -> tuple[int, ...]:
    """Return the weekly days off of the first country among `holidays`, from 0 for Monday, or else the usual ones."""
    if not (code := next(filter(_CODE.fullmatch, holidays), None)):
        return calendar.SATURDAY, calendar.SUNDAY
    import holidays as library  # Slow to import.

    # Some countries have moved their weekend, and the library sets it as it works out a year.
    with warnings.catch_warnings(action="ignore"):
        return tuple(sorted(library.country_holidays(code.partition("-")[0].upper(), years=date.today().year).weekend))


def are_holidays(days: Ints, holidays: tuple[str, ...]) -> Mask:
    """Mark the holidays among days that are counted from 1970, given what `parse_holidays` returned."""
    if not holidays:
        return np.zeros(len(days), dtype=bool)
    distinct, which = np.unique(days, return_inverse=True)
    return np.array([_is_holiday(day + _EPOCH, holidays) for day in distinct.tolist()], dtype=bool)[which]


@cache
def _is_holiday(ordinal: int, holidays: tuple[str, ...]) -> bool:
    if not 1 <= ordinal <= date.max.toordinal():
        return False
    day, codes = date.fromordinal(ordinal), filter(_CODE.fullmatch, holidays)
    return day.isoformat() in holidays or any(day in _public_holidays(code, day.year) for code in codes)


@cache
def _public_holidays(code: str, year: int) -> frozenset[date]:
    import holidays  # Slow to import.

    country, _, region = code.partition("-")
    try:
        # Some countries warn of years for which their lunar holidays are not tabulated.
        with warnings.catch_warnings(action="ignore"):
            return frozenset(holidays.country_holidays(country.upper(), subdiv=region or None, years=year))
    except NotImplementedError:
        regions = holidays.list_supported_countries().get(country.upper())
    if regions is None:
        raise InputError(f"holidays knows no country {country!r}: give a code such as IT, or a list of dates")
    raise InputError(f"holidays knows no region {region!r} of {country}, which has {', '.join(regions) or 'none'}")

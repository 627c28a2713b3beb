"""Timestamps as people and their programs write them."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache, lru_cache

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.clock import SPREADSHEET_DAYS, parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.core.zones import zone_named
from bytewax_graphcpd.records.zone_labels import LABEL, zone_in_text, zone_of_label, zone_of_table

DAY_FIRST, MONTH_FIRST, SPREADSHEET = "day-first", "month-first", "spreadsheet"
ASK_FOR_ORDER = f"give --set time_format={DAY_FIRST}, {MONTH_FIRST} or a strptime pattern"

RUN_TOGETHER = re.compile(r"(19\d|20[0-4])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
"""A date that is written as one number, such as 20250414 or 2025041406."""

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name: number for number, full in enumerate(_MONTHS.split(), 1) for name in (full, full[:3])}
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<first>\d{4}|\d\d?|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<second>\d\d?|[a-z]{3,9})"
    r"(?:[-/.,] ?| )(?P<third>\d{4}|\d\d?)"
    r"(?:(?:[t_:]|,? +| - | at )(?P<hour>\d\d?)"
    r"(?:(?::|\.(?=\d\d\.\d\d))(?P<minute>\d\d)(?:[:.](?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?(?: ?m\.?)?)?)?"
    r" ?(?P<zone>z|[+-]\d\d:?\d\d)?"
)
_LABELLED = re.compile(rf"(.*[\dMm])\s*[(\[]?({LABEL})[)\]]?")
# As Java and the `date` command write it.
_YEAR_LAST = re.compile(r"(?P<day>[A-Za-z]{3} [A-Za-z]{3}  ?\d\d?) (?P<time>\d\d:\d\d:\d\d(?: \S+)?) (?P<year>\d{4})")
_INTERVAL = re.compile(r"(.{6,}?)(?: [-–] | to |–|/(?=\d{4}-\d\d-|P))(.+)")
# No timestamp has more characters, even as an interval with its zone.
_LONGEST = 120
_SPREADSHEET_ZERO = datetime(1899, 12, 30)


def _plain_date(moment: datetime) -> datetime:
    """Return a naive date as Python's own type. That of pandas has its own rules for zones, and may be NaT."""
    return moment if moment.tzinfo else datetime.combine(moment.date(), moment.time())


class Stamps:
    """Parses timestamps.

    `parse` is `parse_time` for other spellings too. A date without an offset is in the zone that its table names by
    `label`, or in `timezone`, or else in UTC. An interval stands for its start.
    """

    def __init__(self, time_format: str | None = None, timezone: str | None = None, label: str | None = None) -> None:
        if time_format and "%" not in time_format and time_format not in (DAY_FIRST, MONTH_FIRST, SPREADSHEET):
            raise unknown_name("time_format", time_format, [DAY_FIRST, MONTH_FIRST, SPREADSHEET, "%Y%m%d %H:%M"])
        self.zone: tzinfo | None = zone_of_table(label, zone_named(timezone) if timezone else None)
        self.time_format = time_format
        self.converts_numbers = time_format not in (None, DAY_FIRST, MONTH_FIRST)
        self.are_local = False
        """Whether a date without an offset has come."""
        # A whole tick of readings usually shares one timestamp.
        self._parse_text = lru_cache(maxsize=4096)(self._parse)

    def parse(self, stamp: object) -> tuple[float, bool]:
        return self._parse_text(stamp) if isinstance(stamp, str) else self._parse(stamp)

    def _parse(self, stamp: object) -> tuple[float, bool]:
        try:
            moment = _plain_date(stamp) if isinstance(stamp, datetime) else self._as_date(stamp)
        except InputError:
            raise
        except (ValueError, LookupError, OverflowError, re.error) as error:
            raise InputError(f"time {stamp!r:.60} is no date: {error!s:.120}") from None
        if moment is None or moment.tzinfo:
            return parse_time(moment or stamp)
        self.are_local = True
        first, second = (moment.replace(tzinfo=self.zone or UTC, fold=fold).timestamp() for fold in (0, 1))
        if first > second:
            raise InputError(f"time {stamp!r:.60} does not exist in {self.zone}, whose clocks skipped it")
        return first, True

    def _as_date(self, stamp: object) -> datetime | None:
        if self.zone and isinstance(stamp, date | np.datetime64):
            return datetime.fromisoformat(str(np.array(stamp, dtype="datetime64[us]")))
        if self.time_format and "%" in self.time_format:
            return self._by_pattern(str(stamp).strip(), self.time_format)
        with suppress(InputError):
            number, is_date = parse_time(stamp)
            if not is_date:
                days = timedelta(seconds=round(number * 86_400)) if self.time_format == SPREADSHEET else None
                return None if days is None else _SPREADSHEET_ZERO + days
            return datetime.fromisoformat(stamp.strip()) if isinstance(stamp, str) else None
        return self._written(stamp.strip()) if isinstance(stamp, str) and len(stamp) <= _LONGEST else None

    def _by_pattern(self, text: str, pattern: str) -> datetime:
        """Do `strptime`, whose %Z knows only the machine's own zone, and then drops it."""
        if "%Z" in pattern and "%z" not in pattern and (label := zone_in_text(text)):
            return self._in_labelled_zone(datetime.strptime(text, pattern.replace("%Z", label)), label)
        return datetime.strptime(text, pattern)

    def _written(self, text: str) -> datetime | None:
        if found := _WRITTEN.fullmatch(text.lower()):
            return self._assembled(found)
        if found := re.fullmatch(r"((?:19|20)\d\d)[-/M](\d\d)", text):
            return datetime(int(found[1]), int(found[2]), 1)
        if found := _YEAR_LAST.fullmatch(text):
            return self._written(f"{found['day']} {found['year']} {found['time']}")
        if (found := _LABELLED.fullmatch(text)) and (moment := self._as_date(found[1])):
            return moment if moment.tzinfo else self._in_labelled_zone(moment, found[2])
        if (found := _INTERVAL.fullmatch(text)) and (":" in found[1] or ":" not in found[2]):
            return self._as_date(found[1])
        return None

    def _in_labelled_zone(self, moment: datetime, label: str) -> datetime:
        """Return a date in the zone that follows it. In the parser's own zone, an hour that comes twice stays open."""
        zone = zone_of_label(label, moment, self.zone)
        return moment if zone is self.zone else moment.replace(tzinfo=zone)

    def _assembled(self, found: re.Match[str]) -> datetime:
        first, second, third = found.group("first", "second", "third")
        if first.isdigit() and len(first) == 4:
            year, month, day = first, second, third
        elif second.isalpha() or (first.isdigit() and self._is_day_first(found)):
            day, month, year = first, second, third
        else:
            month, day, year = first, second, third
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        hour = int(found["hour"] or 0)
        if found["half"] and hour > (12 if found["half"] == "a" else 23):
            raise ValueError(f"there is no hour {hour} {found['half'].upper()}M")
        hour = hour % 12 + {"a": 0, "p": 12}[found["half"]] if found["half"] else hour
        number = _MONTH_NUMBERS[month] if month.isalpha() else int(month)
        # The end of a day is sometimes written 24:00.
        moment = datetime(century + int(year), number, int(day), 0 if hour == 24 else hour, int(found["minute"] or 0))
        moment += timedelta(days=hour // 24, seconds=float((found["seconds"] or "0").replace(",", ".")))
        if not (zone := found["zone"]):
            return moment
        return moment.replace(tzinfo=UTC if zone == "z" else datetime.strptime(zone, "%z").tzinfo)

    def _is_day_first(self, found: re.Match[str]) -> bool:
        """Say whether the day comes first, which the user must have stated.

        A stream that took 13/01 for granted would work for weeks, and then fail on 01/02.
        """
        if self.time_format is None:
            raise InputError(f"time {found[0]!r:.60} could have the day or the month first: {ASK_FOR_ORDER}")
        return self.time_format == DAY_FIRST


PLAIN_STAMPS = Stamps()


@cache
def stamps_in(zone: str | None) -> Stamps:
    """Return the one parser of a zone, whose memory of timestamps then outlasts a batch."""
    return Stamps(timezone=zone) if zone else PLAIN_STAMPS


class DateOrder(Stamps):
    """Reads a column only to learn whether its dates have the day or the month first."""

    def __init__(self, time_format: str | None = None) -> None:
        super().__init__(time_format)
        self._dates: dict[tuple[int, int, int], re.Match[str]] = {}

    def _is_day_first(self, found: re.Match[str]) -> bool:
        self._dates.setdefault((int(found["first"]), int(found["second"]), int(found["third"])), found)
        return int(found["second"]) <= 12

    def _examples(self) -> dict[str, str]:
        dates = self._dates.items()
        return {DAY_FIRST if a > 12 else MONTH_FIRST: found[0] for (a, b, _), found in dates if (a > 12) != (b > 12)}

    def _in_labelled_zone(self, moment: datetime, label: str) -> datetime:
        return moment

    @property
    def is_open(self) -> bool:
        """Whether more of the column could tell."""
        return bool(self._dates) and not self._examples()

    def verdict(self, where: str) -> str | None:
        """Return the `time_format` that the dates so far imply, or None if they need none."""
        if not self._dates:
            return None
        examples, example = self._examples(), next(iter(self._dates.values()))
        firsts, _, lasts = map(set, zip(*self._dates, strict=True))
        if len(examples) == 2:
            raise InputError(f"{where} has both {' and '.join(map(repr, examples.values()))}: {ASK_FOR_ORDER}")
        if len(example["third"]) < 4 and len(lasts) > len(firsts):
            raise InputError(f"{where}: dates such as {example[0]!r} may have the year first: {ASK_FOR_ORDER}")
        # No country writes month.day.year.
        if examples or example["mark"] == "." or all(a == b for a, b, _ in self._dates):
            return next(iter(examples), DAY_FIRST)
        raise InputError(
            f"{where}: dates such as {example[0]!r} are ambiguous, with the day or the month first: {ASK_FOR_ORDER}"
        )


def likely_date_format(times: Floats, is_named_date: bool = False) -> str | None:
    """Return the `time_format` of dates that these numbers, which are in order, look like."""
    if len(times) < 3:
        return None
    if SPREADSHEET_DAYS[0] < times[0] < times[-1] < SPREADSHEET_DAYS[1] and (is_named_date or (times % 1).any()):
        return SPREADSHEET
    words = [f"{time:.15g}" for time in times.tolist()]
    return "%Y%m%d%H%M%S"[: len(words[0]) - 2] if all(map(RUN_TOGETHER.fullmatch, words)) else None


def is_date(cell: str) -> bool:
    """Say whether a cell is a date, and not a number."""
    if not cell[:1].isalnum() or cell.isalpha() or cell.replace(".", "", 1).isdigit():
        return False
    with suppress(InputError):
        return DateOrder().parse(cell)[1]
    return False


def resembles_time(cell: str, time_format: str | None) -> bool:
    """Say whether a cell could be a time, in either order of day and month."""
    with suppress(InputError):
        return bool(DateOrder(time_format).parse(cell))
    return False

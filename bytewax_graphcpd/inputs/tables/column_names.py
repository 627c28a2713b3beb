"""What the name of a column hints at, and which columns a setting names."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from bytewax_graphcpd.inputs.tables.input_format import listed

# Where order matters, the first name that a table has wins.
TIME_NAMES = ("time", "timestamp", "datetime", "date")
VERTEX_NAMES = ("vertex", "sensor", "sensorid", "station", "stationid", "tag", "tagname", "device", "deviceid")
VAGUE_NAMES = ("node", "id", "name", "point", "channel")
"""These name a column of ids only beside a column of values."""
VALUE_NAMES = ("value", "reading", "val")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


TIME_WORDS = _set(
    "time timestamp datetime date ts t dt epoch unix utc stamp clock zeit datum fecha valid created start when"
)
PLACE_WORDS = _set(
    "vertex sensor station stations stn tag device node point channel site location meter host hostname instance "
    "entity asset machine room zone topic series probe logger gauge serial mpan mprn item"
)
ID_WORDS = _set("id no nr num number code key uid uuid serial mpan mprn stn")
QUANTITY_WORDS = _set(
    "field variable parameter param metric measurement measurand measure quantity pollutant element datatype"
)
UNIT_WORDS = _set("unit units uom")
FLAG_WORDS = _set(
    "flag flags quality qual qualifier qualifiers qc qa qn cd status comment comments note notes remark remarks "
    "attributes validity integrity dataintegrity"
)
FIXED_WORDS = _set("lat latitude lon lng long longitude elev elevation alt altitude easting northing timezone")
CODE_WORDS = _set("code source type version")
COUNTER_NAMES = _set(
    "id index idx level0 row rowid rownumber record recordid recordno recordnumber rec recno recnum seq entryid"
) | {""}
VAGUE_COUNTER_NAMES = _set("no nr n x 1 line sample sampleno scan sweep sequence number num sno srno lfdnr")
"""These name a record number only before the time. After it, they may as well be sensors."""
GENERIC_NAMES = _set("value reading val state payload result mean avg average wert valeur valor")
"""These say nothing of what was measured."""

_TYPE = "(int|integer|long|float|double|real|num|number|numeric|bool|boolean|string|str|text|date|dbl)"
_TYPED_VALUE = re.compile(f"{_TYPE}(value|val|v)|(value|val|as){_TYPE}")
_UNIT_IN_BRACKETS = r"\s*[(\[].*[)\]]$"


def plain_name(name: str) -> str:
    """Return a name without case, punctuation, or a unit in brackets."""
    name = name.lower()
    return name if name.isalnum() else re.sub(rf"{_UNIT_IN_BRACKETS}|[\W_]", "", name)


def words_of(name: str) -> list[str]:
    """Split a name such as `site_no` or `MeterID` into words, in lower case and without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(_UNIT_IN_BRACKETS, "", name))
    words = re.findall(r"[^\W_]+", spaced.lower())
    # Databases run the two together, as in `tagid`.
    is_glued = len(words) == 1 and words[0].endswith("id") and words[0][:-2] in PLACE_WORDS
    return [words[0][:-2], "id"] if is_glued else words


def are_types_of_one_value(names: Sequence[str]) -> bool:
    """Say whether several names only tell the type of a value, as `intvalue` and `floatvalue` do."""
    return len(names) > 1 and all(_TYPED_VALUE.fullmatch(plain_name(name)) for name in names)


def is_called(name: str, words: frozenset[str]) -> bool:
    """Say whether a name is one of these words, or has one."""
    return plain_name(name) in words or not words.isdisjoint(words_of(name))


def names_a_place(name: str) -> bool:
    """Say whether a name suggests where a reading was taken, as `site`, `host` or `meter_id` do."""
    *first, last = words_of(name) or [""]
    if last in PLACE_WORDS or last == "id" or (last in ID_WORDS | {"name"} and PLACE_WORDS.intersection(first)):
        return not is_called(name, FLAG_WORDS | QUANTITY_WORDS | UNIT_WORDS | {"time", "error", "state"})
    return False


def names_a_quantity(name: str) -> bool:
    """Say whether a name suggests what was measured, as `parameter` or `_field` do."""
    return is_called(name, QUANTITY_WORDS) and not is_called(name, UNIT_WORDS | FLAG_WORDS - {"cd"} | {"method"})


def folded(name: str) -> str:
    """Return a name or a label without what a slip of typing changes."""
    return re.sub(r"\s*,\s*", ",", unicodedata.normalize("NFKC", name).casefold().strip(" ."))


def _before_comma(name: str) -> str:
    return plain_name(name.partition(",")[0].strip())


class Names:
    """Finds the columns that a setting names, in any case, and even if their names have commas."""

    def __init__(self, names: list[str]) -> None:
        self._names = names

    @cached_property
    def _spellings(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        """Each way to spell a name, from the strictest, with the columns that have each spelling."""
        spellings: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        for spell in (str, folded, plain_name, _before_comma):
            columns: dict[str, list[int]] = {}
            spellings.append((spell, columns))
            for number, name in enumerate(self._names):
                columns.setdefault(spell(name), []).append(number)
        return spellings

    def find(self, name: str, loosely: bool = True) -> list[int]:
        """Return the columns that match by the strictest spelling by which any does."""
        spellings = self._spellings if loosely else self._spellings[:2]
        return next((columns[key] for spell, columns in spellings if (key := spell(name)) and key in columns), [])

    def of_setting(self, setting: Any) -> Iterator[tuple[str, list[int]]]:
        """Yield each item of a list, with its columns. Pieces that make a name with its commas are one item."""
        pieces, start = listed(setting or []), 0
        most = 1 + max(name.count(",") for name in self._names) if len(pieces) > 1 else 1
        while start < len(pieces):
            longer = (n for n in range(most, 1, -1) if self.find(",".join(pieces[start : start + n]), loosely=False))
            name = ",".join(pieces[start : start + (count := next(longer, 1))])
            yield name, self.find(name)
            start += count

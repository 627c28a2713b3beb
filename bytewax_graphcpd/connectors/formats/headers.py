"""What the columns of a table of readings are."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from bytewax_graphcpd.connectors.formats.input_format import PLAIN_FORMAT, InputFormat, as_word, listed
from bytewax_graphcpd.connectors.formats.text import ASK_FOR_ENCODING, is_broken
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.graph.topology import check_vertex_count
from bytewax_graphcpd.records.columns import Columns

TIME_NAMES = ("time", "timestamp", "datetime", "date")
_VERTEX_NAMES = ("vertex", "sensor", "sensorid", "station", "stationid", "tag", "tagname", "device", "deviceid")
# These name a column of ids only beside a column of values.
_VAGUE_NAMES = ("node", "id", "name", "point", "channel")
_VALUE_NAMES = ("value", "reading", "val")
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")


def plain_name(name: str) -> str:
    """Return a name without case, punctuation, or a unit in brackets."""
    name = name.lower()
    return name if name.isalnum() else re.sub(r"\s*[(\[].*[)\]]$|[\W_]", "", name)


class Header:
    """The role of each column.

    Long if a column holds ids. Otherwise wide: the time, and a column for each vertex.
    """

    def __init__(self, names: list[str], where: str, given: InputFormat = PLAIN_FORMAT, likely_time: int = 0) -> None:
        if len(names) < 2:
            raise no_header(where, ",".join(names))
        check_vertex_count(len(names) - 1, where)
        self.names, self.width, self._where = names, len(names), where
        self._plain = list(map(plain_name, names))
        # "Sensor (1)" is a sensor, and not the column of ids.
        self._bare = [
            "" if name.endswith((")", "]")) else plain for name, plain in zip(names, self._plain, strict=True)
        ]
        self.vertex = list(map(self._stated, listed(given.vertex_field))) or self._first(_VERTEX_NAMES, with_unit=False)
        self.values = list(map(self._stated, listed(given.value_field)))
        if not self.vertex and (self.values or self._first(_VALUE_NAMES)):
            self.vertex = self._first(_VAGUE_NAMES, with_unit=False)
        self.conditions = {self._stated(name): passing for name, passing in given.conditions().items()}
        timed = [self._stated(given.time_field)] if given.time_field else self._first(TIME_NAMES)
        self.time = (timed or (self.vertex and self._first(("ts", "t", "epoch"))) or [likely_time])[0]
        self.day = self._first(("date",)) if self._plain[self.time] == "time" else []
        taken, ignored = {self.time, *self.day, *self.vertex, *self.conditions}, set(listed(given.ignore))
        # pandas writes its index with no name, or with such a one.
        unused = {n for n, name in enumerate(names) if not name or name in ignored or name.startswith("Unnamed: ")}
        self.values = self.values or (self.vertex and self._first(_VALUE_NAMES))
        if not self.values:
            self.values = [number for number in range(len(names)) if number not in taken and number not in unused]
            if not self.values or (self.vertex and len(self.values) > 1):
                choices = ", ".join(names[number] for number in self.values) or "there is none"
                raise InputError(f"{where}: give --set value_field=NAME for the column of values ({choices:.200})")
        self.sensors = [names[number] for number in self.values] if len(self.values) > 1 or not self.vertex else []
        """The ids of a wide table's columns, or the endings of a long one's if it has several columns of values."""
        self._check_ids()

    def _first(self, known: Sequence[str], with_unit: bool = True) -> list[int]:
        spellings = [self._bare, self._plain] if with_unit else [self._bare]
        return next(([names.index(name)] for names in spellings for name in known if name in names), [])

    def _stated(self, name: str) -> int:
        if name in self.names:
            return self.names.index(name)
        if plain_name(name) in self._plain:
            return self._plain.index(plain_name(name))
        raise InputError(f"{self._where}: {unknown_name('column', name, self.names[:100])}")

    def _check_ids(self) -> None:
        if is_broken("".join(self.sensors)):
            raise InputError(f"{self._where}: the header is {ASK_FOR_ENCODING}")
        names = self.sensors or [name for name in self._bare if name in ("vertex", "value")]
        for name, count in Counter(names).most_common(1):
            if count > 1:
                raise InputError(f"{self._where}: the header has {count} columns named {name!r}")

    @property
    def is_simple(self) -> bool:
        """Whether whole columns can be taken as they are."""
        return not (self.day or self.conditions or len(self.vertex) > 1 or (self.vertex and self.sensors))

    def stamp(self, row: Sequence[Any]) -> Any:
        if self.day and _TIME_OF_DAY.match(str(row[self.time])):
            return f"{str(row[self.day[0]]).strip()} {str(row[self.time]).strip()}"
        return row[self.time]

    def add(self, row: Sequence[Any], number: Callable[[Any], Any], position: int, record: Any, to: Columns) -> None:
        """Add a row's readings to a batch, with `number` to read each cell, unless it is filtered out or has no id."""
        parts = ["" if row[column] is None else as_word(row[column]) for column in self.vertex]
        if not all(as_word(row[column]) in passing for column, passing in self.conditions.items()):
            to.filtered += 1
        elif not all(parts):
            to.reject("malformed", "the vertex is absent", position, record)
        elif is_broken(name := ".".join(parts)):
            to.reject("malformed", f"the vertex is {ASK_FOR_ENCODING}", position, record)
        else:
            ids = ([f"{name}.{ending}" for ending in self.sensors] or [name]) if parts else self.sensors
            values = (number(row[column]) for column in self.values)
            to.add(self.stamp(row), zip(ids, values, strict=True), position, record)

    def __str__(self) -> str:
        roles = {
            "time": [*self.day, self.time],
            "ids": self.vertex,
            "values": self.values,
            "filter": [*self.conditions],
        }
        roles["not read"] = sorted(set(range(self.width)).difference(*roles.values()))
        shape = "long" if self.vertex else f"wide, with {len(self.values):,} sensors"
        named = {role: [self.names[column] for column in columns] for role, columns in roles.items() if columns}
        return "; ".join([shape, *(f"{role}: {first_few(names, 5)}" for role, names in named.items())])


def no_header(where: str, found: str) -> InputError:
    """Return the error for a table that has no usable header."""
    return InputError(
        f"{where}: expected a header, either time,vertex,value or the time and then a column per vertex, "
        f"but found {found!r:.80}"
    )

"""Proposes the settings that would read a JSON record of an unknown shape."""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any

from bytewax_graphcpd.connectors.formats.nesting import as_one_reading
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables import column_names as hints
from bytewax_graphcpd.records.timestamps import is_date

_VALUES = {*hints.GENERIC_NAMES, "v", "asdouble", "asint"} - {"state"}
_OBJECTS = frozenset({"payload", "object", "values", "fields", "data", "readings", "measurements"})
_NAMES = frozenset({"name", "id", "n", "tag"}) | hints.PLACE_WORDS
_MOST_FIELDS = 500


def advice_for(record: Any, stated: dict[str, Any]) -> str:
    """Return the flags for the settings that are not `stated`, as far as the record suggests them."""
    found = {name: value for name, value in _proposed(record).items() if value and not stated.get(name)}
    flags = " ".join(set_flag(name, value) for name, value in found.items())
    return f"try {flags}. As a last resort, give a decoder" if flags else "check the paths, or give a decoder"


def _fields_of(record: Any, above: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each path with what it leads to. A list stands for its first item."""
    for name, value in record.items() if isinstance(record, dict) else ():
        while isinstance(value, list) and value:
            value = value[0]
        yield f"{above}{name}", value
        yield from _fields_of(value, f"{above}{name}.")


def _proposed(record: Any) -> dict[str, Any]:
    fields = dict(islice(_fields_of(record), _MOST_FIELDS))
    ends = {path: path.rpartition(".")[2] for path in fields}
    times = [path for path, value in fields.items() if _is_time(ends[path], value)]
    numbers = [path for path, value in fields.items() if type(value) in (int, float) and path not in times]
    objects = [path for path in fields if hints.is_called(ends[path], _OBJECTS) and _holds_readings(fields[path])]
    values = objects[:1] or [path for path in numbers if hints.plain_name(ends[path]) in _VALUES][:1] or numbers[:5]
    if not values:
        return {"time_field": next(iter(times), None)}

    def nearness(path: str) -> tuple[int, int]:
        steps = zip(path.split(".")[:-1], values[0].split(".")[:-1], strict=False)
        return len([*takewhile(lambda pair: pair[0] == pair[1], steps)]), -path.count(".")

    names = [
        path
        for path, value in fields.items()
        if type(value) in (str, int) and path not in (*times, *values) and _names_a_sensor(ends[path])
    ]
    ids = [max(names, key=nearness)] if names else []
    beside = (path for path in fields if path.rpartition(".")[0] == values[0].rpartition(".")[0] and path not in ids)
    if hints.plain_name(ends[values[0]]) in _VALUES:
        ids += [path for path in beside if type(fields[path]) is str and hints.names_a_quantity(ends[path])][:1]
    return {"time_field": max(times, key=nearness, default=None), "vertex_field": ids, "value_field": values}


def _names_a_sensor(name: str) -> bool:
    words = hints.words_of(name)
    return bool(words) and words[-1] in _NAMES and not {"message", "application", "tenant", "profile"} & {*words}


def _is_time(name: str, value: Any) -> bool:
    if isinstance(value, str) and not value.isdecimal():
        return is_date(value)
    is_number = type(value) in (int, float, str) and len(str(value)) < 25
    return is_number and hints.is_called(name, hints.TIME_WORDS) and bool(epoch_units(float(value)) > 0)


def _holds_readings(value: Any) -> bool:
    """Say whether it is an object of several sensors' values, and not one reading with its name."""
    if not isinstance(value, dict) or as_one_reading(value) or {hints.plain_name(each) for each in value} & _VALUES:
        return False
    return "name" not in value and any(type(each) in (int, float) for _, each in _fields_of(value))

"""Unfolds a parsed record: into one for each item of the lists along its paths, and an object into its values."""

from collections.abc import Iterable, Iterator
from typing import Any

from bytewax_graphcpd.inputs.tables.column_names import plain_name
from bytewax_graphcpd.inputs.tables.quality import names_quality

# What may stand beside the value in an object that is one reading, apart from its quality.
_ABOUT_A_VALUE = frozenset({"type", "uatype", "datatype", "unit", "units", "name", "issystem", "time", "ts"})
_SENML_BASES = frozenset({"bn", "bt"})


def items_along(record: dict[str, Any], paths: Iterable[str]) -> list[dict[str, Any]] | None:
    """Return a copy of a record for each item of the lists that paths lead through, or None if they meet no list."""
    for path in paths:
        if (copies := _for_each_item(record, path)) is not None:
            unfolded = ((copy, items_along(copy, paths)) for copy in copies)
            return [each for copy, items in unfolded for each in ([copy] if items is None else items)]
    return None


def _for_each_item(record: Any, path: str) -> list[Any] | None:
    step, dot, rest = path.partition(".")
    if isinstance(record, list) and not step.isdecimal():
        return record
    if isinstance(record, list) and dot and (place := int(step)) < len(record):
        items = _for_each_item(record[place], rest)
        return items and [[*record[:place], item, *record[place + 1 :]] for item in items]
    if isinstance(record, dict) and dot and path not in record and step in record:
        items = _for_each_item(record[step], rest)
        return items and [record | {step: item} for item in items]
    return None


def as_one_reading(value: dict[str, Any]) -> tuple[Any, dict[str, Any]] | None:
    """Return the value and the marks of quality, if an object is one reading, as OPC UA's DataValue is."""
    name = next((each for each in ("Value", "value") if each in value), None)
    others = [str(each) for each in value if each != name]
    marks = {each: value[each] for each in others if names_quality(each)}
    is_about = (each in marks or "timestamp" in each.lower() or plain_name(each) in _ABOUT_A_VALUE for each in others)
    if not (all(is_about) and (name or marks.keys() & {"StatusCode", "Status"})):
        return None
    # One of PI's own digital states, such as "I/O Timeout", has a code for its value.
    return None if name is None or value.get("IsSystem") else value[name], marks


def values_in(values: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield each value's dotted name in an object, the value, and its own marks of quality."""
    for name, value in values.items():
        if not (isinstance(value, dict) and value):
            yield str(name), value, {}
        elif reading := as_one_reading(value):
            yield str(name), *reading
        else:
            yield from ((f"{name}.{inner}", each, marks) for inner, each, marks in values_in(value))


def is_senml(parsed: Any) -> bool:
    """Say whether a record is a pack of SenML (RFC 8428), whose items lean on those before them."""
    if not (isinstance(parsed, list) and parsed and isinstance(first := parsed[0], dict)):
        return False
    return not _SENML_BASES.isdisjoint(first) or (first.keys() >= {"n", "t", "v"} and "vertex" not in first)


def resolved_senml(pack: list[Any]) -> list[Any]:
    """Return a pack's items, each with its whole "vertex", "time" and "value". One that only sets bases is left out."""
    bases: dict[str, Any] = {}
    resolved = []
    for item in pack:
        if not isinstance(item, dict):
            resolved.append(item)
            continue
        bases |= {name: item[name] for name in item.keys() & {*_SENML_BASES, "bv"}}
        if (kind := next((each for each in ("v", "vb", "vs", "s") if each in item), None)) or "n" in item:
            whole = {"vertex": f"{bases.get('bn', '')}{item.get('n', '')}"}
            whole |= dict.fromkeys(["time", "t"] if "t" in item or "bt" in bases else [], _sum(bases, "bt", item, "t"))
            whole |= {"value": _sum(bases, "bv", item, kind) if kind == "v" else item[kind]} if kind else {}
            resolved.append(bases | item | whole)
    return resolved


def _sum(bases: dict[str, Any], base: str, item: dict[str, Any], own: str) -> Any:
    parts = bases.get(base, 0), item.get(own, 0)
    return sum(parts) if all(type(part) in (int, float) for part in parts) else item.get(own)

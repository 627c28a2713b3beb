"""Adapts a writer's Avro schema, so that its records are read whatever their other fields hold or were once called."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

# Our own names for the logical types, whose readers never refuse a value.
_LENIENT = "graphcpd_"


def fields_of(schema: Any) -> Iterator[dict[str, Any]]:
    """Yield the fields of every record in a schema."""
    for part in schema if isinstance(schema, list) else schema.values() if isinstance(schema, dict) else ():
        yield from fields_of(part)
    if isinstance(schema, dict) and schema.get("type") == "record":
        yield from schema["fields"]


def adapted(schema: Any, wanted: Collection[str], synonyms: list[set[str]]) -> Any:
    """Return a schema with lenient logical types and no defaults, whose fields go by the names that are `wanted`.

    Each of the `synonyms` is a field's name with its aliases. A schema's own records never need its defaults, and
    registries accept some that fastavro does not.
    """
    if isinstance(schema, list):
        return [adapted(each, wanted, synonyms) for each in schema]
    if not isinstance(schema, dict):
        return schema
    own = {name: adapted(part, wanted, synonyms) for name, part in schema.items() if name != "default"}
    if "logicalType" in own:
        own["logicalType"] = f"{_LENIENT}{own['logicalType']}"
    fields = own["fields"] if own.get("type") == "record" else []
    taken = {field["name"] for field in fields}
    for field in (field for field in fields if field["name"] not in wanted):
        others = {name for names in synonyms if field["name"] in names for name in names if name in wanted} - taken
        field["name"] = min(others, default=field["name"])
        taken.add(field["name"])
    return own


def add_lenient_readers(readers: dict[str, Callable[..., Any]]) -> None:
    """Add to fastavro's table of logical types those that `adapted` schemas have."""
    usual = {name: read for name, read in readers.items() if _LENIENT not in name}
    for kind in ("long-timestamp", "long-local-timestamp"):
        usual[f"{kind}-nanos"] = partial(_from_nanoseconds, usual[f"{kind}-micros"])
    readers |= {name.replace("-", f"-{_LENIENT}", 1): partial(_or_as_written, read) for name, read in usual.items()}


def _from_nanoseconds(read: Callable[..., Any], value: int, *schemas: Any) -> Any:
    return read(value // 1000, *schemas)


def _or_as_written(read: Callable[..., Any], value: Any, *schemas: Any) -> Any:
    """Leave a value as it is if its type cannot hold it, such as the largest long for a time that means "never"."""
    try:
        return read(value, *schemas)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return value

"""Checks named settings against a schema, with messages that a user can act on."""

import difflib
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from bytewax_graphcpd.core.errors import InputError

S = TypeVar("S", bound=msgspec.Struct)
_as_keywords = ContextVar("as_keywords", default=False)


def unknown_name(kind: str, name: str, known: Iterable[str], otherwise: str | None = None) -> InputError:
    """Return the error for a name that is not among `known`, with the nearest one if it looks like a slip."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else otherwise or f"choose from {', '.join(known)}"
    return InputError(f"unknown {kind} {name!r}: {hint}")


def parse_settings(schema: type[S], given: Mapping[str, Any], kind: str = "setting") -> S:
    """Fill `schema` from `given`, whose numbers may still be text from a command line."""
    types = {field.name: field.type for field in msgspec.structs.fields(schema)}
    checked = {}
    for name, value in given.items():
        if name not in types:
            raise unknown_name(kind, name, types)
        try:
            checked[name] = msgspec.convert(_plain(value), types[name], strict=False)
        except msgspec.ValidationError as error:
            raise _wrong_value(name, value, types[name], error) from None
    return schema(**checked)


def _plain(value: Any) -> Any:
    """Return a Python caller's paths, durations and NumPy numbers, as a job file would have them."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist()) if value.dtype.kind in "MO" else value.tolist()
        case Path():
            return str(value)
        case date():
            return value.isoformat()
        case timedelta():
            return f"{value.total_seconds():f}s"
        case list() | tuple():
            return list(map(_plain, value))
        case set() | frozenset():
            return sorted(map(_plain, value), key=str)
    return value


def _wrong_value(name: str, value: object, annotation: Any, error: Exception) -> InputError:
    info = msgspec.inspect.type_info(annotation)
    options = [each for each in getattr(info, "types", [info]) if not isinstance(each, msgspec.inspect.NoneType)]
    if len(options) == 1 and isinstance(options[0], msgspec.inspect.LiteralType):
        return unknown_name(name, str(value), map(str, options[0].values))
    return InputError(f"{name} cannot be {value!r}: {str(error).replace('Expected', 'expected')}")


def set_flag(name: str, value: object) -> str:
    """Return a `--set` flag that can be pasted into a shell. Several values are joined by commas."""
    text = value if isinstance(value, str) or not isinstance(value, Iterable) else ",".join(value)
    return f"{name}={text!r}" if _as_keywords.get() else f"--set {shlex.quote(f'{name}={text}')}"


@contextmanager
def advising_keywords() -> Iterator[None]:
    """Make `set_flag` return the keyword of a Python call instead."""
    token = _as_keywords.set(True)
    try:
        yield
    finally:
        _as_keywords.reset(token)

"""State as plain data, which outlives changes to our classes and to NumPy's pickles."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.steps.chain import Block

FORMAT = 3


def freeze(value: Any, set_aside: Callable[[Array], list[str] | None] | None = None) -> Any:
    """Return a deep copy in built-in types alone. Whatever is not one becomes a tuple that starts with its kind.

    `set_aside` may keep an array's content elsewhere, and return the names of its chunks.
    """

    def frozen(value: Any) -> Any:
        match value:
            case np.ndarray():
                form = np.lib.format.dtype_to_descr(value.dtype), list(value.shape)
                names = set_aside(value) if set_aside else None
                return ("array", *form, value.tobytes()) if names is None else ("chunks", *form, names)
            case np.generic():
                return value.item()
            case Block():
                return (
                    "block",
                    frozen(value.ticks),
                    frozen(value.fields),
                    [*astuple(value.clock)],
                    frozen(value.revision),
                )
            case Flags():
                return (
                    "flags",
                    frozen(value.ticks),
                    frozen(value.raised),
                    [*astuple(value.clock)],
                    frozen(value.revision),
                )
            case Revision():
                return "revision", frozen(value.parts)
            case dict():
                return {key: frozen(item) for key, item in value.items()}
            case list() | tuple():
                return [frozen(item) for item in value]
        return value

    return frozen(value)


def thaw(value: Any, fetch: Callable[[list[str], Array], None] | None = None) -> Any:
    """Undo `freeze`. `fetch` fills an array's bytes from its chunks."""

    def thawed(value: Any) -> Any:
        match value:
            case tuple(("array", dtype, shape, content)):
                return np.frombuffer(content, np.lib.format.descr_to_dtype(dtype)).reshape(shape).copy()
            case tuple(("chunks", dtype, shape, names)):
                if not fetch:
                    raise InputError("this state is a job's, and only `graphcpd run --state` can resume it")
                array = np.empty(shape, np.lib.format.descr_to_dtype(dtype))
                fetch(names, array.reshape(-1).view(np.uint8))
                return array
            case tuple(("block", ticks, fields, clock, *revision)):
                return Block(thawed(ticks), thawed(fields), Clock(*clock), *thawed(revision))
            case tuple(("flags", ticks, raised, clock, *revision)):
                return Flags(thawed(ticks), thawed(raised), Clock(*clock), *thawed(revision))
            case tuple(("revision", parts)):
                return Revision.of(*thawed(parts))
            case dict():
                return {key: thawed(item) for key, item in value.items()}
            case list():
                return [thawed(item) for item in value]
        return value

    return thawed(value)

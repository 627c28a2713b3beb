"""State as plain data, which outlives changes to our classes and to NumPy's pickles."""

from dataclasses import astuple
from typing import Any

import numpy as np

from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.steps.chain import Block

FORMAT = 3


def freeze(value: Any) -> Any:
    """Return a deep copy in built-in types alone. Whatever is not one becomes a tuple that starts with its kind."""
    match value:
        case np.ndarray():
            return "array", np.lib.format.dtype_to_descr(value.dtype), list(value.shape), value.tobytes()
        case np.generic():
            return value.item()
        case Block():
            return "block", freeze(value.ticks), freeze(value.fields), [*astuple(value.clock)], freeze(value.revision)
        case Flags():
            return "flags", freeze(value.ticks), freeze(value.raised), [*astuple(value.clock)], freeze(value.revision)
        case Revision():
            return "revision", freeze(value.parts)
        case dict():
            return {key: freeze(item) for key, item in value.items()}
        case list() | tuple():
            return [freeze(item) for item in value]
    return value


def thaw(value: Any) -> Any:
    """Undo `freeze`."""
    match value:
        case tuple(("array", dtype, shape, content)):
            return np.frombuffer(content, np.lib.format.descr_to_dtype(dtype)).reshape(shape).copy()
        case tuple(("block", ticks, fields, clock, *revision)):
            return Block(thaw(ticks), thaw(fields), Clock(*clock), *thaw(revision))
        case tuple(("flags", ticks, raised, clock, *revision)):
            return Flags(thaw(ticks), thaw(raised), Clock(*clock), *thaw(revision))
        case tuple(("revision", parts)):
            return Revision.of(*thaw(parts))
        case dict():
            return {key: thaw(item) for key, item in value.items()}
        case list():
            return [thaw(item) for item in value]
    return value

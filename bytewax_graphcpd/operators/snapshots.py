"""Recovery state as versioned plain data, which outlives changes to our classes and to NumPy's pickles."""

import time
from abc import abstractmethod
from dataclasses import astuple
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias, TypeVar

import numpy as np
from bytewax.operators import StatefulBatchLogic

from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.steps.chain import Block

FORMAT = 1

Snapshot: TypeAlias = dict[str, Any]
V = TypeVar("V")
W = TypeVar("W")


def freeze(value: Any) -> Any:
    """A deep copy in built-in types alone. Whatever is not one becomes a tuple that starts with its kind."""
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
    """The reverse of `freeze`."""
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


class KeyLogic(StatefulBatchLogic[tuple[str, V], W, Snapshot]):
    """A logic that is built at its first item, because Bytewax does not tell a builder its key.

    So items come as (key, payload), which `addressed` makes.
    """

    def __init__(self, layout: str, snapshot: Snapshot | None) -> None:
        self._layout = layout
        self.key: str | None = None
        if snapshot is None:
            return
        if snapshot["format"] > FORMAT:
            raise InputError(f"the recovery state has format {snapshot['format']}: upgrade bytewax-graphcpd to read it")
        if snapshot["layout"] != layout:
            raise InputError(
                "the recovery state was saved with other vertices, shards or ticks: "
                "go back to those, or start with an empty state folder"
            )
        self.key = snapshot["key"]
        self.begin(snapshot["key"], thaw(snapshot["state"]))

    @abstractmethod
    def begin(self, key: str, saved: Any) -> None:
        """Set up for a key, from what `state` returned or from None."""

    @abstractmethod
    def receive(self, payloads: list[V]) -> list[W]:
        """Handle the key's next items."""

    @abstractmethod
    def state(self) -> Any:
        """All that must survive a restart."""

    def on_batch(self, values: list[tuple[str, V]]) -> tuple[list[W], bool]:
        if self.key is None:
            self.key = values[0][0]
            self.begin(self.key, None)
        return self.receive([payload for _, payload in values]), self.RETAIN

    def snapshot(self) -> Snapshot:
        return {"format": FORMAT, "layout": self._layout, "key": self.key, "state": freeze(self.state())}


def wake_at(due: float | None) -> datetime | None:
    """A time on the monotonic clock, as `notify_at` must give it."""
    return None if due is None else datetime.now(UTC) + timedelta(seconds=due - time.monotonic())


def addressed(key: str, payload: V) -> tuple[str, tuple[str, V]]:
    """An item for the `KeyLogic` of `key`."""
    return key, (key, payload)

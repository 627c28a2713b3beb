"""Runs the logic of each key, and snapshots its state with a format version."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.model.sharded.freezing import FORMAT, freeze, thaw

Snapshot: TypeAlias = dict[str, Any]
V = TypeVar("V")
W = TypeVar("W")


class KeyLogic(ABC, Generic[V, W]):
    """What one key does with its items. `per_key` builds it from the key, and from what `state` returned or None."""

    @abstractmethod
    def receive(self, payloads: list[V]) -> list[W]:
        """Handle the key's next items."""

    @abstractmethod
    def state(self) -> Any:
        """Return all that must survive a restart."""

    def next_timeout(self) -> float | None:
        """Return when `flush` is due, on the monotonic clock."""
        return None

    def flush(self, at_end: bool) -> list[W]:
        """Emit what is due after a timeout, or at the end of the input."""
        return []


class _Host(StatefulBatchLogic[tuple[str, V], W, Snapshot]):
    """Builds a `KeyLogic` at its first item, because Bytewax does not tell a builder its key, and snapshots it."""

    def __init__(self, layout: str, make: Callable[[str, Any], KeyLogic[V, W]], snapshot: Snapshot | None) -> None:
        self._layout, self._make, self._key = layout, make, None
        if snapshot is None:
            return
        check_format("the recovery state", snapshot["format"], FORMAT)
        if snapshot["layout"] != layout:
            raise InputError(
                "the recovery state was saved with other vertices, shards or ticks: "
                "go back to those, or start with an empty state folder"
            )
        self._key, self._logic = snapshot["key"], make(snapshot["key"], thaw(snapshot["state"]))

    def on_batch(self, values: list[tuple[str, V]]) -> tuple[list[W], bool]:
        if self._key is None:
            self._key, self._logic = values[0][0], self._make(values[0][0], None)
        return self._logic.receive([payload for _, payload in values]), self.RETAIN

    def notify_at(self) -> datetime | None:
        due = self._logic.next_timeout()
        return None if due is None else datetime.now(UTC) + timedelta(seconds=due - time.monotonic())

    def on_notify(self) -> tuple[list[W], bool]:
        return self._logic.flush(at_end=False), self.RETAIN

    def on_eof(self) -> tuple[list[W], bool]:
        return self._logic.flush(at_end=True), self.RETAIN

    def snapshot(self) -> Snapshot:
        return {"format": FORMAT, "layout": self._layout, "key": self._key, "state": freeze(self._logic.state())}


def per_key(step_id: str, up: Stream[Any], layout: str, logic: Callable[..., Any], *arguments: Any) -> Stream[Any]:
    """Run `logic(*arguments, key, saved)` on each key's `addressed` items. State resumes only in the same `layout`."""
    return op.stateful_batch(step_id, up, partial(_Host, layout, partial(logic, *arguments)))

"""Runs the logic of each key, and snapshots its state with a format version."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.model.sharded.chunks import ChunkStore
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


class Keeping(NamedTuple):
    """What a job does with its snapshots, which Bytewax does not tell an operator."""

    is_kept: bool = True
    folder: Path | None = None
    """Where large arrays go, if not into the snapshots."""
    seconds: float = math.inf
    """The time between snapshots."""
    on_failure: Callable[[Exception], object] = lambda _: None


_keeping = ContextVar("keeping", default=Keeping())  # noqa: B039
# Writing ahead begins when this share of the time to a snapshot is left, and again as that halves, down to seconds.
_AHEAD, _LEAST_SECONDS_AHEAD = 1 / 4, 2


@contextmanager
def keeping(plan: Keeping) -> Iterator[None]:
    """Have the operators that are built meanwhile follow a plan."""
    token = _keeping.set(plan)
    try:
        yield
    finally:
        _keeping.reset(token)


class _Host(StatefulBatchLogic[tuple[str, V], W, Snapshot]):
    """Builds a `KeyLogic` at its first item, because Bytewax does not tell a builder its key, and snapshots it."""

    def __init__(
        self,
        step: str,
        plan: Keeping,
        layout: str,
        make: Callable[[str, Any], KeyLogic[V, W]],
        snapshot: Snapshot | None,
    ) -> None:
        self._step, self._plan, self._layout, self._make = step, plan, layout, make
        self._key: str | None = None
        self._begin_epoch()
        if snapshot is None:
            return
        check_format("the recovery state", snapshot["format"], FORMAT)
        if snapshot["layout"] != layout:
            raise InputError(
                "the recovery state was saved with other vertices, shards or ticks: "
                "go back to those, or start with an empty state folder"
            )
        self._open(snapshot["key"], snapshot.get("folder"))
        try:
            saved = self._store.thaw(snapshot["state"]) if self._store else thaw(snapshot["state"])
        except InputError as error:
            plan.on_failure(error)
            raise
        self._logic = make(snapshot["key"], saved)

    def _open(self, key: str, folder: str | None = None) -> None:
        self._key, self._folder = key, folder or digest(self._step, key)
        self._store = ChunkStore(self._plan.folder / self._folder) if self._plan.folder else None

    def _begin_epoch(self) -> None:
        self._due, self._ahead = time.monotonic() + self._plan.seconds, _AHEAD * self._plan.seconds

    def on_batch(self, values: list[tuple[str, V]]) -> tuple[list[W], bool]:
        if self._key is None:
            self._open(values[0][0])
            self._logic = self._make(values[0][0], None)
        if self._store and _LEAST_SECONDS_AHEAD < (left := self._due - time.monotonic()) < self._ahead:
            self._ahead = left / 2
            if not self._store.is_writing:
                self._store.write_ahead(self._logic.state())
        return self._logic.receive([payload for _, payload in values]), self.RETAIN

    def notify_at(self) -> datetime | None:
        due = self._logic.next_timeout()
        return None if due is None else datetime.now(UTC) + timedelta(seconds=due - time.monotonic())

    def on_notify(self) -> tuple[list[W], bool]:
        return self._logic.flush(at_end=False), self.RETAIN

    def on_eof(self) -> tuple[list[W], bool]:
        return self._logic.flush(at_end=True), self.RETAIN

    def snapshot(self) -> Snapshot:
        if not self._plan.is_kept:
            return {}
        head = {"format": FORMAT, "layout": self._layout, "key": self._key}
        if not self._store:
            return head | {"state": freeze(self._logic.state())}
        self._begin_epoch()
        try:
            return head | {"folder": self._folder, "state": self._store.freeze(self._logic.state())}
        except OSError as error:
            self._plan.on_failure(error)
            raise


def per_key(step_id: str, up: Stream[Any], layout: str, logic: Callable[..., Any], *arguments: Any) -> Stream[Any]:
    """Run `logic(*arguments, key, saved)` on each key's `addressed` items. State resumes only in the same `layout`."""
    host = partial(_Host, f"{up.stream_id} {step_id}", _keeping.get(), layout, partial(logic, *arguments))
    return op.stateful_batch(step_id, up, host)

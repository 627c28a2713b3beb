"""The Bytewax sink for notifications."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from bytewax_graphcpd.connectors.bases import FixedPartitionedSink, StatefulSinkPartition
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.file_sink import check_writable
from bytewax_graphcpd.connectors.notify.message import Origin, parse_view_url
from bytewax_graphcpd.connectors.notify.notifier import Notifier
from bytewax_graphcpd.connectors.notify.receiver import parse_receivers
from bytewax_graphcpd.connectors.notify.roster import is_old
from bytewax_graphcpd.core.clock import Span, format_time, parse_span
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.records.readings import Batch

_FORMAT = 1
DEFAULT_QUEUE_SIZE, DEFAULT_WAIT = 10_000, 30
_NEEDED = {"id", "type", "incident", "state", "detector", "time", "onset", "vertices", "peak", "direction"}


class _Progress(NamedTuple):
    partition: str
    is_behind: bool
    siblings: tuple[str, ...]


class NotifySink(FixedPartitionedSink[Any, dict[str, Any]]):
    """A sink that sends events to people, webhooks and Alertmanager, and never waits for them while the dataflow runs.

    :arg url: One or more of `http://`, `https://`, `alertmanager://HOST:PORT`, `alertmanager+https://HOST:PORT` and
        Apprise's URLs, or `env:NAME` or `file:PATH` for one that is a secret. At the end, `#token=env:NAME` adds a
        bearer token, and `#name=NAME` is what an event's `notify` calls it.
    :arg job: What messages call the job, and the `job` label of alerts.
    :arg view_url: The address of a view, which messages and alerts link to.
    :arg queue: A file of this sink's own, in which waiting events and open alerts survive a restart. Without one, they
        are kept in memory.
    :arg queue_size: How many events may wait for each receiver.
    :arg wait: How long the end of the dataflow waits for the queue, in seconds or as a duration.
    :arg max_age: Leave out the incidents of a backlog that closed longer ago than this, in seconds or as a duration.
        To tell the sink when the backlog ends, merge `op.flat_map(step_id, readings, sink.progress)` into its input.

    >>> from bytewax_graphcpd.connectors import NotifySink
    >>> NotifySink(["alertmanager://127.0.0.1", "https://127.0.0.1:8443/hooks/a-secret"])
    NotifySink(alertmanager://127.0.0.1:9093, https://127.0.0.1:8443)
    """

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        job: str = DEFAULT_JOB,
        view_url: str | None = None,
        queue: str | Path | None = None,
        queue_size: int = DEFAULT_QUEUE_SIZE,
        wait: Span = DEFAULT_WAIT,
        max_age: Span | None = None,
    ) -> None:
        self._receivers, self._job, self._queue, self._size = parse_receivers(url), job, queue, queue_size
        self._view_url = parse_view_url(view_url)
        self._wait = parse_span(wait, "wait")[0]
        self._max_age = None if max_age is None else parse_span(max_age, "max_age")[0]
        self._is_behind: dict[str, bool] = {}
        if queue_size < 1:
            raise InputError(f"queue_size cannot be {queue_size}: give at least 1")
        if queue:
            check_writable(Path(queue))

    def __repr__(self) -> str:
        return f"NotifySink({', '.join(receiver.name for receiver in self._receivers)})"

    def progress(self, batch: Batch) -> list[tuple[str, Any]]:
        """Return an item for this sink when a partition of one of our sources enters or leaves an old backlog."""
        is_behind = batch.status == "backlog"
        if is_behind and len(batch.times):
            is_behind = is_old(format_time(float(batch.times.min()), batch.dates), self._max_age)
        if self._is_behind.get(batch.partition) == is_behind:
            return []
        self._is_behind[batch.partition] = is_behind
        return [("", _Progress(batch.partition, is_behind, batch.siblings))]

    def list_parts(self) -> list[str]:
        return ["queue"]

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: dict[str, Any] | None) -> "Submitter":
        notifier = self._start()
        return Submitter(notifier, open_at(resume_state), lambda: notifier.finish(lambda: self._wait))

    def _start(self) -> Notifier:
        return Notifier(self._receivers, Origin(self._job, self._view_url), self._queue, self._size, self._max_age)


def open_at(snapshot: dict[str, Any] | None) -> dict[str, str]:
    """Return the incidents that were open at a snapshot of the sink, with their types."""
    if snapshot is None:
        return {}
    check_format("the saved state of notifications", snapshot["format"], _FORMAT)
    return snapshot["open"]


def _checked(event: dict[str, Any]) -> dict[str, Any]:
    """Refuse a wrong type in the two fields that a flow of the user's own may add."""
    for name, kind, words in ("notify", list[str], "a list of names"), ("labels", dict[str, str], "a dict of texts"):
        try:
            msgspec.convert(event.get(name, kind()), kind)
        except msgspec.ValidationError:
            raise InputError(f"the {name} of event {event['id']} must be {words}, not {event[name]!r:.80}") from None
    return event


class Submitter(StatefulSinkPartition[Any, dict[str, Any]]):
    """Hands a dataflow's events to a notifier."""

    def __init__(self, notifier: Notifier, followed: dict[str, str], close: Callable[[], None]) -> None:
        self._notifier, self._close = notifier, close
        self._is_behind: dict[str, bool] = {}
        notifier.resume(followed)

    @fatal()
    def write_batch(self, values: list[Any]) -> None:
        events: list[Any] = []
        for value in values:
            if isinstance(value, _Progress):
                unheard = dict.fromkeys(value.siblings, True)
                self._is_behind = unheard | self._is_behind | {value.partition: value.is_behind}
            elif isinstance(value, dict) and value.keys() >= _NEEDED:
                events.append(_checked(value))
            else:
                raise InputError(f"NotifySink takes events, not {value!r:.80}")
        if events:
            self._notifier.submit(events)

    @fatal()
    def snapshot(self) -> dict[str, Any]:
        # Bytewax asks at the end of an epoch, when every event of the readings in it has come.
        return {"format": _FORMAT, "open": self._notifier.checkpoint(not any(self._is_behind.values()))}

    def close(self) -> None:
        self._close()

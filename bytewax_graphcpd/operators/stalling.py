"""The `stalls` operator, which is the only one whose events go by the wall clock."""

import time
from datetime import timedelta
from typing import Any, Literal, TypeAlias, cast

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import Span, format_time, parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.events import SCHEMA, WHOLE_INPUT, Event
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.records.readings import Batch

# A timer that is this late shows that the job itself was held up. Its sources then get as long again to be heard.
_HELD_UP_SECONDS = 1.0

_Pulse: TypeAlias = tuple[int, bool]
"""A number of readings, and whether their times are dates."""


def _pulses(items: list[Any]) -> list[tuple[str, tuple[str, _Pulse]]]:
    batches = [item for item in items if isinstance(item, Batch)]
    count = len(items) - len(batches) + sum(len(batch.times) for batch in batches)
    return [addressed("feed", (count, all(batch.dates for batch in batches if len(batch.times))))] if items else []


class _StallLogic(KeyLogic[_Pulse, Event]):
    def __init__(self, after: float, job: str, key: str, saved: Any) -> None:
        self._after, self._job, now = after, job, time.time()
        self._state = saved or {"began": now, "readings": 0, "heard": now, "dates": True, "incident": None}
        # The time for which the job was down says nothing of the feed.
        self._due, self._was_held_up = time.monotonic() + after, False

    def receive(self, payloads: list[_Pulse]) -> list[Event]:
        if not (heard := [pulse for pulse in payloads if pulse[0]]):
            return []
        self._state["dates"] = heard[-1][1]
        events = [self._event("close")] if self._state["incident"] else []
        readings = self._state["readings"] + sum(count for count, _ in heard)
        self._state |= {"readings": readings, "heard": time.time(), "incident": None}
        self._due, self._was_held_up = time.monotonic() + self._after, False
        return events

    def next_timeout(self) -> float | None:
        return None if self._state["incident"] else self._due

    def flush(self, at_end: bool) -> list[Event]:
        overdue = time.monotonic() - self._due
        if at_end or self._state["incident"] or overdue < 0:
            return []
        if overdue > _HELD_UP_SECONDS and not self._was_held_up:
            self._due, self._was_held_up = time.monotonic() + _HELD_UP_SECONDS, True
            return []
        # A job that crashes before its next snapshot finds the same stall again, under the same id.
        self._state["incident"] = digest(self._job, "stalled", self._state["began"], self._state["readings"])
        return [self._event("open")]

    def _event(self, state: Literal["open", "close"]) -> Event:
        now, heard, dates = round(time.time()), round(self._state["heard"]), self._state["dates"]
        if state == "close":
            summary = f"Readings are back after {timedelta(seconds=max(now - heard, 0))} without any"
        else:
            summary = f"No readings have come since {format_time(heard, dates=True)}"
        event = {
            "schema": SCHEMA,
            "id": digest(self._state["incident"], state),
            "type": "stalled",
            "incident": self._state["incident"],
            "state": state,
            "detector": "feed",
            "time": format_time(now, dates),
            "onset": format_time(heard, dates),
            "vertices": [WHOLE_INPUT],
            "peak": WHOLE_INPUT,
            "score": 1.0,
            "direction": None,
            "summary": summary,
            "kind": "stalled",
            "evidence": [],
            "severity": "critical",
        } | ({"reason": "recovered"} if state == "close" else {})
        return cast(Event, event)

    def state(self) -> Any:
        return self._state


def stall_seconds(after: Span, name: str) -> float:
    """Return the length of silence that makes a stall."""
    if not (seconds := parse_span(after, name)[0]):
        raise InputError(f"{name} must be longer than zero")
    return seconds


@operator
def stalls(step_id: str, up: Stream[Any], after: Span, *, job: str | None = None) -> KeyedStream[Event]:
    """Report a `stalled` incident when no reading has come for a while, and close it at the next reading.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: What `detect` is given. The wait begins at the first item, which our sources send even if they are empty.
    :arg after: How long the silence must last by the wall clock, in seconds or as a duration.
    :arg job: A name that goes into the ids of events, to tell jobs apart. The default is this step's full id.
    :returns: Events, keyed by incident.

    >>> import bytewax.operators as op, bytewax_graphcpd.operators as gop
    >>> from datetime import timedelta
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out = Dataflow("example"), []
    >>> feed = TestingSource([("a", (0, 1.5)), TestingSource.PAUSE(timedelta(seconds=1.5)), ("a", (1, 1.5))])
    >>> op.output("out", gop.stalls("stalls", op.input("in", flow, feed), after="200ms"), TestingSink(out))
    >>> run_main(flow)
    >>> [(event["type"], event["state"]) for _, event in out[:2]]
    [('stalled', 'open'), ('stalled', 'close')]
    """
    pulses = op.flat_map_batch("pulses", up, _pulses)
    events = per_key("watch", pulses, "feed", _StallLogic, stall_seconds(after, "after"), job or step_id)
    return op.map("by_incident", events, lambda item: (item[1]["incident"], item[1]))

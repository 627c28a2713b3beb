"""A job's notifications: its sink and their metrics."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bytewax.operators as op
from bytewax.dataflow import Stream

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.notify.account import OUTCOMES, Account
from bytewax_graphcpd.connectors.notify.notifier import Notifier
from bytewax_graphcpd.connectors.notify.sink import NotifySink, Submitter, open_at
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import parse_span
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.operators.stalling import stall_seconds, stalls

if TYPE_CHECKING:
    from prometheus_client.core import Metric

_QUEUE_FILE = "notifications.sqlite3"
_LIVE_MAX_AGE = "1h"
# Supervisors kill a job that takes long to stop: Docker does so after 10 seconds.
_WAIT_WHEN_STOPPED = 6


class Notifications(NotifySink):
    """All that a job does for `notify` and `stalled_after`. Its first process holds the queue, and sends."""

    def __init__(self, job: Job, source: ReadingSource) -> None:
        max_age = job.notify_max_age
        if max_age is None:
            max_age = _LIVE_MAX_AGE if source.is_unbounded else "never"
        super().__init__(
            job.notify,
            job=job.name,
            view_url=job.view_url,
            queue=job.notify_queue,
            queue_size=job.notify_queue_size,
            wait=parse_span(job.notify_wait, "notify_wait")[0],
            max_age=None if max_age == "never" else parse_span(max_age, "notify_max_age")[0],
        )
        self._spec, self._source = job, source
        self._stalled_after = None if job.stalled_after is None else stall_seconds(job.stalled_after, "stalled_after")
        self._queue = job.notify_queue or (Path(job.state, _QUEUE_FILE) if job.state else None)
        self._notifier: Notifier | None = None

    @property
    def _is_needed(self) -> bool:
        """Whether there is anyone to notify, or was in an earlier run: then the open incidents are kept up to date."""
        if self._receivers or self._queue is None:
            return bool(self._receivers)
        # Only the first of several hosts could see the file, and all must build the same dataflow.
        spans_hosts = len(self._spec.hosts) > 1 and self._spec.processes == 1
        return spans_hosts or Path(self._queue).exists()

    def add_to(self, readings: Stream[Any], alarms: Stream[Any], model: Model) -> Stream[Any]:
        """Add the steps that the job asks for, and return all its events. No other step's id depends on these."""
        events = alarms
        if self._stalled_after:
            events = op.merge("events", alarms, stalls("stalls", readings, self._stalled_after, job=self._job))
        if self._is_needed:
            if self._max_age is not None and model.detector.scores_vertices:
                # An event bears the start of its tick, so even a prompt one is as old as the wait for that tick.
                timing = Timing.of(model.clock_for(self._spec.tick), **self._spec.timing)
                self._max_age += (1 + timing.lateness) * timing.clock.in_seconds(timing.clock.length)
            op.output("notify", op.merge("news", events, op.flat_map("progress", readings, self.progress)), self)
        return events

    @contextmanager
    def sending(self, accounts: list[Account], view_url: str | None) -> Iterator[None]:
        """Send for as long as the block runs, and then wait for the queue.

        Each receiver's account joins `accounts`. Links lead to `view_url`, unless the job states an address.
        """
        self._view_url = self._view_url or view_url
        if self._spec.process_id or not self._is_needed:
            yield
            return
        self._notifier = self._start()
        accounts += self._notifier.accounts
        try:
            yield
        except BaseException:
            self._notifier.finish(lambda: 0)
            raise
        self._notifier.finish(self._patience)

    def _patience(self) -> float:
        return min(self._wait, _WAIT_WHEN_STOPPED) if self._source.is_stopped else self._wait

    def list_parts(self) -> list[str]:
        return [] if self._spec.process_id else super().list_parts()

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: dict[str, Any] | None) -> Submitter:
        if resume_state and not self._stalled_after:
            # Nothing is left that would close a stall.
            followed = {name: kind for name, kind in open_at(resume_state).items() if kind != "stalled"}
            resume_state = resume_state | {"open": followed}
        if self._notifier is None:  # Under Bytewax's own runner.
            return super().build_part(step_id, for_part, resume_state)
        return Submitter(self._notifier, open_at(resume_state), close=lambda: None)


def notification_metrics(accounts: list[Account]) -> Iterator[Metric]:
    """Yield the metrics of the receivers, if there are any."""
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily  # Slow to import.

    if not accounts:
        return
    labels = ["receiver"]
    sent = CounterMetricFamily("graphcpd_notifications", "Events, by what became of them", labels=[*labels, "outcome"])
    waiting = GaugeMetricFamily("graphcpd_notifications_waiting", "The events in the queue", labels=labels)
    failing = GaugeMetricFamily("graphcpd_receiver_failing", "1 if the last request was not accepted", labels=labels)
    for account in accounts:
        for outcome in OUTCOMES:
            sent.add_metric([account.receiver, outcome], account.outcomes[outcome])
        waiting.add_metric([account.receiver], account.waiting)
        failing.add_metric([account.receiver], account.trouble is not None)
    yield from (sent, waiting, failing)

"""What is kept of a run for its console: all of it for a report, or the latest for a live view."""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.heat import Heat
from bytewax_graphcpd.report.lives import Life, Lives
from bytewax_graphcpd.report.roster import Roster
from bytewax_graphcpd.report.store import Store

LEAD, TAIL = 72, 24
"""An incident is shown from this many ticks before its onset, to this many after its end."""
_MOST_DECISIONS, _MOST_PAUSES = 50, 20
# Scores that come this soon after the last belong to the same burst.
_BURST_SECONDS = 1


class Recording(ABC):
    """A run's readings, scores, incidents and gauges. Hold `lock` to read it while the job runs.

    All its times are those of `time_of`.
    """

    noun: str
    """What the rows of its heat map are."""

    def __init__(self, model: Model, store: Store, is_live: bool, zone: str | None) -> None:
        self.model, self.store, self.is_live, self.lock = model, store, is_live, threading.Lock()
        self.zone = (model.clock.zone if model.clock else None) or zone
        self.roster, self.lives = Roster(model), Lives(model.detector.closes_incidents, bounded=is_live)
        self.gauges: dict[str, float] = {}
        self.dates, self.tick = False, 1.0
        """Whether its times are dates, and about how far apart they are."""
        self.additions = 0
        """How often scores have come."""
        self.last_scored: float | None = None
        """When they last came, on the monotonic clock."""
        self.pauses: deque[float] = deque(maxlen=_MOST_PAUSES)
        """The latest waits for scores, in seconds."""
        self.failure: str | None = None
        """Why the last scores could not be kept, if they could not."""
        self.in_force: list[dict[str, Any]] = []
        self.decisions: deque[dict[str, Any]] = deque(maxlen=_MOST_DECISIONS)
        """The latest controls that the job has carried out or refused."""

    def add(self, scores: list[Any], events: Iterable[Any] = (), gauges: Collection[tuple[str, float]] = ()) -> None:
        """Take in the next of each."""
        with self.lock:
            for event in events:
                self.lives.add(event)
            if scores:
                self._add_scores(scores)
            self.gauges.update(gauges)
            if scores or gauges:
                self.lives.reconcile(self.gauges, has_scores=bool(scores))

    def _add_scores(self, scores: list[Any]) -> None:
        now = time.monotonic()
        if self.last_scored is not None and now - self.last_scored > _BURST_SECONDS:
            self.pauses.append(now - self.last_scored)
        self.additions, self.last_scored, self.failure = self.additions + 1, now, None
        try:
            self._keep(scores)
        except OSError as error:  # A full disk must not stop the alarms.
            self.failure = f"readings cannot be kept for the console: {error.strerror}"
            warn_once(self.failure)

    def note(self, kind: str, news: Any) -> None:
        """Take in what a supervised job says of itself: a new "model", what is "in force", or a "decision"."""
        with self.lock:
            if kind == "model":
                self.roster.renew(news)
            elif kind == "in force":
                self.in_force = news
            else:
                self.decisions.append(news)
                if news["incident"] and not news["refusal"]:
                    self.lives.judge(news["incident"], news["action"])

    def state(self) -> dict[str, Any]:
        """Return plain data for `restore`."""
        return {"incidents": self.lives.state(), "total": self.lives.total}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take in what was known before a restart, but for the store, which keeps itself."""
        self.lives.restore(saved["incidents"], saved.get("total", 0))

    def span_of(self, life: Life) -> tuple[float, float]:
        """Return the times between which an incident is shown."""
        end = float("inf") if life.is_open else life.updated
        return life.onset - LEAD * self.tick, end + TAIL * self.tick

    @property
    def extent(self) -> tuple[float, float] | None:
        """The first and the last time that it has, if it has any."""
        return self.store.extent

    @abstractmethod
    def _keep(self, scores: list[Any]) -> None:
        """Put scores in the store, and keep that within its size."""

    @abstractmethod
    def heat(self, first: float, last: float, step: float) -> Heat:
        """Return the heat map between two times. With a `step` of 0, each time is a step of its own."""

    @abstractmethod
    def traces(
        self, names: Sequence[str], first: float, last: float, most: int, whole: dict[str, Any] | None = None
    ) -> list[dict[str, Any]]:
        """Return each sensor's "lines" between two times, thinned to about `most` points, and its relations.

        `whole` gives for some of them a list of spans that are not thinned.
        """

    def study(self, life: Life) -> dict[str, Any]:
        """Return what the readings so far show of an incident."""
        return {}

    def scores_of(self, life: Life) -> tuple[float, float] | None:
        """Return an open alarm's present score and its highest, which its events give only now and then."""
        return None

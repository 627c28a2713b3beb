"""Keeps asking the cluster about an input topic, since a consumer that gets nothing cannot tell why."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from bytewax_graphcpd.connectors.kafka.client import Admin, ClientError, DeniedError, Position, TopicInfo
from bytewax_graphcpd.connectors.kafka.topic import Topic

log = logging.getLogger(__name__)

_SURVEY_SECONDS = 1
_COMMIT_SECONDS = 5
# A group's coordinator is often away for a moment, and the first commit to a cluster has to create it.
_COMMIT_TRIES, _PAUSE_BETWEEN_TRIES = 10, 0.3
_LAST_COMMIT_SECONDS = 3


@dataclass(frozen=True)
class Survey:
    """What the cluster has just said of a topic."""

    info: TopicInfo | None = None
    is_missing: bool = False
    """Without `info`: whether the topic is gone, rather than the brokers."""
    ends: Mapping[int, Position] = field(default_factory=dict)
    """The high watermark of each partition whose leader answered."""
    stable: Mapping[int, Position] = field(default_factory=dict)
    """Where its committed records end, which is earlier while a transaction is open."""
    refusal: str | None = None


def survey(admin: Admin) -> Survey:
    """Ask about a topic and its partitions."""
    try:
        info = admin.describe()
        # In this order, a stable offset that is before the end means an open transaction.
        ends, stable = (admin.locate(info, "end"), admin.locate(info, "stable")) if info else ({}, {})
    except ClientError:
        return Survey(refusal=admin.connections.refusal)
    if not info or len(ends) == len(info.leaders):
        admin.connections.succeeded()
    return Survey(info, info is None, ends, stable, admin.connections.refusal)


class Watch:
    """A thread that surveys a topic each second, and commits offsets to a group for lag tools."""

    def __init__(self, admin: Admin, topic: Topic, group: str | None) -> None:
        self._admin, self._topic, self._group = admin, topic, group
        self._latest: Survey | Exception = survey(admin)
        self.offsets: dict[int, int] = {}
        """What to commit, by partition."""
        self._committed: dict[int, int] = {}
        self._failed_commits = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"watch-{topic.name}", daemon=True)
        self._thread.start()

    @property
    def latest(self) -> Survey:
        if isinstance(latest := self._latest, Exception):
            raise latest
        return latest

    def _run(self) -> None:
        next_commit = 0.0
        try:
            while not self._closing.wait(_SURVEY_SECONDS):
                self._latest = survey(self._admin)
                if self._latest.info and time.monotonic() >= next_commit and self._commit():
                    next_commit = time.monotonic() + _COMMIT_SECONDS
        except Exception as error:  # Otherwise the last survey would stand for ever.
            self._latest = error

    def _commit(self, is_last_try: bool = False) -> bool:
        """Commit the offsets, and say whether that is settled. A failure is a warning at most."""
        offsets = self.offsets.copy()
        if not self._group or offsets == self._committed:
            return True
        cannot = f"lag tools will not see how far the job has read topic {self._topic.name!r}"
        try:
            self._admin.commit(self._group, offsets)
        except DeniedError:
            log.warning("%s: to commit offsets, this client needs READ on group %r", cannot, self._group)
            self._group = None
            return True
        except ClientError as error:
            self._failed_commits += 1
            if self._failed_commits == _COMMIT_TRIES or (is_last_try and self._failed_commits < _COMMIT_TRIES):
                log.warning("%s: cannot commit to group %r: %s", cannot, self._group, error)
            return self._failed_commits >= _COMMIT_TRIES
        self._committed, self._failed_commits = offsets, 0
        return True

    def close(self) -> None:
        """Stop, after a last commit."""
        self._closing.set()
        self._thread.join()
        deadline = time.monotonic() + _LAST_COMMIT_SECONDS
        while not self._commit(is_last_try := time.monotonic() > deadline) and not is_last_try:
            time.sleep(_PAUSE_BETWEEN_TRIES)

"""One consumer for all the partitions of a topic that a process reads."""

import threading
import time
from contextlib import ExitStack, closing

from bytewax_graphcpd.connectors.kafka.backlog import Backlog
from bytewax_graphcpd.connectors.kafka.client import ClientError, Fetched, Landmark, Library, Lost, Position, TopicInfo
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.troubles import Hold, Troubles, diagnose
from bytewax_graphcpd.connectors.kafka.watch import Survey, Watch
from bytewax_graphcpd.core.errors import DeliveryError

_MOST_RECORDS, _BYTES_AT_ONCE = 20_000, 3 * 2**20
# A partition that is held back stops fetching at the first size, and goes on at the second.
_PAUSE_AT, _RESUME_AT = 8 * 2**20, 2 * 2**20
# Asking again at once for records that are on their way would keep the client's own thread from fetching them.
_WAIT_IN_BACKLOG, _WAIT_IN_TROUBLE = 0.002, 0.02
# Partitions that have caught up ask one after the other, and one poll serves them all.
_POLL_LASTS = 0.01
_SECONDS_BETWEEN_FAILED_CHECKS = 0.5


class Feed:
    """Hands each partition its records when it asks, and says whether it has more to come. Any thread may use it.

    `known` is the topic as the job found it. If the feed is `live`, it has to stay so.
    """

    def __init__(self, topic: Topic, library: Library, known: TopicInfo, live: bool, group: str | None) -> None:
        self._topic, self._known, self._live = topic, known, live
        with ExitStack() as stack:
            self._admin = stack.enter_context(closing(library.admin(topic)))
            self.consumer = stack.enter_context(closing(library.consumer(topic, group)))
            self.watch = stack.enter_context(closing(Watch(self._admin, topic, group)))
            self._troubles = stack.enter_context(closing(Troubles(topic.name)))
            self.close = stack.pop_all().close
        self._lock = threading.Lock()
        self._survey, self._leaders = Survey(), known.leaders
        self._partitions: set[int] = set()
        self._backlogs: dict[int, Backlog] = {}
        self._paused: set[int] = set()
        self._asked_in_vain: set[int] = set()
        self._cleared: dict[int, int] = {}
        """For each partition, an offset up to which it was written before the topic could have gained partitions."""
        self._next_poll = self._next_check = 0.0

    def join(self, partition: int) -> None:
        """Begin to watch over a partition. It is read once it has a position."""
        with self._lock:
            self._partitions.add(partition)

    def leave(self, partition: int) -> bool:
        """Stop reading a partition, and say whether it was the last."""
        with self._lock:
            self._partitions.discard(partition)
            if self._backlogs.pop(partition, None) is not None:
                self.consumer.pause(partition)
            return not self._partitions

    def seek(self, partition: int, position: Position) -> None:
        """Read a partition from here on."""
        with self._lock:
            self.consumer.seek(partition, position)
            self._backlogs[partition] = Backlog(position.offset)
            self._paused.discard(partition)
            self._cleared.pop(partition, None)

    def locate(self, partition: int, landmark: Landmark) -> int | None:
        """Return an offset in a partition, or None while its leader is away."""
        survey = self.watch.latest
        if not survey.info or partition not in survey.ends:
            return None
        found = self._admin.locate(TopicInfo({partition: survey.info.leaders[partition]}), landmark)
        return found[partition].offset if found else None

    def take(self, partition: int) -> Fetched | Lost | None:
        """Return the next of a partition's records, or None if there are none for now."""
        with self._lock:
            if (survey := self.watch.latest) is not self._survey:
                self._take_in(survey)
            if (backlog := self._backlogs.get(partition)) is None:
                return None
            if not backlog and not backlog.lost:
                self._poll(partition)
            if not backlog:
                self._asked_in_vain.add(partition)
                return backlog.lost
            if not self._is_cleared(partition):
                return None
            fetched = backlog.take(_MOST_RECORDS, _BYTES_AT_ONCE)
            if partition in self._paused and backlog.size < _RESUME_AT and not backlog.lost:
                self._paused.remove(partition)
                self.consumer.resume(partition)
            return fetched

    def is_accepted(self, partition: int) -> bool:
        """Say whether the broker has shown that the partition's position is in its log."""
        with self._lock:
            return partition in self._backlogs and self.consumer.end(partition) is not None

    def is_drained(self, partition: int) -> bool:
        """Say whether a partition is known to have nothing more, as opposed to giving nothing more."""
        with self._lock:
            return self._is_drained(partition)

    def _is_drained(self, partition: int) -> bool:
        backlog, surveyed = self._backlogs.get(partition), self._survey.ends.get(partition)
        if backlog is None or backlog or backlog.lost or not surveyed or self._leaders.get(partition) is None:
            return False
        end = self.consumer.end(partition)
        return end is not None and backlog.position >= max(end, surveyed.offset)

    def _poll(self, asking: int) -> None:
        is_drained = self._is_drained(asking)
        if is_drained and time.monotonic() < self._next_poll:
            return
        # Pausing throws away what the client has fetched ahead, so it waits until another partition needs a poll.
        for partition, held in self._backlogs.items():
            if (held.lost or held.size > _PAUSE_AT) and partition not in self._paused:
                self._paused.add(partition)
                self.consumer.pause(partition)
        is_stuck = self._troubles.holds_up(asking)
        polled = self.consumer.poll(0 if is_drained else _WAIT_IN_TROUBLE if is_stuck else _WAIT_IN_BACKLOG)
        self._next_poll = time.monotonic() + _POLL_LASTS
        for partition, fetched in polled:
            if (backlog := self._backlogs.get(partition)) is not None:
                backlog.add(fetched)

    def _is_cleared(self, partition: int) -> bool:
        """Say whether a partition's fetched records may go on, because the topic had no more partitions after them.

        Otherwise they could close ticks before the job has heard of a new partition's readings for those ticks.
        """
        if not self._live or self._backlogs[partition].position <= self._cleared.get(partition, -1):
            return True
        if time.monotonic() < self._next_check:
            return False
        try:
            info = self._admin.describe(only_leaders=True)
        except ClientError:
            info = None
        if not info:
            self._next_check = time.monotonic() + _SECONDS_BETWEEN_FAILED_CHECKS
            return False
        self._check(info)
        for each, backlog in self._backlogs.items():
            self._cleared[each] = max(backlog.position, self._survey.ends.get(each, Position(0)).offset)
        return True

    def _check(self, info: TopicInfo) -> None:
        name, self._leaders = self._topic.name, info.leaders
        if info.id and self._known.id and info.id != self._known.id:
            raise DeliveryError(f"topic {name!r} was deleted and made anew while the job was reading it")
        if self._live and len(info.leaders) > len(self._known.leaders):
            # Bytewax fixes the partitions at start-up.
            raise DeliveryError(f"topic {name!r} has gained partitions: start the job again to read them")

    def _take_in(self, survey: Survey) -> None:
        self._survey = survey
        if survey.info:
            self._check(survey.info)
        connections = self.consumer.connections
        holds = {
            partition: Hold(backlog.position, connections.refusal)
            for partition, backlog in self._backlogs.items()
            if partition in self._asked_in_vain and not backlog and not backlog.lost
        }
        self._asked_in_vain.clear()
        self._troubles.update(diagnose(self._topic, survey, self._partitions, holds), time.monotonic())
        if not self._troubles:
            connections.succeeded()

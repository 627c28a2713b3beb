"""What keeps a topic from being read: when that is worth a warning, and when it ends the job."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bytewax_graphcpd.connectors.failures import set_hindrances, set_impending
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.watch import Survey
from bytewax_graphcpd.core.errors import DeliveryError

log = logging.getLogger(__name__)

# A change of leader, or an ordinary transaction, is over sooner than this.
WARN_AFTER = 3
_WARN_AGAIN_AFTER = 300
# A broker that has just started may not know a topic yet, and a server of tokens may be away for a moment.
_MISSING_SECONDS, _REFUSED_SECONDS = 10, 30
_MOST_NAMED = 8


@dataclass(frozen=True)
class Trouble:
    """One reason why records cannot be read."""

    reason: str
    partition: int | None = None
    """None is the whole topic."""
    fatal_after: float = math.inf
    at: int = 0
    """The offset at which a partition is held. If that moves, it is a new trouble."""


@dataclass(frozen=True)
class Hold:
    """A partition for which the consumer has nothing."""

    position: int
    refusal: str | None = None
    """Why a broker turns the consumer away, if one does."""


def diagnose(topic: Topic, survey: Survey, partitions: Iterable[int], holds: Mapping[int, Hold]) -> set[Trouble]:
    """Return what is wrong with a topic and these of its partitions."""

    def refused(refusal: str) -> Trouble:
        return Trouble(f"cannot log in to the Kafka broker at {topic.brokers}: {refusal}", None, _REFUSED_SECONDS)

    if survey.is_missing:
        reason = f"topic {topic.name!r} has been deleted from {topic.brokers}, or this client may no longer use it"
        return {Trouble(reason, None, _MISSING_SECONDS)}
    if survey.refusal:
        return {refused(survey.refusal)}
    if not survey.info:
        return {Trouble(f"no Kafka broker answers at {topic.brokers}")}
    found = set()
    for partition in partitions:
        end, stable, hold = survey.ends.get(partition), survey.stable.get(partition), holds.get(partition)
        if survey.info.leaders.get(partition) is None:
            found.add(Trouble("there is no leader", partition))
        elif not (end and stable):
            found.add(Trouble("the leader does not answer", partition))
        elif hold and hold.position < stable.offset:
            stalled = Trouble("the leader sends no records", partition, at=hold.position)
            found.add(refused(hold.refusal) if hold.refusal else stalled)
        elif hold and hold.position < end.offset:
            found.add(Trouble("a producer's transaction is still open", partition, at=hold.position))
    return found


class Troubles:
    """Follows a topic's troubles over time."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._since: dict[Trouble, float] = {}
        self._lasting: list[Trouble] = []
        self._warned: dict[str, float] = {}
        self._owes_all_clear = False

    def __bool__(self) -> bool:
        return bool(self._since)

    def holds_up(self, partition: int) -> bool:
        """Say whether a partition has been kept from being read for long enough to warn of it."""
        return any(trouble.partition in (None, partition) for trouble in self._lasting)

    def update(self, found: set[Trouble], now: float) -> None:
        """Take in what is wrong now. Warn of what lasts, and fail on what should have passed."""
        self._since = {trouble: self._since.get(trouble, now) for trouble in found}
        self._lasting = lasting = [trouble for trouble, since in self._since.items() if now - since >= WARN_AFTER]
        set_impending(self, next((trouble.reason for trouble in found if trouble.fatal_after < math.inf), None))
        for trouble in lasting:
            if now - self._since[trouble] >= trouble.fatal_after:
                raise DeliveryError(trouble.reason)
        set_hindrances(self, messages := list(self._messages(lasting)))
        for message in messages:
            if now - self._warned.get(message, -math.inf) >= _WARN_AGAIN_AFTER:
                self._warned[message], self._owes_all_clear = now, True
                log.warning("%s", message)
        if self._owes_all_clear and not found:
            self._owes_all_clear = False
            log.info("Topic %r can be read again", self._topic)

    def _messages(self, troubles: list[Trouble]) -> Iterable[str]:
        for reason, limit in sorted({(trouble.reason, trouble.fatal_after) for trouble in troubles}):
            partitions = [each.partition for each in troubles if each.reason == reason and each.partition is not None]
            if partitions:
                yield f"waiting for {name_partitions(self._topic, partitions)}: {reason}"
            elif limit < math.inf:
                yield f"{reason}. The job ends if this lasts for {limit} seconds"
            else:
                yield f"waiting for topic {self._topic!r}: {reason}"

    def close(self) -> None:
        """Withdraw what it has reported."""
        set_hindrances(self, [])
        set_impending(self, None)


def name_partitions(topic: str, partitions: Iterable[int]) -> str:
    """Name the first few partitions for a message."""
    names = [f"{topic}/{partition}" for partition in sorted(partitions)]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more

"""What the sources and the sinks ask of a client library."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from bytewax_graphcpd.connectors.kafka.connections import Connections
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.arrays import Ints

DEFAULT_CLIENT = "auto"
CONNECT_SECONDS = 5
# A broker that takes longer over a question about a topic counts as away, until it is asked again.
ANSWER_SECONDS = 2
DELIVERY_SECONDS = 120
# A partition with a backlog waits this long for its next fetch, if the last one was only for idle partitions.
FETCH_WAIT_MS = 80
NO_EPOCH = -1
ID_HEADER = "graphcpd-id"

Isolation: TypeAlias = Literal["read_committed", "read_uncommitted"]
Landmark: TypeAlias = Literal["earliest", "stable", "end"] | int
"""A place in a partition. "stable" is before its first open transaction, and a number is a time in milliseconds."""


class ClientError(Exception):
    """A failure that the client has given up on."""


class DeniedError(ClientError):
    """The cluster's ACLs forbid it."""


class TooLargeError(ClientError):
    """A record is over the limit of the client or of the topic."""


class Position(NamedTuple):
    """An offset, and a leader epoch by which a broker can tell whether its log is still the same up to there."""

    offset: int
    epoch: int = NO_EPOCH


@dataclass(frozen=True)
class TopicInfo:
    """A topic as the cluster describes it."""

    leaders: Mapping[int, int | None]
    """For each partition, the broker that leads it."""
    id: str | None = None
    """It changes when the topic is made anew. Brokers before Kafka 2.8 give none."""
    may_read: bool = True

    def by_leader(self) -> dict[int, list[int]]:
        """Return the partitions that each broker leads."""
        led: dict[int, list[int]] = {}
        for partition, leader in self.leaders.items():
            if leader is not None:
                led.setdefault(leader, []).append(partition)
        return led


@dataclass(frozen=True)
class Fetched:
    """Records of one partition."""

    values: list[bytes | None]
    offsets: Ints
    position: int
    """The next offset, which also steps over transaction markers and aborted records."""
    epoch: int = NO_EPOCH
    """The leader epoch of the last record, or a later one."""
    envelopes: Sequence[tuple[bytes | None, int]] = ()
    """If they are wanted, each record's key, and its timestamp in milliseconds or −1."""


@dataclass(frozen=True)
class Lost:
    """The consumer has stopped reading a partition, whose log may not have the position that was asked for."""

    diverges_at: int | None = None
    """If the log was cut back, the offset from which it may be another."""


class Outgoing(NamedTuple):
    """A record to send. Its `id` goes in the header `ID_HEADER`."""

    key: bytes | None
    value: bytes
    id: bytes | None = None


class Client(ABC):
    """A client for one topic. Making one fails quickly and clearly."""

    connections: Connections

    @abstractmethod
    def __init__(self, topic: Topic) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class Admin(Client):
    """Asks the cluster about a topic. Any thread may use it, and no call waits long for a broker that is away."""

    @abstractmethod
    def describe(self, only_leaders: bool = False) -> TopicInfo | None:
        """Return the topic as it is now, or None if it does not exist or this client may not see it."""

    @abstractmethod
    def locate(self, info: TopicInfo, landmark: Landmark) -> dict[int, Position]:
        """Return a place in each partition whose leader answers. Its offset is negative if no record is that late."""

    @abstractmethod
    def commit(self, group: str, offsets: Mapping[int, int]) -> None:
        """Store offsets for a consumer group, without joining it."""

    @abstractmethod
    def every_broker_answers(self) -> bool:
        """Say whether all the brokers that the cluster takes for alive are so."""


class Consumer(Client):
    """Reads records from the partitions that it has been pointed at. One thread may use it at a time."""

    wants_envelopes = False
    wants_ids = False
    """Whether to give each record's `ID_HEADER` in place of its value."""

    @abstractmethod
    def __init__(self, topic: Topic, group: str | None = None, isolation: Isolation = "read_committed") -> None:
        """`group` is only for a library that must name one: the job's own is the likeliest to be allowed."""

    @abstractmethod
    def seek(self, partition: int, position: Position) -> None:
        """Read a partition from here on, also if it was paused."""

    @abstractmethod
    def pause(self, partition: int) -> None: ...

    @abstractmethod
    def resume(self, partition: int) -> None: ...

    @abstractmethod
    def poll(self, seconds: float) -> list[tuple[int, Fetched | Lost]]:
        """Return what has come, by partition, waiting `seconds` if nothing has. A lost partition needs a `seek`."""

    @abstractmethod
    def end(self, partition: int) -> int | None:
        """Return the high watermark as of the last fetch, or None until the broker has accepted the position."""


class Producer(Client):
    """Writes records to a topic. Making one also fails if the topic is absent."""

    @abstractmethod
    def deliver(self, records: Sequence[Outgoing]) -> dict[int, int]:
        """Send records, and return once all are confirmed, with the offset after the last one in each partition."""


class Library(NamedTuple):
    """The clients of one library."""

    admin: type[Admin]
    consumer: type[Consumer]
    producer: type[Producer]

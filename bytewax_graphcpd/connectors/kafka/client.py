"""What the source and the sink ask of a client library, and the libraries by name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.core.settings import unknown_name

CONNECT_SECONDS = 5
METADATA_AGE_MS = 10_000
WRONG_LOGIN = "it refused the user name or password"
UNTRUSTED = "its TLS certificate is not trusted"
DEFAULT_CLIENT = "kafka-python"


class OffsetGoneError(Exception):
    """The partition no longer has the offset that was asked for."""


class ClientError(Exception):
    """Any other failure that the client has given up on."""


@dataclass(frozen=True)
class Fetched:
    """Records of one partition."""

    values: list[bytes | None]
    offsets: Ints
    position: int
    """The next offset, which also steps over transaction markers and aborted records. It may be 0 if unknown."""
    drained: bool
    envelopes: Sequence[tuple[bytes | None, int]] = ()
    """If they are wanted, each record's key, and its timestamp in milliseconds or −1."""


class Consumer(ABC):
    """Reads committed records, from one partition at a time. Making one fails quickly and clearly."""

    wants_envelopes = False

    @abstractmethod
    def __init__(self, topic: Topic, group: str | None) -> None: ...

    @abstractmethod
    def partitions(self) -> int:
        """Return how many partitions the topic had at most a few seconds ago, or 0 if it does not exist."""

    @abstractmethod
    def earliest(self, partition: int) -> int: ...

    @abstractmethod
    def end(self, partition: int) -> int: ...

    @abstractmethod
    def first_since(self, partition: int, milliseconds: int) -> int | None:
        """Return the offset of the first record with this timestamp or a later one."""

    @abstractmethod
    def seek(self, partition: int, offset: int) -> None: ...

    @abstractmethod
    def poll(self, most: int, seconds: float) -> Fetched:
        """Fetch up to `most` records, waiting `seconds` if there are none."""

    @abstractmethod
    def commit(self, offset: int, wait: bool) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class Producer(ABC):
    """Writes records to a topic.

    Making one fails quickly and clearly, also if the topic is absent.
    """

    @abstractmethod
    def __init__(self, topic: Topic) -> None: ...

    @abstractmethod
    def deliver(self, records: Sequence[tuple[bytes | None, bytes]]) -> None:
        """Send (key, value) pairs, and return once the broker has confirmed every one."""

    @abstractmethod
    def close(self) -> None: ...


def client_named(name: str) -> tuple[type[Consumer], type[Producer]]:
    """Return a library's consumer and producer."""
    if name == DEFAULT_CLIENT:
        from bytewax_graphcpd.connectors.kafka import kafka_python

        return kafka_python.PythonConsumer, kafka_python.PythonProducer
    if name == "confluent-kafka":
        require("confluent_kafka", "fast", "this Kafka client")
        from bytewax_graphcpd.connectors.kafka import confluent

        return confluent.ConfluentConsumer, confluent.ConfluentProducer
    raise unknown_name("Kafka client", name, [DEFAULT_CLIENT, "confluent-kafka"])

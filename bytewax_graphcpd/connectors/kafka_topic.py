"""A topic's address, and clients for it that fail quickly and clearly."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kafka.errors import KafkaConfigurationError, KafkaError

from bytewax_graphcpd.errors import InputError

CONNECT_TIMEOUT_MS = 5000
_BROKER = r"(?:\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}"
_URL = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([A-Za-z0-9._-]{{1,249}})")


def is_kafka(address: object) -> bool:
    """Whether an input or output is a topic, and not a path."""
    return str(address).startswith("kafka:")


@dataclass(frozen=True)
class Topic:
    """A topic on a cluster."""

    brokers: str
    name: str
    options: Mapping[str, Any]
    """Passed to kafka-python."""

    @classmethod
    def at(cls, url: str, options: Mapping[str, Any] | None = None) -> "Topic":
        """From `kafka://HOST:PORT/TOPIC`. Several brokers are separated by commas."""
        if not (match := _URL.fullmatch(url)):
            raise InputError(f"{url!r} is not of the form kafka://HOST:PORT/TOPIC")
        return cls(match[1], match[2], options or {})

    def connect(self, client: Callable[..., Any], **config: Any) -> Any:
        """A kafka-python client that has reached the cluster."""
        config = {"client_id": "graphcpd", "bootstrap_timeout_ms": CONNECT_TIMEOUT_MS, **config, **self.options}
        try:
            return client(bootstrap_servers=self.brokers.split(","), **config)
        except KafkaConfigurationError as error:
            raise InputError(f"a Kafka option is wrong: {error}") from None
        except (KafkaError, OSError) as error:
            raise InputError(f"cannot reach a Kafka broker at {self.brokers} ({type(error).__name__})") from None

    def missing(self) -> InputError:
        """The error for a topic that the cluster does not have."""
        return InputError(f"topic {self.name!r} does not exist at {self.brokers}, or this client may not use it")

"""A topic's address."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bytewax_graphcpd.connectors.kafka.connections import Connections
from bytewax_graphcpd.connectors.kafka.safety import without_unsafe
from bytewax_graphcpd.core.errors import DeliveryError, InputError

_BROKER = r"(?:\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}"
_URL = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([A-Za-z0-9._-]{{1,249}})")


class UnreachableError(InputError):
    """No broker answers, which may pass."""


def is_kafka(address: object) -> bool:
    """Say whether an input or output is a topic, and not a path."""
    return str(address).startswith("kafka:")


@dataclass(frozen=True)
class Topic:
    """A topic on a cluster, and the errors that name it."""

    brokers: str
    name: str
    options: Mapping[str, Any] = field(repr=False)

    @classmethod
    def at(cls, url: str, options: Mapping[str, Any] | None = None) -> "Topic":
        """Parse `kafka://HOST:PORT/TOPIC`. Several brokers are separated by commas."""
        if not (match := _URL.fullmatch(url)):
            raise InputError(f"{url!r} is not of the form kafka://HOST:PORT/TOPIC")
        return cls(match[1], match[2], without_unsafe(options or {}))

    def missing(self) -> InputError:
        return InputError(f"topic {self.name!r} does not exist at {self.brokers}, or this client may not use it")

    def cannot_connect(self, connections: Connections, error: object) -> InputError:
        if connections.refusal:
            return InputError(f"cannot log in to the Kafka broker at {self.brokers}: {connections.refusal}")
        return UnreachableError(f"cannot reach a Kafka broker at {self.brokers}: {connections.last_error or error}")

    def refused(self, cause: object) -> DeliveryError:
        return DeliveryError(f"topic {self.name!r} did not accept a record: {cause}")

"""A topic's address, and clients for it that fail quickly and clearly."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kafka import KafkaConsumer, KafkaProducer
from kafka.errors import KafkaConfigurationError, KafkaError

from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.settings import unknown_name

CONNECT_TIMEOUT_MS = 5000
_BROKER = r"(?:\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}"
_URL = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([A-Za-z0-9._-]{{1,249}})")


def is_kafka(address: object) -> bool:
    """Whether an input or output is a topic, and not a path."""
    return str(address).startswith("kafka:")


class _Complaints(logging.Handler):
    """kafka-python retries a refused login until it times out, and only its log says why."""

    def __init__(self, logs_in: bool) -> None:
        super().__init__()
        self._logs_in, self.cause = logs_in, ""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().lower()
        if "authentication" in message and "fail" in message:
            self.cause = "it refused the user name or password"
        elif "certificate" in message and "fail" in message:
            self.cause = "its TLS certificate is not trusted"
        elif self._logs_in and "socket disconnected" in message and not self.cause:
            # The broker often hangs up before its refusal has been read.
            self.cause = "it hung up during the login, as it does for a wrong user name or password"


@dataclass(frozen=True)
class Topic:
    """A topic on a cluster."""

    brokers: str
    name: str
    options: Mapping[str, Any]
    """For kafka-python. Each client takes those that it knows."""

    @classmethod
    def at(cls, url: str, options: Mapping[str, Any] | None = None) -> "Topic":
        """From `kafka://HOST:PORT/TOPIC`. Several brokers are separated by commas."""
        if not (match := _URL.fullmatch(url)):
            raise InputError(f"{url!r} is not of the form kafka://HOST:PORT/TOPIC")
        known = KafkaConsumer.DEFAULT_CONFIG.keys() | KafkaProducer.DEFAULT_CONFIG.keys()
        for name in (options or {}).keys() - (known - {"bootstrap_servers"}):
            raise unknown_name("Kafka option", name, known)
        return cls(match[1], match[2], options or {})

    def connect(self, client: Any, **config: Any) -> Any:
        """A kafka-python client that has reached the cluster."""
        config = {"client_id": "graphcpd", "bootstrap_timeout_ms": CONNECT_TIMEOUT_MS, **config, **self.options}
        known = client.DEFAULT_CONFIG
        complaints = _Complaints(logs_in="sasl_mechanism" in config)
        logging.getLogger("kafka").addHandler(complaints)
        try:
            return client(bootstrap_servers=self.brokers.split(","), **{k: v for k, v in config.items() if k in known})
        except KafkaConfigurationError as error:
            raise InputError(f"a Kafka option is wrong: {error}") from None
        except (KafkaError, OSError) as error:
            cause = complaints.cause or f"{type(error).__name__}: {error}"
            raise InputError(f"cannot reach a Kafka broker at {self.brokers}: {cause}") from None
        finally:
            logging.getLogger("kafka").removeHandler(complaints)

    def missing(self) -> InputError:
        """The error for a topic that the cluster does not have."""
        return InputError(f"topic {self.name!r} does not exist at {self.brokers}, or this client may not use it")

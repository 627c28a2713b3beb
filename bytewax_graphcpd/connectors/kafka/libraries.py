"""The client libraries by name."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from bytewax_graphcpd.connectors.kafka.client import Library
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.core.settings import unknown_name


def library_named(name: str, options: Mapping[str, Any]) -> Library:
    """Return a library's clients. "auto" is confluent-kafka if it is installed and takes the options."""
    if name == "auto":
        name = "confluent-kafka" if _suits_confluent(options) else "kafka-python"
    if name == "kafka-python":
        from bytewax_graphcpd.connectors.kafka.kafka_python import PythonConsumer, PythonProducer
        from bytewax_graphcpd.connectors.kafka.kafka_python_admin import PythonAdmin

        return Library(PythonAdmin, PythonConsumer, PythonProducer)
    if name == "confluent-kafka":
        require("confluent_kafka", "fast", "this Kafka client")
        from bytewax_graphcpd.connectors.kafka.confluent import ConfluentConsumer, ConfluentProducer
        from bytewax_graphcpd.connectors.kafka.confluent_admin import ConfluentAdmin

        return Library(ConfluentAdmin, ConfluentConsumer, ConfluentProducer)
    raise unknown_name("Kafka client", name, ["auto", "kafka-python", "confluent-kafka"])


def _suits_confluent(options: Mapping[str, Any]) -> bool:
    if not find_spec("confluent_kafka"):
        return False
    from bytewax_graphcpd.connectors.kafka.confluent_config import is_usable

    return is_usable(options)

"""The client libraries, by name. Each is imported when first used."""

from bytewax_graphcpd.connectors.kafka.client import Consumer, Producer
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.core.settings import unknown_name

DEFAULT_CLIENT = "kafka-python"


def client_named(name: str) -> tuple[type[Consumer], type[Producer]]:
    """A library's consumer and producer."""
    if name == DEFAULT_CLIENT:
        from bytewax_graphcpd.connectors.kafka import kafka_python

        return kafka_python.PythonConsumer, kafka_python.PythonProducer
    if name == "confluent-kafka":
        require("confluent_kafka", "fast", "this Kafka client")
        from bytewax_graphcpd.connectors.kafka import confluent

        return confluent.ConfluentConsumer, confluent.ConfluentProducer
    raise unknown_name("Kafka client", name, [DEFAULT_CLIENT, "confluent-kafka"])

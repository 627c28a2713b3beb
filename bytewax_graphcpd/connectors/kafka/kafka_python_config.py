"""Makes kafka-python's clients from a topic's options."""

from typing import Any

from kafka import KafkaConsumer, KafkaProducer
from kafka.errors import KafkaConfigurationError, KafkaError
from kafka.net import KafkaConnectionManager, KafkaNetClient, NetworkSelector
from kafka.net.sasl.oauth import AbstractTokenProvider

from bytewax_graphcpd.connectors.kafka import oauth
from bytewax_graphcpd.connectors.kafka.client import CONNECT_SECONDS
from bytewax_graphcpd.connectors.kafka.connections import HUNG_UP, Connections
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name

_DEFAULTS = {
    "client_id": "graphcpd",
    "reconnect_backoff_max_ms": 2000,
    "metrics_enabled": False,
    "bootstrap_timeout_ms": 1000 * CONNECT_SECONDS,
}
_KNOWN = (KafkaConsumer.DEFAULT_CONFIG.keys() | KafkaProducer.DEFAULT_CONFIG.keys()) - {
    "bootstrap_servers",
    "kafka_client",
}


class Manager(KafkaConnectionManager):  # type: ignore[misc]
    """The library's pool of connections, made to report why one could not be opened."""

    def __init__(self, net: NetworkSelector, connections: Connections, **config: Any) -> None:
        super().__init__(net, **config)
        # The library does not pass this on, so a consumer would bring a deleted topic back.
        self.cluster.config["allow_auto_create_topics"] = config.get("allow_auto_create_topics", False)
        self._connections, self._watched = connections, dict[object, Any]()

    def get_connection(self, node_id: object, *arguments: Any, **options: Any) -> Any:
        connection = super().get_connection(node_id, *arguments, **options)
        if self._watched.get(node_id) is not connection:
            self._watched[node_id] = connection
            connection.init_future.add_errback(self._report, node_id, connection)
        return connection

    def _report(self, node_id: object, connection: Any, error: Exception) -> None:
        # The first request asks for versions, so any after it belongs to the login.
        in_login = getattr(connection.parser, "_correlation_id", 0) > 1 and "disconnected" in str(error)
        self._connections.failed(node_id, HUNG_UP if in_login else f"{type(error).__name__}: {error}")


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: oauth.Tokens) -> None:
        self._tokens = tokens

    def token(self) -> str:
        return self._tokens.token()

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions()


def connect(
    topic: Topic, kind: Any, defaults: dict[str, Any], fixed: dict[str, Any]
) -> tuple[Any, Manager, Connections]:
    """Return a client that has reached the cluster. It takes those of the topic's options that it knows."""
    options, tokens = oauth.split_oauth(topic.options)
    for name in options.keys() - _KNOWN:
        raise unknown_name("Kafka option", name, [*_KNOWN, *oauth.OPTIONS])
    if tokens:
        tokens.token()  # The library would bury a failure in its log.
        options["sasl_oauth_token_provider"] = _Provider(tokens)
    connections, networks = Connections(topic.options), []

    def network(**config: Any) -> KafkaNetClient:
        net = NetworkSelector(**config)
        manager = Manager(net, connections, **config)
        networks.append((KafkaNetClient(net, manager), manager))
        return networks[0][0]

    config = _DEFAULTS | defaults | options | fixed | {"kafka_client": network}
    own = {name: value for name, value in config.items() if name in kind.DEFAULT_CONFIG}
    try:
        made = kind(bootstrap_servers=topic.brokers.split(","), **own)
    except (KafkaError, OSError, ValueError, TypeError) as error:
        for client, _ in networks:
            client.close()
        if isinstance(error, KafkaConfigurationError | ValueError | TypeError):
            raise InputError(f"a Kafka option is wrong: {error}") from None
        raise topic.cannot_connect(connections, error) from None
    connections.succeeded()
    return made, networks[0][1], connections

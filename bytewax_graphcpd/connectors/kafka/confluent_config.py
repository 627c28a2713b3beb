"""Makes confluent-kafka's clients from a topic's options, which may have kafka-python's names or librdkafka's own."""

import logging
import os
import time
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException

from bytewax_graphcpd.connectors.kafka import oauth
from bytewax_graphcpd.connectors.kafka.client import CONNECT_SECONDS
from bytewax_graphcpd.connectors.kafka.connections import Connections
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import InputError

# Names that are in none of these three tables differ only by their dots.
_RENAMED = {
    "fetch_max_wait_ms": "fetch.wait.max.ms",
    "max_request_size": "message.max.bytes",
    "metadata_max_age_ms": "topic.metadata.refresh.interval.ms",
    "receive_buffer_bytes": "socket.receive.buffer.bytes",
    "request_timeout_ms": "socket.timeout.ms",
    "sasl_kerberos_name": "sasl.kerberos.principal",
    "sasl_plain_password": "sasl.password",
    "sasl_plain_username": "sasl.username",
    "send_buffer_bytes": "socket.send.buffer.bytes",
    "ssl_cafile": "ssl.ca.location",
    "ssl_certfile": "ssl.certificate.location",
    "ssl_ciphers": "ssl.cipher.suites",
    "ssl_crlfile": "ssl.crl.location",
    "ssl_keyfile": "ssl.key.location",
    "ssl_password": "ssl.key.password",
}
# These tune kafka-python's own workings, or a membership of a group, which the connectors never take up.
_NEEDLESS = {
    "api_version",
    "consumer_timeout_ms",
    "default_offset_commit_callback",
    "enable_incremental_fetch_sessions",
    "exclude_internal_topics",
    "group_instance_id",
    "max_block_ms",
    "max_poll_records",
    "metric_group_prefix",
    "metric_reporters",
    "metrics_enabled",
    "metrics_num_samples",
    "metrics_sample_window_ms",
    "partition_assignment_strategy",
    "selector",
}
# librdkafka has nothing like these, and to drop one would change where or how the client connects, or what it reads.
_ONLY_KAFKA_PYTHON = {
    "kafka_client",
    "key_deserializer",
    "key_serializer",
    "proxy_url",
    "sasl_kerberos_domain_name",
    "socket_options",
    "socks5_proxy",
    "ssl_context",
    "value_deserializer",
    "value_serializer",
}
# librdkafka gets its own tokens with any of these.
_OWN_OAUTH = "sasl.oauthbearer.method", "enable.sasl.oauthbearer.unsecure.jwt", "oauth.cb"
_DEFAULTS = {
    "client.id": "graphcpd",
    "reconnect.backoff.max.ms": 2000,
    "topic.metadata.refresh.interval.ms": 10_000,
    # Otherwise this follows the interval, and the client forgets its topic in a short outage.
    "metadata.max.age.ms": 900_000,
}
# librdkafka asks for a token when most of this has passed, and `Tokens` knows whether a new one is due.
_TOKEN_SECONDS = 10
# `Producer.close` came with this version, and "auto" must not pick a library that cannot work.
_OLDEST = 2, 13

_library_log = logging.getLogger("confluent_kafka")
_library_log.addHandler(logging.NullHandler())


def translate(options: Mapping[str, Any]) -> tuple[dict[str, Any], oauth.Tokens | None]:
    """Return librdkafka's settings for these options, and the source of tokens if it needs ours."""
    has_own = any(name.replace("_", ".") in _OWN_OAUTH for name in options)
    options, tokens = (options, None) if has_own else oauth.split_oauth(options)
    config = {}
    for name, value in options.items():
        if value is None or name in _NEEDLESS or name == "bootstrap_timeout_ms":  # `connect` applies the last.
            continue
        if name in _ONLY_KAFKA_PYTHON or (name == "partitioner" and not isinstance(value, str)):
            raise InputError(f"confluent-kafka has nothing like the option {name}: use --set client=kafka-python")
        if name == "ssl_check_hostname":
            config["ssl.endpoint.identification.algorithm"] = "https" if value else "none"
        else:
            config[name if name.endswith("_cb") else _RENAMED.get(name, name.replace("_", "."))] = value
    # Python's TLS, and so kafka-python, also finds a key beside its certificate, and trusts what the environment names.
    if options.get("ssl_certfile") and "ssl.key.pem" not in config:
        config.setdefault("ssl.key.location", options["ssl_certfile"])
    if (trusted := os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")) and "ssl.ca.pem" not in config:
        config.setdefault("ssl.ca.location", trusted)
    return config, tokens


def is_usable(options: Mapping[str, Any]) -> bool:
    """Say whether the installed library is recent enough, and takes these options."""
    if tuple(map(int, version("confluent-kafka").split(".")[:2])) < _OLDEST:
        return False
    if not options or any("." in name for name in options):
        return True  # Only this library knows a dotted name, so only it can say what is wrong with one.
    try:
        # Without brokers a client connects to nothing, but it checks names, values and files.
        config = _DEFAULTS | translate(options)[0] | {"logger": _library_log}
        confluent_kafka.Consumer(config | {"group.id": "graphcpd"}).close()
        confluent_kafka.Producer(config)
    except (InputError, KafkaException, TypeError, ValueError):
        return False
    return True


def connect(topic: Topic, kind: Any, defaults: dict[str, Any], fixed: dict[str, Any]) -> tuple[Any, Any, Connections]:
    """Return a client that has reached the cluster, and what the cluster said of the topic."""
    connections, (options, tokens) = Connections(topic.options), translate(topic.options)

    def note(error: Any) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            # The text begins with the broker's address.
            connections.failed(error.str().partition(": ")[0].rpartition("/")[0], error.str())

    config = {"bootstrap.servers": topic.brokers} | _DEFAULTS | defaults | options | fixed
    config |= {"logger": _library_log, "error_cb": note}
    if tokens:
        config["oauth_cb"] = _TokenCallback(tokens, connections)
    try:
        made = kind(config)
    except KafkaException as error:
        raise InputError(f"a Kafka option is wrong: {error.args[0].str()}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"a Kafka option is wrong: {error}") from None
    try:
        seconds = float(topic.options.get("bootstrap_timeout_ms", 1000 * CONNECT_SECONDS)) / 1000
        found = made.list_topics(topic.name, timeout=seconds).topics[topic.name]
    except KafkaException as error:
        while made.poll(0):
            pass
        if hasattr(made, "close"):
            made.close()
        raise topic.cannot_connect(connections, error.args[0].str()) from None
    return made, found, connections


class _TokenCallback:
    """Gives librdkafka a token: the last one again if there is no new one, since to raise breaks the client."""

    def __init__(self, tokens: oauth.Tokens, connections: Connections) -> None:
        self._tokens, self._connections, self._token = tokens, connections, tokens.token()

    def __call__(self, _: object) -> tuple[str, float, str, dict[str, str]]:
        try:
            self._token = self._tokens.token()
        except InputError as error:
            self._connections.failed("tokens", str(error))
        return self._token, time.time() + _TOKEN_SECONDS, "graphcpd", self._tokens.extensions()

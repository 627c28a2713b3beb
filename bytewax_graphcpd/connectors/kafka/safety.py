"""The client settings that keep records from being lost or repeated, and that a user's options may not change."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bytewax_graphcpd.core.errors import warn_once

# Kafka keeps retries in order, and drops their duplicates, only up to this many requests in flight.
_MOST_IN_FLIGHT = 5


class _Rule(NamedTuple):
    agrees: Callable[[str], bool]
    """Whether a value, as text in lower case, asks for what happens anyway."""
    why: str


def _only(*values: str) -> Callable[[str], bool]:
    return values.__contains__


_ON, _OFF = _only("true", "1"), _only("false", "0")
_NO_COMMITS = _Rule(_OFF, "the job's state keeps its offsets. To show them to lag tools, use `group`")
_RULES = {
    "auto_offset_reset": _Rule(
        _only("none", "error"),
        "it would pass over deleted records in silence. Use `start` to say where to begin, "
        "and `skip_deleted` to go on after a gap",
    ),
    "enable_auto_commit": _NO_COMMITS,
    "enable_auto_offset_store": _NO_COMMITS,
    "isolation_level": _Rule(_only("read_committed"), "the records of aborted transactions must not be scored"),
    "check_crcs": _Rule(_ON, "a damaged record must not pass for a reading"),
    "enable_partition_eof": _Rule(_ON, "the job must know when it has read all. To stop there, use `until_end`"),
    "acks": _Rule(_only("all", "-1"), "an event counts as sent only once all replicas have it. Use acks=all"),
    "enable_idempotence": _Rule(_ON, "give true or false"),
    "retries": _Rule(_only("inf"), "a send is retried until it is confirmed. Use delivery_timeout_ms to limit that"),
    "max_in_flight_requests_per_connection": _Rule(
        _only(*map(str, range(1, _MOST_IN_FLIGHT + 1))), f"a retry could repeat an event. Use {_MOST_IN_FLIGHT} at most"
    ),
    "transactional_id": _Rule(_only("none"), "the job uses no transactions. To send each event once, use `state`"),
    "delivery_report_only_error": _Rule(_OFF, "every event must be confirmed"),
    "default_topic_config": _Rule(_only("{}"), "it could override other settings. Give its options one by one"),
}
# librdkafka's other names for the same settings.
_ALIASES = {
    "auto_commit_enable": "enable_auto_commit",
    "request_required_acks": "acks",
    "message_send_max_retries": "retries",
    "max_in_flight": "max_in_flight_requests_per_connection",
}


def without_unsafe(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options without those that the connectors set themselves. Warn of each that disagrees."""
    kept, without_idempotence = {}, {}
    for name, value in options.items():
        # librdkafka also takes a topic's settings with a prefix.
        plain = name.replace(".", "_").removeprefix("topic_")
        rule = _RULES.get(plain := _ALIASES.get(plain, plain))
        if plain == "enable_idempotence" and _OFF(str(value).lower()):
            warn_once(f"kafka.{name} is off, so a send that is tried again may repeat an event, with the same id")
            # A retry would otherwise pass the requests after it.
            without_idempotence = {"enable_idempotence": False, "max_in_flight_requests_per_connection": 1}
        elif rule and not rule.agrees(str(value).lower()):
            warn_once(f"kafka.{name} is ignored: {rule.why}")
        elif not rule or plain == "max_in_flight_requests_per_connection":
            kept[name] = value
    if without_idempotence:
        kept = {name: value for name, value in kept.items() if "in_flight" not in name.replace(".", "_")}
    return kept | without_idempotence

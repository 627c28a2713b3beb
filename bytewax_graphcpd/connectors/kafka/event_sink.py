"""Events or dead letters to a Kafka topic, each once.

After a crash, a job makes the same records again from its last snapshot on. Each record carries an id in a header,
and the sink's snapshot has the topic's offsets. So on resuming it reads the ids beyond those, and skips them.
"""

import secrets
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.bases import FixedPartitionedSink, StatefulSinkPartition
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.connectors.kafka.client import (
    DEFAULT_CLIENT,
    DELIVERY_SECONDS,
    Admin,
    ClientError,
    DeniedError,
    TopicInfo,
)
from bytewax_graphcpd.connectors.kafka.libraries import library_named
from bytewax_graphcpd.connectors.kafka.origins import read_origin, write_origin
from bytewax_graphcpd.connectors.kafka.patience import START_SECONDS, patiently
from bytewax_graphcpd.connectors.kafka.read_back import read_back
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.topic_sink import TopicWriter
from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError, check_format, warn_once

_FORMAT = 1
# A job may resume with a file in place of a topic, or the other way round. Bytewax then hands one sink the other's
# snapshot, and panics unless the partition has the same name. So ours is a file's snapshot, with one more key.
_PARTITION, _OURS = "file", "kafka"
_NO_FILE: dict[str, Any] = {"format": 1, "bytes": 0}


class KafkaEventSink(FixedPartitionedSink[Any, dict[str, Any]]):
    """A sink that writes events or dead letters to a topic as JSON, and repeats none when its dataflow resumes.

    That needs READ on the topic. Without it, the sink warns and may repeat records, as `KafkaSink` does.

    :arg url: `kafka://HOST:PORT/TOPIC`. The topic must exist.
    :arg origin: A file of this sink's own, to be kept as long as the dataflow's recovery state. Without one, a crash
        between the sink's very first record and the next snapshot can repeat records.
    :arg options: Settings for the client.
    :arg client: "kafka-python", "confluent-kafka", or "auto" for the latter where it can serve.
    """

    def __init__(
        self,
        url: str,
        *,
        origin: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        client: str = DEFAULT_CLIENT,
    ) -> None:
        self._topic, self._client = Topic.at(url, options), client
        self._library = library_named(client, self._topic.options)
        # Find out now, and not at the first alarm, if the topic cannot be reached. A broker may create it for this.
        TopicWriter(self._topic, client).close()
        with closing(self._library.admin(self._topic)) as admin:
            info = patiently(partial(_describe, admin), START_SECONDS, f"describe topic {self._topic.name!r}")
            ends = admin.locate(info, "end")
        self._may_read = info.may_read
        self._fresh = {
            "format": _FORMAT,
            "topic": info.id or self._topic.name,
            # Another job's records in the same topic may equal ours.
            "writer": secrets.token_hex(4),
            "offsets": {str(partition): end.offset for partition, end in ends.items()},
            "ahead": {},
        }
        self._origin: dict[str, Any] = {}
        if origin:
            remember_origin(self, Path(origin))

    def list_parts(self) -> list[str]:
        return [_PARTITION]

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: dict[str, Any] | None) -> "_Once":
        others = dict(resume_state or _NO_FILE)
        if snapshot := others.pop(_OURS, {}):
            check_format(f"the saved position in topic {self._topic.name!r}", snapshot["format"], _FORMAT)
        saved = next(filter(self._is_for_this_topic, (snapshot, self._origin)), None)
        state = self._catch_up(saved) if saved else self._fresh
        connect = partial(TopicWriter, self._topic, self._client)
        return _Once(patiently(connect, DELIVERY_SECONDS, f"write to topic {self._topic.name!r}"), state, others)

    def _is_for_this_topic(self, saved: dict[str, Any]) -> bool:
        return saved.get("topic") == self._fresh["topic"]

    def _catch_up(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return the state at the topic's end, with the ids that were sent since `saved` as those that are ahead."""
        offsets = {int(partition): offset for partition, offset in saved["offsets"].items()}
        attempt = partial(read_back, self._topic, self._library, offsets, f"{saved['writer']}-".encode())
        try:
            if not self._may_read:
                raise DeniedError
            sent = patiently(attempt, DELIVERY_SECONDS, f"check what topic {self._topic.name!r} has already")
        except DeniedError:
            self._warn_of_repeats()
            return saved
        if sent.has_expired:
            warn_once(
                f"topic {self._topic.name!r} has deleted records since the job's last snapshot. "
                "If the job crashed then, any of them that were its own are sent again, with the same id"
            )
        return saved | {
            "offsets": {str(partition): end for partition, end in sent.ends.items()},
            "ahead": Counter(saved["ahead"]) + sent.ids,
            "survivors": saved.get("survivors", {}) | sent.survivors,
        }

    def _warn_of_repeats(self) -> None:
        warn_once(f"after a crash, records may be sent to topic {self._topic.name!r} again: that takes READ to prevent")


def remember_origin(sink: object, path: Path) -> None:
    """Have a `KafkaEventSink` write down where its topic ends now, unless an earlier run has. Others need not."""
    if not isinstance(sink, KafkaEventSink):
        return
    if not sink._may_read:
        sink._warn_of_repeats()
    if sink._is_for_this_topic(origin := read_origin(path)):
        sink._origin = origin
    else:
        write_origin(path, sink._fresh)


def _describe(admin: Admin) -> TopicInfo:
    if not (info := admin.describe()):
        raise ClientError("not every broker knows it yet")
    return info


def _key_and_identity(record: Any) -> tuple[str, str]:
    match record:
        case {"incident": str(incident), "id": str(id_)}:
            return incident, id_
        case {"reason": str(reason), "origin": origin, "record": rejected}:
            # A replay may reject the same record in other words, as when its tick has closed by then.
            return reason, digest(encode([origin, rejected]))
    raise InputError(f"KafkaEventSink takes events and dead letters, not {record!r:.80}: use KafkaSink")


class _Once(StatefulSinkPartition[Any, dict[str, Any]]):
    def __init__(self, writer: TopicWriter, state: dict[str, Any], others: dict[str, Any]) -> None:
        self._writer, self._state, self._others, self._offsets = writer, state, others, dict(state["offsets"])
        self._ahead = Counter[str](state["ahead"])
        """The ids that are in the topic, before its offsets, and that the dataflow has yet to make again."""
        self._survivors: dict[str, str] = dict(state.get("survivors", {}))
        """For those of them that may have outlived others in a compaction, their keys."""

    @fatal()
    def write_batch(self, values: list[Any]) -> None:
        ends = self._writer.send(self._unsent(values))
        self._offsets |= {str(partition): end for partition, end in ends.items() if end > 0}

    def _unsent(self, records: list[Any]) -> Iterator[tuple[str, Any, bytes]]:
        for record in records:
            key, identity = _key_and_identity(record)
            if self._ahead[id_ := f"{self._state['writer']}-{identity}"]:
                self._ahead[id_] -= 1
                self._survivors.pop(id_, None)
            elif not self._was_compacted(key, record):
                yield key, record, id_.encode()

    def _was_compacted(self, key: str, record: Any) -> bool:
        """Say whether the topic has a later event of this one's incident. Sent again, this one would take its place."""
        return record.get("state") in ("open", "update") and key in self._survivors.values()

    def snapshot(self) -> dict[str, Any]:
        self._ahead = +self._ahead
        own = {"offsets": dict(self._offsets), "ahead": dict(self._ahead), "survivors": dict(self._survivors)}
        return self._others | {_OURS: self._state | own}

    def close(self) -> None:
        self._writer.close()

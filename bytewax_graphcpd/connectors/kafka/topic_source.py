"""Readings from Kafka topics."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.corrections import Corrected
from bytewax_graphcpd.connectors.formats.compact_frames import TopicDecoder
from bytewax_graphcpd.connectors.formats.decoding import Decoder, record_decoder
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.topic_readers import TopicReaders
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.inputs.tables.input_format import InputFormat


class KafkaSource(ReadingSource):
    """A source of the committed readings and frames in Kafka topics, for `detect` and `align`.

    :arg url: One `kafka://HOST:PORT/TOPIC`, or several.
    :arg start: "earliest", "latest", or an ISO 8601 time for the records' own timestamps. A snapshot overrides it.
    :arg until_end: Whether to stop at the offsets that are the end now.
    :arg group: A consumer group to commit offsets to, for lag tools. They are never read back.
    :arg skip_deleted: Whether to go on with a warning, and not fail, when records were deleted unread, a
        partition's log was cut back, or a topic was made anew.
    :arg origin: A file of this source's own, to be kept as long as the dataflow's recovery state. It says where the
        dataflow began, so that with `start="latest"` every worker reads a partition that is added later from its start.
    :arg options: Settings for the client's consumer.
    :arg client: "kafka-python", "confluent-kafka", or "auto" for the latter where it can serve.
    :arg reads: "graphs" for `graph-stream`, "messages" for `reception`, and "binary" to take true and false.
    :arg settings: Those of `FileSource`, such as `value_field`, `schema_registry` or `decoder`.
    """

    def __init__(
        self,
        url: str | Iterable[str],
        *,
        start: str = "earliest",
        until_end: bool = False,
        group: str | None = None,
        skip_deleted: bool = False,
        origin: str | Path | None = None,
        options: Mapping[str, Any] | None = None,
        client: str = DEFAULT_CLIENT,
        reads: str = "readings",
        **settings: Any,
    ) -> None:
        self._given = given = parse_settings(InputFormat, settings)
        usual = partial(partial(PayloadDecoder, skip_blank=False) if given.is_mapped else TopicDecoder, given=given)
        make = record_decoder(reads, skip_blank=False) or usual

        def decoder(partition: str) -> Decoder:
            return make(partition).using(given.stamps(), reads == "binary", given.words())

        topics = [Topic.at(each, options) for each in ([url] if isinstance(url, str) else url)]
        self._topics = TopicReaders(topics, decoder, client, start, until_end, skip_deleted)
        if origin:
            self._topics.remember_start(Path(origin), resumes=Path(origin).exists())
        # The client's own option may rename the group, but nothing is committed unless a group was asked for.
        self._group = group and next(filter(None, map((options or {}).get, ("group_id", "group.id"))), group)
        super().__init__(self._topics.partitions, is_unbounded=not until_end, reads=reads)

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        return Corrected(self._topics.open(partition, position, None if keep else self._group), self._given, position)


def remember_start(source: ReadingSource, path: Path, resumes: bool) -> None:
    """Have a source of topics write down where a new job begins, or go by what was written if the job `resumes`."""
    if isinstance(source, KafkaSource):
        source._topics.remember_start(path, resumes)

"""The partitions that some topics have at start-up, where each begins, and the feeds that serve their readers."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.kafka.client import Landmark, Position
from bytewax_graphcpd.connectors.kafka.feed import Feed
from bytewax_graphcpd.connectors.kafka.libraries import library_named
from bytewax_graphcpd.connectors.kafka.origins import read_origin, write_origin
from bytewax_graphcpd.connectors.kafka.partition_reader import Assignment, PartitionReader
from bytewax_graphcpd.connectors.kafka.patience import START_SECONDS, describe, locate_all, patiently
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.core.errors import DeliveryError, InputError


class TopicReaders:
    """Makes a reader for each partition that some topics have now."""

    def __init__(
        self,
        topics: list[Topic],
        decoder: Callable[[str], Decoder],
        client: str,
        start: str = "earliest",
        until_end: bool = False,
        skip_deleted: bool = False,
    ) -> None:
        self._decoder, self._start = decoder, start
        self._library = library_named(client, topics[0].options if topics else {})
        if len({topic.name for topic in topics}) < len(topics):
            raise InputError("two input topics have the same name")
        if start not in ("earliest", "latest") and not _is_date(start):
            raise InputError(f"start cannot be {start!r}: give earliest, latest or an ISO 8601 time")
        self._assignments: dict[str, Assignment] = {}
        self._found: dict[str, dict[str, Any]] = {}
        """Where `start` is now, unless it is the earliest."""
        for topic in topics:
            self._look_at(topic, until_end, skip_deleted)
        self.partitions = list(self._assignments)
        self._origins: dict[str, dict[str, Any]] = {}
        self._resumes = False
        self._feeds: dict[tuple[str, str | None], Feed] = {}
        self._lock = threading.Lock()

    def _look_at(self, topic: Topic, until_end: bool, skip_deleted: bool) -> None:
        with closing(self._library.admin(topic)) as admin:

            def locate(landmark: Landmark) -> dict[int, Position]:
                purpose = f"find the offsets of topic {topic.name!r}"
                return patiently(partial(locate_all, admin, topic, landmark), START_SECONDS, purpose)

            info = patiently(partial(describe, admin, topic), START_SECONDS, f"describe topic {topic.name!r}")
            starts = {} if self._start == "earliest" else locate("stable")
            if _is_date(self._start):
                since = locate(max(int(parse_time(self._start)[0] * 1000), 0))
                starts |= {partition: first for partition, first in since.items() if first.offset >= 0}
            ends = locate("end") if until_end else {}
        for partition in sorted(info.leaders):
            assigned = Assignment(topic, info, partition, ends[partition].offset if ends else None, skip_deleted)
            self._assignments[assigned.name] = assigned
            if starts:
                self._found[assigned.name] = assigned.saved(starts[partition].offset, starts[partition])

    def remember_start(self, path: Path, resumes: bool) -> None:
        """Write down where a new job begins, or if it `resumes`, go by what was written then."""
        origin: dict[str, Any] = read_origin(path) if resumes else {"starts": self._found}
        self._origins, self._resumes = origin.get("starts", {}), resumes
        counts = {each.topic.name: len(each.info.leaders) for each in self._assignments.values()}
        for topic, before in origin.get("partitions", {}).items():
            if counts.get(topic, before) < before:
                # Bytewax would panic at the snapshot of a partition that is gone.
                raise DeliveryError(
                    f"topic {topic!r} was made anew with fewer partitions than the {before} in the job's state. "
                    f"Raise it to {before} partitions and use --set skip_deleted=true, or give --state an empty folder"
                )
        if counts != origin.get("partitions"):
            write_origin(path, origin | {"partitions": counts})

    def _start_of(self, partition: str) -> dict[str, Any] | None:
        """Return where a partition without a snapshot begins."""
        if partition in self._origins:
            return self._origins[partition]
        # A partition that was added since the job began holds nothing from before the "latest" of that time.
        return None if self._resumes and self._start == "latest" else self._found.get(partition)

    def open(self, partition: str, position: dict[str, Any] | None, group: str | None) -> Reader:
        """Return a reader at `position`, or at the start."""
        assigned, decoder = self._assignments[partition], self._decoder(partition)
        key = assigned.topic.name, group
        with self._lock:
            self._resumes |= position is not None
            if key not in self._feeds:
                self._feeds[key] = Feed(assigned.topic, self._library, assigned.info, assigned.end is None, group)
            feed = self._feeds[key]
            feed.consumer.wants_envelopes = decoder.needs_envelopes
            feed.join(assigned.partition)

        def release() -> None:
            with self._lock:
                if feed.leave(assigned.partition):
                    self._feeds.pop(key).close()

        # The start is decided at the first read, when the partitions that do have snapshots have been opened.
        return PartitionReader(assigned, feed, decoder, lambda: position or self._start_of(partition), release)


def _is_date(text: str) -> bool:
    try:
        return parse_time(text)[1]
    except InputError:
        return False

"""Reads one partition of a topic, and knows whether its saved position still means what it did."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.kafka.client import (
    NO_EPOCH,
    ClientError,
    DeniedError,
    Fetched,
    Lost,
    Position,
    TopicInfo,
)
from bytewax_graphcpd.connectors.kafka.feed import Feed
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.errors import DeliveryError
from bytewax_graphcpd.records.readings import Batch, Status

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assignment:
    """A partition to read, as it was at start-up."""

    topic: Topic
    info: TopicInfo
    partition: int
    end: int | None
    skip_deleted: bool

    @property
    def name(self) -> str:
        return f"{self.topic.name}/{self.partition}"

    def saved(self, offset: int | None, checkpoint: Position | None) -> dict[str, Any]:
        """Return a position as plain data, with all that tells its log from another."""
        saved = {"offset": offset, "topic_id": self.info.id}
        return saved | ({"checkpoint": list(checkpoint)} if checkpoint and checkpoint.epoch != NO_EPOCH else {})


class PartitionReader(Reader):
    """Reads from the position that `start` gives at the first read. None is the earliest offset that is left."""

    def __init__(
        self,
        assigned: Assignment,
        feed: Feed,
        decoder: Decoder,
        start: Callable[[], dict[str, Any] | None],
        release: Callable[[], None],
    ) -> None:
        self._assigned, self._feed, self._decoder, self._release = assigned, feed, decoder, release
        self._name, self._partition, self.stamps = assigned.name, assigned.partition, decoder.stamps
        self._start: Callable[[], dict[str, Any] | None] | None = start
        self._offset: int | None = None
        # Just after the last record. The transaction markers between here and the offset may be of a later epoch.
        self._checkpoint = Position(0)
        self._has_ended = False

    def read(self) -> Batch:
        try:
            return self._read()
        except DeniedError:
            raise DeliveryError(f"cannot read {self._name}: this client needs READ on the topic") from None
        except ClientError as error:
            raise DeliveryError(f"cannot read {self._name} at offset {self._offset}: {error}") from error

    def _read(self) -> Batch:
        if self._has_ended:
            return Batch(self._name, status="ended")
        if self._start:
            self._resume(self._start())
            self._start = None
        if self._offset is None and (earliest := self._feed.locate(self._partition, "earliest")) is not None:
            self._move_to(Position(earliest))
        taken = self._feed.take(self._partition)
        if isinstance(taken, Lost):
            self._find_a_way_on(taken)
        batch = self._decode(taken) if isinstance(taken, Fetched) else Batch(self._name)
        batch.status = self._status()
        self._has_ended = batch.status == "ended"
        return batch

    def _status(self) -> Status:
        if self._assigned.end is None:
            return "drained" if self._feed.is_drained(self._partition) else "backlog"
        is_there = self._offset is not None and self._offset >= self._assigned.end
        # An offset that was saved for another log may be past the end too.
        return "ended" if is_there and self._feed.is_accepted(self._partition) else "backlog"

    def _decode(self, fetched: Fetched) -> Batch:
        records, offsets, position = fetched.values, fetched.offsets, fetched.position
        if (end := self._assigned.end) is not None and position > end:
            count = np.searchsorted(offsets, end)
            records, offsets, position = records[:count], offsets[:count], end
        if not records:
            self._offset = max(self._offset or 0, position)
            return Batch(self._name)
        self._offset, self._checkpoint = position, Position(int(offsets[-1]) + 1, fetched.epoch)
        if not all(records):
            # A tombstone holds no reading, so it is reported like any other such record.
            records = [b"null" if record is None else record for record in records]
        if fetched.envelopes:
            dated = (
                (key, datetime.fromtimestamp(ms / 1000, UTC) if 0 <= ms < 2**47 else None)
                for key, ms in fetched.envelopes
            )
            self._decoder.envelopes = dict(zip(fetched.offsets.tolist(), dated, strict=True))
        return self._decoder.decode(records, offsets)  # type: ignore[arg-type]

    def _move_to(self, checkpoint: Position, offset: int | None = None) -> None:
        self._offset, self._checkpoint = checkpoint.offset if offset is None else offset, checkpoint
        self._feed.seek(self._partition, checkpoint)

    def _resume(self, saved: dict[str, Any] | None) -> None:
        if not saved:
            return
        topic, info = self._assigned.topic.name, self._assigned.info
        if info.id and saved.get("topic_id") not in (None, info.id):
            anew = (
                f"topic {topic!r} was made anew, or is another cluster's, so the saved offset of {self._name} is void"
            )
            self._stop_or_warn(anew, "To read it from its start")
        elif saved["offset"] is not None:
            self._move_to(Position(*saved.get("checkpoint", [saved["offset"]])), saved["offset"])

    def _find_a_way_on(self, lost: Lost) -> None:
        """Go by what the partition holds now, since a client may report a position that has been left already."""
        offset, checkpoint, cut = self._offset or 0, self._checkpoint, lost.diverges_at
        earliest, end = self._feed.locate(self._partition, "earliest"), self._feed.locate(self._partition, "end")
        if earliest is None or end is None:
            return
        if cut is not None and cut < checkpoint.offset:
            what = f"{self._name} was cut back from offset {offset} to {cut}, as by an unclean leader election"
            self._stop_or_warn(what, "To read what it has from there on")
            self._move_to(Position(max(cut, earliest)))
        elif end < checkpoint.offset:
            what = f"{self._name} no longer reaches offset {offset}: its log was cut back, or the topic was made anew"
            self._stop_or_warn(what, "To read what it has now")
            # Given the epoch, the broker will say if the cut was earlier still.
            is_same_topic = self._assigned.info.id and checkpoint.epoch != NO_EPOCH
            self._move_to(Position(end, checkpoint.epoch) if is_same_topic else Position(earliest))
        elif earliest > offset:
            what = f"{earliest - offset:,} records of {self._name} were deleted unread, from offset {offset}"
            self._stop_or_warn(what, "To go on without them")
            self._move_to(Position(earliest))
        else:
            # No more than transaction markers are gone.
            self._move_to(checkpoint if checkpoint.offset >= earliest else Position(earliest), min(offset, end))

    def _stop_or_warn(self, what: str, way_on: str) -> None:
        if not self._assigned.skip_deleted:
            raise DeliveryError(f"{what}. {way_on}, use --set skip_deleted=true")
        log.warning("%s", what)

    def position(self) -> dict[str, Any]:
        if self._start:
            return self._start() or self._assigned.saved(None, None)
        if self._offset is not None:
            self._feed.watch.offsets[self._partition] = self._offset
        return self._assigned.saved(self._offset, self._checkpoint)

    def close(self) -> None:
        self.position()
        self._release()

"""The one key that puts whole records in order. What it does for each is slight, and the work comes after it."""

import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from bytewax_graphcpd.alignment.sequencer import Sequencer
from bytewax_graphcpd.alignment.timing import DEFAULT_IDLE_TIMEOUT
from bytewax_graphcpd.core.clock import Span, parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.operators.outputs import Tagged, dead_letters
from bytewax_graphcpd.operators.snapshots import KeyLogic
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import NO_POSITION, Batch
from bytewax_graphcpd.records.whole_records import AddRecord, Entry

_KEY = "records"


@dataclass(frozen=True)
class Ordering:
    """Those of `align`'s options that apply."""

    idle_timeout: Span = DEFAULT_IDLE_TIMEOUT
    close_at_end: bool = True
    lateness: Span | None = None


def to_sequencer(add: AddRecord, items: Sequence[Any]) -> Iterator[tuple[str, tuple[str, Batch]]]:
    """Address batches to the key that orders records. A user's items become a batch first."""
    for are_batches, run in groupby(items, lambda item: isinstance(item, Batch)):
        columns = Columns(_KEY)
        for item in run:
            if not are_batches:
                add(item, NO_POSITION, columns)
            elif len(item.records) < len(item.times):
                raise InputError('this model takes no readings: give the source reads="graphs" or reads="messages"')
            else:
                yield addressed(_KEY, item)
        if not are_batches:
            yield addressed(_KEY, columns.batch())


class SequenceLogic(KeyLogic[Batch, Tagged]):
    """Emits the streams "rejected" and "counts", and whatever `forward` does."""

    def __init__(self, quorum: int, ordering: Ordering, saved: Any) -> None:
        timeout, _ = parse_span(ordering.idle_timeout, "idle_timeout")
        self._ordering, self._sequencer = ordering, Sequencer(quorum, timeout, saved and saved["order"])

    @abstractmethod
    def forward(self, entries: list[Entry], dates: bool, is_last: bool) -> list[Tagged]:
        """Pass on the next records."""

    def receive(self, payloads: list[Batch]) -> list[Tagged]:
        rejected = [letter for batch in payloads for letter in self._sequencer.push(batch)]
        return [dead_letters(rejected), *self._release(self._sequencer.has_ended)]

    def _release(self, is_last: bool) -> list[Tagged]:
        entries, counts = self._sequencer.release(time.monotonic(), is_last), list(self._sequencer.tally.items())
        self._sequencer.tally.clear()
        return [("counts", counts), *self.forward(entries, self._sequencer.dates, is_last)]

    def next_timeout(self) -> float | None:
        return self._sequencer.next_timeout

    def flush(self, at_end: bool) -> list[Tagged]:
        return self._release(at_end and self._ordering.close_at_end)

    def state(self) -> Any:
        return {"order": self._sequencer.state()}

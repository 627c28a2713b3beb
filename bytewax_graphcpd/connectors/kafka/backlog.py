"""The records of one partition that have been fetched and not yet read."""

from collections import deque
from dataclasses import replace
from itertools import chain

import numpy as np

from bytewax_graphcpd.connectors.kafka.client import Fetched, Lost

# What Python and NumPy need for a record, beyond its bytes.
_OVERHEAD = 50
_SAMPLES = 8


def _size(fetched: Fetched) -> int:
    """Estimate the memory of records from a few of them."""
    sample = fetched.values[:: 1 + len(fetched.values) // _SAMPLES]
    return sum(_OVERHEAD + len(value or b"") for value in sample) * len(fetched.values) // max(len(sample), 1)


def _cut(fetched: Fetched, count: int) -> tuple[Fetched, Fetched]:
    """Split records after the first `count`."""
    values, offsets, envelopes = fetched.values, fetched.offsets, fetched.envelopes
    position = int(offsets[count]) if count < len(offsets) else fetched.position
    head = Fetched(values[:count], offsets[:count], position, fetched.epoch, envelopes[:count])
    return head, replace(fetched, values=values[count:], offsets=offsets[count:], envelopes=envelopes[count:])


class Backlog:
    """A queue of fetched records, which may end in the news that the partition's position is lost."""

    def __init__(self, offset: int) -> None:
        self.position = offset
        """The offset after all that was fetched."""
        self.size = 0
        """About how many bytes it holds."""
        self.lost: Lost | None = None
        self._parts: deque[tuple[Fetched, int]] = deque()

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, fetched: Fetched | Lost) -> None:
        """Queue what a consumer has returned. Nothing after a loss is of the same log."""
        if isinstance(fetched, Lost):
            self.lost = self.lost or fetched
        elif not self.lost and fetched.position > self.position:
            if len(fetched.offsets) and fetched.offsets[0] < self.position:
                # A client that resumes a partition may begin a little before where it paused.
                fetched = _cut(fetched, int(np.searchsorted(fetched.offsets, self.position)))[1]
            self._parts.append((fetched, size := _size(fetched)))
            self.position, self.size = fetched.position, self.size + size

    def take(self, most_records: int, most_bytes: int) -> Fetched:
        """Remove the oldest records, up to either limit, as one. The queue must not be empty."""
        taken = []
        while self._parts and most_records > 0 and most_bytes > 0:
            fetched, size = self._parts.popleft()
            count = len(fetched.values)
            if (room := min(most_records, most_bytes * count // max(size, 1) + 1)) < count:
                fetched, rest = _cut(fetched, room)
                left = size - size * room // count
                self._parts.appendleft((rest, left))
                size -= left
            taken.append(fetched)
            self.size, most_records, most_bytes = self.size - size, most_records - count, most_bytes - size
        if len(taken) == 1:
            return taken[0]
        return Fetched(
            list(chain.from_iterable(part.values for part in taken)),
            np.concatenate([part.offsets for part in taken]),
            taken[-1].position,
            max(part.epoch for part in taken),
            list(chain.from_iterable(part.envelopes for part in taken)),
        )

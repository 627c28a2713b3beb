"""The last ticks of every sensor, which are kept so that an event can say what was read."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.incidents.departures import LONGEST_WINDOW
from bytewax_graphcpd.steps.chain import Block

# A network of over 32,000 sensors keeps fewer ticks, so that a field stays within 32 MB of a snapshot.
_MOST_CELLS = 2**22


class Window:
    """The ticks that are remembered at one moment. They do not depend on where the input was cut into blocks."""

    def __init__(self, blocks: Sequence[Block], clock: Clock) -> None:
        self._blocks, self.clock = blocks, clock
        self.ticks = np.concatenate([block.ticks for block in blocks])
        self.fields = set(blocks[-1].fields)
        """The names of those that are tapped."""

    def read(self, name: str, vertices: Ints) -> Floats:
        """Return ticks × `vertices` of a tapped field, with NaN where it is not known."""
        values, row, last = np.full((len(self.ticks), len(vertices)), np.nan), 0, vertices.max(initial=0)
        for block in self._blocks:
            rows = slice(row, row := row + len(block.ticks))
            if (field := block.fields.get(name)) is not None:
                # A live graph may have gained vertices since.
                if last < field.shape[1]:
                    values[rows] = field.take(vertices, axis=1) if field.flags.c_contiguous else field[:, vertices]
                else:
                    known = vertices < field.shape[1]
                    values[rows, known] = field[:, vertices[known]]
        return values

    def rows(self, span: slice) -> "Window":
        """Return some of its ticks. With none, it still has the fields."""
        (start, stop, _), blocks, row = span.indices(len(self.ticks)), [], 0
        for block in self._blocks:
            first, row = row, row + len(block.ticks)
            if first < stop and row > start:
                is_whole = start <= first and row <= stop
                blocks.append(block if is_whole else block.rows(slice(max(start - first, 0), stop - first)))
        return Window(blocks or [self._blocks[-1].rows(slice(0))], self.clock)

    def whole(self, name: str) -> Array:
        """Return a tapped field of every vertex, in its own precision."""
        last, parts = self._blocks[-1].fields[name], [block.fields.get(name) for block in self._blocks]
        if all(part is not None and part.shape[1] == last.shape[1] for part in parts):
            return np.concatenate(parts, dtype=last.dtype)  # type: ignore[arg-type]
        return self.read(name, np.arange(last.shape[1])).astype(last.dtype)

    def row_of(self, tick: int) -> int:
        """Return the first row at or after a tick, or else the last."""
        return min(int(self.ticks.searchsorted(tick)), len(self.ticks) - 1)


class Recent:
    """Holds on to blocks as they are, so a tick that no event asks about costs no copy."""

    def __init__(self, size: int, saved: dict[str, Any] | None) -> None:
        # Enough for the earliest onset that a test finds, and for as long before it.
        self.depth = max(min(_MOST_CELLS // size, 2 * LONGEST_WINDOW), 2)
        self._blocks = deque([Block(saved["ticks"], saved["fields"], Clock())] if saved else [])
        self._rows = len(saved["ticks"]) if saved else 0
        self.slow_changes: dict[int, Any] = {}
        """What the slow tests now find, by vertex."""

    def state(self) -> dict[str, Any] | None:
        """Return what to pass as `saved` to go on from here."""
        if not self._blocks:
            return None
        last = self._blocks[-1]
        window = self.until(int(last.ticks[-1]))
        fields = {name: window.whole(name) for name in last.fields}
        return {"ticks": window.ticks, "fields": fields}

    def push(self, block: Block) -> None:
        """Add the next ticks, and forget those that none of them looks back to."""
        while self._blocks and self._rows - len(self._blocks[0].ticks) >= self.depth:
            self._rows -= len(self._blocks.popleft().ticks)
        self._blocks.append(block)
        self._rows += len(block.ticks)

    def until(self, tick: int, most: int | None = None) -> Window:
        """Return the window of at `most` so many ticks that ends at a tick of the last block."""
        *earlier, last = self._blocks
        blocks, wanted = [], min(self.depth, most or self.depth)
        for block in [last.rows(slice(last.ticks.searchsorted(tick, side="right"))), *reversed(earlier)]:
            blocks.append(block if len(block.ticks) <= wanted else block.rows(slice(-wanted, None)))
            if (wanted := wanted - len(block.ticks)) <= 0:
                break
        return Window(blocks[::-1], last.clock)

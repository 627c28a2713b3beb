"""Waits for several keys to reach the same tick."""

from collections.abc import Iterable
from itertools import groupby
from typing import Generic, TypeVar

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.steps.chain import Block

P = TypeVar("P", Block, Flags)


class Rendezvous(Generic[P]):
    """A queue for each sender. Bytewax keeps one sender's items in order, so its last tick is its progress."""

    def __init__(self, senders: Iterable[str], saved: dict[str, list[P]] | None = None) -> None:
        self.queues: dict[str, list[P]] = saved or {sender: [] for sender in senders}

    @property
    def holds_any(self) -> bool:
        return any(self.queues.values())

    def exchange(self, arrivals: Iterable[tuple[str, P]], through: int | None = None) -> dict[str, list[P]]:
        """Queue the arrivals, then take out each sender's parts up to the tick that all have reached.

        `through` is that tick, if the caller knows it from elsewhere.
        """
        for sender, part in arrivals:
            self.queues[sender].append(part)
        if through is None:
            if not all(self.queues.values()):
                return {}
            through = min(queue[-1].ticks[-1] for queue in self.queues.values())
        return {sender: _take(queue, through) for sender, queue in self.queues.items()}


def by_revision(parts: dict[str, list[P]]) -> list[tuple[Revision | None, dict[str, list[P]]]]:
    """Return what `exchange` returned, cut wherever a live graph changed."""
    every = [part for sent in parts.values() for part in sent]
    if all(part.revision is every[0].revision for part in every):
        return [(every[0].revision, parts)] if every else []
    every.sort(key=lambda part: part.ticks[0])
    runs = [(revision, max(p.ticks[-1] for p in run)) for revision, run in groupby(every, lambda part: part.revision)]
    return [(revision, {sender: _take(sent, last) for sender, sent in parts.items()}) for revision, last in runs]


def _take(queue: list[P], through: int) -> list[P]:
    whole = sum(part.ticks[-1] <= through for part in queue)
    taken = queue[:whole]
    del queue[:whole]
    if queue and queue[0].ticks[0] <= through:
        cut = int(np.searchsorted(queue[0].ticks, through, side="right"))
        taken.append(queue[0].rows(slice(cut)))
        queue[0] = queue[0].rows(slice(cut, None))
    return taken


def place(targets: dict[str, Array], ticks: Ints, columns: Ints | slice, blocks: list[Block]) -> None:
    """Copy a sender's fields into its columns of `targets`, whose rows are `ticks`."""
    if not blocks:
        return
    block = Block.concatenate(blocks)
    rows: slice | Ints = slice(None)
    own_rows: slice | Ints = slice(None)
    if len(block.ticks) != len(ticks) or (block.ticks != ticks).any():
        # Keys can disagree on whether a tick exists, when an idle partition wakes between their timeouts.
        _, shared, own_rows = np.intersect1d(ticks, block.ticks, assume_unique=True, return_indices=True)
        if len(shared) < len(ticks):
            rows = shared if isinstance(columns, slice) else shared[:, None]
    for name, target in targets.items():
        target[rows, columns] = block.fields[name][own_rows]

"""Tells a file that is not in order of time from one with a few late records, and reads it in order."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bytewax_graphcpd.alignment.timing import is_far_ahead, is_present
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.columns import concatenate
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary

PROBES = 96
_INVERTED, _BEHIND, _FAR_TICKS = 0.1, 0.3, 10
_ROWS_AT_ONCE = 2**17


def probe_places(size: int, count: int = PROBES) -> list[int]:
    """Pick places at uneven steps, since even ones could meet each sensor's block of rows at the same time."""
    return np.unique((np.arange(count) + np.random.default_rng(0).random(count)) * size // count).astype(int).tolist()


def _running_median(times: Floats) -> Floats:
    """Return a running median, which a stray time cannot move."""
    width = 5 if len(times) >= 60 else 3 if len(times) >= 6 else 1
    return np.median(sliding_window_view(times, width), axis=1) if len(times) else times


def is_descending(head: Batch) -> bool:
    """Say whether a file's first records run backward in time."""
    steps = np.sign(np.diff(_running_median(head.times)))
    return bool(steps.sum() < -np.count_nonzero(steps) / 2)


def is_unsorted(head: Batch, probes: list[Floats]) -> bool:
    """Say whether a file is too far out of order to be read as it is.

    `probes` are the times of a few records at places all through the file. Without any, `head` is the whole.
    """
    steady = _running_median(head.times)
    marks = np.array([np.median(each[:5]) for each in probes if len(each)])
    marks = marks if probes else steady[probe_places(len(steady))] if len(steady) else steady
    if any(map(is_present, marks)):
        marks = np.array([mark for mark in marks if not is_far_ahead(mark)])
    if np.triu(marks[:, None] > marks).sum() > _INVERTED * len(marks) * (len(marks) - 1) / 2:
        return True
    return bool(len(head.values)) and _is_in_blocks(head, steady)


def _is_in_blocks(head: Batch, steady: Floats) -> bool:
    """Say whether a file is sorted by sensor within stretches of time.

    As when each day's rows are sorted by sensor: then a sensor's rows follow each other, and time often restarts.
    """
    codes = _coded(head).codes
    if np.mean(np.diff(codes, prepend=-1) == 0) < 0.5:
        return False
    try:
        tick = Clock.inferred(codes, head.times, False).length
    except InputError:
        return False
    return bool(np.mean(np.maximum.accumulate(steady) - steady > _FAR_TICKS * tick) > _BEHIND)


def _coded(batch: Batch) -> Coded:
    if isinstance(batch.vertices, Coded):
        return batch.vertices
    return Coded(vocabulary := Vocabulary(), vocabulary.code(list(batch.vertices)))


def read_sorted(reader: Reader, descending: bool) -> Batch:
    """Read everything, by time. Records of one time keep their order, or get it back if the file is `descending`."""
    with closing(reader):
        batches = [reader.read()]
        while batches[-1].status != "ended":
            batches.append(reader.read())
    whole = concatenate([batch for batch in batches if len(batch.times) or batch.rejected or batch.filtered] or batches)
    del batches
    order = np.lexsort((-whole.positions if descending else whole.positions, whole.times))
    whole = replace(whole, times=whole.times[order], positions=whole.positions[order])
    if whole.records:
        return replace(whole, records=[whole.records[row] for row in order.tolist()])
    coded = _coded(whole)
    return replace(whole, vertices=Coded(coded.vocabulary, coded.codes[order]), values=whole.values[order])


class SortedReader(Reader):
    """Hands out what `read_sorted` returned."""

    def __init__(self, whole: Batch, position: dict[str, Any] | None) -> None:
        self._whole, self._row = whole, position["sorted"] if position else 0
        self._has_begun = bool(position and position["begun"])
        if position and position["of"] != len(whole.times):
            raise InputError(f"{whole.partition} is not in order of time, and has changed since the job last read it")

    def read(self) -> Batch:
        whole, rows = self._whole, slice(self._row, self._row + _ROWS_AT_ONCE)
        batch = replace(whole, times=whole.times[rows], values=whole.values[rows], positions=whole.positions[rows])
        batch.records, batch.status = whole.records[rows], "backlog" if len(batch.times) else "ended"
        if isinstance(whole.vertices, Coded):
            batch.vertices = Coded(whole.vertices.vocabulary, whole.vertices.codes[rows])
        if self._has_begun:
            batch.rejected, batch.filtered = [], 0
        self._row, self._has_begun = self._row + len(batch.times), True
        return batch

    def position(self) -> dict[str, Any]:
        return {"sorted": self._row, "of": len(self._whole.times), "begun": self._has_begun}

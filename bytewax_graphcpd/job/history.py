"""Reads the start of an input, before any dataflow runs, to learn its tick and to train on it."""

import logging
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.readings import Arrival, Rejected, joined, locate
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.clock import Clock
from bytewax_graphcpd.connectors.source import ReadingSource, read_through
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

# Readings of each vertex that settle the tick length, and the fewest to go by when no more are coming.
_AMPLE_REPEATS, _FEWEST_REPEATS = 12, 4
_HOPELESS = 100_000


class _Opening:
    """The first arrivals of a source. If none can be used, it says why."""

    def __init__(self, source: ReadingSource, graph: Graph, clock: Clock) -> None:
        self._source, self._graph, self._clock = source, graph, clock
        self._usable = 0
        self._reasons: Counter[str] = Counter()
        self._first_rejected: Rejected | None = None

    def __iter__(self) -> Iterator[Arrival | None]:
        with read_through(self._source, keep=True) as batches:
            for batch in batches:
                if batch is None:
                    yield None
                    continue
                arrival, rejected = locate(batch, self._graph, self._clock)
                self._usable += len(arrival.readings)
                self._reasons.update(letter["reason"] for letter in rejected)
                self._first_rejected = self._first_rejected or next(iter(rejected), None)
                if not self._usable and self._reasons.total() >= _HOPELESS:
                    break
                yield arrival
        if not self._usable:
            raise InputError(self._why_nothing())

    def _why_nothing(self) -> str:
        if not (letter := self._first_rejected):
            return "the input has no readings"
        return f"none of the input's first {self._reasons.total():,} records can be used. {describe(letter)}"


def describe(letter: Rejected) -> str:
    """A dead letter in one line."""
    return f"{letter['origin']['source']}:{letter['origin']['position']}: {letter['detail']}"


def infer_clock(source: ReadingSource, graph: Graph) -> Clock:
    """The clock that the first readings keep."""
    chunks, dates, distinct = [], False, np.empty(0, dtype=np.complex128)
    heard = np.zeros(len(graph), dtype=bool)
    backlogs = set(source.list_parts())
    for arrival in _Opening(source, graph, Clock()):
        if arrival:
            chunks.append(arrival.readings)
            dates |= arrival.dates
            heard[arrival.readings["vertex"]] = True
            # Complex numbers make (vertex, time) pairs that NumPy can sort.
            distinct = np.union1d(distinct, arrival.readings["vertex"] + 1j * arrival.readings["time"])
            (backlogs.add if arrival.status == "backlog" else backlogs.discard)(arrival.partition)
        if len(distinct) >= (_AMPLE_REPEATS if backlogs else _FEWEST_REPEATS) * max(1, heard.sum()):
            break
    readings = joined(chunks)
    return Clock.inferred(readings["vertex"], readings["time"], dates)


def read_history(source: ReadingSource, graph: Graph, timing: Timing, wanted: int) -> Block:
    """At least the first `wanted` ticks, if there are that many, aligned just as the dataflow will align them."""
    sharding = Sharding(graph, 1)
    gates = {name: Gate(name, graph, timing) for name in source.list_parts()}
    aligner = Aligner(sharding, sharding.keys[0], timing)
    blocks: list[Block] = []
    count, waiting = 0, False
    for arrival in _Opening(source, graph, timing.clock):
        if arrival:
            aligner.push(*gates[arrival.partition].push(arrival)[:2])
        elif source.is_live and not waiting and aligner.watermark.caught_up(on_their_word=True) and count:
            waiting = True
            log.info(f"Waiting for {wanted:,} ticks to train on; the input has {count:,} so far")
        for block in aligner.close(time.monotonic()):
            blocks.append(block)
            count += len(block.ticks)
        if count >= wanted:
            break
    return Block.concatenate(blocks)

"""Reads the start of an input, before any dataflow runs: for its vertices, its tick, and a history to fit."""

import logging
import time
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.sequencer import Sequencer
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.file_source import FileSource
from bytewax_graphcpd.connectors.source import ReadingSource, read_through
from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import Clock, parse_span, unit_of
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph, check_vertex_count, folded_id
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.warm_up import WarmUp
from bytewax_graphcpd.records.readings import Arrival, Batch, joined, locate, only_binary
from bytewax_graphcpd.records.vocabulary import Coded, distinct_ids
from bytewax_graphcpd.records.whole_records import Entry
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

SAMPLE = 2_000_000
"""The readings that `check` goes by. With no graph, a run watches every sensor among them, so that the two agree."""
# Readings of each vertex that fix the tick length, and the fewest to go by when no more are coming.
_AMPLE_REPEATS, _FEWEST_REPEATS = 12, 4
_MOST_REJECTED_AT_START = 100_000


def nothing_usable(summary: Summary) -> InputError:
    """Return the error for an input with no record that can be used."""
    if not summary.rejected and summary.readings["filtered"]:
        return InputError(f"the filter passes none of the input's {summary.readings['filtered']:,} records")
    if not summary.rejected:
        return InputError("the input has no readings")
    return InputError(f"none of the input's first records can be used: {summary.reasons()[0].strip()}")


def _arrivals(source: ReadingSource, graph: Graph, clock: Clock, summary: Summary) -> Iterator[Arrival | None]:
    """Yield arrivals from the start, with None when there is nothing for now. If no record can be used, it says why."""
    usable = 0
    with read_through(source, keep=True) as batches:
        for batch in batches:
            if batch is None:
                yield None
                continue
            arrival, rejected = locate(only_binary(batch) if source.reads == "binary" else batch, graph, clock)
            usable += len(arrival.readings)
            summary.reject(rejected)
            summary.write_batch([("filtered", batch.filtered)])
            if not usable and summary.rejected.total() >= _MOST_REJECTED_AT_START:
                break
            yield arrival
    if not usable:
        raise nothing_usable(summary)


def discover_vertices(source: ReadingSource, ticks: float) -> Graph:
    """Return a graph without edges, of the vertices in about the first `ticks` ticks."""
    return nodes_named(set(first_mentions(source, ticks)))


def first_mentions(source: ReadingSource, ticks: float, least: int = 0, clock: Clock | None = None) -> dict[str, float]:
    """Return the time at which each id first comes, with a value or without.

    It reads about `ticks` ticks and at `least` so many readings: some of each file, and that many ticks of each of a
    topic's partitions, as far as it has them. With a `clock`, it says how long it has to wait for them.
    """
    names: dict[str, float] = {}
    readings, summary, unheard = (
        0,
        Summary(),
        set(source.list_parts() if source.is_at_hand or source.is_unbounded else ()),
    )
    counts, own, warm_up = Counter[str](), defaultdict[str, set[str]](set), WarmUp(ticks, clock)
    with read_through(source, keep=True) as batches:
        for batch in batches:
            if batch is None:
                if source.is_unbounded and not unheard and (clock or not names):
                    warm_up.report(readings // max(len(names), 1))
                continue
            if new := (ids := distinct_ids(batch.vertices)).difference(names):
                names |= _first_times(batch, new)
            if source.is_unbounded:
                counts[batch.partition] += len(batch.vertices)
                own[batch.partition] |= ids
            if (
                not source.is_unbounded
                or batch.status != "backlog"
                or counts[batch.partition] > ticks * len(own[batch.partition])
            ):
                unheard.discard(batch.partition)
            readings += len(batch.vertices)
            summary.reject(batch.rejected)
            summary.write_batch([("filtered", batch.filtered)])
            check_vertex_count(len(names), "the input")
            if readings > max(ticks * max(len(names), 1), least) and not unheard:
                break
    if not names:
        raise nothing_usable(summary)
    return names


def _first_times(batch: Batch, names: set[str]) -> dict[str, float]:
    ids = batch.vertices
    rows = np.unique(ids.codes, return_index=True)[1].tolist() if isinstance(ids, Coded) else range(len(ids))
    return {ids[row]: float(batch.times[row]) for row in reversed(rows) if ids[row] in names}


def limit_sensors(source: ReadingSource, detector: Detector) -> None:
    """Have a table that is too wide for a job with no graph refused at its header."""
    if isinstance(source, FileSource):
        source.limit_sensors(detector.check_size_without_graph)


def nodes_named(names: set[str]) -> Graph:
    """Return a graph without edges. Of ids that differ only in how they are stored, the plainest stands for all."""
    distinct = {folded_id(name): name for name in sorted(names, key=lambda name: (-len(name), name))}
    nodes = Graph.from_edges([], sorted(distinct.values()))
    warn_of_near_duplicates(nodes, "the input")
    return nodes


def warn_of_near_duplicates(graph: Graph, where: str) -> None:
    """Warn of two ids that differ by no more than a slip, which count as two sensors all the same."""
    first: dict[str, str] = {}
    for name in graph.vertices:
        if (twin := first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            warn_once(f"{where} has both {twin!r} and {name!r}, which count as two sensors")
            return


def _inferred_clock(source: ReadingSource, graph: Graph, zone: str | None) -> Clock:
    """Return the clock that the first readings keep."""
    chunks, dates, distinct = [], False, np.empty(0, dtype=np.complex128)
    heard = np.zeros(len(graph), dtype=bool)
    backlogs = set(source.list_parts())
    for arrival in _arrivals(source, graph, Clock(), Summary()):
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
    return Clock.inferred(readings["vertex"], readings["time"], dates, zone, ~np.isnan(readings["value"]))


def read_history(source: ReadingSource, graph: Graph, timing: Timing, wanted: float, summary: Summary) -> Block:
    """Read at least the first `wanted` ticks, if there are that many, aligned just as the dataflow will align them."""
    return _stacked(_first_blocks(source, graph, timing, wanted, summary))


def _first_blocks(
    source: ReadingSource, graph: Graph, timing: Timing, wanted: float, summary: Summary
) -> Iterator[Block]:
    sharding = Sharding(graph, 1)
    gates = {name: Gate(name, graph, timing) for name in source.list_parts()}
    aligner = Aligner(sharding, sharding.keys[0], timing)
    count, warm_up = 0, WarmUp(wanted, timing.clock)
    for arrival in _arrivals(source, graph, timing.clock, summary):
        if arrival:
            progress, readings, rejected = gates[arrival.partition].push(arrival)
            summary.reject(rejected + aligner.push(progress, readings) + aligner.reject_wrong_clocks())
        elif source.is_unbounded and count and aligner.watermark.caught_up(each_said_so=True):
            warm_up.report(count)
        for block in aligner.close(time.monotonic()):
            yield block
            count += len(block.ticks)
        summary.write_batch(list(aligner.tally.items()))
        aligner.tally.clear()
        if count >= wanted:
            break


def _stacked(blocks: Iterable[Block]) -> Block:
    """Do `Block.concatenate` for a stream of unknown length, without holding it twice."""
    whole: dict[str, Array] = {}
    ticks, start = [], 0
    for block in blocks:
        rows = slice(start, start := start + len(block.ticks))
        ticks.append(block.ticks)
        for name, array in block.fields.items():
            if len(grown := whole.setdefault(name, np.empty(0, array.dtype))) < start:
                # The system moves a large array's pages, and does not copy them.
                grown.resize((start + start // 8, array.shape[1]), refcheck=False)
            grown[rows] = array
    for grown in whole.values():
        grown.resize((start, grown.shape[1]), refcheck=False)
    return replace(block, ticks=np.concatenate(ticks), fields=whole)


def read_records(
    job: Job, source: ReadingSource, quorum: int, summary: Summary
) -> Iterator[tuple[list[Entry], bool, bool]]:
    """Yield the next records, whether their times are dates, and whether they are the last."""
    sequencer, count, waiting = Sequencer(quorum, parse_span(job.idle_timeout, "idle_timeout")[0]), 0, False
    with read_through(source, keep=True) as batches:
        for batch in batches:
            if batch:
                summary.reject(sequencer.push(batch))
            elif count and not waiting:
                waiting = True
                log.info(f"Waiting for more to train on; the input has {count:,} records so far")
            count += len(entries := sequencer.release(time.monotonic()))
            if not count and summary.rejected.total() >= _MOST_REJECTED_AT_START:
                break
            if count and (entries or sequencer.has_ended):
                summary.write_batch(list(sequencer.tally.items()))
                sequencer.tally.clear()
                yield entries, sequencer.dates, sequencer.has_ended
    if not count:
        raise nothing_usable(summary)


def clock_of(job: Job, source: ReadingSource, graph: Graph, zone: str | None) -> Clock:
    """Return the stated tick, or else the inferred one, with the wall clock of `zone`."""
    if job.tick is None:
        log.info("Tick: %s, inferred from the input", clock := _inferred_clock(source, graph, zone))
        return clock
    if source.is_at_hand:
        # A look at the input's times costs no wait, and shows their unit.
        with read_through(source, keep=True) as batches:
            for batch in filter(None, batches):
                if len(batch.times) or batch.rejected:
                    return Clock.every(job.tick, unit_of(batch.times, batch.dates), zone).bearing_jitter(batch.times)
    return Clock.every(job.tick, zone=zone)

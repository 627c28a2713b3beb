"""Reads the start of an input of graphs or of messages, just as the dataflow will, and fits a model to it."""

import logging
import math
import time
from collections.abc import Iterator
from itertools import chain

from bytewax_graphcpd.alignment.message_windows import WITNESSES, AnyStation, MessageWindows
from bytewax_graphcpd.alignment.sequencer import Sequencer
from bytewax_graphcpd.connectors.source import ReadingSource, read_through
from bytewax_graphcpd.core.clock import Span, parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.history import HOPELESS, nothing_usable
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model.making import interval_in_ticks
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.record_fitting import fit_graphs, fit_messages, message_clock
from bytewax_graphcpd.records.whole_records import Entry

log = logging.getLogger(__name__)

_DEFAULT_GRAPHS, _DEFAULT_WINDOWS = 1300, 30


def _ordered(
    job: Job, source: ReadingSource, witnesses: int, summary: Summary
) -> Iterator[tuple[list[Entry], bool, bool]]:
    """The next records, whether their times are dates, and whether they are the last."""
    sequencer, count, waiting = Sequencer(witnesses, parse_span(job.idle_timeout, "idle_timeout")[0]), 0, False
    with read_through(source, keep=True) as batches:
        for batch in batches:
            if batch:
                summary.reject(sequencer.push(batch))
            elif count and not waiting:
                waiting = True
                log.info(f"Waiting for more to train on; the input has {count:,} records so far")
            count += len(entries := sequencer.release(time.monotonic()))
            if not count and summary.rejected.total() >= HOPELESS:
                break
            if count and (entries or sequencer.has_ended):
                summary.write_batch(list(sequencer.tally.items()))
                sequencer.tally.clear()
                yield entries, sequencer.dates, sequencer.has_ended
    if not count:
        raise nothing_usable(summary)


def _enough(wanted: float | None, default: int, source: ReadingSource) -> float:
    """Reading on shows whether the input is so short that the default would leave little to watch."""
    return default * (1 if source.is_live else 2) if wanted is None else wanted


def _taken(wanted: float | None, default: int, found: int, source: ReadingSource, what: str) -> int:
    if wanted is None:
        return default if source.is_live else min(default, found // 2)
    if found < wanted < math.inf:
        raise InputError(f"cannot train on {wanted:,} {what} of an input that has {found:,}")
    return int(min(wanted, found))


def train_on_graphs(
    job: Job, detector: GraphStream, source: ReadingSource, summary: Summary, whole: bool, every: Span
) -> tuple[Model, int]:
    """The model, and how many records it took."""
    interval = interval_in_ticks(every, None, "graphs")
    wanted = math.inf if whole else None
    if job.train is not None:
        wanted = math.ceil(interval_in_ticks(job.train, None, "graphs", "train"))
    entries, dates = [], False
    for more, dates, _ in _ordered(job, source, 1, summary):  # noqa: B007
        entries += more
        if len(entries) >= _enough(wanted, _DEFAULT_GRAPHS, source):
            break
    taken, streams, graphs = _taken(wanted, _DEFAULT_GRAPHS, len(entries), source, "graphs"), [], []
    for entry in entries[:taken]:
        try:
            graphs.append(detector.parse(entry.content[1]))
            streams.append(entry.content[0])
        except InputError as error:
            summary.reject([entry.refused("malformed", str(error), dates)])
    if summary.rejected and not graphs:
        raise nothing_usable(summary)
    summary.write_batch([("used", len(graphs))])
    return fit_graphs(detector, streams, graphs, interval), taken


def train_on_messages(
    job: Job,
    detector: Reception,
    source: ReadingSource,
    graph: Graph | None,
    summary: Summary,
    whole: bool,
    every: Span,
) -> tuple[Model, int]:
    """The model, and the last window that it took."""
    parts = _ordered(job, source, WITNESSES, summary)
    entries, dates, _ = first = next(parts)
    clock = message_clock(job.tick, entries[0].time, dates)
    interval = interval_in_ticks(every, clock)
    wanted = (math.inf if whole else None) if job.train is None else math.ceil(clock.count(job.train, "train"))
    index = graph.index if graph else AnyStation()
    windows, ticks, messages, closed = MessageWindows(index, clock, job.lateness), [], [], []
    for part in chain([first], parts):
        admitted = windows.push(*part)
        summary.reject(admitted.rejected)
        ticks += admitted.ticks
        messages += admitted.stations
        closed += admitted.closed
        if len(closed) >= _enough(wanted, _DEFAULT_WINDOWS, source):
            break
    if not ticks:
        raise nothing_usable(summary)
    last = closed[max(_taken(wanted, _DEFAULT_WINDOWS, len(closed), source, "windows"), 1) - 1]
    messages = [message for tick, message in zip(ticks, messages, strict=True) if tick <= last]
    summary.write_batch([("used", len(messages))])
    ticks = [tick for tick in ticks if tick <= last]
    return fit_messages(detector, ticks, messages, graph or list(index), clock, interval), last

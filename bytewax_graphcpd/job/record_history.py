"""Reads the start of an input of graphs or of messages, just as the dataflow will, and fits a model to it."""

import logging
import time
from collections.abc import Iterator
from itertools import chain

from bytewax_graphcpd.alignment.message_windows import WITNESSES, Admitted, AnyStation, MessageWindows
from bytewax_graphcpd.alignment.sequencer import Sequencer
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.core.clock import parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.history import HOPELESS, nothing_usable
from bytewax_graphcpd.job.training_plan import Training
from bytewax_graphcpd.model.histories import graph_history, interval_in_ticks, message_clock, message_history
from bytewax_graphcpd.model.making import fit_history
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.whole_records import Entry, parse_graphs

log = logging.getLogger(__name__)

_DEFAULT_GRAPHS, _DEFAULT_WINDOWS = 1300, 30


def _ordered(training: Training, witnesses: int) -> Iterator[tuple[list[Entry], bool, bool]]:
    """Yield the next records, whether their times are dates, and whether they are the last."""
    job, source, summary = training.job, training.source, training.summary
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


def _check_amount(taken: int, found: int, what: str) -> None:
    if taken > found:
        raise InputError(f"cannot train on {taken:,} {what} of an input that has {found:,}")


def train_on_graphs(training: Training) -> tuple[Model, int]:
    """Return the model, and how many records it took."""
    interval, wanted, summary = (
        interval_in_ticks(training.every, None, "graphs"),
        training.wanted(None),
        training.summary,
    )
    entries, dates = [], False
    for more, dates, _ in _ordered(training, 1):  # noqa: B007
        entries += more
        if len(entries) >= training.enough(wanted, _DEFAULT_GRAPHS):
            break
    _check_amount(taken := training.taken(wanted, _DEFAULT_GRAPHS, len(entries)), len(entries), "graphs")
    graphs, rejected = parse_graphs(entries[:taken], training.detector.parse, dates)
    summary.reject(rejected)
    if summary.rejected and not graphs:
        raise nothing_usable(summary)
    summary.write_batch([("used", len(graphs))])
    return fit_history(training.detector, graph_history(graphs, interval)), taken


def train_on_messages(training: Training) -> tuple[Model, int]:
    """Return the model, and the last window that it took."""
    job, graph, summary, parts = training.job, training.graph, training.summary, _ordered(training, WITNESSES)
    entries, dates, _ = first = next(parts)
    clock, index = message_clock(job.tick, entries[0].time, dates), graph.index if graph else AnyStation()
    interval, wanted = interval_in_ticks(training.every, clock), training.wanted(clock)
    windows, ticks, messages, closed = MessageWindows(index, clock, job.lateness), [], [], []
    for part in chain([first], parts):
        admitted = windows.push(*part)
        summary.reject(admitted.rejected)
        ticks += admitted.ticks
        messages += admitted.stations
        closed += admitted.closed
        if len(closed) >= training.enough(wanted, _DEFAULT_WINDOWS):
            break
    if not ticks:
        raise nothing_usable(summary)
    _check_amount(taken := training.taken(wanted, _DEFAULT_WINDOWS, len(closed)), len(closed), "windows")
    last = closed[max(taken, 1) - 1]
    messages = [message for tick, message in zip(ticks, messages, strict=True) if tick <= last]
    summary.write_batch([("used", len(messages))])
    history = message_history(
        Admitted([tick for tick in ticks if tick <= last], messages), graph, index, clock, interval
    )
    return fit_history(training.detector, history), last

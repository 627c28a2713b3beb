"""Reads a history for `learn` and for `segment`."""

import math

import numpy as np

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.core.arrays import run_starts
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.history import clock_of, discover_vertices, nothing_usable, read_history
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.learning.discovery import Segment, learn, learning_method, segment
from bytewax_graphcpd.records.columns import concatenate
from bytewax_graphcpd.records.readings import only_binary


def learn_from(job: Job, method: str | None, summary: Summary) -> Graph:
    """Return the graph of the whole input, or of its first `train` ticks."""
    if job.exclude:
        raise InputError("exclude does not apply to `graphcpd learn`")
    chosen, source = learning_method(method, job.set), open_source(job)
    chosen.check_size(len(first := discover_vertices(source, 10)))
    clock = clock_of(job, source, first, job.timezone)
    wanted = math.inf if job.train is None else math.ceil(clock.count(job.train, "train"))
    nodes = discover_vertices(source, wanted)
    values = read_history(source, nodes, Timing.of(clock, **job.timing), wanted, summary).values
    count = int(min(wanted, len(values)))
    summary.write_batch([("used", -int(np.isfinite(values[count:]).sum()))])
    return learn(values[:count], method, vertices=nodes.vertices, **job.set)


def segment_from(job: Job, summary: Summary) -> list[Segment]:
    """Segment the whole input.

    Nothing is averaged here: the k-th reading of each sensor at one time belongs to that time's k-th vector.
    """
    with read_through(open_source(job, "binary"), keep=False) as batches:
        whole = concatenate([only_binary(batch) for batch in batches if batch])
    summary.count(whole)
    if not len(whole.times):
        raise nothing_usable(summary)
    names, column = np.unique(np.array(list(whole.vertices), dtype=object), return_inverse=True)
    moments, moment = np.unique(whole.times, return_inverse=True)
    order = np.argsort(cells := moment * len(names) + column, kind="stable")
    starts = run_starts(cells[order])
    repeat = np.arange(len(order)) - starts.repeat(np.diff(starts, append=len(order)))
    vectors, row = np.unique(moment[order] * len(order) + repeat, return_inverse=True)
    values = np.full((len(vectors), len(names)), np.nan)
    values[row, column[order]] = whole.values[order]
    times = np.array([format_time(time, whole.dates) for time in moments.tolist()], dtype=object)
    return segment(values, times=times[vectors // len(order)], vertices=names, **job.set)

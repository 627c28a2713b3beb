"""The in-memory runner: a model over an array, with the results that the dataflow gives."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.alignment.message_windows import MessageWindows
from bytewax_graphcpd.alignment.sequencer import in_memory
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import WHOLE_RECORDS
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.record_scoring import GraphScorer, MessageScorer
from bytewax_graphcpd.records.array_input import as_readings, as_spins
from bytewax_graphcpd.records.whole_records import Entry, insist_on_all
from bytewax_graphcpd.steps.chain import Block, stream

DEFAULT_JOB = "graphcpd"
_MESSAGES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Result:
    """What `run` found."""

    scores: Floats
    """Ticks × vertices: statistic ÷ threshold, so that 1 or more is a flag. NaN while warming up.

    For `graph-stream`, a row for each graph: the score of the window that it completes, and its own as an outlier.
    """
    events: list[Event]


def run(model: Model, values: Any, *, times: ArrayLike | None = None, job: str = DEFAULT_JOB) -> Result:
    """Run a model over ticks × vertices, with NaN for a missing reading.

    `times` gives each row's time, as numbers or dates. Without it, rows are ticks 0, 1, 2 and so on.
    For `graph-stream` and `reception`, `values` is an iterable of their records.

    >>> import networkx as nx
    >>> from bytewax_graphcpd import configure
    >>> values = np.random.default_rng(0).normal(size=(300, 30))
    >>> values[200:, 10:15] += 2
    >>> first = run(configure(nx.path_graph(30), "dagfss", sigma=1), values).events[0]
    >>> first["state"], 200 <= first["time"] < 210, 10 <= int(first["peak"]) < 15
    ('open', True, True)
    """
    if model.detector.reads in WHOLE_RECORDS:
        if times is not None:
            raise InputError(f"{model.detector.name} takes no times: its records carry their own")
        entries, dates = in_memory(values, model.detector.reads)
        return (_run_graphs if model.detector.reads == "graphs" else _run_messages)(model, entries, dates, job)
    readings = as_readings(values, model.graph)
    readings = as_spins(readings) if model.detector.reads == "binary" else readings
    if times is not None:
        clock, ticks = Clock.of_rows(times, model.clock, len(readings))
    elif model.baseline.is_seasonal:
        raise InputError("this model has a season, so pass times=: rows after a history of n are np.arange(n, ...)")
    else:
        clock, ticks = Clock(), np.arange(len(readings))
    return _follow(model, stream(model.stages(), Block(ticks, {"value": readings}, clock)), job)


def _run_graphs(model: Model, entries: list[Entry], dates: bool, job: str) -> Result:
    scorer = GraphScorer(model, job)
    points, rejected = scorer.embed(entries, dates)
    insist_on_all(rejected)
    watches = {name: scorer.watch(name) for name in {point.stream for point in points}}
    judged = [scorer.judge(watches[point.stream], point) for point in points]
    scores = np.array([(each["change"], each["outlier"]) for each, _ in judged], dtype=float).reshape(-1, 2)
    return Result(scores, [event for _, event in judged if event])


def _run_messages(model: Model, entries: list[Entry], dates: bool, job: str) -> Result:
    sharding, clock = Sharding(model.graph, 1), model.clock_for(None)
    scorer, windows = MessageScorer(model, sharding, clock), MessageWindows(model.graph.index, clock, None)
    tallies: dict[int, Ints] = {}
    blocks = []
    for start in range(0, len(entries), _MESSAGES_AT_ONCE):
        stop = start + _MESSAGES_AT_ONCE
        admitted = windows.push(entries[start:stop], dates, is_last=stop >= len(entries))
        insist_on_all(admitted.rejected)
        for key, share in scorer.shares(admitted).items():
            blocks += scorer.count(key, tallies, share, admitted.closed, dates)
    return _follow(model, stream(model.stages(), Block.concatenate(blocks)) if blocks else (), job)


def _follow(model: Model, blocks: Iterable[Block], job: str) -> Result:
    vertices = np.arange(len(model.graph))
    tracker = IncidentTracker(model.graph, model.rules, job)
    scores, events = [np.empty((0, len(vertices)))], []
    for block in blocks:
        scores.append(block.values)
        events += tracker.push(Flags.of(block, vertices, model.rules.release))
    return Result(np.concatenate(scores), events)

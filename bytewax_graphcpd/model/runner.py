"""The in-memory runner: a model over an array, with the results that the dataflow gives."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.alignment.message_windows import MessageWindows
from bytewax_graphcpd.alignment.sequencer import in_memory
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import GraphScoring, MessageScoring
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.model.excluding import Exclude, check_excludable, read_spans
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.array_input import as_readings, ticks_of_rows
from bytewax_graphcpd.records.whole_records import ADDERS, Entry, raise_if_rejected
from bytewax_graphcpd.steps.chain import Block, stream

DEFAULT_JOB = "graphcpd"
_MESSAGES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Result:
    """What `run` found.

    :arg scores: Ticks × vertices of statistic ÷ threshold, so that 1 or more is a flag. They are NaN during a warm-up.
        For `graph-stream` there is a row for each graph: the score of the window that it completes, and its own as an
        outlier.
    :arg events: The events, in order of time.
    """

    scores: Floats
    events: list[Event]


def run(
    model: Model,
    values: Any,
    *,
    times: ArrayLike | None = None,
    job: str = DEFAULT_JOB,
    exclude: Exclude = None,
    adapt: bool | None = None,
) -> Result:
    """Run a model over an array in memory, with the results that a dataflow gives.

    :arg model: From `fit`, `configure` or `load_model`.
    :arg values: Ticks × vertices, with NaN where a reading is missing. For `graph-stream` and `reception`, it is an
        iterable of their records.
    :arg times: Each row's time, as numbers or dates. Without them, rows are ticks 0, 1, 2 and so on. A model with a
        season needs them. Dates without an offset are in the model's time zone.
    :arg job: A name that goes into the ids of events, to tell jobs apart.
    :arg exclude: Spans to ignore: the path of a CSV of `start,end,vertices`, or an iterable of `(start, end)`,
        `(start, end, vertices)` or dicts with those keys. Both ends count, and no vertices means all.
    :arg adapt: False runs a model that learns as a fixed one. The default is as it was fitted.
    :returns: The scores and the events.

    >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
    >>> values = np.random.default_rng(0).normal(size=(300, 30))
    >>> values[200:, 10:15] += 2
    >>> first = gcpd.run(gcpd.configure(nx.path_graph(30), "dagfss", sigma=1), values).events[0]
    >>> first["state"], 200 <= first["time"] < 210, 10 <= int(first["peak"]) < 15
    ('open', True, True)
    """
    reads, zone = model.detector.reads, model.clock.zone if model.clock else None
    model, spans = model.adapting(adapt), read_spans(exclude, zone)
    if reads in ADDERS:
        check_excludable(spans, model.detector)
        if times is not None:
            raise InputError(f"{model.detector.name} takes no times: its records carry their own")
        return (_run_graphs if reads == "graphs" else _run_messages)(model, *in_memory(values, reads), job)
    readings = as_readings(values, model.graph, reads == "binary")
    if times is not None:
        clock, ticks = ticks_of_rows(times, len(readings), model.clock, zone)
    elif model.baseline.is_seasonal:
        raise InputError("this model has a season, so pass times=: rows after a history of n are np.arange(n, ...)")
    else:
        clock, ticks = Clock(), np.arange(len(readings))
        model = replace(model, baseline=model.baseline.undated()) if model.baseline.calendar else model
    model = model.excluding(spans, clock)
    return _follow(model, stream(model.stages(), Block(ticks, {"value": readings}, clock)), job)


def _run_graphs(model: Model, entries: list[Entry], dates: bool, job: str) -> Result:
    scorer: GraphScoring = model.scorer()
    points, rejected = scorer.embed(entries, dates)
    raise_if_rejected(rejected)
    states: dict[str, dict[str, Any]] = {}
    judged = [scorer.score(states.setdefault(point.stream, {}), point, job) for point in points]
    scores = np.array([(each["change"], each["outlier"]) for each, _ in judged], dtype=float).reshape(-1, 2)
    return Result(scores, [event for _, event in judged if event])


def _run_messages(model: Model, entries: list[Entry], dates: bool, job: str) -> Result:
    scorer: MessageScoring = model.scorer()
    sharding, clock = Sharding(model.graph, 1), replace(model.clock_for(None), dates=dates)
    windows = MessageWindows(model.graph.index, clock, None)
    tallies: dict[int, Ints] = {}
    blocks = []
    for start in range(0, len(entries), _MESSAGES_AT_ONCE):
        stop = start + _MESSAGES_AT_ONCE
        admitted = windows.push(entries[start:stop], dates, is_last=stop >= len(entries))
        raise_if_rejected(admitted.rejected)
        for key, share in scorer.shares(admitted, sharding).items():
            blocks += scorer.count(tallies, share, admitted.closed, sharding.members[key], clock)
    return _follow(model, stream(model.stages(), Block.concatenate(blocks)) if blocks else (), job)


def _follow(model: Model, blocks: Iterable[Block], job: str) -> Result:
    vertices = np.arange(len(model.graph))
    tracker = IncidentTracker(model.graph, model.rules, job)
    scores, events = [np.empty((0, len(vertices)))], []
    for block in blocks:
        scores.append(block.values)
        events += tracker.push(Flags.of(block, vertices, model.rules.release))
    return Result(np.concatenate(scores), events)

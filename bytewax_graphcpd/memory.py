"""The in-memory runner: a model over an array, with the results that the dataflow gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.arrays import Floats
from bytewax_graphcpd.clock import Clock
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.model import Model, as_readings
from bytewax_graphcpd.steps.chain import Block, stream

DEFAULT_JOB = "graphcpd"


@dataclass(frozen=True)
class Result:
    """What `run` found."""

    scores: Floats
    """Ticks × vertices: statistic ÷ threshold, so that 1 or more is a flag. NaN while warming up."""
    events: list[Event]


def run(model: Model, values: ArrayLike, *, times: ArrayLike | None = None, job: str = DEFAULT_JOB) -> Result:
    """Run a model over ticks × vertices, with NaN for a missing reading.

    `times` gives each row's time, as numbers or dates. Without it, rows are ticks 0, 1, 2 and so on.

    >>> import networkx as nx
    >>> from bytewax_graphcpd import configure
    >>> values = np.random.default_rng(0).normal(size=(300, 30))
    >>> values[200:, 10:15] += 2
    >>> first = run(configure(nx.path_graph(30), "dagfss", sigma=1), values).events[0]
    >>> first["state"], 200 <= first["time"] < 210, 10 <= int(first["peak"]) < 15
    ('open', True, True)
    """
    readings = as_readings(values, model.graph)
    if times is not None:
        clock, ticks = Clock.of_rows(times, model.clock, len(readings))
    elif model.baseline.is_seasonal:
        raise InputError("this model has a season, so pass times=: rows after a history of n are np.arange(n, ...)")
    else:
        clock, ticks = Clock(), np.arange(len(readings))
    vertices = np.arange(len(model.graph))
    tracker = IncidentTracker(model.graph, model.rules, job)
    scores, events = [readings[:0]], []
    for block in stream(model.stages(), Block(ticks, {"value": readings}, clock)):
        scores.append(block.values)
        events += tracker.push(Flags.of(block, vertices, model.rules.release))
    return Result(np.concatenate(scores), events)

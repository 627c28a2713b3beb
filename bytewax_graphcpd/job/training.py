"""From a job's settings and the start of its input to a model."""

import logging
import math
from dataclasses import replace

import numpy as np

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.job.graphs import given_graph, with_sensors_placed
from bytewax_graphcpd.job.history import discover_vertices, infer_clock, read_history, stated_clock
from bytewax_graphcpd.job.record_history import train_on_graphs, train_on_messages
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model.making import DEFAULT_FALSE_ALARM_EVERY, FEWEST_TICKS, configure, fit_block, split_settings
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import load_model
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

_DEFAULT_TRAINING = 500
_SEARCH_FOR_SENSORS = 100


def prepare_model(job: Job, source: ReadingSource, given: Graph | None) -> Model:
    """Load, configure or train the job's model. A trained one is silent over the ticks that it learned from."""
    if job.model:
        model = load_model(job.model)
        if job.detector not in (None, model.detector.name):
            raise InputError(
                f"{job.model} holds {model.detector.name}: give --detector {job.detector} to `graphcpd fit`"
            )
        if model.detector.reads == "graphs":
            return model
        if model.clock is None:
            return replace(model, clock=clock_of(job, source, model.graph))
        model.clock_for(job.tick)
        return model
    model, last_tick = _make_model(job, source, given, Summary(), whole=False)
    return model if last_tick is None else model.muted(last_tick)


def fit_model(job: Job, source: ReadingSource, summary: Summary) -> Model:
    """A model of the whole input, or of its first `train` ticks."""
    return _make_model(job, source, given_graph(job), summary, whole=True)[0]


def _make_model(
    job: Job, source: ReadingSource, given: Graph | None, summary: Summary, whole: bool
) -> tuple[Model, int | None]:
    detector, _ = split_settings(job.detector, job.set)  # A slip in a setting should not wait for the training.
    every = DEFAULT_FALSE_ALARM_EVERY if job.false_alarm_every is None else job.false_alarm_every
    last: int | None
    if isinstance(detector, GraphStream):
        model, last = train_on_graphs(job, detector, source, summary, whole, every)
    elif isinstance(detector, Reception):
        model, last = train_on_messages(job, detector, source, given, summary, whole, every)
    else:
        model, last = _train_on_readings(job, detector, source, given, summary, whole, every)
    for note in model.notes:
        log.info("%s", note)
    for warning in model.warnings:
        log.warning("%s", warning)
    return model, last


def _train_on_readings(
    job: Job, detector: Detector, source: ReadingSource, given: Graph | None, summary: Summary, whole: bool, every: Span
) -> tuple[Model, int | None]:
    given = with_sensors_placed(job, given, lambda: discover_vertices(source, _SEARCH_FOR_SENSORS))
    graph, has_edges = given or discover_vertices(source, FEWEST_TICKS), given is not None
    detector.check_size(len(graph))
    clock = clock_of(job, source, graph)
    wanted = None if job.train is None else math.ceil(clock.count(job.train, "train"))
    if not has_edges:
        graph = discover_vertices(source, wanted or (math.inf if whole else _DEFAULT_TRAINING))
    if job.sigma is not None:
        model = configure(graph, job.detector, sigma=job.sigma, tick=clock, false_alarm_every=every, **job.set)
        return model, int(_history(job, source, graph, clock, wanted, summary).ticks[-1]) if wanted else None
    history = _history(job, source, graph, clock, math.inf if whole and wanted is None else wanted, summary)
    if not has_edges:
        # How far past the history the search for vertices read must not matter.
        heard = np.isfinite(history.values).sum(axis=0) > 0
        graph, history = subgraph(graph, heard), history.columns(np.flatnonzero(heard))
    return fit_block(history, graph, has_edges, clock, job.detector, every, job.set), int(history.ticks[-1])


def clock_of(job: Job, source: ReadingSource, graph: Graph) -> Clock:
    """The stated tick, or else the inferred one."""
    if job.tick is not None:
        return stated_clock(source, job.tick)
    clock = infer_clock(source, graph)
    log.info("Tick: %s, inferred from the input", clock)
    return clock


def _history(
    job: Job, source: ReadingSource, graph: Graph, clock: Clock, wanted: float | None, summary: Summary
) -> Block:
    timing = Timing.of(clock, **job.timing)
    if wanted is None:
        # Reading on shows whether the input is so short that this much training would leave little to watch.
        history = read_history(source, graph, timing, _DEFAULT_TRAINING * (1 if source.is_live else 2), summary)
        wanted = _DEFAULT_TRAINING if source.is_live else min(_DEFAULT_TRAINING, len(history.ticks) // 2)
    else:
        history = read_history(source, graph, timing, max(wanted, 1), summary)
    count = len(history.ticks) if wanted == math.inf else int(wanted)
    if not FEWEST_TICKS <= count <= len(history.ticks):
        raise InputError(
            f"cannot train on {count:,} ticks of an input that has {len(history.ticks):,} usable ones: "
            f"it takes at least {FEWEST_TICKS}, or else state the noise with --set sigma=S"
        )
    summary.write_batch([("used", -int(np.isfinite(history.values[count:]).sum()))])
    return history.rows(slice(count))

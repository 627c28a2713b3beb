"""From a job's settings and the start of its input to a model."""

import logging
import math
from dataclasses import replace

import numpy as np

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import History
from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.job.graphs import given_graph, with_sensors_placed
from bytewax_graphcpd.job.history import discover_vertices, infer_clock, read_history, stated_clock
from bytewax_graphcpd.job.record_history import train_on_graphs, train_on_messages
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training_plan import Training
from bytewax_graphcpd.model.histories import FEWEST_TICKS, interval_in_ticks
from bytewax_graphcpd.model.making import configure, fit_history
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import load_model
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

_DEFAULT_TICKS = 500
_SEARCH_FOR_SENSORS = 100


def prepare_model(job: Job, source: ReadingSource, given: Graph | None) -> Model:
    """Load, configure or train the job's model. A trained one is silent over the ticks that it learned from."""
    if job.model:
        model = load_model(job.model)
        if job.detector not in (None, model.detector.name):
            raise InputError(
                f"{job.model} holds {model.detector.name}: give --detector {job.detector} to `graphcpd fit`"
            )
        if not model.detector.scores_vertices:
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
    detector = choose_detector(job.detector, job.set)  # A slip in a setting should not wait for the training.
    train = {"graphs": train_on_graphs, "messages": train_on_messages}.get(source.reads, _train_on_readings)
    model, last = train(Training(job, detector, source, given, summary, whole))
    for note in model.notes:
        log.info("%s", note)
    for warning in model.warnings:
        log.warning("%s", warning)
    return model, last


def _train_on_readings(training: Training) -> tuple[Model, int | None]:
    job, source, detector = training.job, training.source, training.detector
    given = with_sensors_placed(job, training.graph, lambda: discover_vertices(source, _SEARCH_FOR_SENSORS))
    graph = given or discover_vertices(source, FEWEST_TICKS)
    detector.check_size(len(graph))
    clock = clock_of(job, source, graph)
    wanted = training.wanted(clock)
    if not given:
        graph = discover_vertices(source, wanted or (math.inf if training.whole else _DEFAULT_TICKS))
    if job.sigma is not None:
        model = configure(graph, detector, sigma=job.sigma, tick=clock, false_alarm_every=training.every)
        return model, int(_history(training, graph, clock).ticks[-1]) if wanted and job.train is not None else None
    block = _history(training, graph, clock)
    if not given:
        # How far past the history the search for vertices read must not matter.
        heard = np.isfinite(block.values).sum(axis=0) > 0
        graph, block = subgraph(graph, heard), block.columns(np.flatnonzero(heard))
    history = History(block, graph, given is not None, clock, interval_in_ticks(training.every, clock))
    return fit_history(detector, history), int(block.ticks[-1])


def clock_of(job: Job, source: ReadingSource, graph: Graph) -> Clock:
    """The stated tick, or else the inferred one."""
    if job.tick is not None:
        return stated_clock(source, job.tick)
    clock = infer_clock(source, graph)
    log.info("Tick: %s, inferred from the input", clock)
    return clock


def _history(training: Training, graph: Graph, clock: Clock) -> Block:
    wanted, timing = training.wanted(clock), Timing.of(clock, **training.job.timing)
    enough = max(training.enough(wanted, _DEFAULT_TICKS), 1)
    history = read_history(training.source, graph, timing, enough, training.summary)
    count = training.taken(wanted, _DEFAULT_TICKS, len(history.ticks))
    if not FEWEST_TICKS <= count <= len(history.ticks):
        raise InputError(
            f"cannot train on {count:,} ticks of an input that has {len(history.ticks):,} usable ones: "
            f"it takes at least {FEWEST_TICKS}, or else state the noise with --set sigma=S"
        )
    training.summary.write_batch([("used", -int(np.isfinite(history.values[count:]).sum()))])
    return history.rows(slice(count))

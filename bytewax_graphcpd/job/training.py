"""Makes a job's model: loads it, or reads the start of the input just as the dataflow will, and fits it."""

import logging
import math
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bytewax_graphcpd.alignment.message_windows import MESSAGE_QUORUM, Admitted, AnyStation, MessageWindows
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Detector, History
from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.job.graphs import given_graph, with_sensors_placed
from bytewax_graphcpd.job.history import (
    SAMPLE,
    clock_of,
    discover_vertices,
    first_mentions,
    limit_sensors,
    nodes_named,
    nothing_usable,
    read_history,
    read_records,
)
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model import histories
from bytewax_graphcpd.model.excluding import TimeSpan, among, read_spans
from bytewax_graphcpd.model.histories import FEWEST_TICKS, interval_in_ticks
from bytewax_graphcpd.model.making import DEFAULT_FALSE_ALARM_EVERY, configure, fit_history
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import load_model
from bytewax_graphcpd.model.supervision.renewal import WARM_UP
from bytewax_graphcpd.records.timestamps import DAY_FIRST, MONTH_FIRST
from bytewax_graphcpd.records.whole_records import parse_graphs
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

_SEARCH_FOR_SENSORS = 100
_DEFAULT_GRAPHS, _DEFAULT_WINDOWS = 1300, 30


@dataclass(frozen=True)
class _Training:
    """One training of a job's detector. Amounts are in ticks, or in graphs."""

    job: Job
    detector: Detector
    source: ReadingSource
    graph: Graph | None
    summary: Summary
    whole: bool
    """Whether to take all of the input unless the job says how much."""

    @property
    def every(self) -> Span:
        """The false-alarm interval."""
        return DEFAULT_FALSE_ALARM_EVERY if self.job.false_alarm_every is None else self.job.false_alarm_every

    def wanted(self, clock: Clock | None) -> float | None:
        """Return the amount that was asked for, or None for the default. Graphs have no clock."""
        if (train := self.job.train) is None:
            return math.inf if self.whole else None
        return math.ceil(clock.count(train, "train") if clock else interval_in_ticks(train, None, "graphs", "train"))

    def enough(self, wanted: float | None, default: int) -> float:
        """Return the amount to read. Twice the default shows whether that would leave little of the input to watch."""
        return default * (1 if self.source.is_unbounded else 2) if wanted is None else wanted

    def taken(self, wanted: float | None, default: int, found: int, what: str | None = None) -> int:
        """Return the amount to train on, which must have been `found` if `what` names its unit."""
        if wanted is None:
            return default if self.source.is_unbounded else min(default, found // 2)
        if what and found < wanted < math.inf:
            raise InputError(f"cannot train on {wanted:,} {what} of an input that has {found:,}")
        return found if wanted == math.inf else int(wanted)


def prepare_model(job: Job, source: ReadingSource, given: Graph | None) -> Model:
    """Load, configure or train the job's model. A trained one is silent over the ticks that it learned from."""
    if job.model:
        model = load_model(job.model).adapting(job.adapt)
        if job.detector not in (None, model.detector.name):
            raise InputError(
                f"{job.model} holds {model.detector.name}: give --detector {job.detector} to `graphcpd fit`"
            )
        if not model.detector.scores_vertices:
            return model
        if model.clock is None:
            return replace(model, clock=clock_of(job, source, model.graph, None))
        model.clock_for(job.tick)
        return model
    model, last_tick = _make_model(job, source, given, Summary(), whole=False)
    return replace(model, muted_through=last_tick)


def excluded_spans(job: Job) -> list[TimeSpan]:
    """Read the job's `exclude`. Of how the input's times are written, the zone and the order of a date carry over."""
    return read_spans(
        job.exclude, job.timezone, job.time_format if job.time_format in (DAY_FIRST, MONTH_FIRST) else None
    )


def may_gain_sensors(job: Job) -> bool:
    """Say whether an id that the job's first model lacks may still come."""
    return bool(job.topology) or job.watches_new_sensors


def with_exclusions(job: Job, model: Model) -> Model:
    """Return a model that ignores the job's spans. They are read at each start, and are no part of its state."""
    spans = excluded_spans(job)
    return model.excluding(spans, model.clock_for(None), live=may_gain_sensors(job)) if spans else model


def fit_model(job: Job, source: ReadingSource, summary: Summary) -> Model:
    """Return a model of the whole input, or of its first `train` ticks."""
    return _make_model(job, source, given_graph(job), summary, whole=True)[0]


def _make_model(
    job: Job, source: ReadingSource, given: Graph | None, summary: Summary, whole: bool
) -> tuple[Model, int | None]:
    detector = choose_detector(job.detector, job.set)  # A slip in a setting should not wait for the training.
    train = {"graphs": _train_on_graphs, "messages": _train_on_messages}.get(source.reads, _train_on_readings)
    model, last = train(_Training(job, detector, source, given, summary, whole))
    for note in model.notes:
        log.info("%s", note)
    for warning in model.warnings:
        log.warning("%s", warning)
    return model, last


def _train_on_readings(training: _Training) -> tuple[Model, int | None]:
    job, source, detector = training.job, training.source, training.detector
    excluded = excluded_spans(job)
    if training.graph is None:
        limit_sensors(source, detector)
    given = with_sensors_placed(job, training.graph, lambda: discover_vertices(source, _SEARCH_FOR_SENSORS))
    if given and job.sigma is None:
        given = _graph_of_sensors(given, source, detector)
    graph = given or discover_vertices(source, FEWEST_TICKS)
    detector.check_size(len(graph))
    clock = clock_of(job, source, graph, job.timezone)
    wanted = training.wanted(clock)
    if not given:
        ticks = wanted or (math.inf if training.whole else WARM_UP)
        mentions = first_mentions(source, ticks, SAMPLE if source.is_at_hand else 0, clock)
        detector.check_size_without_graph(len(graph := nodes_named(set(mentions))))
    if job.sigma is not None:
        model = configure(graph, detector, sigma=job.sigma, tick=clock, false_alarm_every=training.every)
        return model, int(_history(training, graph, clock).ticks[-1]) if wanted and job.train is not None else None
    block = _history(training, graph, clock)
    if not (given or source.is_at_hand):
        # How far past the history the search for vertices read must not matter. A sensor with no value yet is kept.
        named = clock.ticks_of(np.array([mentions.get(name, -math.inf) for name in graph.vertices])) <= block.ticks[-1]
        named |= np.isfinite(block.values).any(axis=0)
        graph, block = subgraph(graph, named), block.columns(np.flatnonzero(named))
    detector.check_size(len(graph))
    history = History(block, graph, given is not None, clock, interval_in_ticks(training.every, clock))
    if job.topology or (job.watches_new_sensors and not training.whole):
        # A sensor that comes later is not in the history.
        excluded = among(excluded, graph)
    return fit_history(detector, history, excluded), int(block.ticks[-1])


def _graph_of_sensors(given: Graph, source: ReadingSource, detector: Detector) -> Graph:
    """Return a graph for the input's sensors, since the given one may name devices or lack drivers."""
    if not detector.driver_patterns() and detector.graph_for(given, sorted(first_mentions(source, 1))) is given:
        return given
    return detector.graph_for(given, discover_vertices(source, _SEARCH_FOR_SENSORS).vertices)


def _history(training: _Training, graph: Graph, clock: Clock) -> Block:
    wanted, timing = training.wanted(clock), Timing.of(clock, **training.job.timing)
    enough = max(training.enough(wanted, WARM_UP), 1)
    history = read_history(training.source, graph, timing, enough, training.summary)
    count = training.taken(wanted, WARM_UP, len(history.ticks))
    if not FEWEST_TICKS <= count <= len(history.ticks):
        raise InputError(
            f"cannot train on {count:,} ticks of an input that has {len(history.ticks):,} usable ones: "
            f"it takes at least {FEWEST_TICKS}, or else state the noise with --set sigma=S"
        )
    training.summary.write_batch([("used", -int(np.isfinite(history.values[count:]).sum()))])
    return history.rows(slice(count))


def _train_on_graphs(training: _Training) -> tuple[Model, int]:
    """Return the model, and how many records it took."""
    interval, wanted, summary = (
        interval_in_ticks(training.every, None, "graphs"),
        training.wanted(None),
        training.summary,
    )
    entries, dates = [], False
    for more, dates, _ in read_records(training.job, training.source, 1, summary):  # noqa: B007
        entries += more
        if len(entries) >= training.enough(wanted, _DEFAULT_GRAPHS):
            break
    taken = training.taken(wanted, _DEFAULT_GRAPHS, len(entries), "graphs")
    graphs, rejected = parse_graphs(entries[:taken], training.detector.parse, dates)
    summary.reject(rejected)
    if summary.rejected and not graphs:
        raise nothing_usable(summary)
    summary.write_batch([("used", len(graphs))])
    return fit_history(training.detector, histories.graph_history(graphs, interval)), taken


def _train_on_messages(training: _Training) -> tuple[Model, int]:
    """Return the model, and the last window that it took."""
    job, graph, summary = training.job, training.graph, training.summary
    parts = read_records(job, training.source, MESSAGE_QUORUM, summary)
    entries, dates, _ = first = next(parts)
    clock, index = histories.message_clock(job.tick, entries[0].time, dates), graph.index if graph else AnyStation()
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
    last = closed[max(training.taken(wanted, _DEFAULT_WINDOWS, len(closed), "windows"), 1) - 1]
    messages = [message for tick, message in zip(ticks, messages, strict=True) if tick <= last]
    summary.write_batch([("used", len(messages))])
    taken = Admitted([tick for tick in ticks if tick <= last], messages)
    history = histories.message_history(taken, graph, index, clock, interval)
    return fit_history(training.detector, history), last

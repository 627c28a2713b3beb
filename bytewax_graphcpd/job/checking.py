"""Says what a job understands of its graph and of the start of its input, without running it."""

import json
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.baseline.devices import find_devices
from bytewax_graphcpd.baseline.drivers import stated_drivers
from bytewax_graphcpd.baseline.kinds.slow import FEWEST_READINGS
from bytewax_graphcpd.baseline.screen.error_codes import codes_in
from bytewax_graphcpd.connectors.source import ReadingSource, read_through
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, groups
from bytewax_graphcpd.core.clock import Clock, format_time, unit_of
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.sensor_rules import parse_rules, unmatched
from bytewax_graphcpd.job.graphs import given_graph, with_sensors_placed
from bytewax_graphcpd.job.history import SAMPLE, limit_sensors, nodes_named, nothing_usable
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import excluded_spans, may_gain_sensors
from bytewax_graphcpd.model.excluding import on_clock
from bytewax_graphcpd.model.storage import load_model
from bytewax_graphcpd.records.columns import concatenate
from bytewax_graphcpd.records.modes import is_mode
from bytewax_graphcpd.records.readings import Batch, joined, locate, only_binary
from bytewax_graphcpd.records.vocabulary import distinct_ids, look_up

_NAMED = 8


def check_job(job: Job, summary: Summary, facts: dict[str, Any] | None = None) -> Iterator[str]:
    """Yield lines for the user, as they become known. The sample's fate goes to `summary`, and the rest to `facts`."""
    facts = {} if facts is None else facts
    model, source = load_model(job.model) if job.model else None, open_source(job)
    detector = model.adapting(job.adapt).detector if model else choose_detector(job.detector, job.set)
    spans, has_graph = excluded_spans(job), bool(model or job.graph or job.coordinates)
    if not has_graph:
        limit_sensors(source, detector)
    facts["input"] = source.describe()
    yield from (f"Input: {line}" for line in facts["input"])
    batches, is_all = _sample(source)
    sample = concatenate([Batch(""), *batches])
    summary.reject(sample.rejected)
    summary.write_batch([("filtered", sample.filtered)])
    if not len(sample.times):
        raise nothing_usable(summary)
    first, last = (format_time(float(time), sample.dates) for time in (sample.times.min(), sample.times.max()))
    facts |= {"sensors": [], "first": first, "last": last, "readings": len(sample.times), "whole_input": is_all}
    yield f"Sample: {'all' if is_all else 'the first'} {len(sample.times):,} {summary.noun}, from {first} to {last}"
    if sample.records:
        summary.write_batch([("used", len(sample.records))])
        return
    heard = nodes_named(distinct_ids(sample.vertices))
    numbers = look_up(sample.vertices, heard)
    empty = np.bincount(numbers[~np.isnan(sample.values)], minlength=len(heard)) == 0
    facts |= {"sensors": list(heard.vertices), "empty": list(compress(heard.vertices, empty))}
    yield f"Sensors in the input: {_some(heard.vertices)}"
    if facts["empty"]:
        yield f"With no value so far, and watched once they have some: {_some(facts['empty'])}"
    facts["error_codes"] = _error_codes(heard, numbers, sample.values) if source.reads == "readings" else {}
    for code in sorted({code for codes in facts["error_codes"].values() for code in codes}):
        giving = [name for name, codes in facts["error_codes"].items() if code in codes]
        yield f"Error code {code:.10g}, which a fit takes as missing, from sensors: {_some(giving)}"
    graph = model.graph if model else with_sensors_placed(job, given_graph(job), lambda: heard)
    if not has_graph:
        detector.check_size_without_graph(len(heard))
    if not model:
        graph = graph and detector.graph_for(graph, heard.vertices)
        yield from _plant(job, graph or heard)
    yield from _compared(heard, graph, facts)
    if model and model.clock:
        clock, origin = model.clock_for(job.tick), "the model's"
    elif job.tick is not None:
        clock, origin = Clock.every(job.tick, unit_of(sample.times, sample.dates), job.timezone), "as stated"
    else:
        has_value = ~np.isnan(sample.values)
        clock, origin = Clock.inferred(numbers, sample.times, sample.dates, job.timezone, has_value), "inferred"
    facts["tick"] = str(clock)
    yield f"Tick: {clock}, {origin}"
    if clock.zone:
        yield f"Time zone: {clock.zone}"
    if job.exclude:
        ticks = on_clock(spans, replace(clock, dates=sample.dates), graph or heard, detector, may_gain_sensors(job))
        yield f"Excluded: {len(ticks):,} spans, {sum(not span.vertices for span in ticks):,} of them of all sensors"
    if rules := parse_rules(job.rule):
        slips = unmatched(rules, (graph or heard).vertices)
        if slips and not may_gain_sensors(job):
            raise InputError(slips[0])
        yield from (f"Rules: {line}" for line in slips or [f"{len(rules):,}, and each of their patterns fits a sensor"])
    readings = _admitted(batches, graph or heard, Timing.of(clock, **job.timing), summary)
    present = readings[~np.isnan(readings["value"])]
    summary.write_batch([("used", len(present)), ("missing", len(readings) - len(present))])
    if len(present):
        yield from _gaps(present, graph or heard, replace(clock, dates=sample.dates))


def _error_codes(heard: Graph, numbers: Ints, values: Floats) -> dict[str, list[float]]:
    """Return the codes of each sensor that has any."""
    enough = (np.bincount(numbers) >= FEWEST_READINGS)[numbers] & ~is_mode(values)
    numbers, values = numbers[enough], values[enough]
    found = {heard.vertices[number]: codes_in(values[own]).tolist() for number, own in groups(numbers)}
    return {name: codes for name, codes in found.items() if codes}


def _plant(job: Job, graph: Graph) -> Iterator[str]:
    """Say which sensors the job's `drivers` and `devices` name, or refuse them as a fit would."""
    if (drivers := stated_drivers(job.set.get("drivers", ()), graph.vertices)).any():
        yield f"Drivers: {_some(list(compress(graph.vertices, drivers)))}"
    if "devices" in job.set and (devices := find_devices(job.set["devices"], graph.vertices)):
        yield f"Devices: {_some(set(devices.device.tolist()) - {''})}"


def check_as_json(job: Job, summary: Summary) -> str:
    """Return what `check_job` finds as one JSON object."""
    facts: dict[str, Any] = {}
    deque(check_job(job, summary, facts), maxlen=0)
    counts = {name: summary.readings[name] for name in ("used", "missing", "filtered")}
    return json.dumps(facts | counts | {"rejected": summary.rejected.total(), "reasons": dict(summary.rejected)})


def _sample(source: ReadingSource) -> tuple[list[Batch], bool]:
    """Return the first batches, with some of every partition that is at hand, and whether they are all."""
    taken, count, unheard = [], 0, set(source.list_parts() if source.is_at_hand else ())
    with read_through(source, keep=False) as batches:
        for batch in batches:
            if batch:
                taken.append(only_binary(batch) if source.reads == "binary" else batch)
                count += len(batch.times) + len(batch.rejected)
                unheard.discard(batch.partition)
            if count > SAMPLE and not unheard:
                return taken, False
    return taken, True


def _admitted(batches: list[Batch], graph: Graph, timing: Timing, summary: Summary) -> Array:
    """Return the readings that a run would take. Those that are late, or not in the graph, go to `summary`."""
    gates = {name: Gate(name, graph, timing) for name in {batch.partition for batch in batches}}
    chunks = []
    for batch in batches:
        arrival, unknown = locate(replace(batch, rejected=[]), graph, timing.clock)
        _, readings, rejected = gates[batch.partition].push(arrival)
        summary.reject(unknown + rejected)
        chunks.append(readings)
    return joined(chunks)


def _some(names: Collection[str]) -> str:
    return f"{len(names):,} ({first_few(sorted(names), _NAMED)})" if names else "none"


def _compared(heard: Graph, graph: Graph | None, facts: dict[str, Any]) -> Iterator[str]:
    if graph is None:
        yield "Graph: none is given, so a fit will pick each sensor's peers from the data"
        return
    parts, lone = connected_components(graph.weights)[0], int((np.diff(graph.weights.indptr) == 0).sum())
    yield f"Graph: {len(graph):,} sensors, {graph.weights.nnz // 2:,} edges, {parts:,} components, {lone:,} isolated"
    numbers = look_up(heard.vertices, graph)
    unknown = [heard.vertices[row] for row in np.flatnonzero(numbers < 0)]
    unheard = [graph.vertices[row] for row in np.setdiff1d(np.arange(len(graph)), numbers)]
    facts |= {"not_in_graph": unknown, "not_in_input": unheard}
    yield f"In the input but not in the graph: {_some(unknown)}"
    yield f"In the graph but not in the input: {_some(unheard)}"
    loosely = {_loose(name): name for name in unheard}
    if alike := next((name for name in unknown if _loose(name) in loosely), None):
        yield f"Ids must match exactly, and the input has {alike!r} where the graph has {loosely[_loose(alike)]!r}"


def _loose(name: str) -> str:
    """Reduce an id to what survives a spreadsheet or a hurried typist."""
    return "".join(filter(str.isalnum, name.casefold().removesuffix(".0"))).lstrip("0")


def _gaps(readings: Array, graph: Graph, clock: Clock) -> Iterator[str]:
    ticks, row = np.unique(readings["tick"], return_inverse=True)
    cells, repeats = np.unique(row * len(graph) + readings["vertex"], return_counts=True)
    lengths = np.diff(ticks) - 1
    if lengths.any():
        after = clock.time_of(int(ticks[lengths.argmax()]))
        yield f"Gaps: {np.count_nonzero(lengths):,} in all sensors, the longest {lengths.max():,} ticks after {after}"
    else:
        yield f"Gaps: none in {len(ticks):,} ticks"
    counts: Ints = np.bincount(cells % len(graph), minlength=len(graph))
    if (shares := 1 - counts[counts > 0] / len(ticks)).any():
        worst = graph.vertices[np.flatnonzero(counts)[shares.argmax()]]
        yield f"Holes: {shares.mean():.1%} of readings, and most at {worst!r}, with {shares.max():.1%}"
    if several := np.count_nonzero(repeats > 1):
        yield f"Several readings of a sensor in one tick, which are averaged: {several:,} times"

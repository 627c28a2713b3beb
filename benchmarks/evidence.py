"""How right the evidence and the kind of events are on planted changes, and what they cost."""

import time
from functools import cache
from itertools import product
from unittest import mock

import numpy as np
from scipy import signal

import bytewax_graphcpd as gcpd
from benchmarks.common import print_table, run_parts
from benchmarks.noises import NOISES
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.incidents.evidence import Examiner
from bytewax_graphcpd.steps.chain import Tap

SENSORS, HISTORY, START, AFTER = 100, 2000, 200, 100
KINDS = "shift", "spike", "noise", "relation"


def weather(random, graph, ticks):
    """Three slow fields that explain 96% of each sensor, and white noise."""
    fields = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], random.normal(size=(ticks, 3)), axis=0)
    loadings = np.column_stack([np.ones(len(graph)), graph.points - 0.5])
    return fields @ loadings.T + 0.2 * random.normal(size=(ticks, len(graph)))


SCENES = NOISES | {"weather": weather}
WITH_PEERS = "spatially correlated", "weather"


@cache
def scene(noise, detector="scan", sensors=SENSORS):
    """A model, the noise that follows its history, and each sensor's level and unit."""
    random = np.random.default_rng(0)
    graph = gcpd.Graph.from_coordinates(range(sensors), random.uniform(size=(sensors, 2)))
    values = SCENES[noise](random, graph, 3 * HISTORY)
    level, unit = random.uniform(300, 600, sensors), random.uniform(1, 4, sensors)
    model = gcpd.fit(level + unit * values[:HISTORY], graph, detector, times=np.arange(HISTORY))
    return model, values[HISTORY:], level, unit


def trial(setting, seed, kind, count=1, size=None, length=60):
    """Plant a change. Returns its incident's first and last events, or None, and each sensor's shift."""
    (model, later, level, unit), random = setting, np.random.default_rng(seed)
    ticks = START + length + (AFTER if model.detector.name == "scan" else 4 * AFTER)
    first = random.integers(len(later) - ticks)
    values, points = later[first : first + ticks].copy(), model.graph.points
    region = np.argsort(np.linalg.norm(points - points[random.integers(len(points))], axis=1))[:count]
    rows, shift = slice(START, START + length), np.zeros(len(points))
    if kind == "shift":
        shift[region] = random.choice([-1, 1]) * (size or random.uniform(3, 6))
        values[rows] += shift
    elif kind == "spike":
        values[START, region] += random.choice([-1, 1]) * random.uniform(10, 30)
    elif kind == "noise":
        values[rows, region] += random.uniform(3, 5) * random.normal(size=(length, count))
    else:
        # The sensors read as they do at another time, so nothing is wrong with them but the relation.
        values[rows, region] = np.roll(later, len(later) // 2, axis=0)[first:][rows, region]
    values[random.random(values.shape) < 0.01 * (np.arange(len(values)) != START)[:, None]] = np.nan
    events = gcpd.run(model, level + unit * values, times=HISTORY + first + np.arange(len(values))).events
    names, began = set(map(str, region)), HISTORY + first + START
    hits = [e for e in events if e["type"] == "alarm" and 0 <= e["time"] - began < length and names & {*e["vertices"]}]
    life = [event for event in events if hits and event["incident"] == hits[0]["incident"]]
    merged = {event.get("merged_into") for event in life}
    life += [event for event in events if event["incident"] in merged]
    return ((hits[0], life[-1]) if hits else None), shift * unit


def error_of(event, shifts):
    """How far the first evidence is from its sensor's shift, as a share. A sensor that did not shift counts as 1."""
    top = event["evidence"][0]
    shift = shifts[int(top["vertex"])]
    return (top["observed"] - top["expected"]) / shift - 1 if shift else 1.0


def shifts(trials):
    rows = []
    cases = [(noise, "scan", count, 3, 60) for noise in SCENES for count in (1, 15)]
    cases += [(noise, "scan", count, 3, 60) for noise in WITH_PEERS for count in (40, SENSORS)]
    cases += [(noise, "scan", 15, size, 250) for noise in ("white", *WITH_PEERS) for size in (1.5, 20)]
    cases += [(noise, name, 15, 3, 60) for noise in ("white", WITH_PEERS[0]) for name in ("dagfss", "cusum")]
    for noise, detector, count, size, length in cases:
        done = [trial(scene(noise, detector), seed, "shift", count, size, length) for seed in range(trials)]
        errors = np.array([[error_of(event, planted) for event in ends] for ends, planted in done if ends])
        errors = errors.reshape(-1, 2)
        figures = [f"{np.median(each):+.0%}, {(abs(each) <= 0.2).sum()}" if len(each) else "" for each in errors.T]
        rows.append([noise, detector, count, f"{size} σ for {length}", len(errors), *figures])
    ends = [f"{end} event: median error, within 20%" for end in ("First", "Last")]
    print_table(["Noise", "Detector", "Sensors", "Shift", f"Found of {trials}", *ends], rows)


def kinds(trials):
    rows = []
    for noise in SCENES:
        row = [noise]
        for kind in KINDS if noise in WITH_PEERS else KINDS[:-1]:
            done = [trial(scene(noise), seed, kind, (1, 6)[seed % 2])[0] for seed in range(trials)]
            right = np.array([[event["kind"] == kind for event in ends] for ends in done if ends]).reshape(-1, 2)
            row.append("{1} of {2} ({0})".format(*right.sum(axis=0), len(right)))
        rows.append(row + [""] * (1 + len(KINDS) - len(row)))
    print("Right at the last event, of the changes that were found (and at the first event)")
    print_table(["Noise", *KINDS], rows)


def continuations(trials):
    model = gcpd.fit(list(call_graphs(0, 1000, 1000)), detector="graph-stream")
    runs = [gcpd.run(model, list(call_graphs(seed, 500, 100))).events for seed in range(1, trials + 1)]
    runs = [[event for event in events if event["time"] >= 100] for events in runs]
    once = sum(sum("continues" not in event for event in events) == 1 for events in runs)
    print_table(["Lasting changes", "Alarms", "Changes with one new alarm"], [[trials, sum(map(len, runs)), once]])


def cost(trials):
    """CPU time against the same run with no taps and no studies, in turns: 4,000 ticks of 200 sensors."""
    rows, blind = [], {"findings": lambda *_: [], "review": lambda *_: None}
    for noise, detector in product(("white", "seasonal", "weather"), ("scan", "dagfss")):
        model, later, level, unit = scene(noise, detector, 200)
        untapped, row = [stage for stage in model.stages() if not isinstance(stage, Tap)], [noise, detector]
        for size in (0, 3):
            values, seconds = later.copy(), np.zeros((trials, 2))
            values[1000:1060, np.argsort(np.linalg.norm(model.graph.points - 0.5, axis=1))[:15]] += size
            for pair in seconds:
                pair[0], events = timed(model, level + unit * values)
                with (
                    mock.patch.multiple(Examiner, **blind),
                    mock.patch.object(gcpd.Model, "stages", lambda _, stages=untapped: stages),
                ):
                    pair[1] = timed(model, level + unit * values)[0]
            row.append(f"{np.median(seconds[:, 0] / seconds[:, 1]) - 1:+.1%} with {events} events")
        rows.append(row)
    print_table(["Noise", "Detector", "Nothing planted", "A shift of 15 sensors"], rows)


def timed(model, values):
    began = time.process_time()
    events = gcpd.run(model, values, times=HISTORY + np.arange(len(values))).events
    return time.process_time() - began, len(events)


if __name__ == "__main__":
    run_parts(__doc__, "trials", 20, {part.__name__: part for part in (shifts, kinds, continuations, cost)})

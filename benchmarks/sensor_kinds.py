"""Meters, angles, slow sensors and those that report on change: python -m benchmarks.sensor_kinds [PART ...]"""

import networkx as nx
import numpy as np
from scipy import signal

import bytewax_graphcpd as gcpd
from benchmarks.common import ON_BASELINE, print_table, run_parts

SIZE, HISTORY, WATCHED, CHANGE, SENSOR = 12, 3000, 3000, 3400, 5
TICKS = HISTORY + WATCHED
GRAPH = nx.circulant_graph(SIZE, [1, 2])


def wandering(random, shape, persistence):
    """An AR(1) series of unit variance."""
    return signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], random.normal(size=shape), axis=0)


def network(seed, shared, shift=0, ticks=TICKS):
    """Unit noise on a wandering signal of deviation `shared`, with a lasting shift at one sensor."""
    random = np.random.default_rng(seed)
    values = 20 + random.normal(size=(ticks, SIZE)) + shared * wandering(random, (ticks, 1), 0.99)
    values[CHANGE:, SENSOR] += shift
    return values


def every(values, period, sensors=(SENSOR,), jitter=0):
    """Keep one reading in `period` of some sensors, each at a phase of its own."""
    values, random = values.copy(), np.random.default_rng(period)
    for sensor in sensors:
        rows = np.arange(random.integers(period), len(values), period)
        rows = (rows + random.integers(-jitter, jitter + 1, len(rows))).clip(0, len(values) - 1)
        values[np.setdiff1d(np.arange(len(values)), rows), sensor] = np.nan
    return values


def on_change(values, deadband, sensors=(SENSOR,), heartbeat=np.inf):
    """Keep the readings of some sensors that are a `deadband` from the last one kept, or a `heartbeat` after it."""
    values = values.copy()
    for sensor in sensors:
        last, since = np.inf, 0
        for row, value in enumerate(values[:, sensor].tolist()):
            if abs(value - last) >= deadband or row - since >= heartbeat:
                last, since = value, row
            else:
                values[row, sensor] = np.nan
    return values


REPORTING = {
    "Every tick": lambda values: values,
    "Every 5": lambda values: every(values, 5),
    "Every 15": lambda values: every(values, 15),
    "Every 60": lambda values: every(values, 60),
    "Every 15 ± 3, at 10 of 12": lambda values: every(values, 15, range(10), 3),
    "Every 60, at 11 of 12": lambda values: every(values, 60, range(11)),
    "On a change of 1": lambda values: on_change(values, 1),
    "On a change of 3": lambda values: on_change(values, 3),
    "On a change of 2, at 10 of 12": lambda values: on_change(values, 2, range(10)),
}


def meters(seed, pulses=False, idle=False, cycle=0.3, factor=1, ticks=TICKS):
    """Totals whose rates share a cycle of 96 ticks. One rate is multiplied by `factor` from the change on."""
    random, phase = np.random.default_rng(seed), 2 * np.pi * (np.arange(ticks)[:, None] - CHANGE) / 96
    rates = np.maximum(np.cos(phase) + 0.5, 0) if idle else 1 + cycle * np.cos(phase)
    rates = 60 * rates * np.ones(SIZE)
    rates[CHANGE:, SENSOR] *= factor
    used = random.poisson(rates) if pulses else rates * (1 + 0.1 * random.normal(size=rates.shape))
    return 5000.0 + used.cumsum(axis=0)


def upset(totals):
    """Add what befalls meters: a reset, rollovers, swaps to other totals, a glitch and lost readings."""
    totals = totals.copy()
    for start in (1000, HISTORY + 200):
        totals[start:, 0] -= totals[start, 0]
        totals[start + 50 :, 2] += 300_000
        totals[start + 100 :, 3] -= 20_000
        totals[start + 150, 4] = 0
    totals[:, 1] %= 100_000
    totals[:, 6:][np.random.default_rng(0).random(totals[:, 6:].shape) < 0.03] = np.nan
    return totals


METERS = {
    "Steady": lambda seed, **more: meters(seed, cycle=0, **more),
    "With a cycle": meters,
    "Pulses": lambda seed, **more: meters(seed, pulses=True, **more),
    "Pulses, idle at night": lambda seed, **more: meters(seed, pulses=True, idle=True, **more),
    "Resets, rollovers, swaps and holes": lambda seed, **more: upset(meters(seed, **more)),
    "Read every 5 ticks": lambda seed, **more: every(meters(seed, **more), 5, range(8)),
}


def vanes(seed, wind, swing, error=0, ticks=TICKS):
    """Degrees with a noise of 4, in a wind that swings about a direction. With `swing` None it walks at random."""
    random = np.random.default_rng(seed)
    turning = 3 * random.normal(size=ticks).cumsum() if swing is None else swing * wandering(random, ticks, 0.98)
    values = wind + turning[:, None] + 4 * random.normal(size=(ticks, SIZE))
    values[CHANGE:, SENSOR] += error
    return values % 360


WINDS = {
    "South": lambda seed, **more: vanes(seed, 180, 10, **more),
    "North": lambda seed, **more: vanes(seed, 0, 10, **more),
    "North, steady": lambda seed, **more: vanes(seed, 0, 0, **more),
    "South, from -180 to 180": lambda seed, **more: (vanes(seed, 180, 10, **more) + 180) % 360 - 180,
    "North, in radians": lambda seed, **more: np.radians(vanes(seed, 0, 10, **more)),
    "All round": lambda seed, **more: vanes(seed, 0, None, **more),
}


def opened(values, detector="scan", **settings):
    """The first event of each incident after the history."""
    model = gcpd.fit(values[:HISTORY], GRAPH, detector, **settings)
    events = gcpd.run(model, values[HISTORY:], times=np.arange(HISTORY, len(values))).events
    return [event for event in events if event["state"] == "open"]


def outcome(make, seeds, detector="scan"):
    """How many runs gave no incident, one and more from the change on, how many named the sensor, and the delays."""
    runs = [[e for e in opened(make(seed), detector) if e["time"] >= CHANGE] for seed in range(seeds)]
    counts = np.bincount([min(len(events), 2) for events in runs], minlength=3)
    named = [next((e for e in events if str(SENSOR) in e["vertices"]), None) for events in runs]
    delays = [event["time"] - CHANGE for event in named if event] or [np.nan]
    return [" / ".join(map(str, counts)), sum(map(bool, named)), f"{np.median(delays):g}", f"{max(delays):g}"]


OUTCOME = ["Runs with 0 / 1 / more incidents", "Named", "Median delay", "Longest"]


def shifts(seeds):
    rows = (
        [name, shared, *outcome(lambda seed: keep(network(seed, shared, 8)), seeds)]  # noqa: B023
        for name, keep in REPORTING.items()
        for shared in (0, 3)
    )
    print_table(["Reporting", "Shared signal", *OUTCOME], rows)


def rates(seeds):
    rows = ([name, *outcome(lambda seed: make(seed, factor=2), seeds)] for name, make in METERS.items())  # noqa: B023
    print_table(["Meters", *OUTCOME], rows)


def winds(seeds):
    rows = ([name, *outcome(lambda seed: make(seed, error=30), seeds)] for name, make in WINDS.items())  # noqa: B023
    print_table(["Wind", *OUTCOME], rows)


def detectors(seeds):
    def row(name, detector):
        return outcome(lambda seed: REPORTING[name](network(seed, 0, 8)), seeds, detector)[0]

    names = ["Every tick", "Every 15", "Every 60", "On a change of 3"]
    print_table(["Detector", *names], ([each, *(row(name, each) for name in names)] for each in ON_BASELINE))


def quiet(seeds, interval=2000, watched=10_000):
    """False incidents of any type, over the number asked for."""

    def ratio(make):
        count = sum(
            len(opened(make(seed, ticks=HISTORY + watched), false_alarm_every=interval)) for seed in range(seeds)
        )
        return f"{count * interval / watched / seeds:.2f}"

    def reporting(keep, shared):
        return lambda seed, ticks: keep(network(seed, shared, ticks=ticks))

    scenes = {f"{name}, shared {size}": reporting(keep, size) for name, keep in REPORTING.items() for size in (0, 3)}
    scenes |= {f"Meters: {name}": make for name, make in METERS.items()}
    scenes |= {f"Wind: {name}": make for name, make in WINDS.items()}
    print_table(["Sensors", "× asked"], ([name, ratio(make)] for name, make in scenes.items()))


if __name__ == "__main__":
    parts = {"shifts": shifts, "rates": rates, "winds": winds, "detectors": detectors, "quiet": quiet}
    run_parts(__doc__, "seeds", 4, parts)

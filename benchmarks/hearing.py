"""Whether one bad sensor costs anything elsewhere, in simulation.

36 sensors on a grid report every hour. They share a daily cycle and the weather, and each has a noise of 1.
"""

from functools import cache

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.common import print_table, run_parts
from bytewax_graphcpd import fit, run

GRID = nx.relabel_nodes(nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6)), "{:02}".format)
HISTORY, WATCHED, BAD = 1500, 1500, 14
SIZE, WITHIN, LASTS = 7, 6, 12


@cache
def _town(seed, ticks):
    random, hours = (
        np.random.default_rng(seed),
        pd.date_range("2025-02-03", periods=HISTORY + ticks, freq="h", tz="UTC"),
    )
    weather = pd.Series(random.normal(0, 10, len(hours))).ewm(alpha=0.05).mean().to_numpy()
    phases = 2 * np.pi * hours.hour.to_numpy()[:, None] / 24 + random.uniform(0, 0.5, 36)
    values = random.uniform(40, 60, 36) + random.uniform(3, 6, 36) * np.sin(phases)
    values += np.outer(weather, random.uniform(0.8, 1.2, 36)) + random.normal(size=values.shape)
    return pd.DataFrame(values, hours, sorted(GRID))


def town(seed, ticks=WATCHED):
    """A history, and the readings after it. Both may be changed."""
    frame = _town(seed, ticks)
    return frame[:HISTORY].copy(), frame[HISTORY:].copy()


def fitted(history):
    return fit(history, GRID, false_alarm_every="30d")


def hours_of(events, readings):
    """The events, each with its "row"."""
    return [event | {"row": readings.index.searchsorted(pd.Timestamp(event["time"]))} for event in events]


def in_another_unit(history, later, random):
    later.iloc[100:, BAD] *= 1000


def lasting_shift(history, later, random):
    for start in range(100, WATCHED, 250):
        later.iloc[start:, BAD] += 10


def tenfold_noise(history, later, random):
    later.iloc[100:, BAD] += random.normal(0, 10, WATCHED - 100)


def error_codes(history, later, random):
    for frame in (history, later):
        frame.iloc[random.random(len(frame)) < 0.02, BAD] = -9999


def frequent_faults(history, later, random):
    for start in range(20, WATCHED, 72):
        later.iloc[start : start + 10, random.integers(36)] += random.choice([-1, 1]) * random.uniform(7, 20)


def dirty_history(history, later, random):
    for start in range(100, HISTORY, 200):
        history.iloc[start : start + 10, random.integers(36)] += random.uniform(7, 20)


TROUBLES = {
    "Nothing": lambda *_: None,
    "A change of unit": in_another_unit,
    "An open incident": lasting_shift,
    "Tenfold noise": tenfold_noise,
    "2% error codes": error_codes,
    "A fault every three days": frequent_faults,
    "A history with seven faults": dirty_history,
}


def heard_beside(trouble, seed):
    """For each of ten faults at other sensors, whether it opened an incident of its own in time."""
    (history, later), random = town(seed), np.random.default_rng(seed)
    TROUBLES[trouble](history, later, random)
    sensors = random.choice(np.delete(np.arange(36), BAD), 10, replace=False)
    starts = 160 + 130 * np.arange(10) + random.integers(30, size=10)
    for start, sensor in zip(starts, sensors, strict=True):
        later.iloc[start : start + LASTS, sensor] += random.choice([-SIZE, SIZE])
    opened = [event for event in hours_of(run(fitted(history), later).events, later) if event["state"] == "open"]
    return [
        any(0 <= event["row"] - start <= WITHIN and event["peak"] == later.columns[sensor] for event in opened)
        for start, sensor in zip(starts, sensors, strict=True)
    ]


def beside(seeds):
    shares = {name: np.mean([heard_beside(name, seed) for seed in range(seeds)]) for name in TROUBLES}
    print_table(["Beside", "Own incident within 6 ticks"], [[name, f"{share:.2f}"] for name, share in shares.items()])


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 10, {"beside": beside})

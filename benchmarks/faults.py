"""Ordinary data that a fixed baseline misreads, and changes that it misses, simulated over many seeds.

The first table has the false incidents as a multiple of those asked for. The second has shares of the seeds.
"""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import networkx as nx
import numpy as np

from benchmarks import noises
from benchmarks.common import print_table, run_parts
from bytewax_graphcpd import Graph, fit, run

QUARTER, HOUR, DAY = timedelta(minutes=15), timedelta(hours=1), timedelta(days=1)
BERLIN = ZoneInfo("Europe/Berlin")
GRID = Graph.from_networkx(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)))


def load(seed, tick, days, zone=UTC, weekend=1.0, start=(2025, 3, 3)):
    """Demand at 12 meters from a Monday, with a morning and an evening peak by the wall clock."""
    random, first = np.random.default_rng(seed), datetime(*start, tzinfo=zone).astimezone(UTC)
    times = [(first + number * tick).astimezone(zone) for number in range(days * (DAY // tick))]
    hours = np.array([time.hour + time.minute / 60 for time in times])[:, None] + random.normal(0, 0.3, 12)
    shape = 0.3 + np.exp(-(((hours - 7.5) / 1.5) ** 2)) + 1.3 * np.exp(-(((hours - 19) / 2) ** 2))
    shape *= np.array([weekend if time.weekday() >= 5 else 1 for time in times])[:, None]
    return times, random.uniform(20, 60, 12) * shape + random.normal(size=shape.shape)


def opened(result):
    return [event for event in result.events if event["state"] == "open" and event["type"] == "alarm"]


def false_and_asked(times, values, history, interval):
    model = fit(values[:history], times=times[:history], false_alarm_every=interval)
    return len(opened(run(model, values[history:], times=times[history:]))), (len(values) - history) / interval


def daily_totals(seed):
    times = [datetime(2024, 10, 7, tzinfo=BERLIN) + number * DAY for number in range(330)]
    week = np.array([0.4 if time.weekday() >= 5 else 1 for time in times])[:, None]
    return false_and_asked(times, 100 * week + np.random.default_rng(seed).normal(size=(330, 12)), 140, 100)


def rare_counts(seed):
    return false_and_asked(np.arange(6000), np.random.default_rng(seed).poisson(0.002, (6000, 30)), 2000, 2000)


FALSE_ALARMS = {
    "Two peaks a day, after 14 days of history": lambda seed: false_and_asked(*load(seed, QUARTER, 49), 1344, 2880),
    "The same by Berlin's clock, into summer time": lambda seed: false_and_asked(
        *load(seed, QUARTER, 49, BERLIN), 1344, 2880
    ),
    "Weekends at 30% of the load, after 14 days": lambda seed: false_and_asked(
        *load(seed, QUARTER, 42, weekend=0.3), 1344, 2880
    ),
    "Daily totals at local midnight": daily_totals,
    "Poisson counts with a mean of 0.002": rare_counts,
}


def watch(seed, change, ticks, noise=noises.autoregressive, past=None):
    """Fit 2,000 ticks of a grid, and run the next `ticks`. `past` and `change` alter the two parts in place."""
    values = noise(np.random.default_rng(seed), GRID, 2000 + ticks)
    change(values[2000:])
    if past:
        past(values[:2000])
    return run(fit(values[:2000], GRID, false_alarm_every=2000), values[2000:])


def names(result, sensor, first, last):
    news = (event for event in result.events if event["state"] != "close" and first <= event["time"] < last)
    return any(str(sensor) in event["vertices"] for event in news)


def add(rows, sensors, amount):
    def change(values):
        values[rows, sensors] += amount

    return change


def huge_spike(seed):
    """Five ticks at 12 times the history's maximum, where spikes are common."""
    values = np.random.default_rng(seed).lognormal(0, 1.5, (2200, 16))
    values[2100:2105, 5] = 12 * values[:2000, 5].max()
    return names(run(fit(values[:2000], GRID, false_alarm_every=2000), values[2000:]), 5, 100, 105)


def after_a_past_incident(seed):
    return names(watch(seed, add(slice(100, None), 5, 3), 200, noises.white, add(slice(900, 960), 5, 8)), 5, 100, 112)


def is_one_closed_incident(result, sensor, since):
    found = {event["incident"]: event for event in result.events if event["time"] >= since}
    found = [event for event in found.values() if str(sensor) in event["vertices"] and event["score"] > 1.5]
    found = [event for event in found if "merged_into" not in event]
    return len(found) == 1 and found[0]["state"] == "close"


def lasting_shift(seed):
    return is_one_closed_incident(watch(seed, add(slice(100, None), 5, 6), 2000, noises.correlated), 5, 100)


def lasting_noise(seed):
    def triple(values):
        values[100:, 5] *= 3

    return is_one_closed_incident(watch(seed, triple, 2000, noises.white), 5, 100)


def leak(seed):
    """One deviation more in every 100 ticks, found before it is four."""
    return names(watch(seed, add(slice(100, None), 5, np.arange(400) / 100), 500, noises.correlated), 5, 100, 500)


def shift_after(incidents, seed):
    """A shift of 4 deviations for 24 ticks, after that many `incidents` within one interval."""

    def change(values):
        for number, sensor in enumerate(np.random.default_rng(seed).integers(16, size=incidents)):
            values[100 + 170 * number :][:30, sensor] += 8
        values[1950:1974, 5] += 4

    return names(watch(seed, change, 2000), 5, 1950, 1974)


CHANGES = {
    "A huge spike is found": huge_spike,
    "A shift of 3 is found where the history had an incident": after_a_past_incident,
    "A lasting shift is one incident, which closes": lasting_shift,
    "Noise that triples is one incident, which closes": lasting_noise,
    "A leak is found before it reaches 4": leak,
    "A shift of 4 is found": lambda seed: shift_after(0, seed),
    "The same after ten incidents": lambda seed: shift_after(10, seed),
}


def false_alarms(seeds):
    counts = {name: np.sum([trial(seed) for seed in range(seeds)], axis=0) for name, trial in FALSE_ALARMS.items()}
    rows = [[name, f"{false:.0f}", f"{false / asked:.1f}"] for name, (false, asked) in counts.items()]
    print_table(["Data", "False incidents", "÷ asked"], rows)


def changes(seeds):
    rows = [[name, f"{np.mean([trial(seed) for seed in range(seeds)]):.2f}"] for name, trial in CHANGES.items()]
    print_table(["Outcome", "Share of seeds"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 16, {"false-alarms": false_alarms, "changes": changes})

"""What each mechanism of the forecast, of `scan` and of incidents is worth: python -m benchmarks.ablation [NAME ...]

Each is patched out in turn, so the product needs no switch. The first row has them all.
The name `purposes` runs only the cases that single mechanisms are there for.
"""

import copy
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np

from benchmarks import faults, field, molene, plants
from benchmarks.purposes import PURPOSES
from bytewax_graphcpd import Monitor
from bytewax_graphcpd.baseline import (
    curve_fitting,
    curves,
    drivers,
    fitting,
    level,
    noise,
    past_faults,
    peers,
    residuals,
    season,
)
from bytewax_graphcpd.detectors.scan import instants, layout, scan, search, volatility
from bytewax_graphcpd.detectors.scan import noise as scan_noise
from bytewax_graphcpd.incidents import budget, evidence
from bytewax_graphcpd.steps import learner

COPIES, TRIALS, SEEDS = 6, 100, 2


def after(owner, name, change):
    """Patch a function so that `change` gets its result."""
    original = getattr(owner, name)
    return patch.object(owner, name, lambda *given, **named: change(original(*given, **named)))


def returning(owner, name, result=None):
    return patch.object(owner, name, lambda *_, **__: result)


def without_tests(kind):
    return after(
        layout.Layout,
        "search",
        lambda step: replace(step, tests=tuple(each for each in step.tests if each.kind != kind)),
    )


MECHANISMS = {
    "none": ExitStack,
    "sinusoids": lambda: after(season, "find_cycles", lambda found: (np.empty(0), [], found[2])),
    "profile": lambda: returning(fitting, "_remove_profile"),
    "peers": lambda: after(fitting, "fit_peers", lambda found: peers.PeersFit(found.links)),
    "learned-weights": lambda: returning(curves.Curves, "learn"),
    "level": lambda: patch.object(level.Level, "update", lambda _, __, block: block),
    "old-level": lambda: after(
        level.Level, "update", lambda block: block.having(residual_old=block.fields["residual_recent"])
    ),
    "learned-noise": lambda: returning(noise.Noise, "learn"),
    "hourly-noise": lambda: after(noise, "_hours_of", lambda found: (0 * found[0], 1)),
    "pauses": lambda: patch.object(learner, "_DISTURBED", np.inf),
    "past-incidents": lambda: after(past_faults, "excursions", np.zeros_like),
    "innovation": lambda: after(
        residuals.Innovation,
        "fitted",
        lambda part: residuals.Innovation(0 * part.persistence, np.ones_like(part.deviation)),
    ),
    "own-volatility": lambda: after(
        scan, "measure_volatility", lambda found: {"common_volatility": found["common_volatility"]}
    ),
    "common-volatility": lambda: patch.object(volatility, "_FEWEST_SENSORS", np.inf),
    "energy": lambda: without_tests("energy"),
    "jump": lambda: patch.object(scan_noise, "_PERSISTENT", 1),
    "spike": lambda: patch.object(instants.Spike, "statistic", lambda _, __, block: np.zeros(block.values.shape, "f4")),
    "learned-tails": lambda: returning(search.Test, "learn"),
    "budget": lambda: returning(budget.Budget, "factor", 1.0),
    "movers": lambda: returning(evidence.Examiner, "locate"),
}
OF_PLANTS = {
    "plants": ExitStack,
    "curves": lambda: returning(curve_fitting, "_knots", np.empty(0, np.float32)),
    "operating-points": lambda: patch.object(
        noise.Noise, "without_idle_regimes", lambda part: replace(part, by_regime=None, edges=None)
    ),
    "seen-range": lambda: after(
        drivers.SeenRange, "apply", lambda block: block.having(novelty=0 * block.fields["novelty"])
    ),
}


def branches(model, values, times, first, changes):
    """The events of a run from the row `first`, and of a branch for each change: a row and the readings from it."""
    monitor, events, found = Monitor(model), [], []
    for row, changed in [*changes, (len(values), values[:0])]:
        events += monitor.update(values[first:row], times=times[first:row]).events if row > first else []
        branch, first = copy.deepcopy(monitor, {id(model): model}), row
        found += [branch.update(changed, times=times[row : row + len(changed)]).events] if len(changed) else []
    return events, found


def news(events):
    return [event for event in events if event["type"] == "alarm" and event["state"] != "close"]


@cache
def planted(name):
    recording = field.Recording(name)
    copies = map(recording.with_shifts, range(COPIES))
    shifts = [
        (row, values[row : row + field.SHIFT_TICKS].copy(), columns) for values, each in copies for row, columns in each
    ]
    return recording, sorted(shifts, key=lambda shift: shift[0])


def on_recording(name):
    """Incidents ÷ asked, the share of ticks in alarm, and the share of planted shifts that are found."""
    recording, shifts = planted(name)
    events, branched = branches(
        recording.fit(), recording.values, recording.times, recording.history, [each[:2] for each in shifts]
    )
    depth, named = np.zeros(len(recording.values)), [set() for _ in recording.values]
    for event in (each for each in events if each["type"] == "alarm"):
        row = recording.times.searchsorted(event["time"])
        depth[row:] += {"open": 1, "update": 0, "close": -1}[event["state"]]
        named[row] |= set(event["vertices"] if event["state"] != "close" else ())
    found = []
    for (row, changed, columns), own in zip(shifts, branched, strict=True):
        names = {recording.names[column] for column in columns}
        found.append(
            any(names & set(event["vertices"]) for event in news(own))
            and not any(names & each for each in named[row : row + len(changed)])
        )
    opened = sum(event["state"] == "open" for event in news(events))
    return opened / recording.asked, (depth[recording.history :] > 0).mean(), np.mean(found)


def on_molene():
    """The share of its fainter shifts that are found and located."""
    month = molene.Month()
    trials = sorted(month.trials(molene.SIZES[1], TRIALS, 1), key=lambda trial: trial[0])
    changes = [(hour, values[hour:]) for hour, _, values in trials]
    branched = branches(month.model, month.values, month.times, molene.TRAINED, changes)[1]
    return np.mean(
        [
            any(month.graph.index[event["peak"]] in trial[1] for event in news(own))
            for trial, own in zip(trials, branched, strict=True)
        ]
    )


def on_networks():
    asked, in_alarm, found = np.mean(list(map(on_recording, field.RECORDINGS)), axis=0)
    failed = [name for name, trial in faults.CHANGES.items() if not any(map(trial, range(SEEDS)))]
    return f"{asked:.1f}", f"{in_alarm:.1%}", f"{found:.2f}", f"{on_molene():.2f}", "; ".join(failed)


def on_plants():
    _, in_worst_quarter, error = plants.band(plants.wind_farm)
    storms = sum(len(plants.opened(plants.fitted(each), each)) for each in map(plants.storm, range(SEEDS)))
    return f"{in_worst_quarter:.1%}", f"{error:.1%}", f"{plants.lone_turbine_error(0):.1f}", str(storms)


def purposes():
    for name, case in PURPOSES.items():
        with MECHANISMS[name]():
            without = case()
        print(f"| {name} | {case.__doc__} | {case():.2g} | {without:.2g} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*MECHANISMS, *OF_PLANTS, "purposes"]:
        if name == "purposes":
            purposes()
            continue
        with (MECHANISMS | OF_PLANTS)[name]():
            print("|", " | ".join([name, *(on_networks() if name in MECHANISMS else on_plants())]), "|", flush=True)

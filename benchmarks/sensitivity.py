"""Is `sensitivity` right? Faults of the sizes that it states are planted in real recordings, and counted as found.

Nothing of its own planting is used: only public names, other seeds and other times. `GRAPHCPD_FIELD` names the
recordings.
"""

import time
from collections import defaultdict
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks import field, fleet
from benchmarks.common import print_table, run_parts
from bytewax_graphcpd import Monitor, fit, run

SPANS = {"shift_1h": "1h", "shift_1d": "1D", "shift_1w": "7D", "drift_per_day": "30D"}
REST = pd.Timedelta("14D")


def plant(name):
    """A model, and the readings after its history."""
    readings, history, _ = fleet.load(name)[0]
    drivers = [each for each in readings if each.startswith("driver.")]
    return fit(readings[:history], false_alarm_every=f"{fleet.ASKED_EVERY}d", drivers=drivers), readings[history:]


def network(name):
    recording = field.Recording(name)
    return recording.fit(), pd.DataFrame(recording.values, recording.times, recording.names)[recording.history :]


def namings(events):
    """For each sensor, the times at which an alarm names it."""
    named = defaultdict(list)
    for event in events:
        for sensor in event["vertices"] if event["type"] == "alarm" and event["state"] != "close" else ():
            named[sensor].append(pd.Timestamp(event["time"]))
    return named


class Check:
    """Faults of the sizes in one column of `stated`."""

    def __init__(self, model, readings, clean, stated, column):
        self.model, self.readings, self.clean, self.sizes = model, readings, clean, stated[column].dropna()
        self.is_drift, self.span = column.startswith("drift"), pd.Timedelta(SPANS[column])
        self.tick = readings.index[1] - readings.index[0]
        self.rows, self.random = self.span // self.tick, np.random.default_rng([list(SPANS).index(column), 41])

    def plant(self, readings, row):
        """Adds a fault in place at a sensor that is reporting, and returns that and the start, or None."""
        present = readings.iloc[row : row + self.rows].notna().mean()
        if not (reporting := [sensor for sensor in self.sizes.index if present[sensor] > 0.8]):
            return None
        sensor, sign = self.random.choice(reporting), self.random.choice([-1, 1])
        shape = np.arange(1, self.rows + 1) * (self.tick / fleet.DAY) if self.is_drift else 1
        readings.iloc[row : row + self.rows, readings.columns.get_loc(sensor)] += sign * self.sizes[sensor] * shape
        return sensor, readings.index[row]

    def is_found(self, named, sensor, start):
        """Whether the sensor is named in time, and is not at about that time without the fault."""
        in_time = (each for each in named[sensor] if start <= each < start + self.span)
        return any(all(abs(each - old) > 12 * self.tick for old in self.clean[sensor]) for each in in_time)

    def alone(self, count):
        """Each fault is the only one in its run. A saved monitor spares running the rows before it again."""
        monitor, reached = Monitor(self.model), 0
        with TemporaryDirectory() as folder:
            for row in np.sort(self.random.choice(len(self.readings) - self.rows, count, replace=False)):
                if fault := self.plant(faulty := self.readings.iloc[row : row + self.rows].copy(), 0):
                    monitor.update(self.readings.iloc[reached : (reached := row)])
                    monitor.save(path := f"{folder}/before.monitor")
                    yield self.is_found(namings(Monitor.load(path).update(faulty).events), *fault)

    def in_series(self, count, rest):
        """One `run` has fault after fault, with a `rest` between them."""
        step = self.rows + rest // self.tick
        while count > 0:
            faulty, rows = self.readings.copy(), range(self.random.integers(step), len(self.readings) - self.rows, step)
            faults = [fault for row in rows if (fault := self.plant(faulty, row))]
            named, count = namings(run(self.model, faulty).events), count - max(len(faults), 1)
            yield from (self.is_found(named, *fault) for fault in faults)


def measure(load, name, faults):
    model, readings = load(name)
    started = time.process_time()
    stated = model.sensitivity(readings).set_index("vertex")
    print(f"{name}: sensitivity took {time.process_time() - started:.0f} s", flush=True)
    clean, rows = namings(run(model, readings).events), []
    checks = [Check(model, readings, clean, stated, column) for column in SPANS]
    for how, trials in {
        "Alone": lambda check: check.alone(faults),
        f"{REST.days} days after another": lambda check: check.in_series(faults // 3, REST),
    }.items():
        outcomes = (list(trials(check)) for check in checks)
        rows.append([name, how, *(f"{np.mean(each):.2f} of {len(each)}" if each else "None" for each in outcomes)])
    print_table(["Recording", "Each fault comes", *SPANS], rows)


if __name__ == "__main__":
    loaders = {"wind-farm": plant, "water-demand": network}
    run_parts(__doc__, "faults", 200, {name: partial(measure, load, name) for name, load in loaders.items()})

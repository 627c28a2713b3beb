"""A month of hourly temperatures in Brittany: fitted on 336 hours, watched for the other 408.

A trial adds a lasting shift of either sign to a random station and its 5 nearest, from a random hour. It is
found and located if, within 12 hours, an event opens or updates with its peak among those stations.
Each rival gets, in hindsight, the threshold that gives it as many incidents as `scan` had on the unchanged month.
"""

import argparse
import copy

import numpy as np

from benchmarks import rivals
from benchmarks.common import DATA, in_alarm, print_table
from bytewax_graphcpd import fit, run
from bytewax_graphcpd.connectors import read_coordinates

TRAINED, INTERVAL, WITHIN, SIZES = 336, 200, 12, (4.9, 2.4)


class Month:
    def __init__(self, data=DATA):
        self.graph = read_coordinates(data / "molene/stations.csv")
        self.values = np.genfromtxt(data / "molene/temperature_K.csv", delimiter=",", skip_header=1)[:, 1:]
        self.times = np.datetime64("2014-01-01T00") + np.arange(len(self.values))
        places = np.genfromtxt(data / "molene/stations.csv", delimiter=",", skip_header=1)[:, 2:4]
        self.places = places * [1, np.cos(np.radians(places[:, 0].mean()))]
        self.model = fit(self.values[:TRAINED], self.graph, times=self.times[:TRAINED], false_alarm_every=INTERVAL)

    def events(self, values):
        return run(self.model, values[TRAINED:], times=self.times[TRAINED : len(values)]).events

    def unchanged(self):
        """The incidents of the watched hours, and the share of those hours in alarm."""
        events = self.events(self.values)
        return sum(event["state"] == "open" for event in events), in_alarm(events, self.times[TRAINED:]).mean()

    def trials(self, size, count, seed):
        """The hour of each shift, its stations, and the readings up to the deadline."""
        random = np.random.default_rng(seed)
        for _ in range(count):
            stations = np.linalg.norm(self.places - random.choice(self.places), axis=1).argsort()[:6]
            hour = random.integers(TRAINED, len(self.values) - WITHIN)
            values = self.values[: hour + WITHIN].copy()
            values[hour:, stations] += size * random.choice([-1, 1])
            yield hour, stations, values

    def located(self, hour, stations, values):
        news = (event for event in self.events(values) if event["state"] != "close")
        since = (event for event in news if np.datetime64(event["time"][:-1]) >= self.times[hour])
        return any(self.graph.index[event["peak"]] in stations for event in since)


def rival_row(month, rival, view, incidents, arguments):
    values = view(month.values, TRAINED)
    threshold = rivals.tuned(rival, values, TRAINED, incidents)
    shares = []
    for size in SIZES:
        detector, seen, found = rival(values[:TRAINED], threshold), 0, []
        for hour, stations, shifted in sorted(month.trials(size, arguments.trials, arguments.seed), key=lambda t: t[0]):
            for row in values[seen:hour]:
                detector.update(row)
            seen, branch = hour, copy.deepcopy(detector)
            found.append(any(set(branch.update(row)) & set(stations) for row in view(shifted, TRAINED)[hour:]))
        shares.append(f"{np.mean(found):.2f}")
    return [rivals.count_incidents(rivals.alarms(rival, threshold, values, TRAINED)[TRAINED:]), *shares]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    arguments, month = parser.parse_args(), Month()
    incidents, share = month.unchanged()
    print(f"scan: {incidents} incidents, and {share:.1%} of hours in alarm\n")
    found = [
        np.mean([month.located(*t) for t in month.trials(size, arguments.trials, arguments.seed)]) for size in SIZES
    ]
    rows = [["scan", incidents, *(f"{each:.2f}" for each in found)]]
    for name, rival in rivals.RIVALS.items():
        for label, view in {"readings": rivals.as_levels, "AR(1) innovations": rivals.as_steps}.items():
            rows.append([f"{name}, on {label}", *rival_row(month, rival, view, max(incidents, 2), arguments)])
    print_table(["Detector", "Incidents without a shift", *(f"Found and located at {size} K" for size in SIZES)], rows)


if __name__ == "__main__":
    main()

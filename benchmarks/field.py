"""Real recordings: how quiet `scan` is, and how many planted shifts it finds.

Each model is fitted on the start of a recording, for a false incident every 1,000 ticks, and watches the rest.
`GRAPHCPD_FIELD` names the folder of recordings.
"""

import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.common import DATA, print_table, run_parts
from bytewax_graphcpd import fit, run

FIELD = Path(os.environ.get("GRAPHCPD_FIELD", DATA.parent / "field/data"))
INTERVAL, SHIFT_TICKS, LOOK_BACK, SPACING = 1000, 24, 672, 1500
# The ticks of history, the cycle that is known to be there, and the zone of a town whose times are in UTC.
RECORDINGS = {
    "water-demand": (1344, 168, "Europe/Rome"),
    "auckland-pedestrians": (1344, 168, "UTC"),
    "homes-solar": (1344, 24, "UTC"),
    "danube": (1826, 1, "UTC"),
    "skab-normal": (1500, 1, "UTC"),
}


class Recording:
    def __init__(self, name, folder=FIELD):
        self.history, self.cycle, zone = RECORDINGS[name]
        table = pd.read_csv(folder / name / "readings.csv.gz", index_col=0)
        self.names, self.values = list(table), table.to_numpy(float)
        self.times = pd.to_datetime(table.index, utc=True).tz_convert(zone)
        self.graph, self.asked = None, (len(table) - self.history) / INTERVAL
        if (edges := folder / name / "edges.csv").exists():
            self.graph = nx.Graph()
            self.graph.add_nodes_from(self.names)
            self.graph.add_edges_from(
                zip(*(pd.read_csv(edges, dtype=str)[end] for end in ("source", "target")), strict=True)
            )

    def less_cycle(self, values, rows):
        """`values` less the median, over `rows`, of each place in the cycle."""
        place = np.arange(len(values)) % self.cycle
        usual = pd.DataFrame(values[rows]).groupby(place[rows]).median().reindex(range(self.cycle))
        return values - usual.to_numpy()[place]

    def with_shifts(self, seed):
        """The readings with shifts planted, and each one's row and columns.

        By turns, one sensor moves by 4 of its recent deviations, and the three most alike by 3.
        """
        random, values, shifts = np.random.default_rng(seed), self.values.copy(), []
        for row in range(self.history + random.integers(100, SPACING), len(values) - SHIFT_TICKS, SPACING):
            past, span = slice(row - LOOK_BACK, row), slice(row, row + SHIFT_TICKS)
            recent = pd.DataFrame(self.less_cycle(self.values, past)[past])
            present = np.isfinite(self.values[span]).all(axis=0) & (recent.count() > LOOK_BACK / 2)
            recent = recent.loc[:, present & (recent.std() > 0)]
            if recent.shape[1] >= 3:
                count, size = ((1, 4), (3, 3))[(len(shifts) + seed) % 2]
                columns = recent.corrwith(recent[random.choice(recent.columns)]).nlargest(count).index
                values[span, columns] += size * random.choice([-1, 1]) * recent[columns].std().to_numpy()
                shifts.append((row, set(columns)))
        return values, shifts

    def fit(self, **settings):
        rows = slice(self.history)
        given = {"vertices": self.names, "times": self.times[rows], "false_alarm_every": INTERVAL}
        return fit(self.values[rows], self.graph, **given, **settings)

    def watch(self, model, values):
        """The columns that are named at each row, the number of incidents, and the share of ticks in alarm."""
        named, opened = [[] for _ in values], np.zeros(len(values))
        events = run(model, values[self.history :], times=self.times[self.history :]).events
        alarms = [event for event in events if event["type"] == "alarm"]
        for event in alarms:
            row = self.times.searchsorted(pd.Timestamp(event["time"]))
            opened[row:] += {"open": 1, "update": 0, "close": -1}[event["state"]]
            named[row] += [] if event["state"] == "close" else map(self.names.index, event["vertices"])
        return named, sum(event["state"] == "open" for event in alarms), (opened[self.history :] > 0).mean()

    def share_found(self, name_columns, copies):
        """Of the planted shifts, those at which a shifted sensor is named, and is not without the shift."""
        clean, found = name_columns(self.values), []
        for values, shifts in map(self.with_shifts, range(copies)):
            named = name_columns(values)
            for row, columns in shifts:
                seen = [columns & set().union(*each[row : row + SHIFT_TICKS]) for each in (named, clean)]
                found.append(bool(seen[0]) and not seen[1])
        return f"{np.mean(found):.2f}"


def scan(copies):
    rows = []
    for name in RECORDINGS:
        recording = Recording(name)
        learning, fixed = recording.fit(), recording.fit(adapt=False)
        rows.append([name])
        for model in (learning, fixed):
            _, incidents, in_alarm = recording.watch(model, recording.values)
            rows[-1] += [f"{incidents / recording.asked:.1f}", f"{in_alarm:.1%}"]
        found = recording.share_found(lambda values, r=recording, m=learning: r.watch(m, values)[0], copies)
        rows[-1].insert(3, found)
    print_table(["Recording", "÷ asked", "In alarm", "Found", "÷ asked, fixed", "In alarm, fixed"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "copies", 6, {"scan": scan})

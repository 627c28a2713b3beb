"""Real plants with planted faults: how many does `scan` find, beside what an engineer would build instead?

Each is fitted on the first 6 or 8 weeks, for a false incident every 14 days. `GRAPHCPD_FIELD` names the recordings.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import fleet_rivals
from benchmarks.common import print_table, run_parts
from benchmarks.field import FIELD
from benchmarks.fleet_rivals import Notice
from bytewax_graphcpd import fit, run

DAY = pd.Timedelta("1D")
ASKED_EVERY, MOST_INCIDENTS, MOST_IN_ALARM = 14, 1.5, 0.15
# A quantity, what is added to it, what it is multiplied by, and the days. Those of 30 days grow from nothing.
FAULTS = {
    "wind-farm": [
        *[("power", 0, 0.02, 0.5), ("power", 0, 0.75, 3), ("wind_speed", 0, 1.15, 3), ("outdoor_temp", 2, 1, 3)],
        *[("power", 0, 0.75, 30), ("outdoor_temp", 3, 1, 30)],
    ],
    "district-heating": [
        *[("t_sup_sec", 3, 1, 2), ("t_ret_prim", 3, 1, 2), ("heat_kwh", 0, 1.3, 2)],
        *[("t_ret_prim", 6, 1, 30), ("t_amb", 5, 1, 30)],
    ],
    "logan-river": [("temp", 1.5, 1, 3), ("ph", 0.3, 1, 3), ("do", 0, 0.8, 30), ("temp", 3, 1, 30)],
}


class Plant(NamedTuple):
    readings: pd.DataFrame
    history: int
    at_fault: pd.DataFrame
    """Rows × devices: where one has been plainly broken within three hours, so that an incident is not false."""

    @property
    def day(self):
        return DAY // (self.readings.index[1] - self.readings.index[0])


def by_device(marks):
    return marks.T.groupby(lambda name: name.split(".")[0]).any().T.rolling("3h", closed="both").max() > 0


def load(name):
    readings = pd.read_csv(FIELD / name / "readings.csv.gz", index_col=0).astype(float)
    readings.index = pd.to_datetime(readings.index, utc=True)
    if name == "wind-farm":
        power = readings.filter(like=".power")
        rest = pd.DataFrame({each: power.drop(columns=each).median(axis=1) for each in power})
        return [Plant(readings, 56 * 144, by_device((2 * power < rest) & (rest > 100)))]
    if name == "district-heating":
        winters = (readings[f"{year}-10-25" : f"{year + 1}-04-10"] for year in (2021, 2022))
        return [Plant(each, 42 * 24, by_device(each.filter(regex=r"\.t_(sup|ret)") == 0)) for each in winters]
    flagged = pd.DataFrame(False, readings.index, readings.columns)
    for start, end, sensor in pd.read_csv(FIELD / name / "incidents.csv")[["start", "end", "vertices"]].values:
        flagged.loc[pd.Timestamp(start, tz="UTC") : pd.Timestamp(end, tz="UTC"), sensor] = True
    return [Plant(readings, 56 * 96, by_device(flagged))]


def with_faults(plant, faults, seed):
    """The readings with one fault after another, a week or two apart, and each one's sensor and rows."""
    readings, random, spans, row = plant.readings.copy(), np.random.default_rng([seed, 23]), [], plant.history
    while True:
        quantity, added, factor, days = faults[random.integers(len(faults))]
        row += int(plant.day * random.uniform(6, 8) * (1 + (days == 30)))
        if (rows := slice(row, row := row + int(days * plant.day))).stop > len(readings):
            return readings, spans
        sensor = random.choice([name for name in readings if name.endswith(f".{quantity}") and "driver" not in name])
        values, share = readings[sensor].iloc[rows], np.linspace(0, 1, rows.stop - rows.start) if days == 30 else 1
        is_loaded = factor == 1 or values.mean() > readings[sensor].iloc[: plant.history].median() / 3
        if values.notna().mean() > 0.8 and values.nunique() > 1 and is_loaded:
            readings.loc[values.index, sensor] = values + share * (added + (factor - 1) * values)
            spans.append((sensor, rows))


def scan(plant):
    """A function from readings to `Notice`s."""
    drivers = [name for name in plant.readings if name.startswith("driver.")]
    model = fit(plant.readings[: plant.history], false_alarm_every=f"{ASKED_EVERY}d", drivers=drivers)

    def notices(readings):
        events = [event for event in run(model, readings[plant.history :]).events if event["type"] == "alarm"]
        rows = readings.index.searchsorted(pd.to_datetime([event["time"] for event in events], utc=True))
        timed = list(zip(rows.tolist(), events, strict=True))
        ends = {event["incident"]: row for row, event in timed if event["state"] == "close"}
        return [
            Notice(row, ends.get(event["incident"], len(readings)), event["peak"], event["vertices"], is_first)
            for row, event in timed
            if (is_first := event["state"] == "open") or event["state"] == "update"
        ]

    return notices


def quietness(plants, found):
    """The unexplained incidents ÷ those asked for, and the share of the time that one is open."""
    count, alarmed, watched = 0, 0, sum(len(plant.readings) - plant.history for plant in plants)
    for plant, notices in zip(plants, found, strict=True):
        is_open = np.zeros(len(plant.readings), bool)
        for each in notices:
            if each.is_first and not plant.at_fault[each.peak.split(".")[0]].iloc[each.row]:
                count, is_open[each.row : each.end] = count + 1, True
        alarmed += is_open.sum()
    return count / (watched / plants[0].day / ASKED_EVERY), alarmed / watched


def tuned(rival, plants):
    """A rival's watchers, with in hindsight the lowest threshold at which it is as quiet as `scan` is asked to be."""
    charts = [rival(plant.readings, plant.history, plant.day) for plant in plants]
    scores = [chart(plant.readings) for chart, plant in zip(charts, plants, strict=True)]
    chosen = np.inf
    for threshold in np.geomspace(300, 1, 80):
        found = [fleet_rivals.notices(each, threshold, plants[0].day) for each in scores]
        ratio, in_alarm = quietness(plants, found)
        chosen = threshold if ratio <= MOST_INCIDENTS and in_alarm <= MOST_IN_ALARM else chosen
    return [
        lambda readings, chart=chart: fleet_rivals.notices(chart(readings), chosen, plants[0].day) for chart in charts
    ]


def shares_found(name, plants, watchers, clean, copies):
    """Of the sudden faults and of the slow ones, those whose sensor is named, and is not then without the fault."""
    for is_slow in (False, True):
        found, faults = [], [fault for fault in FAULTS[name] if (fault[-1] == 30) == is_slow]
        for plant, watch, anyway in zip(plants, watchers, clean, strict=True):
            for readings, spans in (with_faults(plant, faults, seed) for seed in range(copies)):
                notices = watch(readings)
                for sensor, rows in spans:
                    new, old = ({each.row for each in some if sensor in each.sensors} for some in (notices, anyway))
                    found.append(
                        any(all(abs(row - each) > 12 for each in old) for row in new if rows.start <= row < rows.stop)
                    )
        yield f"{np.mean(found):.2f} of {len(found)}"


def compare(name, copies):
    plants, rows = load(name), []
    methods = {"`scan`": lambda plants: list(map(scan, plants))}
    for method, make in (
        methods | {each: partial(tuned, rival) for each, rival in fleet_rivals.RIVALS.items()}
    ).items():
        watchers = make(plants)
        clean = [watch(plant.readings) for watch, plant in zip(watchers, plants, strict=True)]
        ratio, in_alarm = quietness(plants, clean)
        rows.append(
            [name, method, f"{ratio:.1f}", f"{in_alarm:.0%}", *shares_found(name, plants, watchers, clean, copies)]
        )
    print_table(["Plant", "Method", "Incidents ÷ asked", "In alarm", "Sudden faults found", "Slow ones"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "copies", 3, {name: partial(compare, name) for name in FAULTS})

"""A simulated plant with dates, devices, a driver and four faults, and the report of a real job on it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.running import graphcpd, json_lines

ZONE, HISTORY = "Europe/Paris", 700
# Their names differ only at their ends.
PUMPS = [f"northern_waterworks_main_hall_pump_{number:02}" for number in range(24)]
SHIFTED = [f"{pump}.flow" for number, pump in enumerate(PUMPS) if number % 6 > 2 and number < 18]
SILENT, STUCK, RAISED, DRIVER = f"{PUMPS[0]}.heat", f"{PUMPS[19]}.heat", f"{PUMPS[12]}.heat", "town.demand"


@dataclass
class Plant:
    report: Path
    readings: pd.DataFrame
    """The input, by the time on the wall clock."""
    forecasts: pd.DataFrame
    """The job's `--expected` file, by sensor and that time."""
    events: list

    def last_event(self, sensor, kind="alarm"):
        return next(each for each in self.events[::-1] if sensor in each["vertices"] and each["type"] == kind)

    def first_event(self, incident):
        return next(each for each in self.events if each["incident"] == incident)


def wall(stamp):
    return f"{pd.Timestamp(stamp).tz_convert(ZONE):%Y-%m-%d %H:%M}"


def reported_plant(folder):
    """The clocks go forward on 30 March."""
    random, hours = np.random.default_rng(0), pd.date_range("2025-02-20", periods=1200, freq="h", tz=ZONE)
    demand = 50 + 10 * np.sin(np.arange(1200) * np.pi / 12) + random.normal(0, 4, 1200)
    table = {DRIVER: demand}
    for pump in PUMPS:
        table[f"{pump}.flow"] = random.uniform(1, 2) * demand + random.normal(size=1200)
        table[f"{pump}.heat"] = 30 + demand / 5 + random.normal(0, 0.5, 1200)
    frame = pd.DataFrame(table, hours.rename("time"))
    frame.loc[hours[780:840], SILENT] = np.nan
    frame.loc[hours[860:880], RAISED] += 10
    frame.loc[hours[1100:], STUCK] = 41.5
    frame.loc[hours[1170:], SHIFTED] -= 5
    frame.round(2).to_csv(folder / "pumps.csv")
    places = [f"{pump},{number % 6},{number // 6}\n" for number, pump in enumerate(PUMPS)]
    (folder / "places.csv").write_text("id,x,y\n" + "".join(places) + "town,-2,1\n")
    flags = ["--input=pumps.csv", "--coordinates=places.csv", f"--train={HISTORY}", "--false-alarm-every=10y"]
    flags += [f"--set=drivers={DRIVER}", f"--set=timezone={ZONE}", "--report=report.html", "--expected=expected.csv"]
    events = json_lines(graphcpd("run", *flags, cwd=folder).stdout)
    forecasts = pd.read_csv(folder / "expected.csv")
    forecasts["time"] = forecasts.time.map({stamp: wall(stamp) for stamp in forecasts.time.unique()})
    readings = frame.round(2).set_axis(hours.strftime("%Y-%m-%d %H:%M"))
    return Plant(folder / "report.html", readings, forecasts.set_index(["vertex", "time"]).sort_index(), events)

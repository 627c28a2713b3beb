"""Plants that follow the weather: how near the forecast is, and how much of the readings its band holds.

`real` takes the recordings in `GRAPHCPD_FIELD`, and `simulated` a wind farm whose true power is known.
"""

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks.common import print_table, run_parts
from benchmarks.field import FIELD
from bytewax_graphcpd import fit, run

RATED, CUT_OUT, HISTORY = 2000, 25, 4032


def power_curve(wind):
    """In kW: nothing up to 3 m/s, rated from 13, and nothing again in a storm."""
    return RATED * np.clip((wind**3 - 27) / (13**3 - 27), 0, 1) * (wind < CUT_OUT)


def noise_of(power):
    """A turbine at rest has next to none, and one at rated power less than one in partial load."""
    return np.select([power == 0, power == RATED], [1.0, 10.0], 10 + 0.03 * power)


def winds(seed, ticks):
    """Ten-minute means with a Weibull distribution, which stay under the speed at which turbines cut out."""
    gusts = signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], np.random.default_rng(seed).normal(size=(2, ticks)))
    return np.minimum(6 * np.hypot(*gusts), CUT_OUT - 5)


def farm(seed, wind, turbines=4):
    """The readings of a mast, and each turbine's power and the temperature of its gearbox, which lags by two ticks."""
    random, power = np.random.default_rng([seed, 1]), power_curve(wind)
    columns = {"mast.wind": wind}
    for name in (f"T{number + 1}" for number in range(turbines)):
        columns[f"{name}.power"] = np.abs(power + noise_of(power) * random.normal(size=len(wind)))
        columns[f"{name}.gearbox"] = 40 + np.roll(power, 2) / 100 + 0.5 * random.normal(size=len(wind))
    return pd.DataFrame(columns, pd.date_range("2025-01-06", periods=len(wind), freq="10min", tz="UTC"))


def fitted(frame, **settings):
    return fit(frame[:HISTORY], drivers="mast.*", false_alarm_every="365d", **settings)


def opened(model, frame):
    return [event for event in run(model, frame[HISTORY:]).events if event["state"] == "open"]


def lone_turbine_error(seed):
    """The root mean square of the forecast's errors, ÷ that of the noise."""
    frame = farm(seed, wind := winds(seed, 2 * HISTORY), 1)[["mast.wind", "T1.power"]]
    forecast = run(fitted(frame), frame[HISTORY:]).expected_frame()
    return np.sqrt(
        ((forecast.observed - forecast.expected) ** 2).mean() / np.mean(noise_of(power_curve(wind[HISTORY:])) ** 2)
    )


def stop_delay(seed):
    """The ticks until an event names a turbine's power, when all stop at 9 m/s or more."""
    frame = farm(seed, wind := winds(seed, HISTORY + 1500))
    start = HISTORY + 100 + int(np.argmax(wind[HISTORY + 100 :] > 9))
    frame.loc[frame.index[start] :, frame.filter(like="power").columns] *= 0.001
    events = run(fitted(frame), frame[HISTORY : start + 50]).events
    times = [pd.Timestamp(event["time"]) for event in events if event["peak"].endswith("power")]
    return min((frame.index.get_loc(time) - start for time in times if time >= frame.index[start]), default=np.inf)


def storm(seed, top=32):
    """A farm through a day in which the wind rises to `top`, far beyond any in its history."""
    wind, rows = winds(seed, HISTORY + 500), slice(HISTORY + 100, HISTORY + 244)
    wind[rows] += (top - wind[rows]) * np.sin(np.linspace(0, np.pi, 144)) ** 2
    return farm(seed, wind)


def simulated(seeds):
    seeds = range(seeds)
    storms = [sum(len(opened(fitted(each), each)) for each in (storm(seed, top) for seed in seeds)) for top in (24, 32)]
    row = [f"{max(map(lone_turbine_error, seeds)):.2f}", max(map(stop_delay, seeds)), *storms]
    print_table(
        ["Worst error ÷ noise", "Longest delay of a stop", "Incidents in gales", "In storms that stop it"], [row]
    )


def recording(name):
    table = pd.read_csv(FIELD / name / "readings.csv.gz", index_col=0).astype(float)
    return table.set_axis(pd.to_datetime(table.index, utc=True))


def wind_farm():
    """The readings, the rows of history, and where each device is plainly at fault: under half of the others' power."""
    frame = recording("wind-farm")
    power = frame.filter(regex=r"\.power$").rename(columns=lambda name: name.partition(".")[0])
    rest = pd.DataFrame({name: power.drop(columns=name).median(axis=1) for name in power})
    yield frame, 8 * 7 * 144, (power < rest / 2) & (rest > 100)


def district_heating():
    """The same for two winters. A substation is at fault while its water reads 0, or a reading is impossible."""
    for year in (2021, 2022):
        frame = recording("district-heating")[f"{year}-10-25" : f"{year + 1}-04-10"]
        water, most = frame.filter(regex=r"\.t_(sup|ret)") == 0, {"t_amb": 50, "t_sup_sec": 90, "pe": 1e4}
        odd = pd.concat([water, *(frame.filter(regex=rf"\.{name}$") > limit for name, limit in most.items())], axis=1)
        yield frame, 6 * 7 * 24, odd.T.groupby(lambda name: name.partition(".")[0]).any().T


def sound_readings(plant):
    """Each reading of a sound device with its band, and which quarter of its sensor's expected values that is in."""
    for frame, history, at_fault in plant():
        model = fit(frame[:history], drivers="driver.*", false_alarm_every="14d")
        table = run(model, frame[history:]).expected_frame().dropna()
        device = at_fault.columns.get_indexer(table.vertex.str.partition(".")[0])
        table = table[~at_fault.to_numpy()[at_fault.index.get_indexer(table.time), device]]
        yield table.assign(quarter=np.ceil(4 * table.groupby("vertex").expected.rank(method="first", pct=True)))


def band(plant):
    """The share inside the band, the least in a quarter, and the median error of power above 150 kW."""
    table = pd.concat(sound_readings(plant))
    inside, power = table.observed.between(table.lower, table.upper), table[table.vertex.str.endswith(".power")]
    error = (power.expected / power.observed - 1)[power.observed > 150].abs().median()
    return inside.mean(), inside.groupby(table.quarter.to_numpy()).mean().min(), error


def real(_):
    plants = {"Wind farm": wind_farm, "District heating": district_heating}
    rows = [
        [name, *("" if np.isnan(each) else f"{each:.1%}" for each in band(plant))] for name, plant in plants.items()
    ]
    print_table(["Plant", "In the band", "In the worst quarter", "Median error of power"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 8, {"real": real, "simulated": simulated})

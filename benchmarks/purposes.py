"""For the mechanisms that the recordings hardly need, the case that each is there for. `ablation` runs these."""

import numpy as np

from benchmarks import faults, noises
from benchmarks.sensor_kinds import wandering
from bytewax_graphcpd import Graph, fit, run

GRID, HISTORY, SENSOR = faults.GRID, 1500, 5


def watched(values, detector="scan", graph=GRID, times=None):
    times = np.arange(len(values)) if times is None else times
    model = fit(values[:HISTORY], graph, detector, times=times[:HISTORY], false_alarm_every=2000)
    return run(model, values[HISTORY:], times=times[HISTORY:])


def white(ticks):
    return noises.white(np.random.default_rng(0), GRID, HISTORY + ticks)


def own_rows(result):
    table = result.expected_frame("pandas")
    return table[table.vertex == str(SENSOR)]


def error(result, last=500):
    rows = own_rows(result)[-last:]
    return (rows.observed - rows.expected).std()


def reach(result, tick):
    row = own_rows(result).iloc[tick]
    return row.upper - row.expected


def tide():
    """Error of the forecast, under unit noise and a cycle of 12.42 ticks at one sensor"""
    values = white(500)
    values[:, SENSOR] += 5 * np.sin(np.arange(len(values)) * 2 * np.pi / 12.42)
    return error(watched(values))


def drifting_relation():
    """Error of the forecast, under unit noise, after a sensor's gain has slowly doubled"""
    values, weather = white(5000), 3 * np.random.default_rng(1).normal(size=(HISTORY + 5000, 1))
    values[:, SENSOR] += weather[:, 0] * np.interp(np.arange(len(values)), [HISTORY, HISTORY + 3000], [0, 1])
    return error(watched(values + weather))


def rebound():
    """Top score after the end of a shift of 2 deviations that lasted 250 ticks"""
    values = white(700)
    values[HISTORY + 100 : HISTORY + 350, SENSOR] += 2
    return watched(values).scores[420:, SENSOR].max()


def quiet_nights():
    """Score of a reading that is 2 out at night, when the noise is 0.2 by night and 1 by day"""
    values, hours = white(100), np.arange(HISTORY + 100)
    values *= np.where(hours % 24 < 6, 0.2, 1)[:, None]
    values[1562, SENSOR] += 2
    return watched(values, times=np.datetime64("2025-01-06T00") + hours).scores[62, SENSOR]


def after_a_burst():
    """The band's reach, where 1.96 is right, after 400 ticks of fivefold noise"""
    values = white(600)
    values[HISTORY + 100 : HISTORY + 500, SENSOR] *= 5
    return reach(watched(values), 560)


def after_a_past_incident():
    """The band's reach, where 1.96 is right, if the history had a shift of 8 deviations for 100 ticks"""
    values = white(100)
    values[900:1000, SENSOR] += 8
    return reach(watched(values), 0)


def persistent_noise():
    """Score of a sensor in AR(1) noise that gains as much white noise again"""
    values = noises.autoregressive(np.random.default_rng(0), GRID, HISTORY + 300)
    values[HISTORY + 200 :, SENSOR] += np.random.default_rng(1).normal(size=100)
    return watched(values).scores[200:, SENSOR].max()


def spells(width):
    """The score of a shift of 3 deviations in the calm between spells of up to fourfold noise."""
    values = white(1000)
    loud = np.exp(0.7 * wandering(np.random.default_rng(1), (len(values), width), 0.97))
    loud[HISTORY + 860 :] = 1
    values *= loud
    values[HISTORY + 950 :, SENSOR] += 3
    return watched(values).scores[950:974, SENSOR].max()


def own_spells():
    """Score of a shift of 3 deviations, between spells of noise that each sensor has by itself"""
    return spells(len(GRID))


def common_spells():
    """Score of a shift of 3 deviations, between spells of noise that all sensors share"""
    return spells(1)


def wandering_level():
    """Top score in the first 3 ticks of a shift of 2 deviations, in a wandering level that all sensors share"""
    values = wandering(np.random.default_rng(1), (HISTORY + 200, 1), 0.99) + 0.2 * white(200)
    values[HISTORY + 100 :] += 2
    return watched(values).scores[100:103].max()


def spike_among_spikes():
    """Score of one reading at 12 times the history's maximum, where spikes are common"""
    values = np.random.default_rng(0).lognormal(0, 1.5, (HISTORY + 200, len(GRID)))
    values[HISTORY + 100, SENSOR] = 12 * values[:HISTORY, SENSOR].max()
    return watched(values).scores[100, SENSOR]


def wide_shifts():
    """Of 6 shifts of 40 sensors in 100, those whose strongest event has its peak among them, and their direction"""
    points = np.random.default_rng(0).uniform(size=(100, 2))
    values = noises.correlated(np.random.default_rng(0), graph := Graph.from_coordinates(range(100), points), 2700)
    model, right = fit(values[:HISTORY], graph), 0
    for centre, later in zip(points, np.split(values[HISTORY:], 6), strict=False):
        later[100:160, region := np.argsort(np.linalg.norm(points - centre, axis=1))[:40]] += 3
        strongest = max(run(model, later).events, key=lambda event: event["score"])
        right += int(strongest["peak"]) in region and strongest["direction"] == "up"
    return right


PURPOSES = {
    "sinusoids": tide,
    "learned-weights": drifting_relation,
    "old-level": rebound,
    "hourly-noise": quiet_nights,
    "pauses": after_a_burst,
    "past-incidents": after_a_past_incident,
    "innovation": persistent_noise,
    "own-volatility": own_spells,
    "common-volatility": common_spells,
    "jump": wandering_level,
    "spike": spike_among_spikes,
    "movers": wide_shifts,
}

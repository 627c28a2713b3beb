"""What an engineer would build for a fleet: a forecast of each sensor, and an EWMA chart of its errors.

Both rivals get every help. Error codes are taken out for them, they learn from the recording without the planted
faults, and their thresholds are set in hindsight.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

CODES, MONTH, MOST_ROWS = [-9999, 7999], 30, 3000


class Notice(NamedTuple):
    """An event that names sensors, with the row at which its incident ends."""

    row: int
    end: int
    peak: str
    sensors: list[str]
    is_first: bool = True


def _months(length, history, day):
    """The rows of each month that is watched, and the eight weeks before it."""
    for start in range(history, length, MONTH * day):
        yield slice(max(start - 56 * day, 0), start), slice(start, start + MONTH * day)


def _chart(errors_of, readings, history, day):
    """A function from readings to scores: an EWMA over a day, in units of its own usual size in the past weeks."""
    clean = errors_of(readings)

    def scores(readings):
        errors, found = errors_of(readings), pd.DataFrame(0.0, readings.index, clean.columns)
        for past, month in _months(len(readings), history, day):
            centre = clean[past].median()
            reach = 4 * (clean[past] - centre).abs().quantile(0.75)

            def smoothed(errors, centre=centre, reach=reach):
                return (errors - centre).clip(-2 * reach, 2 * reach, axis=1).fillna(0).ewm(span=day).mean().abs()

            found[month] = smoothed(errors[past.start : month.stop])[past.stop - past.start :] / smoothed(
                clean[past]
            ).quantile(0.9)
        return found.replace(np.inf, 0).fillna(0)

    return scores


def _watched(readings):
    return [name for name in readings if not name.startswith("driver.")]


def _inputs(readings, name):
    """A sensor's device's other quantities, its own quantity elsewhere, the drivers and the hour."""
    device, quantity = name.split(".")
    related = [each for each in readings if each != name and {device, quantity, "driver"} & set(each.split("."))]
    return np.column_stack([readings[related], readings.index.hour])


def boosted_trees(readings, history, day):
    """Trees for each sensor, refitted each month. Each half of the history is forecast from the other."""
    readings, trees = readings.replace(CODES, np.nan), []
    halves = slice(0, history // 2), slice(history // 2, history)
    for name in _watched(readings):
        inputs, target = _inputs(readings, name), readings[name].to_numpy()
        for past, month in [halves, halves[::-1], *_months(len(readings), history, day)]:
            if len(rows := past.start + np.flatnonzero(~np.isnan(target[past]))) > day:
                rows = rows[:: -(-len(rows) // MOST_ROWS)]
                known = ~np.isnan(inputs[rows]).all(axis=0)
                model = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.2, max_leaf_nodes=15, max_bins=63)
                trees.append((name, month, known, model.fit(inputs[rows][:, known], target[rows])))

    def errors_of(readings):
        readings = readings.replace(CODES, np.nan)
        expected = {name: np.full(len(readings), np.nan) for name in _watched(readings)}
        for name, month, known, model in trees:
            expected[name][month] = model.predict(_inputs(readings[month], name)[:, known])
        return readings[list(expected)] - pd.DataFrame(expected, readings.index)

    return _chart(errors_of, readings, history, day)


def fleet_median(readings, history, day):
    """The gap to the median of the same quantity at the other devices."""

    def errors_of(readings):
        readings = readings.replace(CODES, np.nan)[_watched(readings)]
        fleets = {name: readings.filter(like=f".{name.split('.')[1]}").drop(columns=name) for name in readings}
        return readings - pd.DataFrame({name: others.median(axis=1) for name, others in fleets.items()})

    return _chart(errors_of, readings, history, day)


def notices(scores, threshold, day):
    """One incident for each device, from a score over the threshold until a day without one. It names all that pass."""
    found = []
    for _, own in scores.T.groupby(lambda name: name.split(".")[0]):
        names, own = list(own.index), own.to_numpy().T
        rows = np.flatnonzero((own >= threshold).any(axis=1))
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > day) + 1) if len(rows) else ():
            passed = own[run] >= threshold
            firsts = sorted(
                (run[passed[:, n].argmax()], -own[run[0], n], n) for n in np.flatnonzero(passed.any(axis=0))
            )
            found += [
                Notice(row, run[-1] + 1, names[n], [names[n]], not rank) for rank, (row, _, n) in enumerate(firsts)
            ]
    return found


RIVALS = {"Boosted trees and an EWMA chart": boosted_trees, "The gap to the fleet's median": fleet_median}

"""Four weeks of each sensor's errors, a number for every six hours."""

from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import LARGEST, Array, Floats, Ints, Learned, Singles, dense, zeros_like
from bytewax_graphcpd.core.clock import NEVER, Clock
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.incidents.departures import median_of

PER_DAY, DAYS = 4, 28
"""The stretches in a day, and the days that are kept."""
SAMPLES = 24
"""A stretch's error is the median of this many ticks. It has as many ticks where there is no day."""


def stretch_on(clock: Clock | None, cycle: float | None) -> int:
    """Return the ticks in a stretch. Without dates, the main `cycle` stands in for the day.

    Where a tick is hours long, the tests' days are longer than real ones.
    """
    day = DAY / clock.in_seconds(clock.length) if clock and (clock.dates or clock.second) else cycle
    return max(round(day / PER_DAY), PER_DAY) if day else SAMPLES


class Stretches:
    """The last stretches × sensors, the newest last, with NaN for what is not known. Its fields are recovery state.

    The errors are those of the forecast without its learned level, which would follow a drift.
    """

    def __init__(self, length: int, size: int, saved: dict[str, Any]) -> None:
        self._length, self._stride = length, -(-length // SAMPLES)
        unknown = np.broadcast_to(np.float32(np.nan), (DAYS * PER_DAY, size))

        def past(name: str) -> Singles:
            known = saved.get(name, unknown)
            whole = np.empty((len(unknown), known.shape[1]), np.float32)
            whole[: len(whole) - len(known)], whole[len(whole) - len(known) :] = np.nan, known
            return whole

        self.errors = past("errors")
        """Medians, scaled so that a wrong gain is as large at any load."""
        self.gaps = past("gaps")
        """Means of what was read less what was expected."""
        self.observed = past("observed")
        self.number = int(saved.get("number", NEVER))
        """That of the stretch that is being filled."""
        self._samples: Singles = saved.get("samples", unknown[: -(-length // self._stride)]).copy()
        self._sums: Floats = saved.get("sums", np.zeros((3, size))).copy()

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {name.lstrip("_"): each for name, each in vars(self).items() if name not in ("_length", "_stride")}

    def finished(self) -> dict[str, Array]:
        """Return what to pass as `saved` to go on from the finished stretches, since the first reading."""
        past = {"errors": self.errors, "gaps": self.gaps, "observed": self.observed}
        first = next(
            (row for row in range(len(self.gaps)) if not all(np.isnan(each[row]).all() for each in past.values())), -1
        )
        return {name: each[first:].copy() for name, each in past.items()} | {"number": np.array(self.number)}

    def widen(self, size: int) -> None:
        """Make room for vertices that a live graph has gained."""
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                fill = 0 if array is self._sums else np.nan
                setattr(self, name, np.pad(array, ((0, 0), (0, size - array.shape[1])), constant_values=fill))

    def add(self, ticks: Ints, tapped: dict[str, Array], level: Floats) -> None:
        """Take in ticks of the stretch that is being filled. `level` is each sensor's working level, if it has one."""
        if loop := twin(_add, len(level)):
            given = tapped["observed"], tapped["expected"], tapped.get("offset", zeros_like(tapped["expected"]))
            loop(ticks % self._length, self._stride, *map(dense, (*given, level)), self._sums, self._samples)
            return
        expected = tapped["expected"] - np.nan_to_num(tapped.get("offset", 0))
        gaps = (tapped["observed"] - expected).clip(-LARGEST, LARGEST)
        observed = expected + gaps
        # Halfway between an error and a relative error, so that a shift and a gain both show at any load.
        scale = np.where(level > 0, (1 + np.abs(expected) / level) / 2, 1)
        heard, sampled = ~np.isnan(gaps), ticks % self._length % self._stride == 0
        self._sums += heard.sum(axis=0), observed.sum(axis=0, where=heard), gaps.sum(axis=0, where=heard)
        self._samples[ticks[sampled] % self._length // self._stride] = gaps[sampled] / scale[sampled]

    def begin(self, number: int) -> None:
        """Finish the stretch that was being filled, and go on to a later one."""
        # Readings without times start again from tick 0, and follow the history all the same.
        passed, self.number = min(max(number - self.number, 1), len(self.errors)), number
        means = self._sums[1:] / np.where(self._sums[0] > 0, self._sums[0], np.nan)
        for array, last in ((self.errors, median_of(self._samples)), (self.observed, means[0]), (self.gaps, means[1])):
            # NumPy moves a flat array within itself with no temporary copy.
            array.reshape(-1)[: -passed * array.shape[1]], array[-passed:] = array[passed:].reshape(-1), np.nan
            if passed < len(array):
                array[-passed] = last
        self._samples[:], self._sums[:] = np.nan, 0

    def row_of(self, tick: int) -> int:
        """Return the row of a tick's stretch, or the first. That which is being filled comes after the last."""
        return max(len(self.errors) + tick // self._length - self.number, 0)

    def tick_of(self, row: int) -> int:
        """Return the first tick of a row."""
        return (self.number + row - len(self.errors)) * self._length


def _add(
    places: Ints,
    stride: int,
    read: Floats,
    forecast: Floats,
    offset: Floats,
    level: Floats,
    sums: Floats,
    samples: Singles,
) -> None:
    """Do `Stretches.add`, for ticks at these `places` in their stretch."""
    assert read.shape == forecast.shape == offset.shape == (len(places), len(level))
    assert sums.shape == (3, len(level)) and samples.shape[1] == len(level) and places.max() // stride < len(samples)
    for row, place in enumerate(places):
        is_sampled, sample = place % stride == 0, samples[place // stride]
        for at in range(len(level)):
            expected = forecast[row, at] - (0.0 if np.isnan(offset[row, at]) else offset[row, at])
            gap = np.minimum(np.maximum(read[row, at] - expected, -LARGEST), LARGEST)
            if not np.isnan(gap):
                sums[0, at] += 1
                sums[1, at] += expected + gap
                sums[2, at] += gap
            if is_sampled:
                sample[at] = gap / ((1 + abs(expected) / level[at]) / 2) if level[at] > 0 else gap


def as_learned(known: Learned) -> Learned:
    """Return what the slow tests know, as a model's arrays."""
    return {f"Slow.{name}": array for name, array in known.items()}

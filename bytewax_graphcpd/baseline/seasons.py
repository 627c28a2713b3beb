"""Finds the cycles in a network's readings."""

import numpy as np
import scipy
from scipy import fft

from bytewax_graphcpd.baseline.season import sinusoids
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import Clock, epoch_units

FEWEST_CYCLES = 2.5
_MOST_FREQUENCIES, _MOST_PERIODS, _MOST_HARMONICS = 80, 5, 200
_SAMPLE, _COMPONENTS = 128, 4
_CHANCE = 0.01


def calendar_periods(clock: Clock, tick: int) -> dict[str, float]:
    """Human cycles in ticks, if the times at this tick are dates or look like epoch seconds."""
    length = clock.in_seconds(clock.length)
    if not (clock.dates or epoch_units(tick * length) == 1):
        return {}
    cycles = {"daily": 86_400, "weekly": 604_800, "hourly": 3600}
    return {name: seconds / length for name, seconds in cycles.items() if seconds >= 2 * length}


def find_frequencies(ticks: Ints, values: Floats, moving: Mask, favoured: list[float]) -> tuple[Floats, list[float]]:
    """The frequencies of the sharp peaks in the sensors' spectra, and the periods whose harmonics they are.

    `values` are standardised, with 0 where missing, and only the `moving` columns count.
    A period is one of `favoured`, or else a whole number of ticks, whenever the data allow:
    only an exact period stays in phase long after the history has ended.
    """
    ticks, series = _witnesses(ticks, values, moving)
    frequencies: list[float] = []
    periods: list[float] = []
    most, untried = min(_MOST_FREQUENCIES, len(ticks) // 25), list(favoured)
    while series.size and len(frequencies) < most and len(periods) < _MOST_PERIODS:
        spectrum = _Spectrum(ticks, series - _fitted(ticks, series, frequencies))
        peak = spectrum.strongest_peak()
        if peak is not None:
            period, harmonic = spectrum.simplest_period(*peak, _likely_periods(periods, favoured))
            found = [harmonic / period, *spectrum.harmonics(period)]
        elif untried:
            # A cycle named in advance needs less evidence than one found by searching.
            found = spectrum.harmonics(period := untried.pop(0), most=3)
        else:
            break
        fresh = [f for f in dict.fromkeys(found) if all(abs(f - known) * spectrum.span > 0.5 for known in frequencies)]
        if peak is not None and not fresh:
            break
        frequencies += fresh
        periods += [period] if fresh and period not in periods else []
    return np.array(frequencies[:most]), periods


def _likely_periods(found: list[float], favoured: list[float]) -> list[float]:
    """The first peak may be a harmonic, so a longer cycle is likely to be a multiple of it, as a week is of a day."""
    return [*found, *favoured, *(period * times for period in found[-1:] for times in range(2, 8))]


def _fitted(ticks: Ints, series: Floats, frequencies: list[float]) -> Floats:
    basis = np.column_stack([np.ones(len(ticks)), sinusoids(ticks, np.array(frequencies))])
    return basis @ np.linalg.lstsq(basis, series)[0]


def _witnesses(ticks: Ints, values: Floats, moving: Mask) -> tuple[Ints, Floats]:
    """A sample of the sensors, and its principal components, in which a faint shared cycle adds up."""
    # A spectrum costs work for each empty tick, so a vast gap ends the stretch that it is taken from.
    rows = max(np.split(np.arange(len(ticks)), np.flatnonzero(np.diff(ticks) > len(ticks)) + 1), key=len)
    varying = np.flatnonzero(moving & values.any(axis=0))
    if not len(varying) or ticks[rows[-1]] - ticks[rows[0]] > 20 * len(rows):
        return ticks[:0], values[:0]
    sample = values[np.ix_(rows, varying[:: -(-len(varying) // _SAMPLE)])]
    directions = np.linalg.eigh(sample.T @ sample)[1][:, -_COMPONENTS:]
    return ticks[rows] - ticks[rows[0]], np.hstack([sample, sample @ directions])


class _Spectrum:
    """Each series' periodogram over its own smooth background, so that slow noise is not taken for a cycle."""

    def __init__(self, ticks: Ints, series: Floats) -> None:
        self._ticks, self._series, self.span = ticks, series, int(ticks[-1]) + 1
        self._regular = np.zeros((self.span, series.shape[1]))
        self._regular[ticks] = series
        power = np.abs(fft.rfft(self._regular, axis=0))[1:] ** 2
        logs = np.log(power + 1e-9 * power.mean(axis=0) + 1e-9)
        # The background is steep at the lowest frequencies, so the smoothing is narrow there.
        bins = np.arange(len(logs))
        reach = np.clip(2 * bins // 3 + 1, 3, 40)
        low, high = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(logs))
        total = np.vstack([np.zeros(logs.shape[1]), logs.cumsum(axis=0)])
        self._neighbours = np.maximum(high - low - 1, 1)
        self._background = np.exp((total[high] - total[low] - logs) / self._neighbours[:, None] + np.euler_gamma)

    def _bin(self, frequencies: Floats) -> Ints:
        return np.clip(np.rint(frequencies * self.span).astype(int) - 1, 0, len(self._background) - 1)

    def _surprise(self, power: Floats, frequencies: Floats) -> Floats:
        """Frequencies × series: −log of the chance of so much power in any series, by the F law."""
        bins = self._bin(frequencies)
        # A mean of logs is worth about 0.6 as many bins as a plain mean.
        worth = 0.6 * self._neighbours[bins, None]
        surprise = worth * np.log1p(power / self._background[bins] / worth) - np.log(power.shape[1])
        return np.where(frequencies[:, None] * self.span >= FEWEST_CYCLES, surprise, -np.inf)

    def strongest_peak(self) -> tuple[float, int] | None:
        """A frequency, and the series that shows it best."""
        power = np.abs(fft.rfft(self._regular, n=2 * self.span, axis=0)) ** 2
        frequencies = np.arange(len(power)) / (2 * self.span)
        # The fundamental has the most power, though a harmonic may stand higher above its background.
        power *= self._surprise(power, frequencies) > np.log(10 * self.span / _CHANCE)
        row, column = np.unravel_index(power.argmax(), power.shape)
        return (float(frequencies[row]), int(column)) if power.any() else None

    def simplest_period(self, peak: float, column: int, favoured: list[float]) -> tuple[float, int]:
        """A period, and which of its harmonics the peak is."""
        series, noise = self._series[:, column], self._background[self._bin(np.array(peak)), column] / len(self._ticks)

        def misfit(frequency: float) -> float:
            """−log-likelihood, up to a constant."""
            return float(((series - _fitted(self._ticks, series, [frequency])) ** 2).sum() / noise / 2)

        bounds = peak - 0.6 / self.span, min(peak + 0.6 / self.span, 0.5)
        best = scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-6 / self.span})
        # The slack, in cycles over the whole history, forgives a cycle whose shape changes a little.
        named = [(period, round(best.x * period), 0.25 if best.x * period < 8 else 0.02) for period in favoured]
        whole = [(round(harmonic / best.x), harmonic, 0.005) for harmonic in (1, 2, 3)]
        for period, harmonic, slack in [choice for choice in named if 0 < choice[1] <= _MOST_HARMONICS] + whole:
            distance = abs(harmonic / period - best.x) * self.span
            if distance < slack or (distance < 0.6 and misfit(harmonic / period) < best.fun + 8):
                return float(period), harmonic
        return 1 / float(best.x), 1

    def harmonics(self, period: float, most: int = _MOST_HARMONICS) -> list[float]:
        """Those of a period that stand out, strongest first."""
        frequencies = np.arange(1, max(1, min(int(period / 2), most)) + 1) / period
        waves = sinusoids(self._ticks, frequencies).T @ self._series
        surprise = self._surprise((waves**2).reshape(2, len(frequencies), -1).sum(axis=0), frequencies).max(axis=1)
        order = np.argsort(-surprise)
        return frequencies[order][surprise[order] > np.log(len(order) / _CHANCE)].tolist()

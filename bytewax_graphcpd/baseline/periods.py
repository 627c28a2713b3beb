"""Finds the cycles in a network's readings, by an F test of the periodogram against its own smooth background."""

import math
from dataclasses import replace

import numpy as np
import scipy
from scipy import fft

from bytewax_graphcpd.baseline.calendar import HOUR, WEEK_DAYS, Calendar
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Ints
from bytewax_graphcpd.core.clock import Clock, epoch_units
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.steps.chain import Block

FEWEST_CYCLES = 2.5
"""A history must span this many of a cycle to show it."""
# This bounds the cost of a season, and the harmonics of a cycle that are tried.
_MOST_FREQUENCIES = 80
# The search looks at this many sensors, and at this many of their principal components.
_SAMPLE, _COMPONENTS = 128, 4
# The chance that noise alone shows a peak anywhere, or a harmonic of a known cycle.
_CHANCE = 0.003
# A cycle found by searching must predict this share of the variance of ticks that it was not fitted on.
_LEAST_GAIN = 0.1
# A day of more ticks than this is followed only if the history spans two, since its profile takes memory.
_LONGEST_UNSEEN_DAY = 1440
# The background of bin k is a mean over this many times √k bins on each side, since slow noise falls steeply at first.
_REACH = 2
# A mean of logs is worth about this share as many bins as a plain mean.
_LOG_EFFICIENCY = 0.6
# Frequencies that differ by under this many cycles over the whole history cannot be told apart.
_SAME = 0.5
# The strongest harmonic of a cycle is taken to be among this many.
_FIRST_HARMONICS = 3
# Ticks that are spread over more than this many times their number have no useful spectrum.
_SPARSEST = 20
# A peak takes a simpler period whose log-likelihood is at most this much lower.
_AS_LIKELY = 8


def sinusoids(ticks: Ints | Floats, frequencies: Floats) -> Floats:
    """Ticks × (a cosine for each frequency, then a sine for each). Frequencies are in cycles a tick."""
    angles = 2 * np.pi * (np.outer(ticks, frequencies) % 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def calendar_periods(clock: Clock, tick: int) -> dict[str, float]:
    """Return human cycles in ticks, if the times at this tick are dates or look like epoch seconds."""
    length = clock.in_seconds(clock.length)
    if not (clock.dates or epoch_units(tick * length) == 1):
        return {}
    cycles = {"daily": DAY, "weekly": WEEK_DAYS * DAY, "hourly": HOUR}
    return {name: seconds / length for name, seconds in cycles.items() if seconds >= 2 * length}


def find_cycles(history: Block, holidays: tuple[str, ...]) -> tuple[Floats, list[float], Calendar | None]:
    """Return the frequencies and periods of a standardised history's cycles, and the main cycle if it has one.

    The main cycle is the day if times are dates, whether or not it shows yet, and otherwise the longest whole period.
    """
    ticks, clock, span = history.ticks, history.clock, np.ptp(history.ticks) + 1
    named = list(calendar_periods(clock, ticks[0]).values())
    calendar = Calendar.of_dates(clock, holidays) if named else None
    if calendar and calendar.period <= max(_LONGEST_UNSEEN_DAY, span / 2):
        by_clock = np.rint(replace(calendar, holidays=()).weekly_ticks(ticks, clock)).astype(np.int64)
        frequencies, periods = find_frequencies(by_clock, history.values, named)
        # A pattern of the week may pass for a cycle of nearly the same length, which would drift out of phase.
        weekly = np.rint(frequencies * calendar.week) / calendar.week
        return np.unique(np.where(np.abs(frequencies - weekly) * span < _SAME, weekly, frequencies)), periods, calendar
    frequencies, periods = find_frequencies(ticks, history.values, named)
    if not (whole := [period for period in periods if period % 1 == 0]):
        return frequencies, periods, None
    period = next((each for each in whole if each * WEEK_DAYS == max(whole)), max(whole))
    # A very short cycle would end too often.
    return frequencies, periods, Calendar(period * math.ceil(WEEK_DAYS / period))


def find_frequencies(ticks: Ints, values: Floats, favoured: list[float]) -> tuple[Floats, list[float]]:
    """Return the frequencies of the sharp peaks in the sensors' spectra, and the periods whose harmonics they are.

    `values` are standardised, with 0 where missing.
    A period is one of `favoured`, or else a whole number of ticks, whenever the data allow:
    only an exact period stays in phase long after the history has ended.
    """
    ticks, rows = np.unique(ticks, return_index=True)
    ticks, series = _sampled(ticks, values[rows] if len(rows) < len(values) else values)
    frequencies: list[float] = []
    periods: list[float] = []
    most, untried = min(_MOST_FREQUENCIES, len(ticks) // FEWEST_ROWS), list(favoured)
    while series.size and len(frequencies) < most:
        spectrum = _Spectrum(ticks, rest := series - _fitted(ticks, series, frequencies))
        peak = spectrum.strongest_peak()
        if peak is not None:
            period, harmonic = spectrum.simplest_period(*peak, [*periods, *favoured])
            found = [harmonic / period, *spectrum.harmonics(period)]
        elif untried:
            # A cycle named in advance needs less evidence than one found by searching.
            found = spectrum.harmonics(period := untried.pop(0), most=_FIRST_HARMONICS)
        else:
            break
        fresh = [
            f for f in dict.fromkeys(found) if all(abs(f - known) * spectrum.span > _SAME for known in frequencies)
        ]
        if peak is not None and not fresh:
            break
        if fresh and period not in favoured and not _foretells(ticks, rest, fresh):
            break
        frequencies += fresh
        periods += [period] if fresh and period not in periods else []
    return np.array(frequencies[:most]), periods


def _foretells(ticks: Ints, series: Floats, frequencies: list[float]) -> bool:
    """Tell whether a cycle, fitted on each half of the history, clearly predicts the other half of some series."""
    halves = list(
        zip(np.array_split(sinusoids(ticks, np.array(frequencies)), 2), np.array_split(series, 2), strict=True)
    )
    gains = []
    for (basis, seen), (other_basis, unseen) in (halves, halves[::-1]):
        unseen = unseen - unseen.mean(axis=0)
        errors = unseen - other_basis @ np.linalg.lstsq(basis, seen - seen.mean(axis=0))[0]
        gains.append(
            1 - (errors**2).sum(axis=0) / ((unseen**2).sum(axis=0) + NEGLIGIBLE * len(ticks)) - ~unseen.any(axis=0)
        )
    return bool((np.minimum(*gains) > _LEAST_GAIN).any())


def _fitted(ticks: Ints, series: Floats, frequencies: list[float]) -> Floats:
    basis = np.column_stack([np.ones(len(ticks)), sinusoids(ticks, np.array(frequencies))])
    return basis @ np.linalg.lstsq(basis, series)[0]


def _sampled(ticks: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Return a sample of the sensors, and its principal components, in which a faint shared cycle adds up."""
    # A spectrum costs work for each empty tick, so a vast gap ends the stretch that it is taken from.
    rows = max(np.split(np.arange(len(ticks)), np.flatnonzero(np.diff(ticks) > len(ticks)) + 1), key=len)
    varying = np.flatnonzero(values.any(axis=0))
    if not len(varying) or ticks[rows[-1]] - ticks[rows[0]] > _SPARSEST * len(rows):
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
        logs = np.log(power + NEGLIGIBLE * power.mean(axis=0) + NEGLIGIBLE)
        bins = np.arange(len(logs))
        reach = np.ceil(_REACH * np.sqrt(bins + 1)).astype(int)
        low, high = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(logs))
        total = np.vstack([np.zeros(logs.shape[1]), logs.cumsum(axis=0)])
        self._neighbours = np.maximum(high - low - 1, 1)
        self._background = np.exp((total[high] - total[low] - logs) / self._neighbours[:, None] + np.euler_gamma)

    def _bin(self, frequencies: Floats) -> Ints:
        return np.clip(np.rint(frequencies * self.span).astype(int) - 1, 0, len(self._background) - 1)

    def _surprise(self, power: Floats, frequencies: Floats) -> Floats:
        """Return frequencies × series: −log of the chance of so much power in any series, by the F law."""
        bins = self._bin(frequencies)
        worth = _LOG_EFFICIENCY * self._neighbours[bins, None]
        surprise = worth * np.log1p(power / self._background[bins] / worth) - np.log(power.shape[1])
        return np.where(frequencies[:, None] * self.span >= FEWEST_CYCLES, surprise, -np.inf)

    def strongest_peak(self) -> tuple[float, int] | None:
        """Return a frequency, and the series that shows it best."""
        power = np.abs(fft.rfft(self._regular, n=2 * self.span, axis=0)) ** 2
        frequencies = np.arange(len(power)) / (2 * self.span)
        # The fundamental has the most power, though a harmonic may stand higher above its background.
        power *= self._surprise(power, frequencies) > np.log(self.span / _CHANCE)
        row, column = np.unravel_index(power.argmax(), power.shape)
        return (float(frequencies[row]), int(column)) if power.any() else None

    def simplest_period(self, peak: float, column: int, favoured: list[float]) -> tuple[float, int]:
        """Return a period, and which of its harmonics the peak is."""
        series, noise = self._series[:, column], self._background[self._bin(np.array(peak)), column] / len(self._ticks)

        def misfit(frequency: float) -> float:
            """−log-likelihood, up to a constant."""
            return float(((series - _fitted(self._ticks, series, [frequency])) ** 2).sum() / noise / 2)

        bounds = peak - _SAME / self.span, peak + _SAME / self.span
        best = scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": NEGLIGIBLE})
        # A shape changes a little over time, so a near miss counts too. The more rivals a period has, the nearer.
        named = [(period, harmonic, harmonic) for period in favoured if (harmonic := round(best.x * period))]
        whole = [(period := round(harmonic / best.x), harmonic, period) for harmonic in range(1, _FIRST_HARMONICS + 1)]
        for period, harmonic, rivals in [each for each in named if each[1] <= _MOST_FREQUENCIES] + whole:
            distance = abs(harmonic / period - best.x) * self.span
            is_as_likely = distance < _SAME and misfit(harmonic / period) < best.fun + _AS_LIKELY
            fits = distance < _SAME / (1 + rivals) or is_as_likely
            if fits and FEWEST_CYCLES * period <= self.span:
                return float(period), harmonic
        return 1 / float(best.x), 1

    def harmonics(self, period: float, most: int = _MOST_FREQUENCIES) -> list[float]:
        """Return those of a period that stand out, strongest first."""
        frequencies = np.arange(1, max(1, min(int(period / 2), most)) + 1) / period
        waves = sinusoids(self._ticks, frequencies).T @ self._series
        surprise = self._surprise((waves**2).reshape(2, len(frequencies), -1).sum(axis=0), frequencies).max(axis=1)
        order = np.argsort(-surprise)
        return frequencies[order][surprise[order] > np.log(len(order) / _CHANCE)].tolist()

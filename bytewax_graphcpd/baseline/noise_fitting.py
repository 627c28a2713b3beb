"""Fits each residual's size, how that varies over the main cycle, and the weight of its tails."""

from dataclasses import replace

import numpy as np

from bytewax_graphcpd.baseline.baseline import DEFAULT_SETTLE, Baseline
from bytewax_graphcpd.baseline.noise_scale import hours_of, sizes_of, start_noise_scale
from bytewax_graphcpd.baseline.residuals import SPANS, lighten, plain_noise
from bytewax_graphcpd.baseline.ridge import LEAST_NOISE
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Ints, Learned, Mask, by_columns
from bytewax_graphcpd.steps.chain import Block, LocalChain

# The degrees of freedom that are tried for the white residual: from a Gaussian's to the fewest that have a variance.
_FREEDOMS = tuple(1 / np.linspace(1 / 400, 1 / 3, 8))
# The level residual's tests learn their own tails, and taming blurs which sensor moved. So it gets this many degrees
# of freedom, only if its excess kurtosis is over 1, and twice as many if it is too persistent to show its tails.
_LEVEL_FREEDOM, _PERSISTENT = 20, 0.6
# A level that ends within this many deviations of the mean has not moved, and the mean measures it better.
_MOVED = 0.3
# With fewer readings than this, a sensor keeps the plain parameters.
_FEW = 20
# An excess kurtosis up to this is no heavy tail.
_NEGLIGIBLE_EXCESS = 0.2
_GAUSSIAN_KURTOSIS = 3


def fit_noise(residuals: Block, source: str, present: Mask, least: Floats) -> Learned:
    """Return the size and the tails of a residual, "value" or "level". No size is below `least`."""
    values, doubt = residuals.fields[source], residuals.fields[f"{source}_doubt"]
    clean = present & ~np.isnan(residuals.values)
    noise = by_columns(values.shape, lambda some: _noise(values[:, some], doubt[:, some], clean[:, some], source))
    noise |= {name: np.maximum(noise[name], least) for name in ("spread", "deviation")}
    return {f"{source}_{name}": array for name, array in noise.items()}


def _noise(residuals: Floats, doubt: Floats, clean: Mask, source: str) -> Learned:
    """Find the lightest Student's t under which `lighten` leaves each column no excess kurtosis."""
    residuals = residuals.astype(float)
    rough = _root_mean_square(np.where(clean, residuals, 0), clean)
    sure = clean & (doubt <= rough / 2)
    valid = np.where(sure.sum(axis=0) >= _FEW, sure, clean)
    values, counts = np.where(valid, residuals, 0), np.maximum(valid.sum(axis=0), 1)
    spread = _root_mean_square(values, valid)
    noise = plain_noise(len(spread), _FREEDOMS[0])
    todo = np.flatnonzero((counts >= _FEW) & (spread > NEGLIGIBLE))
    noise["spread"][todo] = noise["deviation"][todo] = np.maximum(spread[todo], LEAST_NOISE)
    if source == "level":
        scaled = values / noise["spread"]
        excess, persistence = _excess_kurtosis(scaled**2, counts), (scaled[1:] * scaled[:-1]).sum(axis=0) / counts
        tamed = [excess > 1, persistence > _PERSISTENT]
        return noise | {"freedom": np.select(tamed, [_LEVEL_FREEDOM, 2 * _LEVEL_FREEDOM], noise["freedom"])}
    for freedom in _FREEDOMS:
        deviation = np.maximum(spread[todo] * np.sqrt(1 - 2 / freedom), LEAST_NOISE)
        light = lighten(values[:, todo] / deviation, freedom)
        centre = light.sum(axis=0) / counts[todo]
        squares = ((light - centre) * valid[:, todo]) ** 2
        variance = np.maximum(squares.sum(axis=0) / counts[todo], NEGLIGIBLE)
        noise["deviation"][todo], noise["freedom"][todo], noise["centre"][todo] = deviation, freedom, centre
        noise["gain"][todo] = np.where(deviation > LEAST_NOISE, 1 / np.sqrt(variance), 1)
        todo = todo[_excess_kurtosis(squares / variance, counts[todo]) > _NEGLIGIBLE_EXCESS]
    return noise


def _excess_kurtosis(squares: Floats, counts: Ints) -> Floats:
    """Return each column's, from the squares of its standardised values."""
    return (squares**2).sum(axis=0) / counts - _GAUSSIAN_KURTOSIS


def _root_mean_square(values: Floats, valid: Mask) -> Floats:
    return np.sqrt((values**2).sum(axis=0) / np.maximum(valid.sum(axis=0), 1))


def fit_noise_scale(residuals: Block, source: str, present: Mask, baseline: Baseline, light: bool) -> Learned:
    """Return a residual's usual size, overall and by the hour. If it adapts, add its size and level at the end.

    They are in the units of the conditioning that the detector will use, `light` or not.
    """
    measuring = baseline.conditioning(source, DEFAULT_SETTLE, light)[:-1]
    hours, vertices = hours_of(baseline.calendar, residuals), np.arange(present.shape[1])

    def measure(some: slice) -> Learned:
        own = replace(residuals, fields={name: array[:, some] for name, array in residuals.fields.items()})
        pieces = map(LocalChain(measuring, vertices[some]).push, own.pieces())
        sizes = np.vstack([sizes_of(piece, source) for piece in pieces], dtype=np.float32)
        return start_noise_scale(np.where(present[:, some], sizes, np.nan), *hours)

    known = by_columns(present.shape, measure)
    arrays = {f"{source}_scale.{name}": array for name, array in known.items()}
    if not baseline.adapts:
        return arrays
    learning = Baseline(baseline.arrays | arrays).conditioning(source, DEFAULT_SETTLE, light)[:-1]
    chain = LocalChain(learning, vertices)
    for piece in residuals.rows(slice(-SPANS * DEFAULT_SETTLE, None)).pieces():
        chain.push(piece)
    known = chain.knowledge()
    levels = known[f"{source}_levels"]
    at_end = {f"{source}_scale.size": known[f"{source}_scale.size"]}
    return arrays | at_end | {f"{source}_levels": np.where(np.abs(levels) > _MOVED, levels, 0)}

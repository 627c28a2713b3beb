"""Learns a baseline from history."""

import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline import habits, peers, seasons
from bytewax_graphcpd.baseline.baseline import REGRESSION, Baseline
from bytewax_graphcpd.baseline.health import ENDLESS
from bytewax_graphcpd.baseline.regression import Regression, residual_stages
from bytewax_graphcpd.baseline.ridge import fit_regressions, fold_rows
from bytewax_graphcpd.baseline.season import sinusoids
from bytewax_graphcpd.baseline.standardise import usable_deviation
from bytewax_graphcpd.baseline.tails import fit_noise
from bytewax_graphcpd.core.arrays import Floats, Learned, Mask, Sparse, column_chunks, in_parallel
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.learning.outliers import find_outliers
from bytewax_graphcpd.learning.sparse_regression import select_peers
from bytewax_graphcpd.steps.chain import Block, LocalChain, collected, through

log = logging.getLogger(__name__)

# Sums of level residuals average their tails out, and a harder squeeze would cost a shift its size.
_LEAST_FREEDOM = {"value": 3, "level": 6}
_FEWEST_READINGS = 10
_USABLE_AS_PEER = 0.7


@dataclass(frozen=True)
class Fitted:
    """A baseline, with what else its fit yields."""

    baseline: Baseline
    residuals: Block
    """Over the history, each from a regression that did not see its tick."""
    links: Sparse
    """The peers that were considered."""
    periods: list[float]
    outliers: int = 0


def fit_plain(history: Block) -> Fitted:
    """A mean and a deviation for each vertex, and nothing more."""
    mean, deviation = _moments(history.values)
    baseline = Baseline.plain(mean, deviation)
    return Fitted(baseline, through(baseline.stages(level=True), history), sparse.csr_array((len(mean),) * 2), [])


def fit_baseline(history: Block, graph: Graph | None, fault_chance: float, seasonal: bool) -> Fitted:
    """Without a graph, each vertex's peers come from the data."""
    raw = history.values
    arrays = _by_chunks(raw.shape, lambda chunk: habits.fault_limits(raw[:, chunk], fault_chance))
    values, outliers = raw.copy(), 0
    for chunk in column_chunks(raw.shape):
        wild = find_outliers(raw[:, chunk])
        values[:, chunk][wild | habits.frozen(raw[:, chunk], arrays["trusted_repeats"][chunk])] = np.nan
        outliers += int(wild.sum())
    present = ~np.isnan(values)
    mean, deviation = _moments(values)
    arrays |= {"mean": mean, "deviation": deviation}
    values = np.nan_to_num((values - mean) / deviation, copy=False)
    present &= ~np.isnan(mean)

    log.debug("Looking for seasons")
    periods: list[float] = []
    if seasonal:
        favoured = list(seasons.calendar_periods(history.clock, history.ticks[0]).values())
        frequencies, periods = seasons.find_frequencies(
            history.ticks, values, arrays["stuck_after"] < ENDLESS, favoured
        )
        if periods:
            arrays |= _remove_season(history, frequencies, values, present, arrays)

    log.debug("Regressing each sensor on its peers and the past")
    _interpolate(values, present)
    usable = (present.mean(axis=0) >= _USABLE_AS_PEER * present.mean(axis=0).max()) & values.any(axis=0)
    variation = np.nan_to_num(deviation / np.maximum(np.abs(mean), deviation))
    links = peers.peers_in_graph(graph, usable, len(values)) if graph else select_peers(values, usable, variation)
    follows = np.diff(history.ticks, prepend=history.ticks[0]) == 1
    *held_out, regression = fit_regressions(values, present, follows, links)
    if usable.any() and present[:, usable].mean() < 0.998:
        # Peers fill holes better than interpolation, whose errors would pass for noise in the relations.
        better = ~present & (regression.level_noise < np.diff(values, axis=0).std(axis=0))
        values = np.where(better, (regression.level @ values.T).T, values)
        *held_out, regression = fit_regressions(values, present, follows, links)
    if any(getattr(regression, name).nnz for name in REGRESSION if name != "level_noise"):
        arrays |= {name: getattr(regression, name) for name in REGRESSION}

    del values
    log.debug("Measuring the noise on held-out ticks")
    baseline = Baseline(arrays)
    residuals = _held_out_residuals(history, present, baseline, held_out)
    for source in ("value", "level"):
        arrays |= _noise_of(residuals, source, present)
    noise = np.nan_to_num(arrays["value_spread"] * arrays["deviation"], nan=1)
    arrays |= _by_chunks(raw.shape, lambda chunk: {"grid": habits.rounding_grid(raw[:, chunk], noise[chunk])})
    return Fitted(baseline, residuals, links, periods, outliers)


def _by_chunks(shape: tuple[int, ...], measure: Callable[[slice], Learned]) -> Learned:
    """Arrays with a row per vertex, measured on a few vertices at a time."""
    parts = in_parallel(measure, column_chunks(shape))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """NaN for a vertex with too few readings, which will learn its own when it reports."""
    enough = np.isfinite(values).sum(axis=0) >= min(_FEWEST_READINGS, len(values))
    if not enough.any():
        raise InputError(f"no vertex has {_FEWEST_READINGS} readings in the history")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, deviation = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        constant = np.nanmax(values, axis=0) == np.nanmin(values, axis=0)
        mean = np.where(constant, np.nanmax(values, axis=0), mean)
    deviation = usable_deviation(np.where(constant, 0, deviation), mean)
    return np.where(enough, mean, np.nan), np.where(enough, deviation, np.nan)


def _remove_season(history: Block, frequencies: Floats, values: Floats, present: Mask, arrays: Learned) -> Learned:
    """Takes the season out of `values`, and standardises them anew."""
    basis = np.column_stack([np.ones(len(values)), sinusoids(history.ticks, frequencies)])
    ridge = 1e-7 * len(basis) * np.eye(basis.shape[1])
    gram, moments = basis.T @ basis + ridge, basis.T @ values
    amplitudes = np.linalg.solve(gram, moments)
    for vertex in np.flatnonzero(~present.all(axis=0)):
        holes = basis[~present[:, vertex]]
        # A sensor heard for under half of the history is shrunk toward having no season.
        caution = np.eye(len(gram)) * (len(holes) > len(basis) / 2)
        amplitudes[:, vertex] = np.linalg.solve(gram - holes.T @ holes + caution, moments[:, vertex])
    # Sinusoids through the few bursts of a channel that mostly rests would only invent a cycle.
    amplitudes[:, arrays["stuck_after"] == ENDLESS] = 0
    values -= (basis @ amplitudes) * present
    counts = present.sum(axis=0)
    spread = np.sqrt((values**2).sum(axis=0) / np.maximum(counts, 1))
    spread = np.where(spread > 0, np.maximum(spread, 1e-4), 1)
    values /= spread
    return {
        "mean": arrays["mean"] + amplitudes[0] * arrays["deviation"],
        "deviation": arrays["deviation"] * spread,
        "frequencies": frequencies,
        "amplitudes": (amplitudes[1:] / spread).T,
    }


def _interpolate(values: Floats, present: Mask) -> None:
    rows = np.arange(len(values))
    for vertex in np.flatnonzero(~present.all(axis=0) & present.any(axis=0)):
        known = present[:, vertex]
        values[:, vertex] = np.interp(rows, rows[known], values[known, vertex])


def _held_out_residuals(history: Block, present: Mask, baseline: Baseline, regressions: list[Regression]) -> Block:
    """Through the very stages that will run, each fold under the regression that left it out."""
    standardised = through(baseline.standardising(), history)
    if baseline.is_seasonal:
        # The season saw every fold, and a fit flatters its own ticks by as much as it will miss new ones.
        fitted, counts = 1 + baseline.arrays["amplitudes"].shape[1], present.sum(axis=0)
        standardised.values[:] *= np.sqrt(
            np.where(counts > fitted, (counts + fitted) / np.maximum(counts - fitted, 1), 1)
        )

    def pieces() -> Iterator[Block]:
        for rows, regression in zip(fold_rows(len(history.ticks)), regressions, strict=True):
            stages = residual_stages(regression if baseline.has_regression else None, level=True)
            chain = LocalChain(stages, np.arange(present.shape[1]))
            for lead in standardised.rows(slice(max(rows.start - 100, 0), rows.start)).pieces():
                chain.push(lead)
            yield from map(chain.push, standardised.rows(rows).pieces())

    return collected(pieces(), history)


def _noise_of(residuals: Block, source: str, present: Mask) -> Learned:
    values, doubt = residuals.fields[source], residuals.fields[f"{source}_doubt"]
    clean = present & ~np.isnan(residuals.values)
    noise = _by_chunks(
        values.shape,
        lambda chunk: fit_noise(values[:, chunk], doubt[:, chunk], clean[:, chunk], _LEAST_FREEDOM[source]),
    )
    return {f"{source}_{name}": array for name, array in noise.items()}

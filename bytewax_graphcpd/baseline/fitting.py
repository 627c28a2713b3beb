"""Learns a baseline from history."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline import habits, peers
from bytewax_graphcpd.baseline.baseline import DEFAULT_SETTLE, REGRESSION, Baseline
from bytewax_graphcpd.baseline.kinds.conversion import fit_conversion, limits_for_kinds
from bytewax_graphcpd.baseline.kinds.recognition import Kinds
from bytewax_graphcpd.baseline.kinds.slow import FEWEST_READINGS, SLOW, slow_stages
from bytewax_graphcpd.baseline.kinds.slow_fitting import fit_slow, for_thresholds, slow_periods
from bytewax_graphcpd.baseline.noise_fitting import fit_noise, fit_noise_scale
from bytewax_graphcpd.baseline.regression import Regression, residual_stages
from bytewax_graphcpd.baseline.relations import start_relations
from bytewax_graphcpd.baseline.ridge import fit_regressions, fold_rows
from bytewax_graphcpd.baseline.season_fitting import remove_profiles, remove_sinusoids
from bytewax_graphcpd.baseline.standardise import usable_deviation
from bytewax_graphcpd.core.arrays import (
    LARGEST,
    Floats,
    Learned,
    Mask,
    Singles,
    Sparse,
    by_columns,
    column_chunks,
    in_parallel,
)
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.learning.outliers import find_outliers
from bytewax_graphcpd.learning.sparse_regression import select_peers
from bytewax_graphcpd.steps.chain import Block, LocalChain, collected, through

log = logging.getLogger(__name__)

# With fewer readings, a sensor learns its level and noise when it reports.
_FEWEST_READINGS = 10
# A peer must have this share of the readings of the sensor that has the most.
_USABLE_AS_PEER = 0.7
# With under this share of the readings present, holes are filled from the peers and the regression is fitted again.
_NEARLY_WHOLE = 0.998
# Ticks that are run before a held-out fold, for its recent levels to settle.
_LEAD = 100


@dataclass(frozen=True)
class Recipe:
    """What a fit is asked to learn."""

    fault_chance: float
    """The chance at each tick that a healthy sensor is reported as silent or stuck."""
    seasonal: bool = True
    adapts: bool = True
    """Whether the baseline goes on learning as it runs."""
    as_published: bool = False
    """Whether to leave out the profiles and the noise scale, as a paper's own threshold assumes."""
    holidays: tuple[str, ...] = ()
    light: bool = True
    """Whether the detector lightens the white residual's tails."""
    shift_chance: float = 1e-6
    """The chance at each tick that a healthy slow sensor is found to have shifted."""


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


def fit_plain(history: Block, recipe: Recipe, kinds: Kinds) -> Fitted:
    """Fit a mean and a deviation for each vertex, and nothing more than its kind needs."""
    conversion, converted = fit_conversion(history, kinds)
    arrays = Baseline.plain(*_moments(converted.values, kinds.slow)).arrays | {"adapts": np.array(recipe.adapts)}
    limits = {name: arrays[name] for name in ("silent_after", "stuck_after", "trusted_repeats")}
    arrays["silent_after"] = limits_for_kinds(limits, history, kinds, recipe.fault_chance)["silent_after"]
    if kinds.slow.any():
        usual = habits.fault_limits(history.values[:, kinds.slow], recipe.fault_chance)
        arrays["silent_after"][kinds.slow] = usual["silent_after"]
        standardised, periods = through(Baseline(arrays).standardising(), converted), slow_periods(history, kinds.slow)
        present = ~np.isnan(standardised.values)
        arrays |= fit_slow(standardised, present, periods, recipe.shift_chance, None, with_peers=False)[0]
    residuals = through(Baseline(arrays).stages(level=True), converted)
    links = sparse.csr_array((history.values.shape[1],) * 2)
    return Fitted(Baseline(arrays | conversion), for_thresholds(residuals, arrays), links, [])


def fit_baseline(history: Block, graph: Graph | None, recipe: Recipe, kinds: Kinds | None = None) -> Fitted:
    """Learn each vertex's habits, season, relations and noise. Without a graph, its peers come from the data.

    The residuals get the field "past_incident", which marks what was left out as one.
    """
    kinds, unconverted = kinds or Kinds.plain(history.values.shape[1]), history
    conversion, history = fit_conversion(history, kinds)
    raw, gaps = history.values, slow_periods(unconverted, kinds.slow) if kinds.slow.any() else {}
    excluded = history.fields.get("excluded", np.broadcast_to(False, raw.shape))
    limits = by_columns(
        raw.shape, lambda some: habits.fault_limits(raw[:, some], recipe.fault_chance, excluded[:, some])
    )
    limits = limits_for_kinds(limits, unconverted, kinds, recipe.fault_chance)
    left_out = np.empty(raw.shape, dtype=bool)

    def leave_out(some: slice) -> int:
        wild = find_outliers(raw[:, some])
        left_out[:, some] = wild | habits.frozen(raw[:, some], limits["trusted_repeats"][some])
        return int(wild.sum())

    outliers = sum(in_parallel(leave_out, column_chunks(raw.shape)))
    fitted = _fit_without(left_out, history, graph, limits, gaps, recipe)
    incidents = _past_incidents(fitted.residuals)
    if not left_out[incidents].all():
        log.debug("Fitting again without past incidents")
        del fitted
        left_out |= incidents
        fitted = _fit_without(left_out, history, graph, limits, gaps, recipe)
    arrays = fitted.baseline.arrays | conversion
    # Rounding is looked for in raw readings, but the grid was measured on converted ones.
    arrays["grid"] = np.where(kinds.converted, np.nan, arrays["grid"])
    residuals = for_thresholds(fitted.residuals.having(past_incident=incidents), arrays)
    return replace(fitted, baseline=Baseline(arrays), outliers=outliers, residuals=residuals)


def _past_incidents(residuals: Block) -> Mask:
    incidents = np.zeros(residuals.values.shape, bool)

    def mark(some: slice) -> None:
        for name in residuals.fields.keys() & {"level", "used"}:
            incidents[:, some] |= habits.lone_excursions(residuals.fields[name][:, some])

    in_parallel(mark, column_chunks(incidents.shape))
    return incidents


def _fit_without(
    left_out: Mask, history: Block, graph: Graph | None, limits: Learned, gaps: Learned, recipe: Recipe
) -> Fitted:
    """Fit a converted history. `gaps` has the periods of its slow sensors, if there are any."""
    raw, slow = history.values, gaps.get(f"{SLOW}.period", 0) > 0
    mean, deviation = _moments(np.where(left_out, np.nan, raw), slow)
    arrays = limits | {"mean": mean, "deviation": deviation, "adapts": np.array(recipe.adapts)}
    standardised = through(Baseline(arrays).standardising(), history)
    present = ~left_out & ~np.isnan(standardised.values) & ~np.isnan(mean)
    periods: list[float] = []
    if recipe.seasonal:
        log.debug("Looking for seasons")
        season, periods, calendar = remove_sinusoids(standardised, present, arrays, recipe.holidays)
        arrays |= season | ({"calendar": calendar.as_array()} if calendar and not recipe.as_published else {})

    of_slow: Learned = {}
    if gaps:
        of_slow, slow_links = fit_slow(standardised, present, gaps, recipe.shift_chance, graph)
        standardised, present = through(slow_stages(arrays | of_slow, DEFAULT_SETTLE), standardised), present & ~slow

    standardised = collected(map(_in_single_precision, standardised.pieces()), standardised)
    log.debug("Regressing each sensor on its peers and the past")
    variation = np.nan_to_num(deviation / np.maximum(np.abs(mean), deviation))
    links, held_out, relations = _regress(standardised, present, graph, variation, recipe.adapts)
    arrays |= relations

    log.debug("Measuring the noise on held-out ticks")
    baseline = Baseline(arrays)
    residuals = _held_out_residuals(standardised, baseline, held_out)
    del standardised
    if baseline.calendar:
        arrays |= remove_profiles(residuals, present, baseline, baseline.calendar)
    counts = by_columns(raw.shape, lambda some: habits.count_noise(raw[:, some]))["count"]
    arrays["count_noise"] = np.nan_to_num(counts / arrays["deviation"])
    least = baseline.count_noise * np.minimum(baseline.unexplained, 1)
    for source in ("value", "level"):
        arrays |= fit_noise(residuals, source, present, least)
        arrays |= {} if recipe.as_published else fit_noise_scale(residuals, source, present, baseline, recipe.light)
    noise = np.nan_to_num(arrays["value_spread"] * arrays["deviation"], nan=1)
    arrays |= by_columns(raw.shape, lambda some: {"grid": habits.rounding_grid(raw[:, some], noise[some])})
    return Fitted(Baseline(arrays | of_slow), residuals, links + slow_links if gaps else links, periods)


def _regress(
    standardised: Block, present: Mask, graph: Graph | None, variation: Floats, adapts: bool
) -> tuple[Sparse, list[Regression], Learned]:
    """Return the peers that were considered, a regression without each fold, and the arrays of the one on all."""
    values, ticks = np.where(present, standardised.values, 0), standardised.ticks
    _interpolate(values, present)
    usable = (present.mean(axis=0) >= _USABLE_AS_PEER * present.mean(axis=0).max()) & values.any(axis=0)
    links = (
        peers.peers_in_graph(graph, usable, len(values))
        if graph
        else select_peers(values.astype(float), usable, variation)
    )
    follows = np.diff(ticks, prepend=ticks[0]) == 1
    *held_out, regression = fit_regressions(values, present, follows, links)
    if usable.any() and present[:, usable].mean() < _NEARLY_WHOLE:
        # Peers fill holes better than interpolation, whose errors would pass for noise in the relations.
        better = ~present & (regression.level_noise < np.diff(values, axis=0).std(axis=0))
        np.copyto(values, (regression.level.astype(np.float32) @ values.T).T, where=better)
        *held_out, regression = fit_regressions(values, present, follows, links)
    if not any(getattr(regression, name).nnz for name in REGRESSION if name != "level_noise"):
        return links, held_out, {}
    arrays = {name: getattr(regression, name) for name in REGRESSION}
    if adapts and regression.level.nnz:
        arrays |= start_relations(values, regression.level, regression.level_noise)
    return links, held_out, arrays


def _moments(values: Floats, slow: Mask) -> tuple[Floats, Floats]:
    """NaN for a vertex with too few readings, which will learn its own when it reports."""
    enough = np.isfinite(values).sum(axis=0) >= np.where(slow, FEWEST_READINGS, min(_FEWEST_READINGS, len(values)))
    if not enough.any():
        raise InputError(f"no vertex has {_FEWEST_READINGS} readings in the history")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = by_columns(values.shape, lambda some: _mean_and_deviation(values[:, some]))
    return np.where(enough, found["mean"], np.nan), np.where(enough, found["deviation"], np.nan)


def _mean_and_deviation(values: Floats) -> Learned:
    highest = np.nanmax(values, axis=0)
    constant = highest == np.nanmin(values, axis=0)
    mean = np.where(constant, highest, np.nanmean(values, axis=0))
    deviation = usable_deviation(np.where(constant, 0, np.nanstd(values, axis=0, ddof=1)), mean)
    return {"mean": mean, "deviation": deviation}


def _interpolate(values: Singles, present: Mask) -> None:
    rows = np.arange(len(values))
    for vertex in np.flatnonzero(~present.all(axis=0) & present.any(axis=0)):
        known = present[:, vertex]
        values[:, vertex] = np.interp(rows, rows[known], values[known, vertex])


def _held_out_residuals(standardised: Block, baseline: Baseline, regressions: list[Regression]) -> Block:
    """Run the very stages that will run, over each fold under the regression that left it out."""

    def pieces() -> Iterator[Block]:
        for rows, regression in zip(fold_rows(len(standardised.ticks)), regressions, strict=True):
            stages = residual_stages(regression if baseline.has_regression else None, level=True)
            chain = LocalChain(stages, np.arange(standardised.values.shape[1]))
            for lead in standardised.rows(slice(max(rows.start - _LEAD, 0), rows.start)).pieces():
                chain.push(lead)
            yield from map(chain.push, standardised.rows(rows).pieces())

    # The readings are at hand already.
    residuals = collected((_in_single_precision(piece.without("reading")) for piece in pieces()), standardised)
    return residuals.having(reading=standardised.values)


def _in_single_precision(block: Block) -> Block:
    """Halve the memory of standardised fields, which then still resolve a millionth of a deviation."""
    doubles = {name: array for name, array in block.fields.items() if array.dtype == np.float64}
    return block.having(**{name: array.clip(-LARGEST, LARGEST).astype(np.float32) for name, array in doubles.items()})

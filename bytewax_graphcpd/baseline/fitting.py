"""Learns a baseline from history, part after part, each on what the parts before it leave."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.baseline.devices import Devices
from bytewax_graphcpd.baseline.drivers import Drivers, SeenRange, fit_driver_curves
from bytewax_graphcpd.baseline.imputation import interpolated
from bytewax_graphcpd.baseline.kinds.angles import Angles, Circles
from bytewax_graphcpd.baseline.kinds.conversion import fit_conversion, limits_for_kinds
from bytewax_graphcpd.baseline.kinds.recognition import Kinds
from bytewax_graphcpd.baseline.kinds.slow import FEWEST_READINGS, Slow
from bytewax_graphcpd.baseline.noise_fitting import fit_noise
from bytewax_graphcpd.baseline.past_faults import PastFaults, find_past_faults
from bytewax_graphcpd.baseline.peers import PeerCurves, fit_peers
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.baseline.ridge import fold_rows
from bytewax_graphcpd.baseline.screen import habits
from bytewax_graphcpd.baseline.screen.error_codes import ErrorCodes
from bytewax_graphcpd.baseline.screen.health import ENDLESS, Health
from bytewax_graphcpd.baseline.screen.rounding import Rounding
from bytewax_graphcpd.baseline.screen.stillness import Stillness
from bytewax_graphcpd.baseline.season import fit_season, least_squares
from bytewax_graphcpd.baseline.standardise import WARM_UP, usable_deviation
from bytewax_graphcpd.core.arrays import (
    LARGEST,
    Floats,
    Learned,
    Mask,
    Singles,
    Sparse,
    by_columns,
    column_chunks,
    constant,
    in_parallel,
    is_zero,
)
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.formulas import Double, Single, clip, formula
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.learning.outliers import find_outliers
from bytewax_graphcpd.records.modes import is_mode
from bytewax_graphcpd.steps.chain import Block, LocalChain, Stage
from bytewax_graphcpd.steps.pipeline import collected, pushed, stream, through

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """What a fit is asked to learn, and what it is told of the sensors."""

    fault_chance: float
    """The chance at each tick that a healthy sensor is reported as silent or stuck."""
    kinds: Kinds
    drivers: Mask
    devices: Devices | None = None
    seasonal: bool = True
    adapts: bool = True
    """Whether the baseline goes on learning as it runs."""
    as_published: bool = False
    """Whether to leave out the profile and the noise's scale, as a paper's own threshold assumes."""
    holidays: tuple[str, ...] = ()
    whitens: bool = True
    """Whether the detector tests only the innovations, and not the level of the residual."""


@dataclass(frozen=True)
class Fitted:
    """A baseline, with what else its fit yields."""

    baseline: Baseline
    residuals: Block
    """What its `stages` make of the history, each tick by a regression on peers that did not see it."""
    links: Sparse
    """The peers that were considered."""
    periods: list[float]
    outliers: int = 0
    past_faults: PastFaults | None = None


def fit_plain(history: Block, recipe: Recipe) -> Fitted:
    """Fit a mean and a deviation for each vertex, and nothing more than its kind needs."""
    kinds = recipe.kinds
    conversion, converted = fit_conversion(history, kinds)
    baseline = Baseline.plain(*_moments(converted.values, np.broadcast_to(False, converted.values.shape)))
    limits = {name: getattr(baseline.health, name) for name in ("silent_after", "stuck_after", "trusted_repeats")}
    silent_after = limits_for_kinds(limits, history, kinds, recipe.fault_chance)["silent_after"]
    if kinds.slow.any():
        silent_after[kinds.slow] = habits.fault_limits(history.values[:, kinds.slow], recipe.fault_chance)[
            "silent_after"
        ]
        baseline = replace(baseline, slow=Slow.fitted(history, kinds.slow))
    baseline = replace(baseline, health=replace(baseline.health, silent_after=silent_after), adapts=recipe.adapts)
    residuals = collected(stream(baseline.stages(), converted), converted)
    return Fitted(replace(baseline, conversion=conversion), residuals, sparse.csr_array((len(baseline),) * 2), [])


def fit_baseline(history: Block, graph: Graph | None, recipe: Recipe) -> Fitted:
    """Learn each vertex's habits, season, curves and noise. Without a graph, its peers come from the data.

    The residuals get the field "past_incident", which marks what was left out as one. The history has no error codes.
    """
    kinds, unconverted = recipe.kinds, history
    conversion, history = fit_conversion(history, kinds)
    raw, excluded = history.values, history.fields.get("excluded", np.broadcast_to(False, history.values.shape))
    usual = by_columns(
        raw.shape, lambda some: habits.fault_limits(raw[:, some], recipe.fault_chance, excluded[:, some])
    )
    health = Health(**limits_for_kinds(usual, unconverted, kinds, recipe.fault_chance))
    slow, left_out = Slow.fitted(unconverted, kinds.slow) if kinds.slow.any() else None, np.empty(raw.shape, dtype=bool)

    moves = usual["stuck_after"] < ENDLESS
    is_binary = by_columns(raw.shape, lambda some: habits.two_valued(raw[:, some]))["binary"]
    judged = moves & ~is_binary & ~kinds.converted & ~recipe.drivers
    stillness = Stillness.restored(
        by_columns(raw.shape, lambda some: Stillness.fitted(raw[:, some], judged[some], recipe.fault_chance).stored())
    )
    assert stillness
    is_switch = is_binary | ~np.isnan(stillness.middle)

    def leave_out(some: slice) -> int:
        wild = (find_outliers(raw[:, some]) & ~kinds.mode[some]) | is_mode(raw[:, some])
        left_out[:, some] = wild | habits.frozen(raw[:, some], health.trusted_repeats[some])
        return int(wild.sum())

    # Sinusoids would only invent a cycle in the few bursts of a channel that mostly rests, or in a thermostat's rhythm.
    # A load that follows the day is left to the profile.
    cyclic = moves & ~recipe.drivers & (np.isnan(stillness.middle) | (history.clock.second is None))

    def fit_once(history: Block) -> Fitted:
        plain = Baseline.plain(*_moments(raw, left_out))
        never_negative = ~((raw < 0) & ~left_out).any(axis=0) & ~np.isnan(plain.units.mean) & (kinds.turn == 0)
        in_bursts = (usual["trusted_repeats"] > 0) & (np.abs(plain.units.mean) < plain.units.deviation / 2)
        has_range = moves & ~in_bursts & ~is_switch & (kinds.turn == 0) & ~kinds.mode
        units = replace(plain.units, never_negative=never_negative, has_range=has_range)
        start = replace(plain, health=health, stillness=stillness, slow=slow, units=units, devices=recipe.devices)
        start = replace(start, finds_faults=not recipe.whitens)
        return _fit_forecast(start, history, left_out, cyclic, graph, conversion.angles, recipe)

    outliers = sum(in_parallel(leave_out, column_chunks(raw.shape)))
    fitted = fit_once(history)
    incidents, past_faults = find_past_faults(fitted.residuals, fitted.baseline, kinds.turn > 0)
    if not left_out[incidents].all():
        log.debug("Fitting again without past incidents")
        del fitted
        left_out |= incidents
        fitted = fit_once(past_faults.blanked(history))
    baseline = replace(fitted.baseline, conversion=conversion, adapts=recipe.adapts)
    noise = baseline.residual.deviation * (baseline.innovation.deviation if baseline.innovation else 1)
    noise = np.nan_to_num(np.maximum(noise, LEAST_NOISE) * baseline.units.deviation, nan=1)
    grid = by_columns(raw.shape, lambda some: {"grid": habits.rounding_grid(raw[:, some], noise[some])})["grid"]
    # Rounding is looked for in raw readings, but the grid was measured on converted ones.
    baseline = replace(baseline, rounding=Rounding(np.where(kinds.converted, np.nan, grid), baseline.units.deviation))
    return replace(
        fitted,
        baseline=baseline,
        outliers=outliers,
        past_faults=past_faults,
        residuals=fitted.residuals.having(past_incident=incidents),
    )


def without_error_codes(history: Block, drivers: Mask) -> tuple[Block, ErrorCodes]:
    """Return a history in which the error codes are missing, and the part that finds them in a run."""
    values = history.values
    # A driver's words are numbers far from any measurement.
    codes = ErrorCodes.fitted(values, ~(drivers & is_mode(values).any(axis=0)))
    return through([codes], history).without("code") if codes.known.size else history, codes


def _fit_forecast(
    baseline: Baseline,
    history: Block,
    left_out: Mask,
    cyclic: Mask,
    graph: Graph | None,
    angles: Angles | None,
    recipe: Recipe,
) -> Fitted:
    """Add all the other parts to a plain baseline, from a converted history."""
    standardised = _through(baseline.screening(), history)
    present = ~left_out & ~np.isnan(standardised.values) & ~np.isnan(baseline.units.mean)
    variation = np.nan_to_num(
        baseline.units.deviation / np.maximum(np.abs(baseline.units.mean), baseline.units.deviation)
    )
    periods: list[float] = []
    if recipe.seasonal:
        log.debug("Looking for seasons")
        found, units = fit_season(standardised, present & cyclic, recipe.holidays), baseline.units
        units = replace(
            units, mean=units.mean + found.mean * units.deviation, deviation=units.deviation * found.deviation
        )
        calendar, periods = None if recipe.as_published else found.calendar, found.periods
        baseline = replace(baseline, units=units, season=found.season, calendar=calendar)
    del standardised
    size = len(baseline)
    circles = angles.circles(baseline.units.deviation) if angles else Circles(np.zeros(size), np.full(size, -1))
    if recipe.drivers.any():
        log.debug("Fitting curves of the drivers")
        baseline = _with_drivers(baseline, history, left_out, present, recipe, circles)

    log.debug("Regressing each sensor on its peers")
    outside = _through(baseline.screening() + baseline.outside(), history)
    departures, watched = _filled(outside, left_out), present & ~recipe.drivers
    peers = fit_peers(
        departures, outside.fields["forecast"], watched, graph, baseline.devices, circles, variation, recipe.kinds.slow
    )
    folds = peers.curves
    if folds and baseline.driver_curves:
        undriven = _through(baseline.screening() + replace(baseline, drivers=None).outside(), history)
        reliance = folds[-1].relying_on(outside.fields["forecast"] - undriven.fields["forecast"]).reliance
        folds = [replace(each, reliance=reliance) for each in folds]
    elif folds and np.isfinite(folds[-1].knots).any():
        baseline = replace(
            baseline, seen_range=SeenRange.fitted(departures + outside.fields["forecast"], present, circles)
        )
        outside = _through(baseline.screening() + baseline.outside(), history)
    del departures
    baseline = replace(baseline, imputation=peers.imputation, peers=folds[-1] if folds else None)

    log.debug("Measuring the noise on held-out ticks")
    residuals = _held_out(outside, baseline, folds)
    del outside
    if baseline.calendar:
        baseline = replace(baseline, profile=_remove_profile(residuals, watched, baseline, recipe.adapts))
    counts = by_columns(present.shape, lambda some: habits.count_noise(history.values[:, some]))["count"]
    count_noise, scaled = np.nan_to_num(counts / baseline.units.deviation), not recipe.as_published
    baseline = fit_noise(
        replace(baseline, adapts=recipe.adapts), residuals, watched, count_noise, scaled, recipe.whitens
    )
    return Fitted(baseline, residuals, peers.links, periods)


def _with_drivers(
    baseline: Baseline, history: Block, left_out: Mask, present: Mask, recipe: Recipe, circles: Circles
) -> Baseline:
    """Add the curves of the drivers, and fit the season again to what they leave."""
    seasonal = _through(baseline.screening() + baseline.outside(), history)
    departures, season, drivers = _filled(seasonal, left_out), baseline.season, recipe.drivers
    # A slow driver stands for the ticks between its readings.
    heard = np.where(drivers, ~np.isnan(seasonal.values) & ~left_out, present)
    basis = season.basis(history) if season else np.ones((len(departures), 1))
    curves = fit_driver_curves(departures, heard, drivers, baseline.devices, circles, basis)
    seen_range = SeenRange.fitted(departures + seasonal.fields["forecast"], heard, circles)
    is_switch = (np.isin(history.values, (0, 1)) | np.isnan(history.values)).all(axis=0)
    inputs = Drivers(drivers, circles.turn, drivers & (recipe.kinds.mode | is_switch))
    baseline = replace(baseline, drivers=inputs, driver_curves=curves, seen_range=seen_range)
    driven = _through(baseline.screening() + baseline.outside(), history)
    sure = present & (driven.fields["certainty"] > 1 / 2) & ~np.isnan(driven.values)
    rest = least_squares(basis, np.where(sure, driven.values, 0), sure) * (curves.sources >= 0).any(axis=1)
    season = season and replace(season, amplitudes=season.amplitudes + rest[1:].T)
    return replace(baseline, season=season, driver_curves=replace(curves, intercept=curves.intercept + rest[0]))


def _moments(values: Floats, left_out: Mask) -> tuple[Floats, Floats]:
    """Return means and deviations, which are NaN for a vertex with too few readings: it will learn its own."""
    enough = (np.isfinite(values) & ~left_out).sum(axis=0) >= FEWEST_READINGS
    if not enough.any():
        raise InputError(f"no vertex has {FEWEST_READINGS} readings in the history")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = by_columns(
            values.shape, lambda some: _mean_and_deviation(np.where(left_out[:, some], np.nan, values[:, some]))
        )
    return np.where(enough, found["mean"], np.nan), np.where(enough, found["deviation"], np.nan)


def _mean_and_deviation(values: Floats) -> Learned:
    highest = np.nanmax(values, axis=0)
    constant = highest == np.nanmin(values, axis=0)
    mean = np.where(constant, highest, np.nanmean(values, axis=0))
    deviation = usable_deviation(np.where(constant, 0, np.nanstd(values, axis=0, ddof=1)), mean)
    return {"mean": mean, "deviation": deviation}


def _filled(block: Block, left_out: Mask) -> Singles:
    """Return a block's signal with straight lines across its holes, and across what is left out."""
    return interpolated(block.values, ~np.isnan(block.values) & ~left_out & block.fields["ready"])


def _held_out(outside: Block, baseline: Baseline, folds: list[PeerCurves]) -> Block:
    """Run the very stages that will run, over each fold under the regression that left it out."""

    def pieces() -> Iterator[Block]:
        for number, rows in enumerate(fold_rows(len(outside.ticks))):
            stages = replace(baseline, peers=folds[number] if folds else None).inside()
            chain = LocalChain(stages, np.arange(len(baseline)))
            for lead in outside.rows(slice(max(rows.start - WARM_UP, 0), rows.start)).pieces():
                chain.push(lead)
            yield from pushed(chain, outside.rows(rows).pieces())

    only_for_a_run = "departure", "outside", "weight_in_turn", "stand_in_error"
    return collected((_in_single_precision(piece.without(*only_for_a_run)) for piece in pieces()), outside)


def _remove_profile(residuals: Block, present: Mask, baseline: Baseline, learns: bool) -> Profile | None:
    """Take out of the residuals the shapes that sinusoids and peers have left, and return their profile.

    A profile trusts and pauses for each sensor alone, which would blur exact relations if it came before the peers.
    """

    def remove(some: slice) -> Learned:
        assert baseline.calendar
        seen = np.where(present[:, some], residuals.values[:, some].astype(float), np.nan)
        profile, shapes = Profile.fitted(replace(residuals, fields={"value": seen}), baseline.calendar, learns)
        residuals.values[:, some] -= shapes
        residuals.fields["forecast"][:, some] += shapes
        return profile.stored()

    return Profile.restored(by_columns(present.shape, remove))


def _through(stages: list[Stage], history: Block) -> Block:
    return collected(map(_in_single_precision, stream(stages, history)), history)


def _in_single_precision(block: Block) -> Block:
    """Halve the memory of standardised fields, which then still resolve a millionth of a deviation."""
    block = block.without("mean", "unit", "excluded")
    doubles = {name: array for name, array in block.fields.items() if array.dtype == np.float64}
    return block.having(
        **{
            name: constant(np.float32(0), each.shape) if is_zero(each) else _single(each)
            for name, each in doubles.items()
        }
    )


@formula
def _single(values: Double) -> Single:
    return clip(values, -LARGEST, LARGEST)

"""Fits a history's season in two parts: fixed sinusoids in the readings, and profiles in the residuals.

Sinusoids are the same linear filter for every sensor, so they keep exact relations between sensors exact. A profile
trusts and pauses for each sensor alone, which would break those relations, so it comes after the regression.
"""

from dataclasses import replace

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.health import ENDLESS
from bytewax_graphcpd.baseline.profile import fit_profile
from bytewax_graphcpd.baseline.season import waves
from bytewax_graphcpd.baseline.seasons import find_season
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Learned, Mask, by_columns, column_chunks
from bytewax_graphcpd.steps.chain import Block

# The wall clock is given up for the sun's only if that leaves under this share of its squared error.
_CLEARLY_BETTER = 0.99
# What a season leaves is taken as at least this share of a sensor's spread.
_LEAST_SPREAD = 1e-4


def remove_sinusoids(
    standardised: Block, present: Mask, arrays: Learned, holidays: tuple[str, ...]
) -> tuple[Learned, list[float], Calendar | None]:
    """Take the cycles out of the readings and standardise them anew. Return the arrays, periods and main cycle."""
    # Sinusoids through the few bursts of a channel that mostly rests would only invent a cycle.
    moving = arrays["stuck_after"] < ENDLESS
    history = replace(standardised, fields={"value": np.where(present & moving, standardised.values, 0)})
    frequencies, periods, calendar = find_season(history, holidays)
    if not periods:
        return {}, periods, calendar
    chunks = list(column_chunks(present.shape))

    def fitted(calendar: Calendar | None) -> tuple[float, Floats, Floats]:
        basis = np.column_stack([np.ones(len(history.ticks)), waves(history, frequencies, calendar)])
        amplitudes = _amplitudes(basis, history.values, present)
        misses = (history.values[:, some] - basis @ amplitudes[:, some] for some in chunks)
        error = sum((miss**2).sum(where=present[:, some]) for miss, some in zip(misses, chunks, strict=True))
        return float(error), basis, amplitudes

    error, basis, amplitudes = fitted(calendar)
    if (
        calendar
        and history.clock.zone
        and (by_sun := fitted(replace(calendar, local=False)))[0] < _CLEARLY_BETTER * error
    ):
        calendar, (_, basis, amplitudes) = replace(calendar, local=False), by_sun
    values, counts, squares = standardised.values, present.sum(axis=0), np.empty(present.shape[1])
    for some in chunks:
        values[:, some] -= basis @ amplitudes[:, some]
        squares[some] = (values[:, some] ** 2).sum(axis=0, where=present[:, some])
    spread = np.sqrt(squares / np.maximum(counts, 1))
    spread = np.where(spread > 0, np.maximum(spread, _LEAST_SPREAD), 1)
    # A fit flatters its own ticks by as much as it will miss new ones.
    counts = np.maximum(counts, 2 * len(amplitudes))
    values *= np.sqrt((counts + len(amplitudes)) / (counts - len(amplitudes))) / spread
    season = {
        "mean": arrays["mean"] + amplitudes[0] * arrays["deviation"],
        "deviation": arrays["deviation"] * spread,
        "frequencies": frequencies,
        "amplitudes": (amplitudes[1:] / spread).T,
    }
    return season, periods, calendar


def _amplitudes(basis: Floats, values: Floats, present: Mask) -> Floats:
    """Fit each vertex to the sinusoids, by least squares on the ticks that it has."""
    gram, moments = basis.T @ basis + NEGLIGIBLE * len(basis) * np.eye(basis.shape[1]), basis.T @ values
    amplitudes = np.linalg.solve(gram, moments)
    for vertex in np.flatnonzero(~present.all(axis=0)):
        holes = basis[~present[:, vertex]]
        # A sensor heard for under half of the history is shrunk toward having no season.
        caution = np.eye(len(gram)) * (len(holes) > len(basis) / 2)
        amplitudes[:, vertex] = np.linalg.solve(gram - holes.T @ holes + caution, moments[:, vertex])
    return amplitudes.astype(np.float64, copy=False)


def remove_profiles(residuals: Block, present: Mask, baseline: Baseline, calendar: Calendar) -> Learned:
    """Take out of the residuals the shapes that sinusoids and peers have left, and return their profiles."""
    arrays: Learned = {}
    for source in ("value", "level") if baseline.has_regression else ("value",):

        def remove(some: slice, source: str = source) -> Learned:
            values = residuals.fields[source][:, some]
            seen = replace(residuals, fields={"value": np.where(present[:, some], values.astype(float), np.nan)})
            knowledge, shapes = fit_profile(f"{source}_profile", seen, calendar, baseline.adapts)
            values -= shapes
            return knowledge

        arrays |= by_columns(present.shape, remove)
    if not baseline.has_regression:
        residuals.fields["level"][:] = residuals.values
    return arrays

"""The faults in a history, which a fit must not take for normal."""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.baseline.screen.habits import UNUSUAL
from bytewax_graphcpd.core.arrays import LARGEST, NEGLIGIBLE, Floats, Ints, Mask, column_chunks, in_parallel
from bytewax_graphcpd.incidents.faults import Diagnosis, diagnosed
from bytewax_graphcpd.steps.chain import Block

# A past fault is this many usual distances out in the mean of a glitch's ticks, or the second in two readings in a row.
_FAR, _FAR_AT_ONCE = 6.0, 10.0


class PastFaults(NamedTuple):
    """Each one's sensor, and its first and last tick, in order of time."""

    vertices: Ints
    first: Ints
    last: Ints

    def blanked(self, history: Block) -> Block:
        """Return a history in which they are missing, and so spoil no peer's residual."""
        values = history.values.copy()
        for vertex, first, last in np.transpose(self).tolist():
            values[slice(*history.ticks.searchsorted([first, last + 1])), vertex] = np.nan
        return history.having(value=values)


def _too_far(residuals: Floats, times: float) -> Floats:
    """Return each column's distances from its median, in usual ones, where they are over so many `times` that."""
    distances = np.abs(residuals - np.median(residuals[:: BRIEF // 2], axis=0))
    usual = np.quantile(distances[:: BRIEF // 2], 1 - UNUSUAL, axis=0)
    distances *= np.where(usual > NEGLIGIBLE, 1 / np.maximum(usual, NEGLIGIBLE), 0)
    return distances * (distances > times)


def excursions(residuals: Floats) -> Floats:
    """Return how far each column lay from its level for a while, where that is too far, and 0 elsewhere."""
    from scipy import ndimage  # Slow to import.

    residuals = np.nan_to_num(residuals).clip(-np.sqrt(LARGEST), np.sqrt(LARGEST))
    lasting, single = (
        _too_far(ndimage.uniform_filter1d(residuals, BRIEF, axis=0), _FAR),
        _too_far(residuals, _FAR_AT_ONCE),
    )
    if not (lasting.any() or single.any()):
        return lasting
    return np.maximum(ndimage.maximum_filter1d(lasting, BRIEF, axis=0), ndimage.grey_opening(single, size=(2, 1)))


def find_past_faults(residuals: Block, baseline: Baseline, angles: Mask) -> tuple[Mask, PastFaults]:
    """Return the cells that faults have spoilt, and the faults. One spoils its peers' residuals too, but less."""
    # The bursts of a channel that mostly rests are its work.
    watched = (baseline.units.has_range | angles) & ~baseline.is_driver
    sizes = np.zeros(residuals.values.shape, np.float16)

    def mark(some: slice) -> None:
        for name in residuals.fields.keys() & {"value", "filled"}:
            found = np.minimum(excursions(residuals.fields[name][:, some]), np.finfo(np.float16).max)
            sizes[:, some] = np.maximum(sizes[:, some], found * watched[some])
        diagnoses, lasted = diagnosed(residuals.fields["fault"][:, some])
        plain = diagnoses >= Diagnosis.STUCK
        for row, column in zip(*np.nonzero(plain & ~np.vstack([plain[1:], np.zeros_like(plain[:1])])), strict=True):
            sizes[max(row + 1 - lasted[row, column], 0) : row + 1, some.start + column] = np.inf

    in_parallel(mark, column_chunks(sizes.shape))
    faults, inputs = [], baseline.inputs
    for vertex in np.flatnonzero(sizes.any(axis=0)).tolist():
        peers = inputs.indices[inputs.indptr[vertex] : inputs.indptr[vertex + 1]]
        for first, stop in np.flatnonzero(np.diff(sizes[:, vertex] > 0, prepend=False, append=False)).reshape(-1, 2):
            if sizes[first:stop, vertex].max() >= sizes[first:stop, peers].max(initial=0):
                faults.append((first, stop - 1, vertex))
    first, last, vertices = np.array(sorted(faults), np.int64).reshape(-1, 3).T
    return sizes > 0, PastFaults(vertices, residuals.ticks[first], residuals.ticks[last])

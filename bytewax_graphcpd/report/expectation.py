"""What an incident's sensors should have read."""

import warnings

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.season import waves
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.steps.chain import Block

# Sensors that only predict each other say nothing about their common level.
_UNDETERMINED = 0.02


def expected_readings(
    baseline: Baseline, ticks: Ints, readings: Floats, involved: Ints, before: Mask, clock: Clock | None = None
) -> Floats:
    """Return ticks × `involved`: their season, and what the sensors outside the incident say.

    Detectors follow a level that moves slowly, so each line is set to agree with the readings `before` the onset.
    """
    arrays = baseline.arrays
    mean, deviation = arrays["mean"], arrays["deviation"]

    def season(columns: Ints) -> Floats:
        if not baseline.is_seasonal:
            return np.zeros((len(ticks), len(columns)))
        return (
            waves(Block(ticks, {}, clock or Clock()), arrays["frequencies"], baseline.calendar)
            @ arrays["amplitudes"][columns].T
        )

    standard = season(involved)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if baseline.has_peers:
            level = arrays["level"][involved]
            outside = np.setdiff1d(level.indices, involved)
            peers = (readings[:, outside] - mean[outside]) / deviation[outside] - season(outside)
            peers = np.nan_to_num(np.where(np.isnan(peers), np.nanmedian(peers, axis=0), peers)).clip(-50, 50)
            among = np.eye(len(involved)) - level[:, involved].toarray()
            standard += np.linalg.lstsq(among, level[:, outside] @ peers.T, rcond=_UNDETERMINED)[0].T
        swings = np.nan_to_num(standard * deviation[involved])
        levels = np.nanmedian((readings[:, involved] - swings)[before], axis=0)
    return swings + np.where(np.isnan(levels), mean[involved], levels)

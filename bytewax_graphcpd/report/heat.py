"""The heat map: each sensor's highest score in each step of time."""

import base64
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, column_chunks, run_starts

# A score is sent as a byte: 0 for none, and then hundredths up to 2.54.
_PER_UNIT, _TOP = 100, 255


def score_bytes(scores: Floats) -> Array:
    """Return scores as bytes, of which the highest stands for the highest."""
    with np.errstate(over="ignore"):
        return np.fmax(1 + scores * _PER_UNIT, 0).clip(max=_TOP).astype(np.uint8)


class Heat:
    """Steps start at multiples of `step`, so that a browser can add later ones to those that it has."""

    def __init__(self, times: Floats, step: float, width: int) -> None:
        """Make empty steps for the ascending `times` of all the ticks to come."""
        starts = run_starts(np.floor(times / step + 1e-6)) if step and len(times) else np.arange(len(times))
        self.firsts, self._lasts = times[starts], times[np.append(starts, len(times))[1:] - 1]
        self.scores = np.zeros((len(starts), width), np.uint8)

    def add(self, times: Floats, scores: Floats, columns: Array | slice) -> None:
        """Take in ticks × sensors of scores. The highest is kept, so that no flag is lost between two steps."""
        for some in column_chunks(scores.shape[::-1]):
            steps, found = self.firsts.searchsorted(times[some], side="right") - 1, score_bytes(scores[some])
            if len(starts := run_starts(steps)) < len(steps):
                found = np.maximum.reduceat(found, starts)
            rows = slice(steps[0], steps[-1] + 1)
            self.scores[rows, columns] = np.maximum(self.scores[rows, columns], found)

    def plain(self) -> dict[str, Any]:
        """Return the times of each step's first and last tick, and steps × sensors of `score_bytes`."""
        scores = base64.b64encode(self.scores.tobytes()).decode()
        return {
            "firsts": self.firsts.tolist(),
            "lasts": self._lasts.tolist(),
            "width": self.scores.shape[1],
            "scores": scores,
        }

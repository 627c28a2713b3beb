"""Tells the kinds of change apart, by the shape of the departures."""

from collections import Counter

import numpy as np

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats
from bytewax_graphcpd.incidents.departures import ALIKE, DECISIVE, FRESH_TICKS, LEAD, mean_of, persistence_of
from bytewax_graphcpd.incidents.events import Change

# A spike is a few readings that hold this share of all the squares, and are this many deviations out.
_SPIKE_SHARE, _SPIKE_SIZE = 0.85, 4.5
# Readings in another unit are this many times as large, or as small: by a metric prefix, or by the minute or the hour.
_UNIT_FACTORS = np.log([10, 60, 100, 1e3, 3600, 1e6, 1e9])


def kind_of(scores: Floats, forecasts: Floats, rows: slice) -> Change:
    """Return the kind of change that most sensors show in some `rows`, or in a tie that the first does.

    Both arrays are ticks × sensors in deviations: the departures, and what was expected less its mean.
    """
    has_ended, sensors = rows.stop < len(scores), zip(scores[rows].T, forecasts[rows].T, strict=True)
    if len(scores[rows]) == 1 and not has_ended:
        # One reading with none after it may start anything. It is a spike if far out in the sensor's whole swing.
        swings = np.hypot(1, np.sqrt(mean_of(forecasts**2)))
        return "spike" if abs(scores[rows][0, 0]) >= 2 * _SPIKE_SIZE * swings[0] else "shift"
    votes = Counter(_kind_at(own[~np.isnan(own)], told[~np.isnan(own)], has_ended) for own, told in sensors)
    kind = votes.most_common(1)[0][0]
    # The peers of a sensor that has let go only look noisy.
    return "relation" if kind == "noise" and votes["relation"] else kind


def _kind_at(scores: Floats, forecasts: Floats, has_ended: bool) -> Change:
    if len(scores) and _is_spike(scores, has_ended):
        return "spike"
    if len(scores) < 2:
        return "shift"
    if _has_let_go(scores, forecasts) or _has_let_go(np.diff(scores), np.diff(forecasts)):
        return "relation"
    # A ramp has no larger steps than usual, and so is a shift.
    return "noise" if np.mean(np.diff(scores) ** 2) / 2 - 1 > scores.mean() ** 2 else "shift"


def _is_spike(scores: Floats, has_ended: bool) -> bool:
    squares = np.sort(scores**2)[::-1]
    few = min(len(squares) if has_ended and len(squares) <= LEAD else 1 + len(squares) // FRESH_TICKS, LEAD)
    return bool(squares[0] >= _SPIKE_SIZE**2 and (squares[:few] - 1).sum() >= _SPIKE_SHARE * (squares - 1).sum())


def _has_let_go(scores: Floats, forecasts: Floats) -> bool:
    """Say whether a sensor has stopped following its forecast, in which case its departures mirror that."""
    if len(scores) < FRESH_TICKS:
        return False
    moves, scores = forecasts - forecasts.mean(), scores - scores.mean()
    if (size := moves @ moves) <= NEGLIGIBLE:
        return False
    lost = -(moves @ scores) / size
    rest = scores + lost * moves
    persistence = persistence_of(rest)
    variance = max(rest @ rest / (len(rest) - 2), 1) * (1 + persistence) / (1 - persistence)
    # One that has let go loses all of the moves, and one that has turned round twice as much.
    return bool(ALIKE < lost < 2 + ALIKE and lost**2 * size / variance > 2 * DECISIVE)


def is_lone(excess: Floats, sensors: int) -> bool:
    """Say whether one tick outweighs the rest, given each tick's squares beyond the usual, summed over `sensors`."""
    return bool(excess.max() >= max(_SPIKE_SIZE**2 * np.sqrt(sensors), _SPIKE_SHARE * excess.sum()))


def is_gain(departures: Floats, expected: Floats) -> bool:
    """Say whether one sensor's departures are a share of what was expected, clearly rather than a constant."""
    known = ~np.isnan(departures + expected)
    departures, expected = departures[known], expected[known]
    if len(departures) <= LEAD or not expected.any():
        return False
    share = (expected @ departures) / (expected @ expected)
    if not -1 + ALIKE / 2 < share < 2:
        # Any stop, and any burst from next to nothing, is in proportion too.
        return False
    left = departures - expected * share
    as_gain, as_shift = left @ left, departures.var() * len(departures)
    # Errors persist, so in a long span it takes more than the likelihood ratio to rule out chance.
    return bool(as_gain * max(1 + ALIKE, np.exp(2 * DECISIVE / len(departures))) < as_shift)


def is_other_unit(observed: Floats, expected: Floats) -> bool:
    """Say whether one sensor reads what is expected of it, but for a factor such as that from kW to W."""
    # A ratio says little where next to nothing is expected.
    telling = np.abs(expected) >= np.fmax.reduce(np.abs(expected)) / 2
    with np.errstate(all="ignore"):
        ratios = (observed / expected)[telling & ~np.isnan(observed)]
        misses = np.abs(np.abs(np.log(ratios))[:, None] - _UNIT_FACTORS)
    return bool(len(ratios) >= LEAD and ((misses < ALIKE / 2).mean(axis=0) > 3 / 4).any())

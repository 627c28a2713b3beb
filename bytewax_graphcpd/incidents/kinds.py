"""Tells a shift, a spike, more noise and a broken relation apart, by the shape of the departures."""

from collections import Counter

import numpy as np

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats
from bytewax_graphcpd.incidents.departures import MOST_PERSISTENCE
from bytewax_graphcpd.incidents.events import Change

# A spike is at most this many readings, or one in the second number, which hold the third share of all the squares.
_SPIKE_TICKS, _SPIKE_AMONG, _SPIKE_SHARE = 3, 8, 0.85
# They are this many deviations out.
_SPIKE_SIZE = 4.5
# One reading with none after it may start anything. It is a spike this far out, in the sensor's whole usual swing.
_SPIKE_AT_ONCE = 8.0
# A relation is broken if the sensor follows under this share of its peers' moves, by this many standard errors.
_FOLLOWS, _CLEARLY = 0.6, 2.5
# Fewer readings than this give no slope, and no correlation from one to the next.
_FEWEST_PAIRS = 6
# Until there are as many, sensors that are this many deviations out in both directions show noise.
_CLEAR_SIDE = 3.0
# Departures whose correlation from tick to tick is above this wander.
_SMOOTH = 0.6
# Wandering or steps of this many deviations are more than usual, if they are also this share of the mean.
_RESTLESS, _OF_MEAN = 2.0, 0.3


def kind_of(scores: Floats, from_peers: Floats, rows: slice) -> Change:
    """Return the kind of change that most sensors show in some `rows`, or in a tie that the first does.

    Both arrays are ticks × sensors in deviations: the departures, and the peers' part of what was expected.
    """
    swings, has_ended = np.hypot(1, from_peers.std(axis=0)), rows.stop < len(scores)
    sensors = zip(scores[rows].T, from_peers[rows].T, swings, strict=True)
    votes = Counter(
        _kind_at(own[~np.isnan(own)], told[~np.isnan(own)], swing, has_ended) for own, told, swing in sensors
    )
    kind, early = votes.most_common(1)[0][0], scores[rows]
    is_mixed = len(early) < _FEWEST_PAIRS and (early > _CLEAR_SIDE).any() and (early < -_CLEAR_SIDE).any()
    return "noise" if is_mixed and not has_ended else kind


def _kind_at(scores: Floats, from_peers: Floats, swing: float, has_ended: bool) -> Change:
    if len(scores) <= 1 and not has_ended:
        return "spike" if np.abs(scores).sum() >= _SPIKE_AT_ONCE * swing else "shift"
    if not len(scores) or _is_spike(scores, has_ended):
        return "spike" if len(scores) else "shift"
    steps = np.diff(scores)
    if _has_let_go(scores, from_peers) or _has_let_go(steps, np.diff(from_peers)):
        return "relation"
    mean, spread = abs(scores.mean()), scores.std()
    if len(scores) < _FEWEST_PAIRS or _persistence(scores - scores.mean()) <= _SMOOTH:
        return "noise" if spread**2 - 1 > mean**2 else "shift"
    # It wanders, as a sensor does that goes its own way while its peers move. A ramp has no larger steps than usual.
    if max(_RESTLESS, _OF_MEAN * mean) < spread < _RESTLESS * from_peers.std():
        return "relation"
    return "noise" if spread > mean and np.median(np.abs(steps)) > _RESTLESS else "shift"


def _is_spike(scores: Floats, has_ended: bool) -> bool:
    squares = np.sort(scores**2)[::-1]
    few = min(
        len(squares) if has_ended and len(squares) <= _SPIKE_TICKS else 1 + len(squares) // _SPIKE_AMONG, _SPIKE_TICKS
    )
    return bool(squares[0] >= _SPIKE_SIZE**2 and (squares[:few] - 1).sum() >= _SPIKE_SHARE * (squares - 1).sum())


def _persistence(centred: Floats) -> float:
    lagged, squares = float(centred[1:] @ centred[:-1]), float(centred @ centred)
    return min(max(lagged / max(squares, NEGLIGIBLE), 0), MOST_PERSISTENCE)


def _has_let_go(scores: Floats, from_peers: Floats) -> bool:
    """Say whether a sensor has stopped following its peers, in which case its departures mirror their moves."""
    if len(scores) < _FEWEST_PAIRS:
        return False
    moves, scores = from_peers - from_peers.mean(), scores - scores.mean()
    if (size := moves @ moves) <= NEGLIGIBLE:
        return False
    lost = -(moves @ scores) / size
    rest = scores + lost * moves
    persistence = _persistence(rest)
    variance = max(rest @ rest / (len(rest) - 2), 1) * (1 + persistence) / (1 - persistence)
    return bool(lost > max(1 - _FOLLOWS, _CLEARLY * np.sqrt(variance / size)))


def is_lone(excess: Floats, sensors: int) -> bool:
    """Say whether one tick outweighs the rest, given each tick's squares beyond the usual, summed over `sensors`."""
    return bool(excess.max() >= max(_SPIKE_SIZE**2 * np.sqrt(sensors), _SPIKE_SHARE * excess.sum()))

"""Picks the graphs that the others are measured against."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints

_RESTARTS, _MOST_ROUNDS = 20, 50


def k_centres(distances: Floats, count: int, random: np.random.Generator) -> Ints:
    """Centres of `count` balls that cover the graphs with a small radius. Copies of a graph count as one."""
    distances = np.minimum(distances, distances.T)
    distinct = np.flatnonzero(~np.tril(distances == 0, -1).any(axis=1))
    distances, count = distances[np.ix_(distinct, distinct)], min(count, len(distinct))
    tries = [_settled(distances, random.choice(len(distinct), count, replace=False)) for _ in range(_RESTARTS)]
    return distinct[min(tries, key=lambda centres: distances[centres].min(axis=0).max())]


def _settled(distances: Floats, centres: Ints) -> Ints:
    for _ in range(_MOST_ROUNDS):
        nearest = distances[centres].argmin(axis=0)
        balls = [np.flatnonzero(nearest == number) for number in range(len(centres))]
        moved = np.array([ball[distances[ball][:, ball].max(axis=1).argmin()] for ball in balls])
        if (moved == centres).all():
            break
        centres = moved
    return centres

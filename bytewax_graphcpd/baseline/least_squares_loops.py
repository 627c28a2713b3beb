"""The compiled twins of `least_squares`. Each takes a tile of vertices through all of its steps."""

import numpy as np

from bytewax_graphcpd.baseline.deviations import LEAST_NOISE, OUTLIER
from bytewax_graphcpd.core.arrays import LARGEST, Array, Floats, Ints, Mask, Singles
from bytewax_graphcpd.core.compiling import TILE

ROWS = 32
"""To save time, an update learns from only this many ticks of its period."""
DAMPING = 0.1
"""Added to the terms' variances, in units of the residual's, so that peers which move alike get no opposed weights."""
QUICKER = 5
"""The centre and the noise follow this many times faster than the weights, about as fast as the level does."""


def add_term(said: Floats, term: Floats, number: int, weights: Floats, places: Ints, rows: Singles) -> None:
    """Do `predicted` for the term of that `number`."""
    assert said.shape == term.shape == (len(places), rows.shape[2]) and weights.shape[1] == rows.shape[2]
    assert number < len(weights) < rows.shape[1] and places.max() < len(rows)
    for tick, place in enumerate(places):
        for at in range(said.shape[1]):
            said[tick, at] += weights[number, at] * term[tick, at]
        for at in range(said.shape[1] if place >= 0 else 0):
            rows[place, number, at] = np.minimum(np.maximum(term[tick, at], -LARGEST), LARGEST)


def vet(
    rows: Singles, centre: Floats, covariance: Singles, noise: Floats, is_straight: Mask, sound: Mask, squares: Floats
) -> None:
    """Do `vetted`, from the `sound` rows that are sure."""
    count, width = len(covariance), len(noise)
    assert rows.shape == (ROWS, count + 1, width) and centre.shape == rows.shape[1:] and sound.shape == (ROWS, width)
    assert covariance.shape == (count, count, width) and len(is_straight) == width
    system, point, excess = np.ones((count, count, TILE)), np.zeros((count, TILE)), np.zeros(TILE)
    for first in range(0, width, TILE):
        some = slice(first, first + TILE)
        for term in range(count):
            for other in range(term, count):
                _copy(covariance[term, other, some], system[term, other])
        _factor(system, noise[some])
        for term in range(count):
            for at in range(TILE):
                system[term, term, at] = 1 / system[term, term, at]
        straight, total, level = is_straight[some], squares[some], centre[count, some]
        for row in range(ROWS):
            excess[:] = 0
            for term in range(count):
                given, middle = rows[row, term, some], centre[term, some]
                for at in range(len(given)):
                    point[term, at] = (given[at] - middle[at]) * straight[at]
                    excess[at] -= point[term, at] != 0
            _substitute(system, point)
            for term in range(count):
                for at in range(TILE):
                    excess[at] += point[term, at] * point[term, at] * system[term, term, at]
            kept, residual = sound[row, some], rows[row, count, some]
            for at in range(len(kept)):
                total[at] += ((residual[at] - level[at]) * kept[at]) ** 2
                kept[at] &= not excess[at] > OUTLIER**2


def regress(
    rows: Singles,
    used: Mask,
    memory: Floats,
    weights: Floats,
    intercept: Floats,
    centre: Floats,
    covariance: Singles,
    noise: Floats,
    age: Floats,
) -> None:
    """Do `regress`."""
    count, width = weights.shape
    assert rows.shape == (ROWS, count + 1, width) and centre.shape == rows.shape[1:] and used.shape == (ROWS, width)
    assert covariance.shape == (count, count, width)
    assert len(memory) == len(intercept) == len(noise) == len(age) == width
    centred, system = np.zeros((count + 1, ROWS * TILE)), np.ones((count, count, TILE))
    change, moment, seen, step = np.zeros((count, TILE)), np.zeros(TILE), np.zeros(TILE), np.zeros(TILE)
    for first in range(0, width, TILE):
        some, size = slice(first, first + TILE), min(TILE, width - first)
        seen[:] = 0
        for row in range(ROWS):
            counts = used[row, some]
            for at in range(size):
                seen[at] += counts[at]
            for slot in range(count + 1):
                given, middle, own = rows[row, slot, some], centre[slot, some], centred[slot, row * TILE :]
                for at in range(size):
                    own[at] = (given[at] - middle[at]) * counts[at]
        for at in range(size):
            age[first + at] = min(age[first + at] + seen[at], memory[first + at])
            step[at] = (seen[at] > 0) / max(age[first + at], 1.0)
        for term in range(count):
            for other in range(term, count):
                _sum_products(centred[term], centred[other], moment)
                past, now = covariance[term, other, some], system[term, other]
                for at in range(size):
                    now[at] = moment[at] * step[at] + past[at] * (1 - seen[at] * step[at])
                _copy(now[:size], past)
                _copy(now[:size], covariance[other, term, some])
            _sum_products(centred[term], centred[count], change[term])
        _factor(system, noise[some])
        _solve(system, change)
        for term in range(count):
            own, middle, level = weights[term, some], centre[term, some], intercept[some]
            for at in range(size):
                own[at] += change[term, at] * step[at]
                level[at] -= change[term, at] * step[at] * middle[at]
        for at in range(size):
            step[at] = min(QUICKER * step[at], 1 / ROWS)
        for slot in range(count + 1):
            middle, own = centre[slot, some], centred[slot]
            for at in range(size):
                total = 0.0
                for row in range(ROWS):
                    total += own[row * TILE + at]
                middle[at] += total * step[at]
        _sum_products(centred[count], centred[count], moment)
        for at, before in enumerate(noise[some]):
            variance = before**2 + (moment[at] - seen[at] * before**2) * step[at]
            noise[first + at] = max(np.sqrt(abs(variance)), LEAST_NOISE)


def _copy(source: Array, target: Array) -> None:
    for at in range(len(source)):
        target[at] = source[at]


def _sum_products(one: Floats, other: Floats, sums: Floats) -> None:
    for at in range(TILE):
        total = 0.0
        for row in range(ROWS):
            total += one[row * TILE + at] * other[row * TILE + at]
        sums[at] = total


def _factor(system: Floats, noise: Floats) -> None:
    """Damp each matrix, and factor it as U'DU, with D on the diagonal and U above it. The rest is room to work in."""
    trace = np.zeros(TILE)
    for term in range(len(system)):
        for at in range(TILE):
            trace[at] += system[term, term, at]
    for term in range(len(system)):
        for at in range(len(noise)):
            system[term, term, at] += DAMPING * noise[at] ** 2 + np.finfo(np.float32).eps * trace[at]
    for term in range(len(system)):
        for other in range(term + 1, len(system)):
            for at in range(TILE):
                system[other, term, at] = system[term, other, at]
                system[term, other, at] /= system[term, term, at]
            for lower in range(term + 1, other + 1):
                for at in range(TILE):
                    system[lower, other, at] -= system[lower, term, at] * system[term, other, at]


def _substitute(system: Floats, sides: Floats) -> None:
    """Turn `sides` into the y for which U'y equals them."""
    for term in range(len(system)):
        for other in range(term):
            for at in range(TILE):
                sides[term, at] -= system[other, term, at] * sides[other, at]


def _solve(system: Floats, sides: Floats) -> None:
    _substitute(system, sides)
    for term in range(len(system) - 1, -1, -1):
        for at in range(TILE):
            sides[term, at] /= system[term, term, at]
        for other in range(term + 1, len(system)):
            for at in range(TILE):
                sides[term, at] -= system[term, other, at] * sides[other, at]

"""Sparse neighbourhood regression: the few sensors that best predict each."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, Sparse, column_chunks
from bytewax_graphcpd.core.errors import InputError

MOST_VERTICES = 20_000
_CANDIDATES = 48
_MOST_PEERS = 24
# Fewer ticks than this for each peer give coefficients that fit the history and little else.
_TICKS_PER_PEER = 45
_LAST_DIGITS = 0.005
_LEAST_SHARE = 0.003


def affordable_peers(ticks: int, most: int) -> int:
    """Return how many peers a history of this length can support."""
    return int(np.clip(ticks // _TICKS_PER_PEER, 3, most))


def select_peers(values: Floats, usable: Mask, variation: Floats, wanted: Mask | None = None) -> Sparse:
    """Pick the peers of each sensor, or of those that are `wanted`.

    Forward selection: add the sensor whose present and last values best explain what is left, while that is real.

    An entry is the share of the remaining variance that the peer explained. `variation` is deviation ÷ |mean|.
    A sensor that varies only in its last digits is the first to be lost to rounding, so it predicts only its like.
    """
    ticks, size = values.shape
    if size > MOST_VERTICES:
        raise InputError(f"peers can be picked from data for up to {MOST_VERTICES:,} sensors: give a graph")
    rows, columns, shares = [], [], []
    for vertex, candidates in enumerate(_candidates(values, usable)):
        if wanted is not None and not wanted[vertex]:
            continue
        candidates = candidates[variation[candidates] >= min(_LAST_DIGITS, variation[vertex] / 10)]
        now, before = values[1:], values[:-1]
        design = np.column_stack([now[:, candidates], before[:, candidates], before[:, vertex], now[:, vertex]])
        # Two more coefficients explain about 2 log(size) / ticks by luck, at the best of the sensors.
        for position, share in _select(
            design.T @ design, (2 * np.log(size) + 12) / ticks, affordable_peers(ticks, _MOST_PEERS)
        ):
            rows.append(vertex)
            columns.append(candidates[position])
            shares.append(share)
    return sparse.csr_array((shares, (np.array(rows, dtype=int), np.array(columns, dtype=int))), shape=(size, size))


def unit_columns(values: Floats) -> Array:
    """Scale columns to unit length, in single precision, so that all pairs' correlations cost little."""
    return (values / np.maximum(np.linalg.norm(values, axis=0), 1e-12)).astype(np.float32)


def most_alike(size: int, likeness: Callable[[slice], Array], count: int) -> list[Ints]:
    """Return each sensor's `count` others of greatest `likeness`, which gives some rows of that matrix at a time."""
    found = []
    for chunk in column_chunks((size, size)):
        for vertex, row in enumerate(likeness(chunk), chunk.start):
            row[vertex] = 0
            best = np.argsort(-row, kind="stable")[:count]
            found.append(best[row[best] > 0])
    return found


def _candidates(values: Floats, usable: Mask) -> list[Ints]:
    """Return the sensors most correlated with each, in level or in steps."""
    views = unit_columns(values), unit_columns(np.diff(values, axis=0))

    def likeness(chunk: slice) -> Array:
        together = np.maximum(*(np.abs(view[:, chunk].T @ view) for view in views))
        return np.maximum(together, np.abs(views[1][:, chunk].T @ views[0][:-1])) * usable

    return most_alike(values.shape[1], likeness, _CANDIDATES)


def _select(gram: Floats, least_share: float, most: int) -> list[tuple[int, float]]:
    """Select one vertex's peers.

    `gram` is of the candidates now, the candidates a tick back, the vertex a tick back, and the vertex.
    """
    count, floor = len(gram) // 2 - 1, 1e-6 * gram.diagonal().max() + 1e-300

    def sweep(column: int) -> Floats:
        return gram - np.outer(gram[column], gram[column]) / (gram[column, column] + floor)

    gram = sweep(-2)
    now, back = np.arange(count), np.arange(count, 2 * count)
    chosen: list[tuple[int, float]] = []
    while len(chosen) < min(most, count) and gram[-1, -1] > 20 * floor:
        first, cross, second = gram[now, now] + floor, gram[now, back], gram[back, back] + floor
        explained = gram[now, -1] ** 2 / first
        left = np.maximum(second - cross**2 / first, floor)
        explained += (gram[back, -1] - cross * gram[now, -1] / first) ** 2 / left
        explained[[position for position, _ in chosen]] = 0
        best = int(explained.argmax())
        if (share := explained[best] / gram[-1, -1]) < max(least_share, _LEAST_SHARE):
            break
        chosen.append((best, float(share)))
        gram = sweep(best)
        gram = sweep(best + count)
    return chosen

"""Keeps those of TVI-FL's jumps that a permutation test confirms. Each vertex jumps on its own, and often by chance."""

from itertools import pairwise

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.learning.ising import couplings

_PERMUTATIONS, _ALPHA = 399, 0.005
# Each coupling's squared score counts only beyond this, so that a few that changed are not drowned by the rest.
_ORDINARY = 3.0


def confirmed_changes(spins: Floats, linked: Mask, candidates: Mask) -> list[int]:
    """Return the first time of each new segment.

    `linked` is times × vertices × vertices, and `candidates` has a time each.
    """

    def split(start: int, stop: int) -> int | None:
        found = _best_split(spins[start:stop], np.asarray(linked[start:stop].any(axis=0)), candidates[start + 1 : stop])
        return None if found is None else start + found

    changes, spans = [], [(0, len(spins))]
    while spans:
        start, stop = spans.pop()
        if (time := split(start, stop)) is not None:
            changes.append(time)
            spans += [(start, time), (time, stop)]
    # A cut that was made between two changes may be off, or no change at all.
    kept = [0]
    for _, stop in pairwise([*sorted(changes), len(spins)]):
        if (time := split(kept[-1], stop)) is not None:
            kept.append(time)
    return kept[1:]


def _best_split(spins: Floats, linked: Mask, candidates: Mask) -> int | None:
    """Find where the scores of one model for the span drift furthest, unless shuffled times would do as much."""
    if not candidates.any():
        return None
    times, _, size = spins.shape
    model, _ = couplings(spins.reshape(-1, size), linked := linked | linked.T)
    fields = model.diagonal()
    errors = spins - np.abs(spins) * np.tanh(spins @ (model - np.diag(fields)).T + fields)
    scores = errors.transpose(0, 2, 1) @ spins
    # Strong couplings leave few errors to go by, and there the plain products of spins tell more.
    pairs = scores + scores.transpose(0, 2, 1), spins.transpose(0, 2, 1) @ spins
    scores = np.hstack([*(each[:, *np.triu_indices(size, 1)] for each in pairs), errors.sum(axis=1)])
    scores -= scores.mean(axis=0)
    scores = (scores / np.maximum(scores.std(axis=0), 1e-6)).astype(np.float32)
    before = np.arange(1, times)[:, None]
    variance = (before * (times - before) / times).astype(np.float32)

    def strengths(rows: Floats) -> Floats:
        return np.maximum(rows.cumsum(axis=0)[:-1] ** 2 / variance - _ORDINARY, 0).sum(axis=1)

    found, random, beaten = np.where(candidates, strengths(scores), 0), np.random.default_rng(0), 0
    for _ in range(_PERMUTATIONS):
        beaten += strengths(random.permutation(scores)).max() >= found.max()
        if beaten + 1 > _ALPHA * (_PERMUTATIONS + 1):
            return None
    return int(found.argmax()) + 1

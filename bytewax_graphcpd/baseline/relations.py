"""Keeps each sensor's regression on its peers up to date, by recursive least squares."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.ridge import LEAST_NOISE
from bytewax_graphcpd.core.arrays import (
    LARGEST,
    Array,
    Floats,
    Ints,
    Learned,
    Mask,
    Singles,
    Sparse,
    column_chunks,
)
from bytewax_graphcpd.graph.matrices import picking
from bytewax_graphcpd.steps.chain import Block, Product, State
from bytewax_graphcpd.steps.learner import Learner, wait_out

# Ticks between updates, each of which solves a small system for every vertex. To save time, it learns from
# every third tick.
_PERIOD, _STRIDE = 96, 3
_ROWS = _PERIOD // _STRIDE
# In rows, and so 1,200 ticks. At the most peers, the weights' own errors then add 3% to the variance.
_MEMORY = 400
# Added to the peers' variances, in units of the residual's, so that peers which move alike get no opposed weights.
_DAMPING = 0.1
# The centre and the noise follow this many times faster than the weights, about as fast as the references do.
_QUICKER = 5
# Vertices are solved for in chunks of this many values, which stay in the processor's cache.
_CHUNK = 2**17


def slots_of(peers: Sparse) -> Ints:
    """Return vertices × slots: each vertex's peers, and −1 in the slots that it does not need."""
    counts = np.diff(peers.indptr)
    slots = np.full((len(counts), counts.max()), -1)
    slots[np.arange(counts.max()) < counts[:, None]] = peers.indices
    return slots


def peer_products(peers: Sparse) -> list[Product]:
    """Return the products that bring each vertex its peers' values, as the fields "peer_0", "peer_1" and so on."""
    return [Product(picking(column), "value", f"peer_{slot}") for slot, column in enumerate(slots_of(peers).T)]


def start_relations(values: Singles, peers: Sparse, noise: Floats) -> Learned:
    """Return what `Relations` knows of a history of standardised `values` with no holes."""
    slots = slots_of(peers)
    covariance = np.empty((*slots.shape, slots.shape[1]), np.float32)
    for chunk in column_chunks((_MEMORY * slots.shape[1], len(slots))):
        series = values[-_MEMORY:].T[slots[chunk]].astype(float) * (slots[chunk, :, None] >= 0)
        covariance[chunk] = series @ series.transpose(0, 2, 1) / series.shape[2]
    known = {
        "weights": np.zeros(slots.shape),
        "offset": np.zeros(len(slots)),
        "centre": np.zeros((len(slots), slots.shape[1] + 1)),
        "covariance": covariance,
        "noise": noise,
        "age": np.full(len(slots), float(min(len(values), _MEMORY))),
    }
    return {f"relations.{name}": array for name, array in known.items()}


@dataclass(frozen=True, eq=False)
class Relations(Learner):
    """Corrects both residuals by what has been learned of the peers since the fit."""

    lags: Floats
    """Vertices × 2: the weights of the vertex's last two values in its white residual."""
    patience: float

    def start(self, width: int) -> State:
        rows = np.zeros((_ROWS, self.known["centre"].shape[1], width), np.float32)
        notes = {"rows": rows, "sure": np.zeros((_ROWS, width), bool), "corrections": np.zeros((2, width))}
        return super().start(width) | notes | {"waited": np.zeros(width)}

    def periods(self, block: Block) -> Ints:
        return block.ticks // _PERIOD

    def begin(self, state: State, block: Block) -> None:
        state["sure"][:] = False

    def apply(self, state: State, block: Block) -> Block:
        names = [f"peer_{slot}" for slot in range(len(state["weights"]))]
        peers = [np.ascontiguousarray(block.fields[name]) for name in names]
        past = np.empty((2 + len(block.ticks), len(self.lags)))
        past[:2], past[2:], correction = state["corrections"], state["offset"], past[2:]
        for weights, peer in zip(state["weights"], peers, strict=True):
            correction += weights * peer
        level = block.fields["level"] - correction
        white = block.values - (correction - self.lags[:, 0] * past[1:-1] - self.lags[:, 1] * past[:-2])
        state["corrections"] = past[-2:]
        if self.learns:
            self._note(state, block, peers, level)
        return block.without(*names).having(value=white, level=level)

    @staticmethod
    def _note(state: State, block: Block, peers: list[Floats], level: Floats) -> None:
        """Keep the rows to learn from."""
        ticks = np.flatnonzero(block.ticks % _STRIDE == 0)
        sure = (np.abs(level[ticks]) < LARGEST) & (block.fields["level_doubt"][ticks] <= state["noise"])
        rows = block.ticks[ticks] % _PERIOD // _STRIDE
        state["sure"][rows], state["rows"][rows, -1] = sure, np.where(sure, level[ticks], 0)
        for slot, peer in enumerate(peers):
            state["rows"][rows, slot] = peer[ticks].clip(-LARGEST, LARGEST)

    def learn(self, state: State) -> None:
        sure, noise = state["sure"], state["noise"]
        errors = (state["rows"][:, -1] - state["centre"][-1]) * sure
        size = np.sqrt((errors**2).sum(axis=0) / np.maximum(sure.sum(axis=0), 1))
        heard = sure.sum(axis=0) > _ROWS // 2
        learning, accepting = wait_out(state, size / noise, heard, _PERIOD, self.patience)
        if accepting.any():
            self._start_afresh(state, accepting)
        used = sure & learning
        for some in column_chunks((state["rows"][..., 0].size, len(noise)), _CHUNK):
            known = {name: state[name][..., some] for name in self.known}
            self._regress(known, state["rows"][..., some], used[:, some])

    @staticmethod
    def _start_afresh(state: State, accepting: Mask) -> None:
        """Take the period's level and noise for normal, and forget most of the past."""
        rows = np.where(state["sure"].T[accepting, None], state["rows"].T[accepting].astype(float), np.nan)
        state["centre"][:, accepting] = np.nanmean(rows, axis=2).T
        state["noise"][accepting] = np.maximum(np.nanstd(rows[:, -1], axis=1), state["noise"][accepting])
        state["age"][accepting] = 2 * _ROWS

    @staticmethod
    def _regress(known: State, rows: Array, used: Mask) -> None:
        """Take one step for a few vertices, and change what is `known` of them in place."""
        rows, count = (rows - known["centre"]) * used[:, None], used.sum(axis=0)
        known["age"][:] = np.minimum(known["age"] + count, _MEMORY)
        step, moments = (count > 0) / np.maximum(known["age"], 1), _moments(rows)
        known["covariance"][:] = covariance = moments[:-1, :-1] * step + known["covariance"] * (1 - count * step)
        diagonal = np.einsum("kkv->kv", covariance)
        # The second term outweighs the rounding of the stored covariance.
        diagonal += _DAMPING * known["noise"] ** 2 + np.finfo(np.float32).eps * diagonal.sum(axis=0)
        change = solve_each(covariance, moments[:-1, -1]) * step
        known["weights"] += change
        # A new weight must not move the residual's level.
        known["offset"] -= (change * known["centre"][:-1]).sum(axis=0)
        quick = np.minimum(_QUICKER * step, 1 / _ROWS)
        known["centre"] += rows.sum(axis=0) * quick
        variance = known["noise"] ** 2 + (moments[-1, -1] - count * known["noise"] ** 2) * quick
        known["noise"][:] = np.maximum(np.sqrt(np.abs(variance)), LEAST_NOISE)


def _moments(rows: Floats) -> Floats:
    """Return slots × slots × vertices: the sums over the `rows` of each pair's products."""
    moments = np.empty((rows.shape[1], *rows.shape[1:]))
    for slot in range(len(moments)):
        moments[slot, slot:] = moments[slot:, slot] = np.einsum("rv,rkv->kv", rows[:, slot], rows[:, slot:])
    return moments


def solve_each(matrices: Floats, sides: Floats) -> Floats:
    """Solve a positive definite system for each vertex, which is the last axis of both arrays.

    Eliminating in all at once is several times faster than a call of LAPACK for each.
    """
    system = np.concatenate([matrices, sides[:, None]], axis=1)
    for row in range(len(system)):
        system[row, row + 1 :] /= system[row, row]
        system[row + 1 :, row + 1 :] -= system[row + 1 :, row, None] * system[row, row + 1 :]
    solution = system[:, -1]
    for row in reversed(range(1, len(system))):
        solution[:row] -= system[:row, row] * solution[row]
    return solution

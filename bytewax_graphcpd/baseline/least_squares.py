"""Recursive least squares with forgetting (Ljung and Söderström 1983), for all vertices at once.

It works on the state of `Curves`, whose "rows" hold a period's terms and last its residuals.
"""

import numpy as np

from bytewax_graphcpd.baseline import least_squares_loops as loops
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.baseline.least_squares_loops import DAMPING, QUICKER, ROWS
from bytewax_graphcpd.baseline.odd_inputs import odd_rows
from bytewax_graphcpd.baseline.systems import solve_each
from bytewax_graphcpd.core.arrays import LARGEST, Array, Floats, Ints, Mask, column_chunks
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.steps.chain import State

__all__ = ["ROWS", "inputs_of", "predicted", "regress", "vetted"]


def _known(state: State) -> dict[str, Array]:
    return {name: state[name] for name in ("weights", "intercept", "centre", "covariance", "noise", "age")}


def _chunks(state: State) -> list[slice]:
    """Return runs of vertices whose rows stay in the processor's cache."""
    return list(column_chunks((state["rows"][..., 0].size, len(state["noise"])), 2**17))


def predicted(state: State, terms: list[Floats], places: Ints) -> Floats:
    """Return what the terms say. Note each tick's terms in the row at its place, unless that is −1."""
    said, weights = state["intercept"][None].repeat(len(places), axis=0), state["weights"]
    rows = state["rows"] if "rows" in state else np.empty((0, *state["centre"].shape), np.float32)
    loop, noted = twin(loops.add_term, said.shape[1]), places >= 0
    for number, term in enumerate(terms):
        if loop:
            loop(said, term, number, weights, places, rows)
        else:
            said += weights[number] * term
            rows[places[noted], number] = term[noted].clip(-LARGEST, LARGEST)
    return said


def inputs_of(state: State, some: slice | Ints, is_straight: Mask) -> tuple[Floats, Floats]:
    """Return the covariance of some vertices' terms, and the centred rows of them. Those are 0 unless `is_straight`."""
    rows = (state["rows"][:, :-1, some] - state["centre"][:-1, some]) * is_straight[some]
    return _damped(state["covariance"][..., some], state["noise"][some]), rows


def vetted(state: State, is_straight: Mask) -> tuple[Mask, Floats]:
    """Mark the sure rows whose inputs are not odd. Return too the sum of the squares of all sure rows' residuals."""
    sound, squares = state["sure"].copy(), np.zeros(len(is_straight))
    if loop := twin(loops.vet, len(is_straight)):
        loop(state["rows"], state["centre"], state["covariance"], state["noise"], is_straight, sound, squares)
        return sound, squares
    for some in _chunks(state):
        squares[some] = (((state["rows"][:, -1, some] - state["centre"][-1, some]) * sound[:, some]) ** 2).sum(axis=0)
        sound[:, some] &= ~odd_rows(*inputs_of(state, some, is_straight))
    return sound, squares


def regress(state: State, used: Mask, memory: Floats) -> None:
    """Take one step on the rows that are `used`. Each vertex remembers about as many rows as its `memory`."""
    if loop := twin(loops.regress, len(memory)):
        loop(state["rows"], used, memory, *_known(state).values())
        return
    for some in _chunks(state):
        known = {name: array[..., some] for name, array in _known(state).items()}
        _regress(known, state["rows"][..., some], used[:, some], memory[some])


def _regress(known: State, rows: Array, used: Mask, memory: Floats) -> None:
    rows, count = (rows - known["centre"]) * used[:, None], used.sum(axis=0)
    known["age"][:] = np.minimum(known["age"] + count, memory)
    step, moments = (count > 0) / np.maximum(known["age"], 1), _moments(rows)
    known["covariance"][:] = covariance = moments[:-1, :-1] * step + known["covariance"] * (1 - count * step)
    change = solve_each(_damped(covariance, known["noise"]), moments[:-1, -1]) * step
    known["weights"] += change
    # A new weight must not move the residual's level.
    known["intercept"] -= (change * known["centre"][:-1]).sum(axis=0)
    quick = np.minimum(QUICKER * step, 1 / ROWS)
    known["centre"] += rows.sum(axis=0) * quick
    variance = known["noise"] ** 2 + (moments[-1, -1] - count * known["noise"] ** 2) * quick
    known["noise"][:] = np.maximum(np.sqrt(np.abs(variance)), LEAST_NOISE)


def _moments(rows: Floats) -> Floats:
    """Return slots × slots × vertices: the sums over the `rows` of each pair's products."""
    moments = np.empty((rows.shape[1], *rows.shape[1:]))
    for slot in range(len(moments)):
        moments[slot, slot:] = moments[slot:, slot] = np.einsum("rv,rkv->kv", rows[:, slot], rows[:, slot:])
    return moments


def _damped(covariance: Array, noise: Floats) -> Floats:
    """Return a covariance that is safe to solve with."""
    damped = covariance.astype(float)
    diagonal = np.einsum("kkv->kv", damped)
    # The second term outweighs the rounding of the stored covariance.
    diagonal += DAMPING * noise**2 + np.finfo(np.float32).eps * diagonal.sum(axis=0)
    return damped

"""The formulas with dense matrices and plain loops. Nothing here comes from the package."""

import networkx as nx
import numpy as np
from scipy import signal, stats

SLOW, FAST, GAMMA = 0.01, 0.1, 0.3


def laplacian(graph):
    return nx.normalized_laplacian_matrix(graph).toarray()


def neighbourhoods(graph):
    return ((nx.to_numpy_array(graph) > 0) | np.eye(len(graph), dtype=bool)).astype(float)


def arma(shift, numerator, denominator, values):
    """The paper's recursion, with complex states. `shift` is a matrix, or gives one for each tick."""
    residues, poles, direct = signal.residuez(numerator, denominator)
    states = np.zeros((len(poles), values.shape[1]), dtype=complex)
    out = []
    for tick, now in enumerate(values):
        matrix = shift(tick) if callable(shift) else shift
        states = poles[:, None] * (states @ matrix.T) + residues[:, None] * now
        out.append(direct[0].real * now + states.sum(axis=0).real)
    return np.array(out)


def fast_less_slow(values):
    slow = fast = np.zeros(values.shape[1:])
    out = []
    for now in values:
        slow, fast = (1 - SLOW) * slow + SLOW * now, (1 - FAST) * fast + FAST * now
        out.append(fast - slow)
    return np.array(out)


def covariance(shift, numerator, denominator):
    """Of d under unit white noise: the sum of H_t H_tᵀ over the chain's impulse response."""
    spectrum, vectors = np.linalg.eigh(shift)
    impulse = np.zeros((3000, len(shift)))
    impulse[0] = 1
    response = fast_less_slow(arma(np.diag(spectrum), numerator, denominator, impulse))
    return (vectors * (response**2).sum(axis=0)) @ vectors.T


def dagfss_scores(graph, design, values, alpha, regions):
    shift = laplacian(graph) - np.eye(len(graph))
    statistic = fast_less_slow(arma(shift, design.numerator, design.denominator, values)) @ regions.T
    deviation = np.sqrt(np.diag(regions @ covariance(shift, design.numerator, design.denominator) @ regions.T))
    return np.abs(statistic) / (deviation * stats.norm.isf(alpha / len(graph) / 2))


def gfss_filter(graph):
    spectrum, vectors = np.linalg.eigh(laplacian(graph))
    return sum(min(1, np.sqrt(GAMMA / mu)) * np.outer(u, u) for mu, u in zip(spectrum[1:], vectors.T[1:], strict=True))

"""Seeded noise of the kinds that real sensors have, with unit variance apart from the season."""

import numpy as np
from scipy import signal, sparse


def white(random, graph, ticks):
    return random.normal(size=(ticks, len(graph)))


def autoregressive(random, graph, ticks):
    return signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white(random, graph, ticks + 200), axis=0)[200:]


def correlated(random, graph, ticks):
    """A smooth field, one factor common to all, and a little noise of each sensor's own."""
    walk = sparse.eye_array(len(graph)) + graph.weights
    smooth = sparse.linalg.matrix_power(sparse.diags_array(1 / walk.sum(axis=1)) @ walk, 3)
    field = (smooth @ white(random, graph, ticks).T).T / np.sqrt(smooth.power(2).sum(axis=1))
    return (
        np.sqrt(0.6) * field
        + np.sqrt(0.25) * random.normal(size=(ticks, 1))
        + np.sqrt(0.15) * white(random, graph, ticks)
    )


def seasonal(random, graph, ticks):
    """A cycle of 96 ticks with two harmonics, whose size and phase differ from sensor to sensor."""
    angle = 2 * np.pi * np.arange(ticks)[:, None] / 96 + random.uniform(0, 1, len(graph))
    return random.uniform(1, 5, len(graph)) * (np.sin(angle) + 0.4 * np.sin(2 * angle)) + white(random, graph, ticks)


def heavy_tailed(random, graph, ticks):
    return random.standard_t(3, size=(ticks, len(graph))) / np.sqrt(3)


NOISES = {
    "white": white,
    "AR(1) at 0.9": autoregressive,
    "spatially correlated": correlated,
    "seasonal": seasonal,
    "Student t, 3 degrees": heavy_tailed,
}

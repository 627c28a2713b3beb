"""A detector of your own, which finds sensors that drift away from their neighbours.

graphcpd run --input demo/readings.csv --coordinates demo/sensors.csv \
    --detector contrast --set plugins=flows/own_detector.py --set rate=0.2
"""

import numpy as np
from scipy import sparse

from bytewax_graphcpd import CustomDetector, register_detector


@register_detector
class Contrast(CustomDetector):
    """A moving average of each sensor's residual less half the mean of its neighbours'."""

    name = "contrast"

    rate: float = 0.1

    def matrix(self, graph):
        neighbours = graph.weights.astype(bool)
        means = sparse.diags_array(1 / np.maximum(neighbours.sum(axis=1), 1)) @ neighbours
        return sparse.eye_array(len(graph)) - means / 2

    def learn(self, history):
        return {"deviation": np.maximum(history.std(axis=0), 0.1), "average": np.zeros(history.shape[1])}

    def statistic(self, values, state):
        state["average"] += self.rate * (values / state["deviation"] - state["average"])
        return state["average"]

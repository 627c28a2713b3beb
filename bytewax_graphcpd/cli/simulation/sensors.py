"""Seeded sensor networks with changes planted in them."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.graph.topology import Graph

# When each shifts, as a share of the time, its centre, its sensors, and the shift in deviations.
_DISTRICTS = (0.45, (0.2, 0.8), 12, -1.5), (0.62, (0.8, 0.7), 20, 1), (0.8, (0.4, 0.15), 6, 2)


@dataclass(frozen=True)
class Planted:
    """A change that a demo should find."""

    tick: int
    vertices: tuple[str, ...]
    what: str


def pressure_network(seed: int, sensors: int = 200, ticks: int = 1500) -> tuple[Graph, Floats, list[Planted]]:
    """Simulate pressure gauges scattered over a square, each with its own level and noise, and 2% of readings lost.

    Three districts shift, one after another, in the last two thirds of the time.
    """
    random = np.random.default_rng(seed)
    points = random.uniform(size=(sensors, 2))
    graph = Graph.from_coordinates([f"s{number:03}" for number in range(sensors)], points)
    noise = random.normal(size=(ticks, sensors))
    planted = []
    for when, centre, count, size in _DISTRICTS:
        district = np.argsort(np.linalg.norm(points - centre, axis=1))[:count]
        noise[int(when * ticks) :, district] += size
        planted.append(Planted(int(when * ticks), tuple(sorted(graph.vertices[v] for v in district)), f"{size:+g} σ"))
    values = random.uniform(300, 600, sensors) + random.uniform(1, 4, sensors) * noise
    values[random.random(values.shape) < 0.02] = np.nan
    return graph, values, planted

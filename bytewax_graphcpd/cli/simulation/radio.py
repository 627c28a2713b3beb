"""Base stations on a plain, and devices whose messages some of them hear."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

DAY = 86_400
FIRST_DAY = 20_089
"""1 January 2025."""
_IN_RANGE = 24


class RadioNetwork:
    """Stations lie one to a unit of area. Most traffic comes from towns, whose shares change from day to day."""

    def __init__(self, seed: int, stations: int = 34, daily_messages: float | None = None) -> None:
        self._seed, self._side, random = seed, np.sqrt(stations), np.random.default_rng([seed, 0])
        self.names = [f"bs{number}" for number in range(stations)]
        self.points = random.uniform(0, self._side, (stations, 2))
        self._reach = 1.15 * random.lognormal(0, 0.15, stations)
        self._towns = random.uniform(0, self._side, (max(stations // 4, 2), 2))
        self._sizes = random.lognormal(0, 0.4, len(self._towns))
        self._daily, self._tree = daily_messages or 51.0 * stations, KDTree(self.points)

    def messages(self, days: range, losses: Mapping[str, float] | None = None) -> Iterator[dict[str, Any]]:
        """Yield messages in order of time.

        `losses` gives the share of its receptions that a station loses on these days.
        """
        kept = np.array([1 - (losses or {}).get(name, 0.0) for name in self.names])
        for day in days:
            random = np.random.default_rng([self._seed, 1, day])
            count = random.poisson(self._daily * random.lognormal(0, 0.25) * (0.8 if day % 7 >= 5 else 1.05))
            shares = self._sizes * random.lognormal(0, 0.4, len(self._sizes))
            origins = self._towns[random.choice(len(shares), count, p=shares / shares.sum())]
            origins = origins + random.normal(0, 0.6, (count, 2))
            rural = random.random(count) < 0.3
            origins[rural] = random.uniform(0, self._side, (rural.sum(), 2))
            distances, near = self._tree.query(origins, list(range(1, min(_IN_RANGE, len(kept)) + 1)))
            power = random.lognormal(0, 0.2, (count, 1))
            chances = 0.95 * expit(5 * np.log(power * self._reach[near] / np.maximum(distances, 1e-9))) * kept[near]
            heard = random.random(chances.shape) < chances
            times = (FIRST_DAY + day) * DAY + np.sort(random.integers(DAY, size=count))
            for time, stations, hears in zip(times.tolist(), near, heard, strict=True):
                if hears.any():
                    yield {"time": time, "heard_by": [self.names[station] for station in stations[hears].tolist()]}

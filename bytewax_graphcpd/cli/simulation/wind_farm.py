"""A seeded wind farm, whose turbines follow the wind at a mast, with faults planted in it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from bytewax_graphcpd.cli.simulation.sensors import Planted
from bytewax_graphcpd.core.arrays import Floats

TICKS_A_DAY = 24
HISTORY, TICKS = 56 * TICKS_A_DAY, 112 * TICKS_A_DAY
_ROWS, _COLUMNS, _METRES_APART = 5, 8, 500
_RATED_KILOWATTS, _RATED_WIND = 2000, 13


@dataclass(frozen=True)
class WindFarm:
    """Its readings by id, where each device stands, and what was planted."""

    readings: dict[str, Floats]
    places: dict[str, tuple[float, float]]
    planted: list[Planted]


def wind_farm(seed: int) -> WindFarm:
    """Simulate hourly readings. After the history, a turbine stops, a gearbox runs ever hotter, and a corner ices."""
    random, ticks = np.random.default_rng(seed), np.arange(TICKS)

    def wandering(memory: float) -> Floats:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=TICKS))

    def days(first: float, last: float) -> slice:
        return slice(HISTORY + int(first * TICKS_A_DAY), HISTORY + int(last * TICKS_A_DAY))

    wind = 9 + 3.5 * np.tanh(0.7 * wandering(0.94) - 0.3 * np.cos(2 * np.pi * ticks / TICKS_A_DAY))
    grid = np.stack(np.divmod(np.arange(_ROWS * _COLUMNS), _COLUMNS)[::-1], axis=1)
    points = (_METRES_APART * (grid + random.uniform(-0.2, 0.2, grid.shape))).round()
    places = {f"T{number:02}": (x, y) for number, (x, y) in enumerate(points.tolist(), 1)}
    stop, drift, ice, iced = days(7.4, 8), days(14, 56), days(54.25, 56), ("T23", "T24", "T31", "T32", "T39", "T40")
    readings = {"mast.wind": wind + random.normal(0, 0.03, TICKS)}
    for turbine in places:
        load = random.uniform(0.95, 1) * (wind / _RATED_WIND) ** 2
        load[stop] *= turbine != "T11"
        power = _RATED_KILOWATTS * load + random.normal(0, 20, TICKS) * (load > 0)
        power[ice] -= 45 * (turbine in iced)
        gearbox = random.uniform(42, 46) + 18 * load + random.normal(0, 0.5, TICKS)
        gearbox[drift] += np.linspace(0, 2, len(ticks[drift])) * (turbine == "T34")
        rotor = 16 * np.sqrt(load) + random.normal(0, 0.12, TICKS) * (load > 0)
        readings |= {f"{turbine}.power": power, f"{turbine}.gearbox": gearbox, f"{turbine}.rotor": rotor}
    planted = [
        Planted(stop.start, ("T11.power", "T11.gearbox", "T11.rotor"), "a stop"),
        Planted(drift.start, ("T34.gearbox",), "a drift"),
        Planted(ice.start, tuple(f"{turbine}.power" for turbine in iced), "a regional shift"),
    ]
    return WindFarm(readings, places | {"mast": (-_METRES_APART, _METRES_APART * (_ROWS // 2))}, planted)

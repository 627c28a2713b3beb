"""The demo's scenarios. Each writes the files of a job, and says what it planted."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.cli.simulation.radio import DAY, FIRST_DAY, RadioNetwork
from bytewax_graphcpd.cli.simulation.sensors import Planted, pressure_network
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins
from bytewax_graphcpd.cli.simulation.wind_farm import HISTORY, TICKS, TICKS_A_DAY, wind_farm
from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.clock import parse_time


@dataclass(frozen=True)
class Scenario:
    """Files are named relative to the demo's folder."""

    title: str
    files: dict[str, str]
    settings: dict[str, Any]
    changes: list[Planted]
    ticks: int
    longest_delay: int
    tick_of: Callable[[Any], int] = int
    time_text: Callable[[int], str] = str
    """How the table of what was found shows a tick."""


def _write_points(path: Path, names: Iterable[str], points: Floats) -> None:
    rows = (f"{name},{x},{y}\n" for name, (x, y) in zip(names, points.tolist(), strict=True))
    path.write_text("vertex,x,y\n" + "".join(rows))


def _write_table(
    path: Path, names: Iterable[str], cells: Iterable[list[str]], stamp: Callable[[int], str] = str
) -> None:
    rows = (f"{stamp(tick)},{','.join(row)}\n" for tick, row in enumerate(cells))
    path.write_text(f"time,{','.join(names)}\n" + "".join(rows))


def _write_records(path: Path, records: Iterable[dict[str, Any]]) -> None:
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def sensors(seed: int, folder: Path) -> Scenario:
    """Simulate pressure sensors, of which three districts shift."""
    graph, values, planted = pressure_network(seed)
    _write_points(folder / "sensors.csv", graph.vertices, np.asarray(graph.points))
    cells = np.where(np.isnan(values), "", values.round(2).astype(str))
    _write_table(folder / "readings.csv", graph.vertices, cells.tolist())
    return Scenario(
        f"{len(graph)} pressure sensors for {len(values):,} ticks",
        {"input": "readings.csv", "coordinates": "sensors.csv"},
        {"train": 600, "false_alarm_every": 20_000},
        planted,
        ticks=len(values),
        longest_delay=100,
    )


def plant(seed: int, folder: Path) -> Scenario:
    """Simulate a wind farm, with dates, devices and a driver."""
    farm, first, tick = wind_farm(seed), datetime(2025, 11, 3, tzinfo=UTC), timedelta(days=1) / TICKS_A_DAY
    _write_points(folder / "turbines.csv", farm.places, np.array(list(farm.places.values())))
    cells = np.column_stack(list(farm.readings.values())).round(2).astype(str).tolist()
    _write_table(folder / "farm.csv", farm.readings, cells, lambda number: f"{first + number * tick:%Y-%m-%dT%H:%MZ}")
    return Scenario(
        f"{len(farm.places) - 1} wind turbines and a mast for {TICKS // TICKS_A_DAY} days",
        {"input": "farm.csv", "coordinates": "turbines.csv"},
        {"train": HISTORY, "false_alarm_every": "1y", "timezone": "UTC", "set": {"drivers": "mast.wind"}},
        farm.planted,
        ticks=TICKS,
        longest_delay=42 * TICKS_A_DAY,
        tick_of=lambda time: round((parse_time(time)[0] - first.timestamp()) / tick.total_seconds()),
        time_text=lambda number: f"{first + number * tick:%d %b %H:%M}",
    )


def graphs(seed: int, folder: Path) -> Scenario:
    """Simulate call graphs whose requests begin to miss a cache."""
    _write_records(folder / "graphs.jsonl", call_graphs(seed, 2100, change_at=2000))
    return Scenario(
        "the call graphs of 2,100 requests",
        {"input": "graphs.jsonl"},
        {"detector": "graph-stream", "train": 1300, "false_alarm_every": 20_000},
        [Planted(2000, ("checkout",), "cache misses")],
        ticks=2100,
        longest_delay=100,
    )


def stations(seed: int, folder: Path) -> Scenario:
    """Simulate base stations, of which one begins to lose messages."""
    network = RadioNetwork(seed)
    _write_points(folder / "stations.csv", network.names, network.points)
    failing = network.messages(range(32, 36), {"bs7": 0.4})
    _write_records(folder / "messages.jsonl", chain(network.messages(range(32)), failing))
    return Scenario(
        f"{len(network.names)} base stations for 36 days",
        {"input": "messages.jsonl"},
        {"detector": "reception", "train": 22, "false_alarm_every": "1y"},
        [Planted(32, ("bs7",), "40% lost")],
        ticks=36,
        longest_delay=3,
        tick_of=lambda time: int(time) // DAY - FIRST_DAY,
    )


def switches(seed: int, folder: Path) -> Scenario:
    """Simulate binary switches, of which two trade places."""
    random, names = np.random.default_rng(seed), [f"switch{number}" for number in range(20)]
    before = regular_couplings(random, len(names), degree=3, weakest=0.3)
    # Two sensors trade places, so every sensor is still on for half of the time.
    traded = [7, *range(1, 7), 0, *range(8, 20)]
    spins = np.vstack([sample_spins(random, before, 3500), sample_spins(random, before[traded][:, traded], 300)])
    _write_table(folder / "switches.csv", names, np.where(spins > 0, "1", "0").tolist())
    moved = np.flatnonzero((before != before[traded][:, traded]).any(axis=0))
    return Scenario(
        f"{len(names)} switches that depend on each other, for {len(spins):,} ticks",
        {"input": "switches.csv"},
        {"detector": "structure", "train": 3000, "false_alarm_every": 20_000},
        [Planted(3500, tuple(names[vertex] for vertex in moved), "rewired")],
        ticks=len(spins),
        longest_delay=300,
    )


SCENARIOS: dict[str, Callable[[int, Path], Scenario]] = {
    "sensors": sensors,
    "plant": plant,
    "graph-stream": graphs,
    "reception": stations,
    "structure": switches,
}

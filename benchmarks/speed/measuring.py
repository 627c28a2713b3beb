"""Inputs to time, and ways to time them."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np
import psutil
from bytewax.testing import run_main
from scipy import signal

from benchmarks.common import print_table
from bytewax_graphcpd import Graph, fit, save_model
from bytewax_graphcpd.core import compiling
from bytewax_graphcpd.core.allocator import keep_freed_memory
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.operators.snapshots import Keeping, keeping

GRAPHCPD = [sys.executable, "-m", "bytewax_graphcpd"]
RELEASE = None
"""The checkout that `--release` names."""
QUIX = None
"""The Python that `--quix` names."""


def checkouts():
    """This one and any release, each as the options that make `subprocess` run its package."""
    folders = {"this": Path(__file__).parents[2]} | ({"the release": RELEASE} if RELEASE else {})
    return {name: {"cwd": path, "env": os.environ | {"PYTHONPATH": str(path)}} for name, path in folders.items()}


def geometric(size):
    """Mean degree about 9, with the vertices in no spatial order."""
    points = np.random.default_rng(0).random((size, 2))
    return Graph.from_coordinates([f"s{number}" for number in range(size)], points, neighbours=8)


def noise(graph, ticks):
    """One neighbourhood rises for the last quarter, so that the incidents' code has work too."""
    values = np.random.default_rng(1).normal(size=(ticks, len(graph)))
    values[ticks * 3 // 4 :, [0, *graph.weights[[0]].indices]] += 3
    return values.round(3)


def related(graph, values):
    """Give each sensor some of its neighbours' noise, so that `scan` has peers to learn."""
    return (values + 0.3 * (graph.weights @ values.T).T).round(3)


def fitted_scan(path, graph, tick=1):
    """Save the default detector, fitted with its defaults on `related` noise."""
    model = fit(related(graph, np.random.default_rng(2).normal(size=(600, len(graph)))), graph, tick=tick)
    assert model.baseline.peers and model.baseline.adapts
    save_model(model, path)
    return path


def plant(devices, ticks, seed):
    """Ids and readings of devices with 5 quantities each, and last of 3 drivers. Each device has a load of its own."""
    random, gains = np.random.default_rng(seed), np.random.default_rng(0).uniform(0.5, 1.5, (4, devices, 5))
    drivers = signal.lfilter([0.3], [1, -0.95], random.normal(size=(ticks, 3)), axis=0)
    load = random.normal(size=(ticks, devices, 1))
    values = np.einsum("tk,kdq->tdq", drivers, gains[:3]) + load * gains[3] + random.normal(0, 0.5, (ticks, devices, 5))
    values += 20 * np.arange(1, 6)
    ids = [f"d{number}.{name}" for number in range(devices) for name in ("power", "speed", "oil", "flow", "head")]
    return [*ids, "mast.wind", "mast.air", "mast.sun"], np.c_[values.reshape(ticks, -1), drivers].round(3)


def fitted_plant(path, devices):
    """Save the default detector for a `plant`, with a graph of its devices."""
    ids, history = plant(devices, 600, seed=2)
    graph = Graph.from_coordinates([f"d{n}" for n in range(devices)], geometric(devices).points, neighbours=8)
    model = fit(history, graph, vertices=ids, drivers=["mast.*"], tick=1)
    assert model.baseline.peers and model.baseline.driver_curves and model.baseline.devices
    save_model(model, path)
    return path


def json_readings(names, tick, row):
    return [f'{{"vertex":"{name}","time":{tick},"value":{x}}}' for name, x in zip(names, row.tolist(), strict=True)]


def items_of(graph, values):
    rows = enumerate(values.tolist())
    return [(name, (tick, x)) for tick, row in rows for name, x in zip(graph.vertices, row, strict=True)]


def write_readings(path, names, values):
    with path.open("w") as file:
        for tick, row in enumerate(values):
            file.write("\n".join(json_readings(names, tick, row)) + "\n")
    return path


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def job_seconds(folder, **job):
    """From the first record read to the last event written, as `graphcpd run` without state. Loading comes before."""
    keep_freed_memory()
    with keeping(Keeping(is_kept=False)):
        flow = job_flow(output=folder / "alarms", **job)
    taken = seconds(lambda: run_main(flow))
    assert '"open"' in (folder / "alarms").read_text()
    return taken


@contextmanager
def without_numba():
    with mock.patch.object(compiling, "_numba", lambda: None):
        yield


def rates(contenders, rounds=3):
    """Each gives (readings, seconds). They take turns, since a shared machine's speed drifts."""
    runs = [{name: np.divide(*contender()) for name, contender in contenders.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in runs) for name in contenders}


def print_rates(found, *yardsticks):
    rows = [[name, f"{rate:,.0f}", *(f"{rate / found[y]:,.2f}" for y in yardsticks)] for name, rate in found.items()]
    print_table(["Path", "Readings a second", *(f"÷ {name}" for name in yardsticks)], rows)


@dataclass
class Usage:
    seconds: float
    mebibytes: float


def run_command(*command, **place):
    """The wall time and the peak resident memory of a command."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True, **place) as process:
        while process.poll() is None:
            peak = max(peak, peak_mebibytes(process.pid))
            time.sleep(0.02)
        assert process.returncode == 0, process.stderr.read()
    return Usage(time.perf_counter() - start, peak)


def peak_mebibytes(pid):
    """Linux keeps the high-water mark, so no peak falls between two looks."""
    with open(f"/proc/{pid}/status") as status:  # noqa: PTH123
        return sum(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024

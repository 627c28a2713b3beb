"""JSON Lines to alarms on one worker, beside a flow that sends a message per edge through the same joins."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from bytewax.testing import run_main

from benchmarks.common import print_table
from benchmarks.per_edge import per_edge_flow
from bytewax_graphcpd import configure, run
from bytewax_graphcpd.connectors import read_coordinates
from bytewax_graphcpd.job import job_flow

NEIGHBOURS = 8


def write_readings(path, graph, values):
    with path.open("w") as file:
        for tick, row in enumerate(values.tolist()):
            cells = zip(graph.vertices, row, strict=True)
            file.writelines(f'{{"vertex":"{v}","time":{tick},"value":{value}}}\n' for v, value in cells)
    return path


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def check_yardstick(graph, values, statistics):
    """A yardstick that computed something else would prove nothing."""
    model = configure(graph, "dagfss", sigma=1, mean=0)
    found = np.full(values.shape, np.nan)
    for vertex, (tick, statistic, _) in statistics:
        found[tick, graph.index[vertex]] = abs(statistic)
    np.testing.assert_allclose(found / model.learned["limits"][:, 0], run(model, values).scores, atol=1e-9)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vertices", type=int, default=10_000)
    parser.add_argument("--ticks", type=int, default=600)
    parser.add_argument("--per-edge-ticks", type=int, default=8)
    arguments, random = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        points = random.random((arguments.vertices, 2))
        (folder / "xy.csv").write_text("id,x,y\n" + "".join(f"s{n},{x},{y}\n" for n, (x, y) in enumerate(points)))
        graph = read_coordinates(folder / "xy.csv", NEIGHBOURS)
        values = random.normal(size=(arguments.ticks, len(graph))).round(3)
        few, statistics = values[: arguments.per_edge_ticks], []
        per_edge = per_edge_flow(write_readings(folder / "few.jsonl", graph, few), graph, statistics)
        yardstick = few.size / seconds(lambda: run_main(per_edge))
        check_yardstick(graph, few, statistics)
        values[arguments.ticks * 3 // 4 :, np.linalg.norm(points - 0.5, axis=1) < 0.05] += 2
        job = {"input": write_readings(folder / "all.jsonl", graph, values.round(3)), "output": folder / "alarms"}
        job |= {"coordinates": folder / "xy.csv", "neighbours": NEIGHBOURS, "detector": "dagfss", "sigma": 1}
        ours = values.size / seconds(lambda: run_main(job_flow(**job)))
        assert '"open"' in (folder / "alarms").read_text()
    print(f"{graph}, mean degree {graph.weights.nnz / len(graph):.1f}\n")
    rows = [
        ["a message per edge", f"{yardstick:,.0f}", 1],
        ["dagfss, with start-up", f"{ours:,.0f}", f"{ours / yardstick:.0f}"],
    ]
    print_table(["Flow", "Readings a second", "Ratio"], rows)


if __name__ == "__main__":
    main()

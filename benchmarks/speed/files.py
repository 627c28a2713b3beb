"""From files to alarms."""

import os

import numpy as np
import pyarrow
import pyarrow.parquet
from bytewax.testing import TestingSource, run_main

from benchmarks.speed import yardsticks
from benchmarks.speed.measuring import (
    fitted_plant,
    fitted_scan,
    geometric,
    items_of,
    job_seconds,
    noise,
    plant,
    print_rates,
    rates,
    related,
    seconds,
    without_numba,
    write_readings,
)
from benchmarks.speed.per_edge import per_edge_flow
from bytewax_graphcpd import configure, run, save_model
from bytewax_graphcpd.core.threads import sharing_cores


def per_edge(graph, values, batch_size=1000):
    """A yardstick that computed something else would prove nothing, so its statistic is checked."""
    statistics, found = [], np.full(values.shape, np.nan)
    flow = per_edge_flow(TestingSource(items_of(graph, values), batch_size), graph, statistics)
    taken = seconds(lambda: run_main(flow))
    for vertex, (tick, statistic, _) in statistics:
        found[tick, graph.index[vertex]] = abs(statistic)
    model = configure(graph, "dagfss", sigma=1, mean=0)
    np.testing.assert_allclose(found / model.learned["limits"][:, 0], run(model, values).scores, atol=1e-9)
    return values.size, taken


def formats(folder):
    graph = geometric(10_000)
    values, names = noise(graph, 400), graph.vertices
    save_model(configure(graph, sigma=1, mean=0, tick=1), folder / "stated")
    fitted_scan(folder / "fitted", graph)
    values = related(graph, values)
    lines, short = write_readings(folder / "in.jsonl", names, values), write_readings(folder / "s", names, values[:40])
    ticks = np.arange(len(values))
    np.savetxt(folder / "in.csv", np.c_[ticks, values], "%.6g", ",", header=",".join(["time", *names]), comments="")
    long = {"time": ticks.repeat(len(graph)), "vertex": names * len(values), "value": values.ravel()}
    pyarrow.parquet.write_table(pyarrow.table(long), folder / "in.parquet")
    plain = write_readings(folder / "plain.jsonl", names, noise(graph, len(values)))

    def ours(path, model="fitted"):
        return lambda: (values.size, job_seconds(folder, input=path, model=folder / model))

    found = rates(
        {
            "decoding alone": lambda: (values.size, seconds(lambda: yardsticks.decode_to_columns(lines))),
            "scan": ours(lines),
            "scan, in one thread": sharing_cores(os.cpu_count())(ours(lines)),
            "scan, no Numba": without_numba()(ours(lines)),
            "scan, with a stated noise": ours(plain, "stated"),
            "scan, wide CSV": ours(folder / "in.csv"),
            "scan, long Parquet": ours(folder / "in.parquet"),
            "PageHinkley": lambda: (40 * len(graph), seconds(lambda: run_main(yardsticks.page_hinkley_flow(short)))),
        }
    )
    print(f"{graph}, mean degree {graph.weights.nnz / len(graph):.1f}, from JSON Lines unless stated\n")
    print_rates(found, "decoding alone")


def devices(folder, count=2000):
    """Devices of 5 quantities, with 3 drivers. One rises for the last quarter."""
    ids, values = plant(count, 400, seed=1)
    values[300:, :5] += 9
    job = {"input": write_readings(folder / "in.jsonl", ids, values), "model": fitted_plant(folder / "model", count)}
    contenders = {
        "decoding alone": lambda: (values.size, seconds(lambda: yardsticks.decode_to_columns(job["input"]))),
        "scan": lambda: (values.size, job_seconds(folder, **job)),
    }
    print_rates(rates(contenders), "decoding alone")

"""From files to alarms."""

import numpy as np
import pyarrow
import pyarrow.parquet
from bytewax.testing import TestingSource, run_main

from benchmarks.speed import yardsticks
from benchmarks.speed.measuring import (
    fitted_scan,
    geometric,
    items_of,
    job_seconds,
    noise,
    print_rates,
    rates,
    related,
    seconds,
    without_numba,
    write_readings,
)
from benchmarks.speed.per_edge import per_edge_flow
from bytewax_graphcpd import configure, run, save_model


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
    for name in ("dagfss", "scan"):
        save_model(configure(graph, name, sigma=1, mean=0, tick=1), folder / name)
    fitted_scan(folder / "fitted", graph)
    lines, short = write_readings(folder / "in.jsonl", names, values), write_readings(folder / "s", names, values[:40])
    mixed = write_readings(folder / "related.jsonl", names, related(graph, values))
    ticks = np.arange(len(values))
    np.savetxt(folder / "in.csv", np.c_[ticks, values], "%.6g", ",", header=",".join(["time", *names]), comments="")
    long = {"time": ticks.repeat(len(graph)), "vertex": names * len(values), "value": values.ravel()}
    pyarrow.parquet.write_table(pyarrow.table(long), folder / "in.parquet")

    def ours(path, model="dagfss"):
        return lambda: (values.size, job_seconds(folder, input=path, model=folder / model))

    found = rates(
        {
            "decoding alone": lambda: (values.size, seconds(lambda: yardsticks.decode_to_columns(lines))),
            "dagfss": ours(lines),
            "dagfss, no Numba": without_numba()(ours(lines)),
            "scan, with a stated noise": ours(lines, "scan"),
            "scan, with fitted peers": ours(mixed, "fitted"),
            "scan, with fitted peers, no Numba": without_numba()(ours(mixed, "fitted")),
            "dagfss, wide CSV": ours(folder / "in.csv"),
            "dagfss, long Parquet": ours(folder / "in.parquet"),
            "PageHinkley": lambda: (40 * len(graph), seconds(lambda: run_main(yardsticks.page_hinkley_flow(short)))),
        }
    )
    found |= rates({"a message per edge": lambda: per_edge(graph, values[:3])}, rounds=1)
    print(f"{graph}, mean degree {graph.weights.nnz / len(graph):.1f}, from JSON Lines unless stated\n")
    print_rates(found, "decoding alone", "dagfss", "a message per edge")

"""From files to alarms."""

import bytewax.operators as op
import numpy as np
import pyarrow
import pyarrow.parquet
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, run_main

import bytewax_graphcpd.operators as gop
from benchmarks.common import community_graph, print_table
from benchmarks.speed import yardsticks
from benchmarks.speed.measuring import (
    GRAPHCPD,
    geometric,
    job_seconds,
    noise,
    print_rates,
    rates,
    run_command,
    seconds,
    without_numba,
    write_readings,
)
from benchmarks.speed.per_edge import per_edge_flow
from bytewax_graphcpd import configure, fit, run, save_model


def per_edge(folder, graph, values):
    """A yardstick that computed something else would prove nothing, so its statistic is checked."""
    statistics, found = [], np.full(values.shape, np.nan)
    flow = per_edge_flow(write_readings(folder / "few.jsonl", graph.vertices, values), graph, statistics)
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
    history = np.random.default_rng(2).normal(size=(600, len(graph)))
    mixed = [each + 0.3 * (graph.weights @ each.T).T for each in (history, values)]
    save_model(fit(mixed[0], graph, tick=1, baseline="no-season"), folder / "fitted")
    lines, short = write_readings(folder / "in.jsonl", names, values), write_readings(folder / "s", names, values[:40])
    related = write_readings(folder / "related.jsonl", names, mixed[1].round(3))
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
            "scan": ours(lines, "scan"),
            "scan, no Numba": without_numba()(ours(lines, "scan")),
            "scan, with fitted peers": ours(related, "fitted"),
            "dagfss, wide CSV": ours(folder / "in.csv"),
            "dagfss, long Parquet": ours(folder / "in.parquet"),
            "PageHinkley": lambda: (40 * len(graph), seconds(lambda: run_main(yardsticks.page_hinkley_flow(short)))),
        }
    )
    found |= rates({"a message per edge": lambda: per_edge(folder, graph, values[:3])}, rounds=1)
    print(f"{graph}, mean degree {graph.weights.nnz / len(graph):.1f}, from JSON Lines unless stated\n")
    print_rates(found, "decoding alone", "dagfss", "a message per edge")


def key_per_vertex(folder):
    graph = community_graph()[0]
    values, model = noise(graph, 2000), configure(graph, "dagfss", sigma=1, mean=0, tick=1)
    save_model(model, folder / "model")
    path = write_readings(folder / "in.jsonl", graph.vertices, values)

    def live(ticks=12):
        items = [
            (name, (tick, x)) for tick in range(ticks) for name, x in zip(graph.vertices, values[tick], strict=True)
        ]
        flow = Dataflow("live")
        source = op.input("in", flow, TestingSource(items, batch_size=len(graph)))
        op.output("out", gop.detect("detect", source, model, shards="vertex").alarms, TestingSink([]))
        return len(items), seconds(lambda: run_main(flow))

    contenders = {
        "a message per edge": lambda: per_edge(folder, graph, values[:40]),
        "replay": lambda: (values.size, job_seconds(folder, input=path, model=folder / "model", shards="vertex")),
        "a tick at a time": live,
    }
    print_rates(rates(contenders, rounds=1), "a message per edge")


def processes(folder):
    """Each file has every other sensor, so half of the readings must cross to the other process."""
    graph, taken = geometric(10_000), {}
    values, names = noise(graph, 3000), np.array(graph.vertices)
    save_model(configure(graph, "dagfss", sigma=1, mean=0, tick=1), folder / "model")
    for ticks in (40, len(values)):
        command = [*GRAPHCPD, "run", "--model", folder / "model"]
        for half in (0, 1):
            command += ["--input", write_readings(folder / f"{half}.jsonl", names[half::2], values[:ticks, half::2])]
        flags = [["--processes", count, "--shards", count, "--output", folder / f"alarms-{count}"] for count in (1, 2)]
        taken[ticks] = np.median([[run_command(*command, *each).seconds for each in flags] for _ in range(3)], axis=0)
    assert (folder / "alarms-1").read_text() == (folder / "alarms-2").read_text() != ""
    spans = {"The whole command": taken[len(values)], "Less a run of 40 ticks": taken[len(values)] - taken[40]}
    rows = [[name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"] for name, (one, two) in spans.items()]
    print_table([f"{values.size:,} readings", "One process, s", "Two", "Ratio"], rows)

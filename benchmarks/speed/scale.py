"""Large graphs, and how cost grows."""

import numpy as np
import pyarrow
import pyarrow.parquet
from scipy import sparse

from benchmarks.common import print_table
from benchmarks.speed.measuring import (
    GRAPHCPD,
    checkouts,
    fitted_scan,
    geometric,
    job_seconds,
    noise,
    related,
    run_command,
    write_readings,
)
from bytewax_graphcpd.graph import matrices


def write_edges(path, graph):
    edges = sparse.triu(graph.weights, format="coo")
    rows = zip(edges.row.tolist(), edges.col.tolist(), edges.data.tolist(), strict=True)
    path.write_text("source,target,weight\n" + "".join(f"s{a},s{b},{weight:.5g}\n" for a, b, weight in rows))
    return path


def growth(folder):
    """Whole commands with a fitted model, and what the largest costs for each sensor."""
    runs = {}
    for size, lengths in {10_000: (300, 3000), 100_000: (300,)}.items():
        graph = geometric(size)
        command = [*GRAPHCPD, "run", "--model", fitted_scan(folder / "model", graph), "--output", folder / "alarms"]
        for ticks in lengths:
            path = write_readings(folder / "in.jsonl", graph.vertices, related(graph, noise(graph, ticks)))
            runs[size, ticks] = run_command(*command, "--input", path)
    first = runs[10_000, 300].seconds
    rows = [
        [f"{size:,}", f"{ticks:,}", f"{used.seconds:.1f}", f"{used.seconds / first:.1f}", f"{used.mebibytes:.0f}"]
        for (size, ticks), used in runs.items()
    ]
    print_table(["Vertices", "Ticks", "Seconds", "÷ the first", "Peak MiB"], rows)
    scoring = job_seconds(folder, input=path, model=folder / "model")
    kept = run_command(*command, "--input", path, "--state", folder / "state", "--set=snapshot_every=1h")
    stored = sum(each.stat().st_size for each in (folder / "state").glob("*/**/*") if each.is_file())
    costs = 1e9 * scoring / size / ticks, stored / size, kept.mebibytes
    header = ["A reading, ns", "A snapshot, bytes for each sensor", "Peak MiB with state"]
    print_table(header, [[f"{cost:,.0f}" for cost in costs]])


def large_fit(folder, size=100_000, ticks=2000):
    """`graphcpd fit` with scan, on noise that neighbours share, so that there are peers to learn."""
    graph, random = geometric(size), np.random.default_rng(0)
    mixing, ids = sparse.eye_array(size) - matrices.shift(graph), pyarrow.array(graph.vertices).dictionary_encode()
    schema = pyarrow.schema({"time": pyarrow.int64(), "vertex": ids.type, "value": pyarrow.float32()})
    with pyarrow.parquet.ParquetWriter(folder / "history.parquet", schema, use_dictionary=["time", "vertex"]) as out:
        for first in range(0, ticks, 20):
            values = (mixing @ random.normal(size=(size, 20))).T.astype(np.float32).ravel()
            columns = [np.arange(first, first + 20).repeat(size), pyarrow.concat_arrays([ids] * 20), values]
            out.write_table(pyarrow.table(columns, schema=schema))
    flags = ["--graph", write_edges(folder / "edges.csv", graph), "--tick", 1, "--out", folder / "model"]
    command = [*GRAPHCPD, "fit", folder / "history.parquet", *flags]
    used = {name: run_command(*command, **place) for name, place in checkouts().items()}
    rows = [[name, f"{each.seconds:.0f}", f"{each.mebibytes / 1024:.1f}"] for name, each in used.items()]
    print_table([f"{size:,} sensors, {ticks:,} ticks", "Seconds", "Peak GiB"], rows)

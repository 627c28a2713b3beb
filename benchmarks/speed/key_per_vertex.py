"""The layout of the papers, beside a flow with a message for each edge. As a script, it times any checkout live."""

import pickle
import subprocess
import sys
import time

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, run_main

import bytewax_graphcpd as gcpd
import bytewax_graphcpd.operators as gop


def live_seconds(weights, vertices, items):
    model = gcpd.configure(gcpd.Graph.from_matrix(weights, vertices), "dagfss", sigma=1, mean=0, tick=1)
    flow, scores = Dataflow("live"), []
    source = op.input("in", flow, TestingSource(items, batch_size=len(vertices)))
    op.output("out", gop.detect("detect", source, model, shards="vertex").scores, TestingSink(scores))
    start = time.perf_counter()
    run_main(flow)
    assert sum(len(block.ticks) for _, block in scores) == len(items)
    return time.perf_counter() - start


def key_per_vertex(folder, ticks=60):
    # Another checkout has other benchmarks.
    from benchmarks.common import community_graph
    from benchmarks.speed.files import per_edge
    from benchmarks.speed.measuring import checkouts, items_of, job_seconds, noise, print_rates, rates, write_readings

    graph = community_graph()[0]
    values = noise(graph, 2000)
    gcpd.save_model(gcpd.configure(graph, "dagfss", sigma=1, mean=0, tick=1), folder / "model")
    job = {"input": write_readings(folder / "in.jsonl", graph.vertices, values), "model": folder / "model"}
    given = pickle.dumps((graph.weights, graph.vertices, items := items_of(graph, values[:ticks])))

    def live(place):
        done = subprocess.run([sys.executable, "-P", __file__], input=given, capture_output=True, check=True, **place)
        return len(items), float(done.stdout)

    contenders = {"a message per edge, live": lambda: per_edge(graph, values[:ticks], batch_size=len(graph))}
    contenders |= {f"{name}, live": lambda place=place: live(place) for name, place in checkouts().items()}
    yardsticks = [name for name in contenders if name != "this, live"]
    contenders["this, on a replay"] = lambda: (values.size, job_seconds(folder, **job, shards="vertex"))
    print_rates(rates(contenders), *yardsticks)


if __name__ == "__main__":
    print(live_seconds(*pickle.load(sys.stdin.buffer)))

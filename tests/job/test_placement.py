"""Which worker scores which vertices, when a job has several processes."""

import os
import threading
from functools import cache

import bytewax.operators as op
import networkx as nx
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import cluster_main

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import configure, run, save_model
from bytewax_graphcpd.job.placement import place
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.operators import alignment_keys
from tests.support import scenes
from tests.support.running import collect, graphcpd, json_lines

SIZE = 2400
# Arcs of a ring that a partitioner would have no reason to choose. Files 0 and 2 go to one of two workers.
ARCS = (np.arange(SIZE) + 333) % SIZE * 4 // SIZE


@cache
def scene():
    model = configure(nx.cycle_graph(SIZE), sigma=1, mean=0, tick=1)
    values = np.random.default_rng(0).normal(size=(40, SIZE)).round(3)
    values[15:, 265:270] += 5
    values[30:, 1000] -= 9
    values[:8, 1500] = np.nan
    return model, values


def write(folder, files, ticks=None):
    paths = [folder / f"{number}.jsonl" for number in range(files.max() + 1)]
    for number, path in enumerate(paths):
        scenes.write_jsonl(path, scenes.records(np.where(files == number, scene()[1][:ticks], np.nan)))
    return paths


def placed(paths, **keys):
    job = load_job(None, {"input": list(map(str, paths)), "processes": 2} | keys)
    source = open_source(job)
    return source, place(job, scene()[0].graph, source)


def test_readings_of_a_region_stay_on_the_worker_that_read_them(tmp_path, monkeypatch):
    source, sharding = placed(write(tmp_path, ARCS))
    assert sharding.owner.tolist() == (ARCS % 2).tolist()
    threads, locate, push = {}, alignment_keys.locate, alignment_keys.Gate.push

    def noted(readings):
        for vertex in np.unique(readings["vertex"]).tolist():
            threads.setdefault(vertex, set()).add(threading.get_ident())

    def locating(*arguments):
        found = locate(*arguments)
        noted(found[0].readings)
        return found

    monkeypatch.setattr(alignment_keys, "locate", locating)
    monkeypatch.setattr(alignment_keys.Gate, "push", lambda *given: noted(given[1].readings) or push(*given))
    flow = Dataflow("regions")
    blocks = gop.align("align", op.input("in", flow, source), sharding, tick=1).blocks
    op.inspect("where", blocks, lambda _, item: noted({"vertex": sharding.members[item[0]]}))
    collect("out", blocks)
    cluster_main(flow, [], 0, worker_count_per_proc=2)
    assert len(threads) == SIZE and {len(each) for each in threads.values()} == {1}
    assert len(set.union(*threads.values())) == 2


@pytest.mark.parametrize("files", [np.arange(SIZE) % 2, 1 * (np.arange(SIZE) < 300)], ids=["interleaved", "uneven"])
def test_other_layouts_get_an_even_cut_with_few_edges(tmp_path, files):
    owner = placed(write(tmp_path, files, ticks=6))[1].owner
    assert np.bincount(owner).max() <= 0.52 * SIZE and np.count_nonzero(owner != np.roll(owner, 1)) <= 6


@pytest.mark.parametrize(("keys", "count"), [({"processes": 1}, 1), ({"processes": 3}, 1), ({"shards": 5}, 5)], ids=str)
def test_one_process_a_small_graph_or_a_stated_number_is_left_alone(tmp_path, keys, count):
    sharding = placed(write(tmp_path, ARCS, ticks=1), **keys)[1]
    assert len(sharding.keys) == count and not sharding.homes


def test_the_events_are_those_of_one_process_and_the_state_resumes_in_one(tmp_path):
    model, values = scene()
    save_model(model, tmp_path / "model")
    inputs = [f"--input={path}" for path in write(tmp_path, ARCS, ticks=22)]
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", "--output", tmp_path / "out"]
    assert "region of the graph" in graphcpd(*command, *inputs, "--processes", 2).stderr
    write(tmp_path, ARCS)
    graphcpd(*command, *inputs)
    expected = run(model, values).events
    assert json_lines((tmp_path / "out").read_text()) == expected and len({each["incident"] for each in expected}) >= 2


def test_pipes_that_trained_the_model_are_not_shared_out(tmp_path):
    lines = scenes.write_jsonl(tmp_path / "lines", scenes.records(scenes.shifted(size=16, ticks=60))).read_bytes()
    pipes = [tmp_path / "a", tmp_path / "b"]
    for pipe in pipes:
        os.mkfifo(pipe)
        threading.Thread(target=pipe.write_bytes, args=(lines,), daemon=True).start()
    flags = ["--detector", "gfss", "--set", "sigma=1", "--processes", 2]
    graph = scenes.write_edges(tmp_path / "edges.csv", nx.cycle_graph(16))
    done = graphcpd("run", "--graph", graph, *(f"--input={pipe}" for pipe in pipes), *flags, status=2)
    assert "another process would miss those records" in done.stderr

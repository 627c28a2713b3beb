"""Fitted models: on disk, at the command line, and the same in every runner."""

import json
from functools import cache

import networkx as nx
import numpy as np
import pytest

from benchmarks.common import ON_BASELINE
from bytewax_graphcpd import Graph, InputError, fit, load_model, run, save_model
from bytewax_graphcpd.connectors import KafkaSource
from bytewax_graphcpd.job import job_flow
from tests.support import scenes
from tests.support.running import detect, graphcpd, json_lines

GRAPH, TIMES = Graph.from_networkx(scenes.awkward()), np.arange(1000, 1330)


HISTORY, LATER = scenes.intricate()


@cache
def fitted(detector):
    model = fit(HISTORY, GRAPH, detector, false_alarm_every=1000)
    return model, run(model, LATER, times=TIMES)


def test_an_unrolled_consensus_is_the_same_on_shards():
    values = scenes.shifted()
    model = fit(values[:200], nx.complete_multipartite_graph(*[2] * 10, 3), "consensus-cusum")
    assert model.learned["joins"] > 1
    assert detect(model, scenes.items(values), shards=4).events == run(model, values).events != []


def test_every_detector_gives_the_same_events_through_kafka(broker):
    topic = broker.topic(4)
    broker.send(topic, [(int(record["vertex"]) % 4, record) for record in scenes.records(LATER, TIMES.tolist())])
    for model, expected in map(fitted, ON_BASELINE):
        assert detect(model, KafkaSource(broker.url(topic), until_end=True), shards=4).events == expected.events


def with_format(arrays, number):
    header = json.loads(arrays["header"].tobytes()) | {"format": number}
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda arrays: with_format(arrays, 99), "format 99: upgrade"),
        (lambda arrays: arrays | {"baseline/Standardise.mean": np.array([{"needs": "pickle"}])}, "allow_pickle"),
        (lambda arrays: arrays | {"baseline/Standardise.mean": np.zeros(3)}, "damaged"),
        (
            lambda arrays: (
                arrays | {"baseline/Imputation.lines/indices": arrays["baseline/Imputation.lines/indices"] + 10**6}
            ),
            "damaged",
        ),
        (lambda arrays: {name: array for name, array in arrays.items() if "threshold_factor" not in name}, "damaged"),
    ],
)
def test_a_damaged_model_is_refused(damage, message, tmp_path):
    save_model(fitted("scan")[0], tmp_path / "model.npz")
    np.savez(tmp_path / "damaged.npz", **damage(dict(np.load(tmp_path / "model.npz"))))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "damaged.npz")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenes.write_edges(tmp_path / "edges.csv", scenes.awkward())
    scenes.write_jsonl(tmp_path / "history", ["oops", *scenes.records(HISTORY)])
    scenes.write_jsonl(tmp_path / "later", scenes.records(LATER, TIMES.tolist()))
    return tmp_path


def test_fit_run_and_evaluate(folder):
    said = graphcpd("fit", "history", "--graph", "edges.csv", "--false-alarm-every", 1000, "--out", "model").stderr
    assert "Season: cycles of 24 ticks" in said and "1 malformed, first at history:1" in said
    events = graphcpd("run", "--model", "model", "--input", "later").stdout
    assert json_lines(events) == fitted("scan")[1].events
    (folder / "known.csv").write_text("id,start,end,vertices\nrise,1100,1159,2;3\nfall,1270,,\nnone,1020,1030,\n")
    result = json.loads(graphcpd("evaluate", "-", "known.csv", stdin=events).stdout)
    assert [row["id"] for row in result["incidents"] if row.get("delay", 99) <= 3] == ["rise", "fall"]
    assert (result["detected"], result["sensor_faults"]) == (2, 2)


def test_run_trains_as_fit_does_with_no_graph(folder):
    (folder / "all").write_text((folder / "history").read_text() + (folder / "later").read_text())
    graphcpd("fit", "history", "--out", "model")
    graphcpd("run", "--model", "model", "--input", "all", "--scores", "fitted.csv")
    graphcpd("run", "--train", 1000, "--input", "all", "--scores", "trained.csv")
    scores = [(folder / name).read_text().splitlines()[1001:] for name in ("fitted.csv", "trained.csv")]
    assert len(scores[0]) == 330 and scores[0] == scores[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "edges.csv"}, "edges.csv is not a model"),
        ({"model": "absent"}, "cannot read absent"),
        ({"detector": "cusum"}, "model holds scan"),
        ({"tick": 5}, "made for ticks of 1, not 5"),
        ({"false_alarm_every": 50}, "false_alarm_every is fixed when a model is made"),
    ],
    ids=str,
)
def test_a_mistake_with_a_model_is_named(folder, keys, message):
    save_model(fit(HISTORY[:50], GRAPH, tick=1), "model")
    with pytest.raises(InputError, match=message):
        job_flow(**{"model": "model", "input": "later", **keys})


def test_a_large_model_is_checked_on_its_last_vertices(tmp_path, monkeypatch):
    monkeypatch.setattr("bytewax_graphcpd.steps.trial._MOST_VERTICES", 3)
    save_model(model := fitted("scan")[0], tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").graph.vertices == model.graph.vertices
    arrays = dict(np.load(tmp_path / "model.npz"))
    np.savez(
        tmp_path / "damaged.npz",
        **arrays | {"baseline/Standardise.deviation": arrays["baseline/Standardise.deviation"][:-1]},
    )
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path / "damaged.npz")

"""The contract, over all nine detectors and the example that is written outside the package."""

import ast
import pickle
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import Any

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, cluster_main, run_main

import bytewax_graphcpd as gcpd
import bytewax_graphcpd.operators as gop
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.cli.simulation.radio import RadioNetwork
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins
from bytewax_graphcpd.detectors.registry import BUILT_IN
from flows.own_detector import Contrast
from tests.support import scenes
from tests.support.running import ROOT, as_array, collect, graphcpd, json_lines, recovery

every_detector = pytest.mark.parametrize("kind", [*BUILT_IN, Contrast], ids=lambda kind: kind.name)


@dataclass
class Scene:
    """One kind of record: a history, and what follows it in the forms that `run`, `detect` and a job take."""

    history: Any
    later: Any
    items: list
    records: list
    fitting: dict
    times: Any = None


@cache
def scene(reads):
    if reads == "graphs":
        streams = zip(*(call_graphs(seed, 150, 50 * seed, f"stream {seed}") for seed in (1, 2)), strict=True)
        records = [record for pair in streams for record in pair]
        return Scene(list(call_graphs(0, 100, 100)), records, records, records, {"false_alarm_every": 100})
    if reads == "messages":
        network = RadioNetwork(0, stations=12)
        losses = [(day, {f"bs{day % 12}": 0.7 * (day % 3 == 0)}) for day in range(10, 17)]
        records = [record for day, loss in losses for record in network.messages(range(day, day + 1), loss)]
        return Scene(list(network.messages(range(10))), records, records, records, {})
    if reads == "binary":
        random = np.random.default_rng(0)
        usual, other = (regular_couplings(random, 10, 3, 0.3) for _ in range(2))
        later = np.vstack([sample_spins(random, *spell) for spell in [(usual, 200), (other, 60), (usual, 700)]])
        return Scene(sample_spins(random, usual, 1000), later, scenes.items(later), scenes.records(later), {"tick": 1})
    (history, later), times = scenes.intricate(), list(range(1000, 1330))
    fitting = {"graph": scenes.awkward(), "tick": 1, "false_alarm_every": 1000}
    return Scene(history, later, scenes.items(later, times), scenes.records(later, times), fitting, times)


def in_memory(model):
    given = scene(model.detector.reads)
    return gcpd.run(model, given.later, times=given.times)


@cache
def fitted(kind):
    model = gcpd.fit(scene(kind.reads).history, detector=kind(), **scene(kind.reads).fitting)
    return model, in_memory(model)


def in_a_dataflow(model, items, workers=1, resuming=None, changes=None, **options):
    """The events, and the scores if they are of vertices."""
    flow = Dataflow("contract")
    topology = None if changes is None else op.input("changes", flow, TestingSource([changes]))
    up = op.input("in", flow, TestingSource(items, 900))
    found = gop.detect("detect", up, model, job="graphcpd", topology=topology, **options)
    events, scores = collect("alarms", found.alarms), []
    if model.detector.scores_vertices:
        scores = collect("scores", gop.by_vertex("vertices", found.scores, found.sharding))
    if workers == 1:
        run_main(flow, **resuming or {})
    else:
        cluster_main(flow, [], 0, worker_count_per_proc=workers)
    return [event for _, event in events], scores


def lives(events):
    """Each incident's events in order. Streams of graphs have no order among them."""
    grouped = defaultdict(list)
    for event in events:
        grouped[event["incident"]].append(event)
    return grouped


def assert_same(kind, events, expected):
    assert events == expected if kind.scores_vertices else lives(events) == lives(expected)


@every_detector
def test_it_finds_a_change_and_says_what_it_learned(kind):
    model, result = fitted(kind)
    assert {event["detector"] for event in result.events} == {kind.name} and model.notes
    assert {event["type"] for event in result.events} == (
        {"alarm", "silent", "stuck"} if kind.reads == "readings" else {"alarm"}
    )
    assert any(event["state"] == "close" for event in result.events) == kind.closes_incidents


@every_detector
def test_its_events_explain_themselves(kind):
    for event in fitted(kind)[1].events:
        listed = [each["vertex"] for each in event["evidence"]]
        assert listed and set(listed) <= set(event["vertices"]) and event["peak"] in event["summary"]
        assert all((each["observed"] is None) == (event["type"] == "silent") for each in event["evidence"])
        changes = "shift", "spike", "noise", "relation", "gain"
        assert event["kind"] in (changes if event["type"] == "alarm" else event["type"])


@every_detector
def test_its_name_and_keywords_mean_the_same_as_an_object(kind):
    given = scene(kind.reads)
    named = gcpd.fit(given.history, detector=kind.name, hold=kind().hold, **given.fitting)
    assert named.detector == kind()
    np.testing.assert_array_equal(in_memory(named).scores, fitted(kind)[1].scores)


@every_detector
def test_its_settings_are_checked(kind):
    given = scene(kind.reads)
    with pytest.raises(gcpd.InputError, match="hold cannot be 0"):
        gcpd.fit(given.history, detector=kind(hold=0), **given.fitting)
    with pytest.raises(gcpd.InputError, match=f"unknown {kind.name} setting 'holt'"):
        gcpd.fit(given.history, detector=kind(), holt=3, **given.fitting)


@pytest.mark.parametrize(("shards", "workers"), [(1, 1), (4, 2), ("vertex", 1)])
@every_detector
def test_every_runner_gives_the_same_results(kind, shards, workers):
    model, expected = fitted(kind)
    events, scores = in_a_dataflow(model, scene(kind.reads).items, workers, shards=shards)
    assert_same(kind, events, expected.events)
    if kind.scores_vertices:
        np.testing.assert_allclose(as_array(scores, model.graph.vertices)[1], expected.scores, atol=1e-9)


@every_detector
def test_it_resumes_from_a_snapshot(kind, tmp_path):
    (model, expected), items, config = fitted(kind), list(scene(kind.reads).items), recovery(tmp_path)
    items.insert(len(items) * 2 // 5, TestingSource.EOF())
    before, _ = in_a_dataflow(model, items, resuming=config, shards=3, close_at_end=False)
    after, _ = in_a_dataflow(model, items, resuming=config, shards=3)
    assert after
    assert_same(kind, before + after, expected.events)


@every_detector
def test_a_saved_model_is_the_same_model(kind, tmp_path):
    model, expected = fitted(kind)
    gcpd.save_model(model, tmp_path / "model")
    loaded = gcpd.load_model(tmp_path / "model")
    np.testing.assert_array_equal(in_memory(loaded).scores, expected.scores)
    assert (loaded.notes, loaded.detector) == (model.notes, model.detector)


@every_detector
def test_a_model_that_has_run_can_be_sent_to_another_process(kind):
    model, expected = fitted(kind)
    assert in_memory(pickle.loads(pickle.dumps(model))).events == expected.events


@every_detector
def test_a_model_file_without_what_was_learned_is_refused(kind, tmp_path):
    gcpd.save_model(fitted(kind)[0], tmp_path / "model.npz")
    kept = {name: array for name, array in np.load(tmp_path / "model.npz").items() if not name.startswith("detector/")}
    np.savez(tmp_path / "damaged.npz", **kept)
    with pytest.raises(gcpd.InputError, match="damaged"):
        gcpd.load_model(tmp_path / "damaged.npz")


@every_detector
def test_it_takes_a_stated_noise_or_says_that_it_cannot(kind):
    if kind.reads == "readings":
        events = gcpd.run(gcpd.configure(scenes.awkward(), kind(), sigma=1), scenes.shifted()).events
        assert any(220 <= event["time"] < 240 for event in events)
    else:
        with pytest.raises(gcpd.InputError, match="must learn from a history"):
            gcpd.configure(scenes.awkward(), kind(), sigma=1)


@every_detector
def test_it_follows_a_live_graph_or_says_that_it_cannot(kind):
    model, items = fitted(kind)[0], scene(kind.reads).items
    if not kind.follows_topology:
        with pytest.raises(gcpd.InputError, match="cannot follow a live topology"):
            in_a_dataflow(model, items, changes=[])
        return
    changes = [
        {"time": 1020, "action": "add_vertex", "vertex": "new"},
        {"time": 1020, "action": "add_edge", "source": "new", "target": "7"},
        {"time": 1030, "action": "retire_vertex", "vertex": "20"},
    ]
    one, several = (in_a_dataflow(model, items, changes=changes, shards=shards)[0] for shards in (1, 3))
    assert one == several and any(event["type"] == "alarm" and event["time"] >= 1100 for event in one)


@every_detector
def test_it_runs_in_a_job_of_two_processes(kind, tmp_path):
    model, expected = fitted(kind)
    gcpd.save_model(model, tmp_path / "model")
    path = scenes.write_jsonl(tmp_path / "in", scene(kind.reads).records)
    flags = ["--processes", 2, "--shards", 2, "--set", f"plugins={ROOT / 'flows/own_detector.py'}"]
    done = graphcpd("run", "--model", tmp_path / "model", "--input", path, *flags, cwd=tmp_path)
    assert_same(kind, json_lines(done.stdout), expected.events)


def sources_outside_the_detectors_folders():
    package = ROOT / "bytewax_graphcpd"
    for path in package.rglob("*.py"):
        name = path.relative_to(package)
        if not (name.parts[0] == "detectors" and len(name.parts) > 2):
            yield name.as_posix(), ast.parse(path.read_text())


def test_only_the_registry_the_public_names_and_migrations_import_from_a_detectors_folder():
    """So nothing else can ask whether a detector is an instance of one of their classes."""
    importers = {
        name
        for name, tree in sources_outside_the_detectors_folders()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("bytewax_graphcpd.detectors.")
        and node.module.count(".") > 2
    }
    assert importers == {"__init__.py", "detectors/registry.py", "migrations/models.py", "migrations/states.py"}


def test_nothing_outside_its_folder_asks_which_detector_it_has():
    names, classes = {kind.name for kind in BUILT_IN}, {kind.__name__ for kind in BUILT_IN} | {"BaselineDetector"}

    def is_a_test(node):
        is_check = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        return is_check or isinstance(node, ast.Compare | ast.pattern)

    found = [
        f"{name}:{node.lineno}"
        for name, tree in sources_outside_the_detectors_folders()
        for node in filter(is_a_test, ast.walk(tree))
        for part in ast.walk(node)
        if (isinstance(part, ast.Constant) and part.value in names) or getattr(part, "id", None) in classes
    ]
    assert found == []


def test_only_the_places_that_pick_a_reader_and_an_aligner_ask_what_a_detector_reads():
    asking = [
        name
        for name, tree in sources_outside_the_detectors_folders()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "reads" and "detector" in ast.unparse(node.value)
    ]
    # Once each for `run` and its two kinds of reader, for a job, for `fit`, for `sensitivity` and for `detect`.
    places = (
        "interactive/monitor",
        "model/row_runner",
        "model/runner",
        "job/spec",
        "model/histories",
        "model/sensitivity/measuring",
        "operators/detection",
    )
    assert sorted(asking) == sorted(f"{place}.py" for place in places)


def test_keywords_go_over_an_objects_settings():
    model = gcpd.configure(scenes.awkward(), gcpd.Dagfss(gamma=0.2, order=3), sigma=1, order=4)
    assert model.detector == gcpd.Dagfss(gamma=0.2)

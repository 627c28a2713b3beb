"""A graph that changes while the job runs."""

import json
import subprocess
from collections import Counter
from functools import cache

import networkx as nx
import numpy as np
import pytest
from bytewax.testing import TestingSource
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.common import ON_BASELINE
from bytewax_graphcpd import InputError, Sharding, configure, fit, run, save_model
from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timeline import Timeline
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors import TopologySource
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.operators.alignment import to_timeline
from bytewax_graphcpd.steps.arma import ArmaFilter
from tests.support import dense, scenes
from tests.support.running import GRAPHCPD, background, detect, eventually, graphcpd, json_lines, recovery, validate


def change(time, action, *vertices, **more):
    names = ["vertex"] if len(vertices) == 1 else ["source", "target"]
    return {"time": time, "action": action, **dict(zip(names, map(str, vertices), strict=True)), **more}


CHANGES = [
    change(40, "add_edge", 0, 15, weight=2.5),
    change(41, "remove_edge", 3, 4),
    change(41, "reweight_edge", 12, 13, weight=9),
    change(60, "add_edge", 23, 7),
    change(60, "add_vertex", 23),
    change(60, "add_edge", 23, 22, weight=0.5),
    change(90, "retire_vertex", 16),
    change(130, "add_vertex", 24),
    change(131, "add_edge", 24, 23),
    change(200, "add_edge", 4, 3),
]


def graph_at(tick, changes=CHANGES):
    """By networkx alone."""
    graph = scenes.awkward()
    for each in sorted(changes, key=lambda each: (each["time"], each["action"] != "add_vertex")):
        ends = [int(each[name]) for name in ("vertex", "source", "target") if name in each]
        if each["time"] > tick:
            break
        if each["action"] == "add_vertex":
            graph.add_node(*ends)
        elif not all(end in graph for end in ends):
            continue
        elif each["action"] == "retire_vertex":
            graph.remove_node(*ends)
        elif each["action"] == "remove_edge":
            graph.remove_edges_from([ends])
        elif each["action"] == "add_edge" or graph.has_edge(*ends):
            graph.add_edge(*ends, weight=each.get("weight", 1))
    return graph


def noise(ticks=330, seed=0):
    """Each vertex reports while it is in the graph."""
    values = np.random.default_rng(seed).normal(size=(ticks, 25)).round(4)
    values[:60, 23] = values[:130, 24] = values[90:, 16] = np.nan
    return values


@cache
def dense_scores(alpha=0.01):
    values, design = noise(), ArmaFilter.design()
    centred, warm = np.nan_to_num(values), np.ones(values.shape, dtype=bool)
    for vertex, start in ((23, 60), (24, 130)):
        centred[:, vertex] -= values[start : start + 100, vertex].mean()
        centred[: start + 100, vertex], warm[: start + 100, vertex] = 0, False
    starts = [0, *sorted({each["time"] for each in CHANGES})]
    shifts, sums, limits = (np.zeros((len(values), 25, *more)) for more in ([25], [25], []))
    for start in starts:
        graph = graph_at(start)
        present = np.array(list(graph))
        shift, regions = dense.laplacian(graph) - np.eye(len(graph)), dense.neighbourhoods(graph)
        variances = np.diag(regions @ dense.covariance(shift, design.numerator, design.denominator) @ regions.T)
        shifts[start:], sums[start:], limits[start:] = 0, 0, np.inf
        shifts[start:, present[:, None], present], sums[start:, present[:, None], present] = shift, regions
        limits[start:, present] = np.sqrt(variances) * stats.norm.isf(alpha / len(graph) / 2)
    filtered = dense.arma(lambda tick: shifts[tick], design.numerator, design.denominator, centred)
    return np.where(warm, np.abs(np.einsum("tij,tj->ti", sums, dense.fast_less_slow(filtered))) / limits, np.nan)


@pytest.mark.parametrize(("shards", "workers"), [(1, 1), (4, 1), (4, 2)])
def test_dagfss_matches_the_dense_recursion_with_each_ticks_laplacian(shards, workers):
    model = configure(scenes.awkward(), sigma=1, mean=0, alpha=0.01, tolerance=1e-9)
    readings = scenes.items(noise())
    found = detect(model, readings, changes=CHANGES, shards=shards, workers=workers, batch_size=1900)
    assert (found.rejected, found.counts) == ([], {"used": len(readings)})
    np.testing.assert_allclose(found.scores, dense_scores(), atol=1e-6)
    validate("change", CHANGES)


@cache
def fitted(detector):
    history = np.random.default_rng(1).normal(size=(600, 23))
    return fit(history + 2 * history[:, :1], scenes.awkward(), detector, false_alarm_every=100_000)


def correlated(seed=0, ticks=420):
    values = noise(ticks, seed)
    return values + 2 * values[:, :1]


@pytest.mark.parametrize("detector", ON_BASELINE)
def test_without_changes_a_live_graph_gives_the_usual_scores(detector):
    values = correlated()[:, :23]
    values[250:, 2:5] += 6
    found, expected = (
        detect(fitted(detector), scenes.items(values), changes=[], shards=2),
        run(fitted(detector), values),
    )
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-5)
    assert found.events == expected.events and "alarm" in {event["type"] for event in found.events}


@pytest.mark.parametrize("detector", ON_BASELINE)
def test_changes_raise_no_alarm_and_a_real_shift_still_does(detector):
    """The added vertices wander, far from zero. The retired one must not be reported as silent."""
    values = correlated()
    values[:, 23:] = 900 + 30 * np.nancumsum(values[:, 23:], axis=0) + 0 * values[:, 23:]
    values[380:, 8:11] += 8
    one = detect(fitted(detector), scenes.items(values), changes=CHANGES)
    several = detect(fitted(detector), scenes.items(values), changes=CHANGES, shards=3, batch_size=1100)
    assert one.events == several.events and 380 <= one.events[0]["time"] < 395
    np.testing.assert_allclose(one.scores, several.scores, atol=1e-9)
    assert np.isnan(one.scores[:160, 23]).all() and np.isfinite(one.scores[162:, 23]).all()


@pytest.mark.parametrize("detector", ["scan", "dagfss"])
def test_an_added_vertex_is_watched_once_it_is_warm(detector):
    values = noise() + np.arange(25) // 23 * 70
    values[280:, 24] += 6
    first = detect(configure(scenes.awkward(), detector, sigma=1), scenes.items(values), changes=CHANGES).events[0]
    assert 280 <= first["time"] < 290 and "24" in first["vertices"]


@pytest.mark.parametrize("detector", ["dagfss", "agfss"])
def test_a_level_that_shifted_long_ago_does_not_alarm_again_when_its_edges_change(detector):
    values = np.random.default_rng(0).normal(size=(1300, 23))
    values[20:, 3] += 60
    changes = [change(1200, "remove_edge", 3, other) for other in (2, 4)]
    found = detect(configure(scenes.awkward(), detector, sigma=1, mean=0), scenes.items(values), changes=changes)
    assert found.events[-1]["state"] == "close" and np.nanmax(found.scores[1200:]) < 1


def test_flags_are_no_more_frequent_just_after_changes():
    """Four edges are switched every 10 ticks. Flags come in runs, so twice alpha is about three deviations away."""
    random, graph, changes = np.random.default_rng(0), scenes.awkward(), []
    for tick in range(10, 3000, 10):
        for pair in (random.choice(23, 2, replace=False).tolist() for _ in range(2)):
            gone = list(graph.edges)[random.integers(len(graph.edges))]
            graph.remove_edge(*gone)
            graph.add_edge(*pair)
            changes += [change(tick, "remove_edge", *gone), change(tick, "add_edge", *pair)]
    model = configure(scenes.awkward(), sigma=1, mean=0, alpha=0.05, tolerance=1e-2)
    found = detect(model, scenes.items(random.normal(size=(3000, 23))), changes=changes)
    assert found.rejected == [] and 0.01 < (found.scores.max(axis=1) >= 1).mean() < 0.1


def test_readings_and_changes_that_the_graph_does_not_allow_are_dead_letters():
    bad = [change(5, "add_edge", 0, "nobody"), change(95, "add_edge", 16, 0), change(5, "remove_edge", 0, 6)]
    bad += [change(5, "add_egde", 0, 6), change(5, "add_edge", 0, 6, weight=-1), {"action": "add_vertex"}, "text"]
    strays = [("23", (59, 1.0)), ("16", (90, 1.0)), ("typo", (100, 1.0)), ("typo", (10**7, 1.0))]
    readings = scenes.items(noise())
    for number, stray in enumerate(strays):
        readings.insert(1300 + number, stray)
    model = configure(scenes.awkward(), "dagfss", sigma=1, mean=0)
    found, clean = detect(model, readings, changes=CHANGES + bad, shards=2), scenes.items(noise())
    assert Counter(letter["reason"] for letter in found.rejected) == {"unknown_vertex": 5, "malformed": 5, "future": 1}
    quoted = [letter["record"] for letter in found.rejected if isinstance(letter["record"], dict)]
    assert sorted((r["vertex"], (r["time"], r["value"])) for r in quoted) == sorted(strays)
    assert "did you mean 'add_edge'" in str(found.rejected) and found.counts == {"used": len(clean)}
    validate("dead-letter", found.rejected)


def test_a_retired_vertex_can_return_and_holds_no_tick_open_meanwhile():
    values = noise()[:120, :23]
    values[:, 16] = np.where((np.arange(120) < 20) | (np.arange(120) >= 110), 0.5, np.nan)
    changes = [change(20, "retire_vertex", 16), change(100, "add_vertex", 16)]
    model = configure(scenes.awkward(), "dagfss", sigma=1, mean=0)
    stopped = detect(model, scenes.items(values[:50]), 23, changes=changes, once_per_tick=True, close_at_end=False)
    assert stopped.times[-1] == 49
    found = detect(model, scenes.items(values), changes=changes)
    assert found.events == found.rejected == [] and found.scores[50, 16] < 1e-9 < found.scores[115, 16]


def test_a_late_change_takes_effect_at_the_next_tick(caplog):
    timeline = Timeline(Sharding(scenes.awkward()).graph, Timing.of(1), (), None)

    def reach(tick):
        timeline.observe(Progress("readings", tick, np.array([tick]), 23, False, "drained", ()))
        return timeline.decide(0)[0]

    assert reach(49) is None, "nothing is settled before the changes have been heard from"
    timeline.add(to_timeline([])[1][1])
    assert reach(50).through == 50
    timeline.add(to_timeline([CHANGES[0]])[1][1])
    assert [start for start, _ in reach(51).revisions] == [51] and "came after its tick" in caplog.text


actions = st.sampled_from(["add_vertex", "retire_vertex", "add_edge", "add_edge", "reweight_edge", "remove_edge"])


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 5), actions, st.permutations([0, 1, 2, 23, 24]), st.integers(1, 3))))
def test_revisions_give_the_graph_that_networkx_does(steps):
    changes = [
        change(tick, action, *ends[: 1 if "vertex" in action else 2], weight=weight)
        for tick, action, ends, weight in steps
    ]
    original = Sharding(scenes.awkward()).graph
    timeline = Timeline(original, Timing.of(1), (), None)
    timeline.add(to_timeline(changes)[1][1])
    timeline.observe(Progress("readings", 5, np.arange(6), 23, False, "ended", ()))
    for start, revision in [(-1, Revision.of()), *timeline.decide(0)[0].revisions]:
        graph, expected = revision.graph(original), graph_at(start, changes)
        active = [int(name) for number, name in enumerate(graph.vertices) if number not in revision.retired]
        assert sorted(active) == sorted(expected)
        expected.add_nodes_from(map(int, graph.vertices))
        np.testing.assert_array_equal(
            graph.weights.toarray(), nx.to_numpy_array(expected, list(map(int, graph.vertices)))
        )


@pytest.mark.parametrize("detector", ["scan", "dagfss"])
def test_a_flow_resumes_between_changes(tmp_path, detector):
    values = correlated()
    values[380:, 8:11] += 8
    readings, options = scenes.items(values), recovery(tmp_path)
    scenes.write_jsonl(tmp_path / "changes", CHANGES)
    whole = detect(fitted(detector), readings, changes=CHANGES, shards=2)
    for cut in (23 * 61, 23 * 133, 23 * 300):
        readings.insert(cut, TestingSource.EOF())
    parts = []
    for last in (False, False, False, True):
        source = TopologySource(tmp_path / "changes", until_end=True)
        parts.append(detect(fitted(detector), readings, changes=source, shards=2, recovery=options, close_at_end=last))
    assert [event for part in parts for event in part.events] == whole.events != []
    np.testing.assert_allclose(parts[-1].scores, whole.scores[parts[-1].times], atol=1e-9)


def test_a_file_is_watched_for_more_lines_and_must_keep_its_old_ones(tmp_path):
    path = tmp_path / "changes.csv"
    path.write_text("Time,Action,vertex,source,target,weight\n40,add_edge,,0,15,2.5\n41,remove_e")
    with read_through(TopologySource(path), keep=False) as batches:
        assert [(each.vertices, each.weight) for each in next(batches).records] == [(["0", "15"], 2.5)]
        path.write_text(path.read_text() + "dge,,3,4\n\n60,add_vertex,23\n")
        batch = next(filter(None, batches))
        assert (batch.times.tolist(), batch.positions.tolist(), batch.rejected) == ([41, 60], [3, 5], [])
        path.write_text(path.read_text().replace("2.5", "3.25"))
        with pytest.raises(InputError, match="only add to its end"):
            next(filter(None, batches))
    path.write_text("source,target\n1,2\n")
    with pytest.raises(InputError, match="line 1: expected a header with time, action"):
        TopologySource(path)


def test_a_live_job_with_changes_from_a_topic_equals_a_replay_from_files(broker, tmp_path):
    values = correlated()
    values[300:, 8:11] += 8
    values[40:44, 2] += 20
    records, (readings, topology, alarms) = scenes.records(values), (broker.topic(n) for n in (2, 2, 1))
    save_model(fitted("dagfss"), tmp_path / "model")
    job = ["run", "--model", tmp_path / "model", "--tick", 1, "--shards", 2]
    files = [scenes.write_jsonl(tmp_path / name, rows) for name, rows in (("in", records), ("changes", CHANGES))]
    replayed = graphcpd(*job, "--input", files[0], "--topology", files[1], "--scores", tmp_path / "scores")
    assert (tmp_path / "scores").read_text().splitlines()[-1].count(",") == 23
    job += ["--input", broker.url(readings), "--topology", broker.url(topology), "--output", broker.url(alarms)]
    job += ["--state", tmp_path / "state", "--processes", 2]
    keyed = [(int(record["vertex"]) % 2, record) for record in records]
    broker.send(topology, [(number % 2, each) for number, each in enumerate(CHANGES[:7])])
    broker.send(readings, keyed[:2800])
    with background(*GRAPHCPD, *job, stderr=subprocess.DEVNULL) as process:
        eventually(lambda: broker.read(alarms))
        process.terminate()
        assert process.wait(60) == 0
    broker.send(topology, [(0, json.dumps(each).encode()) for each in CHANGES[7:]])
    broker.send(readings, keyed[2800:])
    assert " 0 rejected" in graphcpd(*job, "--until-end").stderr
    assert broker.read(alarms) == json_lines(replayed.stdout)

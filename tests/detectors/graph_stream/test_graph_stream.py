"""The `graph-stream` detector, its thresholds and its score for single graphs."""

import csv
from functools import cache

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from benchmarks.graph_streams import outlier_aucs
from bytewax_graphcpd import InputError, fit, load_model, run, save_model
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.detectors.graph_stream import density, thresholds
from bytewax_graphcpd.detectors.graph_stream.window_cusum import Normal, WindowCusum
from tests.support import scenes
from tests.support.running import graphcpd, json_lines, validate


@cache
def model():
    return fit(call_graphs(0, 600, 600), detector="graph-stream", prototypes=4, false_alarm_every=20_000)


def test_chi_square_thresholds_give_each_window_the_stated_hazard():
    random, limits = np.random.default_rng(0), thresholds.chi_square_thresholds(4, 50)
    sums = np.zeros(200_000)
    for limit in limits[:30]:
        sums = np.maximum(sums + np.sqrt(random.chisquare(4, len(sums))) - np.sqrt(stats.chi2.ppf(0.75, 4)), 0)
        # Counting errs by 2% here, and the grid by up to 4%.
        assert np.mean(sums >= limit) == pytest.approx(1 / 50, rel=0.1)
        sums = sums[sums < limit]


def test_resampled_thresholds_hold_where_heavy_tails_defeat_the_chi_square_ones():
    random, alarms = np.random.default_rng(0), {"resampled": 0, "chi-square": 0}
    for _ in range(4):
        history, later = random.lognormal(size=(1000, 4)), random.lognormal(size=(25_000, 4))
        for method in alarms:
            watch = WindowCusum(normal := Normal.of(history, 5, 200, method, random), window=1, state={})
            means = normal.clipped(later).reshape(-1, 5, 4).mean(axis=1)
            alarms[method] += sum(watch.push(0, mean).score >= 1 for mean in means)
    # 100 are due, and an ARL0 of 140 would give 143.
    assert 50 < alarms["resampled"] < 143 and alarms["chi-square"] > 300


def test_the_density_is_the_median_of_the_blocks_estimates():
    random = np.random.default_rng(0)
    blocks, points = random.normal(size=(7, 5, 2)), random.normal(size=(20, 2))
    each = [np.mean([stats.multivariate_normal(x, 0.7**2).pdf(points) for x in block], axis=0) for block in blocks]
    ours = np.exp(-(density.outlyingness(points, blocks, 0.7) ** 2) / 2) / (2 * np.pi * 0.7**2)
    np.testing.assert_allclose(ours, np.median(each, axis=0))


def test_outliers_in_the_history_mislead_a_plain_density_more():
    random = np.random.default_rng(0)
    ours, plain, _ = outlier_aucs(random.normal(size=(2000, 4)), 2 + 0.3 * random.normal(size=(800, 4)), 0)
    # An AUC from 400 of each errs by about 0.01.
    assert ours > plain + 0.03


def test_only_the_stream_that_changed_alarms_and_a_saved_model_agrees(tmp_path):
    pairs = zip(call_graphs(1, 400, 300, "changed"), call_graphs(2, 400, 400, "steady"), strict=True)
    records = [record for pair in pairs for record in pair]
    events = run(model(), records).events
    validate("graph", records[:20])
    validate("event", events)
    assert {(event["peak"], event["state"]) for event in events} == {("changed", "open")}
    assert 300 <= events[0]["time"] < 350
    save_model(model(), tmp_path / "model")
    assert run(load_model(tmp_path / "model"), records).events == events


@pytest.mark.parametrize("embedding", ["edit-distance", "identified", "density", "spectral-gap"])
def test_each_embedding_finds_a_hub(embedding):
    graphs = [nx.gnp_random_graph(10, 0.25, seed) for seed in range(460)]
    for graph in graphs[400:]:
        nx.add_star(graph, graph)
    fitted = fit(graphs[:300], detector="graph-stream", embedding=embedding, prototypes=4)
    assert 100 <= run(fitted, graphs[300:]).events[0]["time"] < 130


def test_a_history_of_copies_and_empty_graphs_makes_a_model():
    fitted = fit([nx.Graph(), nx.path_graph(2)] * 40, detector="graph-stream")
    assert "Prototypes: 2" in fitted.notes[-1] and not run(fitted, [nx.Graph(), nx.path_graph(2)] * 20).events
    scores = run(fitted, [nx.complete_graph(6)] * 10).scores
    assert scores[-1, 0] > 1 and (scores[:, 1] > 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"false_alarm_every": "1d"}, "counts graphs"),
        ({"false_alarm_every": 15}, "windows of 10"),
        ({"most_nodes": 2}, "most_nodes allows 2"),
        ({"tick": 1}, "no tick"),
    ],
    ids=str,
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        fit(call_graphs(0, 50, 50), detector="graph-stream", **settings)


def test_a_job_trains_itself_and_accounts_for_every_record(tmp_path):
    records = list(call_graphs(0, 700, 650))
    huge = {"time": 620, "graph": {"nodes": [{"id": n} for n in range(1001)]}}
    text = {"nodes": [{"id": 0}, {"id": 1}], "edges": [{"source": 0, "target": 1, "ms": "slow"}]}
    extra = [records[619], huge, {"time": 620}, {"time": 620, "graph": text}]
    path = scenes.write_jsonl(tmp_path / "in", records[:620] + extra + records[620:])
    flags = ["--detector=graph-stream", "--train=600", "--set=prototypes=4", "--false-alarm-every=20000"]
    done = graphcpd("run", "--input", path, *flags, "--dead-letters", tmp_path / "d", "--scores", tmp_path / "s")
    expected, letters = run(model(), records[600:]), json_lines((tmp_path / "d").read_text())
    assert json_lines(done.stdout) == expected.events != []
    assert "700 graphs used, 0 missing, 1 duplicates, 3 rejected" in done.stderr
    validate("dead-letter", letters)
    assert sorted(letter["origin"]["position"] for letter in letters) == [622, 623, 624]
    written = [float(row["outlier"]) for row in csv.DictReader((tmp_path / "s").read_text().splitlines())]
    np.testing.assert_allclose(written, expected.scores[:, 1], rtol=1e-6)

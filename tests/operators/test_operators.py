import pickle
import pickletools
import random
import sqlite3
from datetime import UTC, datetime, timedelta

import bytewax.operators as op
import networkx as nx
import numpy as np
import pytest
from bytewax.connectors.files import CSVSource, FileSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, cluster_main, run_main
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import InputError, Sharding, configure, run
from bytewax_graphcpd.graph.shards import balanced
from bytewax_graphcpd.model.sharded.exchanges import JoinExchange
from bytewax_graphcpd.steps.arma import ArmaFilter
from tests.support import dense, scenes
from tests.support.running import as_array, collect, detect, recovery, validate

GRAPH = scenes.awkward()
MODEL = configure(GRAPH, "dagfss", sigma=1)
VALUES = scenes.shifted(missing=0.03)
EXPECTED = run(MODEL, VALUES)


def assert_same(found, expected):
    assert expected.events and found.events == expected.events
    np.testing.assert_allclose(found.scores, expected.scores, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("shards", "workers"), [(1, 1), (4, 1), (4, 2), ("vertex", 1), ("vertex", 2)])
@pytest.mark.parametrize(
    "options",
    [{}, {"statistic": "norm", "correction": "benjamini-hochberg"}, {"statistic": "central"}, {"detector": "agfss"}],
    ids=str,
)
def test_the_dataflow_gives_what_the_array_runner_does(options, shards, workers):
    model = configure(GRAPH, **{"detector": "dagfss", **options}, sigma=1)
    assert_same(detect(model, scenes.items(VALUES), 2500, workers, shards=shards), run(model, VALUES))


@pytest.mark.parametrize("shards", [1, 4, "vertex"])
def test_shuffled_repeated_and_skewed_readings_change_nothing(shards):
    chance, readings = random.Random(0), scenes.items(VALUES)
    sent = [(vertex, (*rest, int(vertex) % 3)) for vertex, rest in readings + chance.sample(readings, 900)]
    sent.sort(key=lambda item: item[1][0] + chance.uniform(0, 5) + 150 * item[1][2])
    found = detect(MODEL, sent, shards=shards, lateness=5, partitions=range(3))
    assert_same(found, EXPECTED)
    assert (found.counts, found.rejected) == ({"used": len(readings), "duplicate": 900}, [])


@pytest.mark.parametrize("shards", [4, "vertex"])
def test_a_silent_shard_stalls_no_neighbour(shards):
    values = VALUES.copy()
    values[:, Sharding(GRAPH, 4).members["shard-1"]] = np.nan
    # An abort skips the end-of-input flush, so only the watermark can have closed these ticks.
    stop = [TestingSource.PAUSE(timedelta(seconds=0.1)), TestingSource.ABORT()]
    found = detect(MODEL, [*scenes.items(values), *stop], 2500, shards=shards)
    np.testing.assert_allclose(found.scores, run(MODEL, values).scores[:327], atol=1e-12)


def test_a_declared_partition_that_never_speaks_times_out():
    readings = [(vertex, (*rest, "a")) for vertex, rest in scenes.items(VALUES)]
    stop = [TestingSource.PAUSE(timedelta(seconds=2)), TestingSource.ABORT()]
    assert len(detect(MODEL, readings + stop, 10_000, partitions="ab", idle_timeout=0.2).times) == 327


def test_a_gap_of_years_raises_nothing():
    start = datetime(2024, 1, 1, tzinfo=UTC)
    times = [start + timedelta(seconds=t, days=4000 * (t >= 150)) for t in range(220)]
    found = detect(MODEL, scenes.items(VALUES[:220], times), shards=4, tick=timedelta(seconds=1))
    assert (found.events, found.rejected, len(found.times), found.times[1]) == ([], [], 220, "2024-01-01T00:00:01Z")


def test_bad_items_are_rejected_with_their_reasons_and_change_nothing():
    bad = [
        ("malformed", "text"),
        ("malformed", ("1", 5.0)),
        ("malformed", ("1", ("noon", 1.0))),
        ("malformed", ("1", (200, "high"))),
        ("non_finite", ("1", (200, float("nan")))),
        ("non_finite", ("1", (200, 1e308))),
        ("unknown_vertex", ("nobody", (200, 1.0))),
        ("late", ("1", (3, 1e6))),
        ("future", ("1", (1e18, 1e6))),
    ]
    readings = scenes.items(VALUES)
    found = detect(MODEL, [*readings[:4000], *(item for _, item in bad), *readings[4000:]], shards=4)
    assert sorted(letter["reason"] for letter in found.rejected) == sorted(reason for reason, _ in bad)
    validate("dead-letter", found.rejected)
    assert_same(found, EXPECTED)


def chained(build, values, sharding):
    flow = Dataflow("test")
    aligned = gop.align("align", op.input("in", flow, TestingSource(scenes.items(values), 400)), sharding, 1)
    points = collect("out", gop.by_vertex("values", build(aligned.blocks), sharding))
    run_main(flow)
    return as_array(points, sharding.graph.vertices)[1]


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.sampled_from([1, 2, 3, "vertex"]))
def test_join_is_a_matrix_product(seed, shards):
    chance, sharding = np.random.default_rng(seed), Sharding(nx.path_graph(7), shards)
    matrix, values = chance.normal(size=(7, 7)) * (chance.random((7, 7)) < 0.3), chance.normal(size=(90, 7))
    product = chained(lambda up: gop.join("join", up, sharding, matrix), values, sharding)
    np.testing.assert_allclose(product, values @ matrix.T, atol=1e-12)


@pytest.mark.parametrize("shards", [1, 4, "vertex"])
def test_the_small_operators_compose_into_the_papers_statistic(shards):
    keys, design = Sharding(GRAPH, shards), ArmaFilter.design()
    values = scenes.shifted()[:60] - 50
    values[0] = 0

    def build(up):
        difference = gop.dual_ewma("ewma", gop.arma("arma", up, keys), keys)
        return gop.threshold("limit", gop.neighbourhood_sum("sum", difference, keys), keys, 2)

    filtered = dense.arma(dense.laplacian(GRAPH) - np.eye(23), design.numerator, design.denominator, values)
    expected = np.abs(dense.fast_less_slow(filtered) @ dense.neighbourhoods(GRAPH)) / 2
    # A level of 101,325 must drop out from the first tick.
    np.testing.assert_allclose(chained(build, values + 101_325, keys), expected, atol=1e-4)


def test_a_missing_neighbour_is_not_zero():
    keys, values = Sharding(nx.path_graph(3), "vertex"), np.array([[10, 20, 30], [11, np.nan, 31]])
    assert chained(lambda up: gop.neighbourhood_sum("sum", up, keys), values, keys)[1].tolist() == [31, 62, 51]


def test_ewma_and_cusum_by_hand():
    keys, values = Sharding(nx.path_graph(2), 2), np.array([[4, 0], [8, 0], [np.nan, 0], [-6, 8]])
    sums = chained(lambda up: gop.cusum("cusum", gop.ewma("ewma", up, keys, 0.5), keys, drift=1), values, keys)
    assert sums.T.tolist() == [[3, 8, 13, 12], [0, 0, 0, 3]]


def test_twice_in_one_flow_between_bytewaxs_own_connectors(tmp_path):
    rows = "".join(f"{vertex},{time},{value}\n" for vertex, (time, value) in scenes.items(VALUES))
    (tmp_path / "in.csv").write_text("id,t,y\n" + rows)
    flow = Dataflow("test")
    readings = op.map(
        "parse", op.input("in", flow, CSVSource(tmp_path / "in.csv")), lambda r: (r["id"], (r["t"], float(r["y"])))
    )
    first = gop.detect("first", readings, MODEL, tick=1).alarms
    second = gop.detect("second", readings, MODEL, tick=1, shards=3).alarms
    lines = op.map_value("text", op.merge("both", first, second), lambda event: f"{event['id']} {event['time']}")
    (tmp_path / "out").touch()
    op.output("out", lines, FileSink(tmp_path / "out"))
    run_main(flow)
    ids, times = zip(*map(str.split, (tmp_path / "out").read_text().splitlines()), strict=True)
    assert sorted(map(int, times)) == sorted(event["time"] for event in EXPECTED.events * 2)
    assert len(set(ids)) == len(ids)


@pytest.mark.parametrize("shards", [1, 4, "vertex"])
def test_a_flow_resumes_from_snapshots_of_plain_data(tmp_path, shards):
    readings, config = scenes.items(VALUES), recovery(tmp_path)
    # Before the first tick is believed, during the warm-up, and in the middle of a tick of an open incident.
    for cut in (5250, 1000, 10):
        readings.insert(cut, TestingSource.EOF())
    runs = [detect(MODEL, readings, 2000, n, config, shards=shards, close_at_end=False) for n in (1, 2, 1)]
    runs.append(detect(MODEL, readings, 2000, 2, config, shards=shards))
    assert runs[2].events and [event for part in runs for event in part.events] == EXPECTED.events
    np.testing.assert_allclose(np.vstack([part.scores for part in runs]), EXPECTED.scores, atol=1e-12)
    saved = sqlite3.connect(tmp_path / "part-0.sqlite3").execute("SELECT ser_change FROM snaps").fetchall()
    opcodes = {code.name for (blob,) in saved for code, _, _ in pickletools.genops(blob)}
    assert not opcodes & {"GLOBAL", "STACK_GLOBAL", "REDUCE"}
    assert {state["format"] for (blob,) in saved if isinstance(state := pickle.loads(blob), dict)} == {3}


def test_state_from_another_sharding_is_refused(tmp_path):
    readings, config = [*scenes.items(VALUES[:50]), TestingSource.EOF(), ("1", (50, 1))], recovery(tmp_path)
    detect(MODEL, readings, recovery=config, shards=2)
    with pytest.raises(Exception) as caught:
        detect(MODEL, readings, recovery=config, shards=3)
    error = caught.value
    while not isinstance(error, InputError):
        error = error.__cause__
    assert "other vertices, shards or ticks" in str(error)


@pytest.mark.parametrize("workers", [2, 3])
def test_a_jobs_shards_go_round_the_workers(workers):
    keys, flow, found = balanced(Sharding(nx.path_graph(64), 16)).keys, Dataflow("dealt"), {}
    kept = op.stateful_map("keep", op.input("in", flow, TestingSource([(key, 0) for key in keys])), lambda *pair: pair)
    op.inspect_debug("where", kept, lambda _, item, epoch, worker: found.update({item[0]: worker}))
    cluster_main(flow, [], 0, worker_count_per_proc=workers)
    assert [found[key] for key in keys] == [number % workers for number in range(16)]


def test_keys_that_close_a_tick_apart_or_together_give_the_same_scores():
    """A key closes a tick once its vertex has reported, so the size of the batches decides how a join is posted."""
    values = scenes.shifted(missing=0.002)[200:240]
    model = configure(GRAPH, "dagfss", sigma=1, mean=50)
    for batch_size in (23, 46, 17):
        found = detect(model, scenes.items(values), batch_size, shards="vertex", once_per_tick=True)
        assert_same(found, run(model, values))


def test_wide_shards_send_only_what_each_sum_needs_and_score_the_same(monkeypatch):
    model, values = configure(nx.cycle_graph(600), sigma=1, mean=50), scenes.shifted(600, 240)[200:]
    widths, post = set(), JoinExchange.post

    def noting(exchange, item):
        for receiver, message in post(exchange, item):
            if receiver != item[0]:
                widths.update((name, array.shape[1]) for name, array in message[1][1].fields.items())
            yield receiver, message

    monkeypatch.setattr(JoinExchange, "post", noting)
    assert_same(detect(model, scenes.items(values), 5000, shards=2), run(model, values))
    # With a stated noise, the network's sum needs every level, and the vertices' own sums need no other.
    assert max(width for _, width in widths) == 300 > min(width for _, width in widths)

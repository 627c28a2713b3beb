"""Excluded spans, in fits, runs and jobs."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.model.excluding import TickSpan, on_graph
from bytewax_graphcpd.steps.chain import Block, LocalChain
from tests.support.running import detect, graphcpd, json_lines
from tests.support.scenes import items

GRAPH = nx.cycle_graph(12)
SPANS = [(100, 179, ["3", "4"]), {"start": 220, "end": 279}, (300, 379, "8")]


def noise(ticks, seed=0):
    return np.random.default_rng(seed).normal(size=(ticks, 12)).round(4)


def maintained(level=40.0):
    """Each span holds a shift, a silence or a frozen value. Sensor 10 really changes at tick 420."""
    values = noise(450, seed=2)
    values[100:180, 3] += level
    values[100:180, 4] = np.nan
    values[220:280] -= level
    values[300:380, 8] = level
    values[420:, 10] += 12
    return values


@pytest.fixture(scope="module", params=["scan", "dagfss", "cusum"])
def model(request):
    return gcpd.fit(noise(600), GRAPH, request.param)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9), st.sets(st.integers(0, 5))), max_size=4), st.data())
def test_the_cells_are_those_of_a_plain_loop(spans, data):
    ticks, key = (np.array(sorted(data.draw(st.sets(st.integers(0, most), min_size=1)))) for most in (40, 5))
    listed = [TickSpan(first, first + length, tuple(map(str, ids))) for first, length, ids in spans]
    excluded = on_graph(listed, "012345")
    expected = [[any(a <= t <= a + n and (v in ids or not ids) for a, n, ids in spans) for v in key] for t in ticks]
    cells = excluded.restricted(key).cells(ticks, len(key))
    assert not np.any(expected) if cells is None else cells.tolist() == expected
    assert [excluded.covers(tick, key).tolist() for tick in ticks] == expected


def test_spans_raise_nothing_and_what_they_hold_has_no_effect(model):
    assert {event["type"] for event in gcpd.run(model, maintained()).events} == {"alarm", "silent", "stuck"}
    found, other = (gcpd.run(model, maintained(level), exclude=SPANS) for level in (40.0, -7.0))
    assert found.events and all(event["time"] >= 420 for event in found.events)
    np.testing.assert_array_equal(found.scores, other.scores)


@pytest.mark.parametrize("shards", [3, "vertex"])
def test_events_are_the_same_on_any_sharding(model, shards):
    found = detect(model, items(maintained()), shards=shards, exclude=SPANS)
    assert found.events == gcpd.run(model, maintained(), exclude=SPANS).events


def test_spans_hold_on_a_live_graph_and_may_name_a_sensor_to_come(model):
    found = detect(model, items(maintained()), shards=2, changes=[], exclude=[*SPANS, (0, 9, "later")])
    assert found.events and all(event["time"] >= 420 for event in found.events)


def test_an_excluded_sensor_is_not_named_with_its_neighbours(model):
    values = noise(200, seed=2)
    values[150:, 2:7] += 6
    named = {name for event in gcpd.run(model, values, exclude=[(140, None, 4)]).events for name in event["vertices"]}
    assert {"3", "5"} & named and "4" not in named


@pytest.mark.parametrize("ids", [(), ("3",)])
def test_a_long_span_teaches_nothing(ids):
    ticks = 480_000 + np.arange(2400)
    values = noise(2400) + 2 * noise(2400, seed=1)[:, :1]
    model = gcpd.fit(values[:800], GRAPH, times=3600 * ticks[:800])
    chain = LocalChain(replace(model, excluded=(TickSpan(ticks[900], ticks[-1], ids),)).stages(), np.arange(12))
    known = []
    # The first piece goes on until the levels have caught up with the last readings.
    for rows in (slice(800, 1800), slice(1800, None)):
        chain.push(Block(ticks[rows], {"value": values[rows]}, model.clock))
        known.append(chain.knowledge())
    assert {"mean_tail_0", "NetworkProfile.means", "PeerCurves.weights"} <= known[0].keys()
    for name in known[0]:
        if not (ids and name.startswith("Network")):
            before, after = (each[name][3 if ids else slice(None)] for each in known)
            np.testing.assert_allclose(after, before, rtol=1e-3, atol=0.01, err_msg=name)


def test_a_span_of_all_sensors_is_left_out_of_a_fit_like_absent_rows():
    values, kept = noise(900), np.r_[:200, 500:900]
    values[200:500] += 9
    fitted, without = gcpd.fit(values, GRAPH, exclude=[(200, 499)]), gcpd.fit(values[kept], GRAPH, times=kept)
    np.testing.assert_array_equal(*(gcpd.run(each, maintained()).scores for each in (fitted, without)))
    assert fitted.notes[-1] == "Excluded: 3,600 readings, in 300 ticks"


@pytest.mark.parametrize("detector", ["dagfss", "gfss", "cusum"])
def test_what_a_span_holds_has_no_effect_on_a_fit(detector):
    models = (gcpd.fit(maintained(level), GRAPH, detector, exclude=SPANS) for level in (40.0, -7.0))
    np.testing.assert_array_equal(*(gcpd.run(each, noise(50)).scores for each in models))


def test_spans_teach_a_fit_neither_noise_nor_a_habit_of_silence():
    values, spans = noise(900), [(start, start + 59, "5") for start in (100, 300, 500, 700)]
    for start, end, _ in spans:
        values[start : end + 1, 5] += 8
    later = noise(200, seed=3)
    later[50:80, 5], later[150:, 5] = np.nan, later[150:, 5] + 4
    events = gcpd.run(gcpd.fit(values, GRAPH, exclude=spans), later).events
    assert [(each["type"], each["peak"]) for each in events if each["state"] == "open"] == [
        ("silent", "5"),
        ("alarm", "5"),
    ]


@pytest.mark.parametrize(
    ("spans", "message"),
    [
        ([(1, 2, ["33"])], "unknown sensor '33'"),
        ([(1, 2), (5, 4)], "span 2: the end is before the start"),
        ([("soon", 4)], "span 1: time 'soon'"),
        ([("2025-01-01", "2025-01-02")], "plain numbers"),
        ((1, 2), r"is not \(start, end\)"),
        ([{"start": 1, "ende": 2}], "did you mean 'end'"),
        ([(0, None)], "leaves 0 ticks"),
        ("absent.csv", "exclude: .*absent.csv"),
    ],
)
def test_bad_spans_are_named(spans, message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.fit(noise(50), GRAPH, exclude=spans)


def test_maintenance_is_added_between_runs_on_one_state(tmp_path):
    times = np.datetime64("2025-06-01T00:00") + np.arange(1050) * 60
    model = gcpd.fit(noise(600), GRAPH, times=times[:600], timezone="Europe/Rome")
    gcpd.save_model(model, tmp_path / "model.npz")
    times, values = times[600:], maintained()
    lines = [f"time,{','.join(model.graph.vertices)}\n"]
    lines += [f"{time},{','.join(map(str, row))}\n" for time, row in zip(times, values.tolist(), strict=True)]
    spans = [f"{times[100]},{times[179]},3;4", f"{times[220]},{times[279]},", f"{times[300]},{times[379]},8"]
    (tmp_path / "spans.csv").write_text("\n".join(["start,end,vertices", *spans]))
    command = [
        "run",
        "--model",
        "model.npz",
        "--input",
        "in.csv",
        "--output",
        "out",
        "--state",
        "state",
        "--shards",
        "2",
    ]
    (tmp_path / "in.csv").write_text("".join(lines[:91]))
    graphcpd(*command, cwd=tmp_path)
    (tmp_path / "in.csv").write_text("".join(lines))
    done = graphcpd(*command, "--set", "exclude=spans.csv", cwd=tmp_path)
    events = json_lines((tmp_path / "out").read_text())
    assert events == gcpd.run(model, values, times=times, exclude=tmp_path / "spans.csv").events
    assert [event["peak"] for event in events if event["state"] == "open"] == ["10"]
    # 390 of the 450 ticks were watched.
    assert "Budget: 0.04 false incidents asked for so far, and 1 raised" in done.stderr

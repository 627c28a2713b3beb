"""`detect` with controls, and with sensors that come and go."""

import pickle
import threading
from functools import cache

import networkx as nx
import numpy as np
import pytest
from bytewax.testing import TestingSource

import bytewax_graphcpd as gcpd
from benchmarks import growth
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.model.sharded.freezing import freeze
from bytewax_graphcpd.model.supervision import refit
from bytewax_graphcpd.operators.supervising import _SupervisorLogic
from tests.support import scenes
from tests.support.running import detect, recovery, validate

CONTROLS = [
    {"action": "accept", "vertices": ["3"], "time": 240},
    {"action": "confirm", "vertices": ["14"], "time": 285},
    {"action": "silence", "vertices": ["2?"], "start": 300, "end": 320},
]


@cache
def scene():
    values = scenes.shifted(ticks=400)
    values[305:315, 21] += 9
    return gcpd.fit(scenes.shifted(seed=1, ticks=219), scenes.awkward(), tick=1), values


@pytest.mark.parametrize(("shards", "workers"), [(1, 1), (3, 2), ("vertex", 1)])
def test_any_sharding_gives_the_events_and_scores_of_a_run(shards, workers):
    model, values = scene()
    expected = gcpd.run(model, values, controls=CONTROLS)
    found = detect(
        model, scenes.items(values), workers=workers, shards=shards, controls=[*CONTROLS, {"action": "stop"}]
    )
    assert found.events == expected.events != gcpd.run(model, values).events
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4, atol=1e-5)
    assert [(each["reason"], each["record"]) for each in found.rejected] == [("control", '{"action": "stop"}')]
    validate("dead-letter", found.rejected)


@pytest.mark.parametrize("shards", [1, 3])
def test_controls_that_change_nothing_leave_a_live_graphs_events_as_they_were(shards):
    model, values = scene()
    changes = [
        {"time": 50, "action": "add_vertex", "vertex": "23"},
        {"time": 90, "action": "retire_vertex", "vertex": 7},
    ]
    values = np.column_stack([values, np.random.default_rng(0).normal(size=400) + 9 * (np.arange(400) > 350)])
    plain, supervised = (
        detect(model, scenes.items(values), shards=shards, changes=changes, controls=each) for each in (None, [])
    )
    assert supervised.events == plain.events and any(event["peak"] == "23" for event in plain.events)


def test_rules_need_no_supervision():
    model, values = scene()
    rules = [{"match": "*", "direction": "down"}]
    events = detect(model, scenes.items(values), shards=3, rules=rules).events
    assert events == gcpd.run(model, values, rules=rules).events and {each["direction"] for each in events} == {"down"}


def fleet(ticks, size=12, seed=0):
    """Sensors that share a signal ten times their own noise, so a fault of 8 shows only beside their peers."""
    random = np.random.default_rng(seed)
    return (50 + 10 * random.normal(size=(ticks, 1)) + random.normal(size=(ticks, size))).round(3)


def test_verdicts_and_rules_go_by_the_sensor_that_moved_where_its_close_peers_are_flagged():
    values = fleet(900, 4, seed=1)
    values[700:, 0] += 15
    model, accept = gcpd.fit(values[:500]), [{"action": "accept", "vertices": ["0"], "time": 220}]
    assert [each.get("reason") for each in gcpd.run(model, values[500:800], controls=accept).events][-1] == "accepted"
    assert not gcpd.run(model, values[500:800], rules=[{"match": "*", "direction": "down"}]).events


def watching(values, first, graph=None, **options):
    model = gcpd.fit(fleet(600, seed=1)[:, :first], graph, tick=1, false_alarm_every=100_000)
    return detect(model, scenes.items(values), new_sensors="watch", **options)


def story(found):
    return [(each["peak"], each.get("reason", each["kind"])) for each in found.events if each["state"] != "update"]


@pytest.mark.parametrize("graph", [None, nx.cycle_graph(10)])
def test_a_newcomer_gets_peers_and_one_that_has_gone_is_retired(graph):
    values = fleet(1200)
    values[:130, 10:], values[200:, 0] = np.nan, np.nan
    values[1100:1110, 11] += 8
    found = watching(values, 10, graph, retire_after=100)
    assert story(found) == [("0", "silent"), ("0", "retired"), ("11", "shift"), ("11", "recovered")]
    assert not found.rejected and found.counts["used"] == np.isfinite(values).sum()


@pytest.mark.parametrize("feed", ["changes", "controls"])
def test_a_change_of_the_graph_gives_a_sensor_other_peers(feed):
    """Sensor 10 moves with the second group, and the graph at first says that it belongs to the first."""
    values = np.column_stack([fleet(1900, 5), fleet(1900, 6, seed=3)])
    graph = nx.disjoint_union(nx.complete_graph(5), nx.complete_graph(5))
    graph.add_edge(10, 0)
    model = gcpd.fit(values[:600], graph, tick=1, false_alarm_every=100_000)
    values[1850:1860, 10] += 8
    changes = [
        {"time": 650, "action": "remove_edge", "source": 10, "target": 0},
        {"time": 650, "action": "add_edge", "source": 10, "target": 5},
        {"time": 700, "action": "remove_edge", "source": 0, "target": 10},
        {"time": 700, "action": "retire_vertex", "vertex": 1},
    ]
    values[800:, 1] = np.nan
    items = scenes.items(values[600:], range(600, 1900))
    found = detect(model, items, new_sensors="watch", **{feed: changes})
    assert story(found) == [("10", "shift"), ("10", "recovered")]
    assert [each["detail"] for each in found.rejected] == ["cannot remove_edge: there is no such edge at that time"]
    assert story(detect(model, items, new_sensors="watch", **{feed: changes[3:]})) == []


def test_an_edge_among_the_controls_of_a_job_that_is_never_fitted_again_is_refused():
    edge = {"action": "add_edge", "source": 0, "target": 1}
    (letter,) = detect(scene()[0], scenes.items(scene()[1][:5]), controls=[edge]).rejected
    assert "that takes new_sensors=watch" in letter["detail"]
    validate("control", [edge])


def test_controls_are_carried_out_during_a_fit_and_the_next_model_has_what_they_accepted(monkeypatch):
    """Two sensors join, so a fit runs from tick 512 to 576. It may not end before the incident has closed."""
    values, closed, fitted, close = fleet(1000), threading.Event(), refit._fitted, IncidentTracker.close
    values[:10, 10:] = np.nan
    values[500:, 3] += 15
    monkeypatch.setattr(refit, "_fitted", lambda *given: closed.wait(60) and fitted(*given))
    monkeypatch.setattr(IncidentTracker, "close", lambda *given: closed.set() or close(*given))
    values[900:910, 11] += 8
    found = watching(values, 10, controls=[{"action": "accept", "vertices": ["3"], "time": 520}])
    assert story(found) == [("3", "shift"), ("3", "accepted"), ("11", "shift"), ("11", "recovered")]


def test_an_open_incident_outlasts_a_new_model():
    values = fleet(1000)
    values[:20, 10:], values[100:, 0], values[300:900, 5] = np.nan, np.nan, np.nan
    values[500:700, 7] += 15
    found = watching(values, 10, controls=[{"action": "retire", "vertices": ["0"], "time": 100}], retire_after=5000)
    assert story(found) == [("5", "silent"), ("7", "shift"), ("7", "recovered"), ("5", "recovered")]


def test_a_sensor_whose_peers_stop_predicting_gets_others():
    random, values = np.random.default_rng(2), np.column_stack([fleet(3700, 5), fleet(3700, 5, seed=3)])
    model = gcpd.fit(values[:600], tick=1, false_alarm_every=100_000)
    values[700:, 0] = fleet(3700, 1, seed=3)[700:, 0] + random.normal(size=3000) / 2
    values[3650:3660, 0] += 8
    fixed, renewed = (
        [
            each["peak"]
            for each in detect(model, scenes.items(values)[6000:], new_sensors=new).events
            if each["time"] >= 3650
        ]
        for new in ("reject", "watch")
    )
    assert not fixed and renewed[0] == "0"


def test_one_sensor_that_is_astray_costs_the_others_none_of_their_history(monkeypatch):
    values, histories, fitted = np.column_stack([fleet(3400, 5), fleet(3400, 5, seed=3)]), [], refit._fitted
    model = gcpd.fit(values[:600], tick=1, false_alarm_every=100_000)
    values[700:, 0] = fleet(3400, 1, seed=3)[700:, 0]
    monkeypatch.setattr(refit, "_fitted", lambda *given: histories.append(given[-1].values) or fitted(*given))
    detect(model, scenes.items(values)[6000:], 5000, new_sensors="watch")
    heard = (~np.isnan(histories[0])).sum(axis=0)
    assert heard[0] <= 1000 and heard[1:].min() > 1500


def test_a_flood_of_ids_is_rejected_past_the_limit_and_makes_room_again(caplog):
    items = scenes.items(fleet(400, 10))
    items += [(f"junk-{tick}-{number}", (tick, 1.0)) for tick in range(10, 20) for number in range(30)]
    items = sorted([*items, *(("real", (tick, 2.0)) for tick in range(300, 400))], key=lambda item: item[1][0])
    model = gcpd.fit(fleet(600, 10, seed=1), tick=1)
    found = detect(model, items, new_sensors="watch", most_sensors=50, retire_after=100)
    assert len(found.rejected) == 260 and found.counts["used"] == len(items) - 260 and not found.events
    assert {each["detail"] for each in found.rejected} == {"the job has its limit of 50 sensors"}
    assert "raise most_sensors" in caplog.text


def churning(ticks):
    """A sensor is replaced by a new one every 250 ticks, and there is a fault every 200."""
    values, ids, items = fleet(ticks, 8), list(range(8)), []
    for tick, row in enumerate(values):
        ids[tick // 250 % 8] += 8 * (tick % 250 == 249)
        row[tick // 200 % 8] += 9 * (tick % 200 > 190)
        items += [(str(name), (tick, value)) for name, value in zip(ids, row.tolist(), strict=True)]
    return gcpd.fit(fleet(600, 8, seed=1), tick=1), items


def test_batches_and_a_resume_change_nothing_even_during_a_fit(tmp_path, caplog):
    model, items = churning(1700)
    options = {"new_sensors": "watch", "retire_after": 100, "close_at_end": False}
    whole = detect(model, items, batch_size=100_000, **options).events
    caplog.set_level("INFO")
    state, cut = recovery(tmp_path), [*items[:6403], TestingSource.EOF(), *items[6403:]]
    parts = [detect(model, cut, batch_size=331, recovery=state, **options).events for _ in range(2)]
    # The input is cut at tick 800, and a fit takes 64.
    assert "Fitting again, on 768 ticks" in caplog.text
    assert parts[0] + parts[1] == whole and len(parts[1]) > 5


@pytest.mark.slow
def test_state_stays_flat_as_sensors_come_and_go(monkeypatch):
    sizes, receive = [], _SupervisorLogic.receive

    def measured(self, payloads):
        sizes.append(len(pickle.dumps(freeze(self.state()))))
        return receive(self, payloads)

    monkeypatch.setattr(_SupervisorLogic, "receive", measured)
    detect(*churning(20_000), new_sensors="watch", retire_after=100)
    quarter = len(sizes) // 4
    # The last 300 incidents are remembered, and these are still filling.
    assert max(sizes[-quarter:]) < 1.1 * max(sizes[quarter : 2 * quarter])


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"new_sensors": "wach"}, "did you mean 'watch'"),
        ({"new_sensors": "watch", "shards": 2}, "takes one shard"),
        ({"new_sensors": "watch", "adapt": False}, "goes on learning"),
        ({"new_sensors": "watch", "most_sensors": 5}, "there are 23 sensors already"),
        ({"retire_after": 5}, "are for new_sensors=watch"),
    ],
)
def test_settings_that_cannot_hold_are_refused(options, says):
    with pytest.raises(gcpd.InputError, match=says):
        detect(scene()[0], [], **options)


@pytest.mark.slow
def test_late_starters_are_heard_as_well_as_if_they_had_been_in_the_history():
    joined, whole = growth.late_starters(0, 5)
    assert sum(joined) >= 0.9 * sum(whole) > 20

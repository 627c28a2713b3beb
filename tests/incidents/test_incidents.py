import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import Graph, configure, run
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.steps.chain import Block, LocalChain
from bytewax_graphcpd.steps.threshold import Onset
from tests.support import scenes
from tests.support.running import validate


def events_of(*rows, job="job"):
    """Each row is a tick on a path: # is flagged, + is above the release score, and . is calm."""
    scores = np.array([[{"#": 1.5, "+": 0.7, ".": 0.1}[mark] for mark in row] for row in rows])
    vertices = np.arange(scores.shape[1])
    block = LocalChain([Onset(0.5)], vertices).push(Block(np.arange(len(rows)), {"value": scores}, Clock()))
    tracker = IncidentTracker(Graph.from_networkx(nx.path_graph(len(vertices))), IncidentRules("test", 0.5, 2), job)
    return tracker.push(Flags.of(block, vertices, 0.5))


def story(*rows):
    return [(event["time"], event["state"], "".join(event["vertices"])) for event in events_of(*rows)]


def test_flicker_is_one_incident():
    assert story(".+.", ".#.", ".+.", "...", ".#.", "...", "...") == [(1, "open", "1"), (6, "close", "1")]
    assert events_of(".+.", ".#.")[0]["onset"] == 0


def test_only_touching_vertices_share_an_incident():
    assert story("##..#+#") == [(0, "open", "01"), (0, "open", "46")]


def test_only_material_growth_is_an_update():
    assert story("####...", "#####..", "######.") == [(0, "open", "0123"), (2, "update", "012345")]


def test_the_older_incident_survives_a_merger():
    old, young, closed, grown = events_of("#....", "#...#", "#####")
    assert (closed["incident"], closed["state"], closed["merged_into"]) == (young["incident"], "close", old["incident"])
    assert (grown["incident"], grown["vertices"]) == (old["incident"], list("01234"))


def test_ids_depend_on_the_job():
    assert events_of("#") == events_of("#")
    assert events_of("#")[0]["id"] != events_of("#", job="other")[0]["id"]


@given(st.lists(st.text("#+....", min_size=9, max_size=9), min_size=1, max_size=14))
def test_every_incident_opens_once_and_closes_once(rows):
    events = events_of(*rows, "." * 9, "." * 9)
    assert len({event["id"] for event in events}) == len(events)
    for incident in {event["incident"] for event in events}:
        first, *middle, last = [event["state"] for event in events if event["incident"] == incident]
        assert (first, set(middle) - {"update"}, last) == ("open", set(), "close")
    flagged = {str(vertex) for row in rows for vertex, mark in enumerate(row) if mark == "#"}
    assert {vertex for event in events for vertex in event["vertices"]} == flagged


@pytest.mark.parametrize("settings", [{}, {"statistic": "norm"}, {"statistic": "central"}, {"detector": "agfss"}])
def test_one_change_is_one_incident(settings):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(8, 8))
    model, patch = configure(graph, **{"detector": "dagfss", **settings}, sigma=1, alpha=1e-6), [9, 10, 17, 18]
    counts = []
    for seed in range(20):
        values = np.random.default_rng(seed).normal(size=(900, 64))
        values[200:, patch] -= 3
        events = run(model, values).events
        assert (events[0]["direction"], events[-1]["state"]) == ("down", "close")
        # Noise may have raised the score before the change did, for about twice the fast average's memory.
        assert 180 <= events[0]["onset"] <= events[0]["time"] <= 210 and int(events[-1]["peak"]) in patch
        counts.append(sum(event["state"] == "open" for event in events))
    # As a statistic fades, noise can lift it over the threshold once more.
    assert counts.count(1) >= 17


def test_events_keep_the_inputs_kind_of_time():
    model, values = configure(scenes.awkward(), "dagfss", sigma=1), scenes.shifted()
    counted = run(model, values).events
    dated = run(model, values, times=np.datetime64("2024-03-01") + np.arange(330) * np.timedelta64(1, "m")).events
    assert dated[0]["time"] == "2024-03-01T{:02}:{:02}:00Z".format(*divmod(counted[0]["time"], 60))
    validate("event", counted + dated)

"""The threshold moves to hold the rate of incidents, slowly and within its bounds."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytewax_graphcpd import Graph
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.model.sharded.freezing import freeze, thaw
from bytewax_graphcpd.steps.chain import Block

GRAPH = Graph.from_networkx(nx.path_graph(2))


def rules(interval, adapts=True):
    return IncidentRules("test", 0.5, 1, interval=interval, adapts=adapts)


def push(tracker, scores, first=0):
    values = np.column_stack([scores, np.zeros(len(scores))])
    return tracker.push(Flags.of(Block(first + np.arange(len(scores)), {"value": values}, Clock()), np.arange(2), 0.5))


@pytest.mark.parametrize("needed", [0.95, 1.5])
def test_the_threshold_finds_the_quantile_that_was_asked_for(needed):
    # One score in 100 is above `needed`.
    scores = np.random.default_rng(0).exponential(needed / np.log(100), 20_000)
    tracker = IncidentTracker(GRAPH, rules(100), "job")
    opened = sum(event["state"] == "open" for event in push(tracker, scores))
    # Reaching either threshold takes under ten incidents too many or too few, of 200.
    assert opened == pytest.approx(200, abs=25) and tracker.gauges["incidents_raised"] == opened
    assert tracker.gauges["incidents_asked"] == 200
    assert tracker.gauges["threshold_factor"] == pytest.approx(needed, rel=0.2)


def test_the_threshold_stays_within_its_bounds():
    quiet, loud, fixed = (IncidentTracker(GRAPH, rules(10, adapts), "job") for adapts in (True, True, False))
    push(quiet, np.zeros(1000))
    for tracker in (loud, fixed):
        push(tracker, np.tile([0, 100], 500))
    assert [each.gauges["threshold_factor"] for each in (quiet, loud, fixed)] == pytest.approx([0.8, 1.8, 1], rel=0.02)


def test_a_bad_week_hardly_moves_the_threshold():
    tracker = IncidentTracker(GRAPH, rules(1000), "job")
    assert len(push(tracker, np.tile([0] * 10 + [1e6] * 10, 10))) == 19
    assert 1 < tracker.gauges["threshold_factor"] < 1.1


@settings(max_examples=25)
@given(st.integers(1, 599))
def test_a_restart_changes_no_event(cut):
    scores = np.random.default_rng(0).exponential(0.5, 600)
    tracker = IncidentTracker(GRAPH, rules(30), "job")
    before = push(tracker, scores[:cut])
    resumed = IncidentTracker(GRAPH, rules(30), "job", thaw(freeze(tracker.state())))
    assert before + push(resumed, scores[cut:], cut) == push(IncidentTracker(GRAPH, rules(30), "job"), scores)

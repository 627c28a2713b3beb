from functools import cache

import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.detectors.graph_stream.course import Course


@cache
def events():
    """Calls miss the cache from 50 to 149, and again from 250."""
    again = [record | {"time": record["time"] + 150} for record in call_graphs(2, 200, 100)]
    model = gcpd.fit(list(call_graphs(0, 300, 300)), detector="graph-stream")
    return [event for event in gcpd.run(model, [*call_graphs(1, 150, 50), *again]).events if event["time"] >= 50]


def test_each_lasting_change_has_one_alarm_that_continues_no_other():
    first, second = (event for event in events() if "continues" not in event)
    assert first["time"] < 150 and second["time"] >= 250 and len(events()) >= 6
    for event in events():
        own = first if event["time"] < 250 else second
        assert event.get("continues", event["incident"]) == own["incident"]


def test_a_change_in_another_direction_is_news():
    course, firsts = Course({}), []
    for number, displacement in enumerate([(6, 0), (5, 1), (0, 6), (0, 40)]):
        course.add_graph(number, 0)
        course.add_window(np.array(displacement, float))
        firsts.append(course.raise_alarm(str(number), number).incident)
    assert firsts == ["0", "0", "2", "3"]


def test_the_evidence_of_a_density_is_the_mean_density_since_the_onset():
    def graph(time, edges):
        links = [{"source": 0, "target": end} for end in range(1, 1 + edges)]
        return {"time": time, "graph": {"directed": True, "nodes": [{"id": n} for n in range(10)], "edges": links}}

    counts = np.random.default_rng(0).integers(1, 5, 400) + 5 * (np.arange(400) >= 350)
    records = [graph(time, int(count)) for time, count in enumerate(counts)]
    event = gcpd.run(gcpd.fit(records[:300], detector="graph-stream", embedding="density"), records[300:]).events[0]
    (top,) = event["evidence"]
    assert top["observed"] == pytest.approx(counts[event["onset"] : event["time"] + 1].mean() / 90, abs=1e-4)
    assert top["expected"] == pytest.approx(counts[:300].mean() / 90, abs=1e-4) and "density" in event["summary"]

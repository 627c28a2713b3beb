import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors.incident_files import read_events, read_known
from bytewax_graphcpd.incidents.evaluation import Known, evaluate


def event(incident, state, time, vertices="a", kind="alarm"):
    return {"incident": incident, "type": kind, "state": state, "time": time, "vertices": list(vertices)}


EVENTS = [
    event("early", "open", 5),
    event("early", "close", 10),
    event("spreads", "open", 12),
    event("spreads", "update", 17, "ab"),
    event("spreads", "close", 25, "ab"),
    event("fault", "open", 40, kind="silent"),
    event("late", "open", 53, "c"),
]


@pytest.mark.parametrize(
    ("known", "grace", "delay", "false_alarms"),
    [
        (Known("anywhere", 10, 20), 0, 2, 2),
        (Known("named later", 10, 20, frozenset("b")), 0, 7, 2),
        (Known("elsewhere", 10, 20, frozenset("z")), 0, None, 3),
        (Known("already open", 20, 30), 0, 0, 2),
        (Known("a fault is no detection", 40, 50), 0, None, 3),
        (Known("within the grace", 40, 50), 3, 13, 2),
    ],
)
def test_detections_delays_and_false_alarms(known, grace, delay, false_alarms):
    result = evaluate(EVENTS, [known], grace)
    assert (result["mean_delay"], result["false_alarms"], result["sensor_faults"]) == (delay, false_alarms, 1)
    assert evaluate(EVENTS[::-1] * 2, [known], grace) == result


def test_the_organisers_list_of_attacks_is_read_as_it_is(data):
    known, dates = read_known(data / "batadal/attacks.csv")
    assert (len(known), dates, (known[1].end - known[1].start) / 3600) == (7, True, 23)


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_known, "begin,finish\n", "line 1: expected a header with start"),
        (read_known, "start,end\n5,3\n", "line 2: the end is before"),
        (read_known, "start\nsoon\n", "line 2: time 'soon'"),
        (read_events, '\n{"time": 1}\n', "line 2: not an event"),
    ],
)
def test_a_bad_file_is_named_with_its_line(reader, text, message, tmp_path):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match=message):
        list(reader(tmp_path / "bad"))

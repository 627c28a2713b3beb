"""Which events are news."""

import time
from collections import Counter

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, run_main
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd.connectors import NotifySink
from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.detectors.registry import REGISTRY
from bytewax_graphcpd.records.readings import Batch
from tests.support.receivers import event
from tests.support.running import eventually

HOUR, DAY = 3600, 86_400


def test_only_what_is_still_open_or_closed_lately_is_sent(start, hook):
    notifier = start(hook.url, max_age=HOUR)
    notifier.submit([event(name, age=DAY) for name in ("over", "lasting", "lately")])
    notifier.checkpoint(is_caught_up=False)
    notifier.submit([event("lasting", "update", DAY, id=f"lasting-{number}") for number in range(3)])
    notifier.submit([event("over", "close", DAY), event("lately", "close", 60)])
    eventually(lambda: hook.ids == ["lately-open", "lately-close"])
    notifier.checkpoint(is_caught_up=True)
    eventually(lambda: hook.ids[2:] == ["lasting-open", "lasting-2"])
    notifier.submit([event("lasting", "close", DAY)])
    notifier.end()
    assert hook.ids[4:] == ["lasting-close"] and +notifier.accounts[0].outcomes == {"delivered": 5, "old": 4}


@pytest.mark.parametrize(("unit", "is_sent"), [(1, False), (10**3, False), (10**9, False), (10**-6, True)])
def test_epoch_times_have_an_age_and_other_numbers_have_none(start, hook, unit, is_sent):
    moment = (time.time() - DAY) * unit
    (notifier := start(hook.url, max_age=HOUR)).submit([event("x", state, time=moment) for state in ("open", "close")])
    notifier.end()
    assert len(hook.ids) == 2 * is_sent


def test_one_lasting_change_notifies_once_though_its_detector_alarms_again_and_again(start, hook, monkeypatch):
    monkeypatch.setattr(REGISTRY["scan"], "closes_incidents", False)
    notifier = start(hook.url, max_age=HOUR)
    notifier.submit([event("x"), event("x2", continues="x"), event("x3", continues="x")])
    notifier.submit([event("y", age=DAY), event("y2", continues="y"), event("y3", continues="y"), event("x")])
    notifier.end()
    assert hook.ids == ["x-open", "y2-open"]
    assert str(notifier.accounts[0]).endswith("2 delivered, 1 old, 3 continued")


def test_what_is_withheld_survives_a_restart(start, hook, tmp_path):
    (first := start(hook.url, tmp_path / "queue", max_age=HOUR)).submit([event("x", age=DAY), event("y", age=DAY)])
    followed = first.checkpoint(is_caught_up=False)
    first.end()
    (second := start(hook.url, tmp_path / "queue", max_age=HOUR)).resume(followed)
    second.submit([event("x", "close", DAY)])
    second.checkpoint(is_caught_up=True)
    second.end()
    assert hook.ids == ["y-open"]


@pytest.mark.parametrize(
    ("second_partition", "expected"),
    [(None, []), (("backlog", DAY), []), (("backlog", 60), ["x-open"]), (("drained", DAY), ["x-open"])],
)
def test_the_sink_has_caught_up_once_every_partition_has(hook, second_partition, expected):
    def batch(name, status, age):
        return Batch(name, times=np.array([time.time() - age]), dates=True, status=status, siblings=("p", "q"))

    batches = [batch("p", "backlog", DAY), batch("p", "drained", DAY)]
    batches += [batch("q", *second_partition)] if second_partition else []
    flow, sink = Dataflow("test"), NotifySink(hook.url, max_age="1h")
    progress = op.flat_map("progress", op.input("readings", flow, TestingSource(batches)), sink.progress)
    events = op.input("events", flow, TestingSource([("x", event("x", age=DAY))]))
    op.output("notify", op.merge("both", events, progress), sink)
    run_main(flow)
    assert hook.ids == expected


@given(
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from(["event", "event", "close", "replay", "catch up"]))),
    st.data(),
)
def test_whatever_is_replayed_each_event_is_sent_or_counted_once_and_no_incident_is_sent_in_part(steps, data):
    recent_from = data.draw(st.integers(0, len(steps)))
    made, sent, dropped, open_at = [], [], 0, {}
    store = Store(None)
    with store.transaction() as database:
        for number, (place, action) in enumerate([*steps, (0, "catch up")]):
            if action == "catch up":
                roster.begin_grace(database)
                sent += roster.release(database, np.inf)
                continue
            if action == "replay":
                events = made[-place - 1 :]
            else:
                state = "open" if place not in open_at else "close" if action == "close" else "update"
                name = open_at.pop(place) if state == "close" else open_at.setdefault(place, f"incident {number}")
                made += (events := [event(name, state, DAY * (number < recent_from), id=str(number))])
            news, old = roster.admit(database, events, HOUR)
            sent, dropped = sent + news, dropped + old.total()
        assert set(roster.awaiting_close(database)) == set(open_at.values())
    store.close()
    ids = [int(notice.event["id"]) for notice in sent]
    assert len(set(ids)) == len(ids) == len(made) - dropped
    assert {int(each["id"]) for each in made if int(each["id"]) >= recent_from} <= set(ids)
    states = Counter((notice.event["incident"], notice.event["state"]) for notice in sent)
    for name in {each["incident"] for each in made}:
        is_open = name in open_at.values()
        assert (states[name, "open"], states[name, "close"]) in ([(1, 0)] if is_open else [(0, 0), (1, 1)])

from datetime import timedelta

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, run_main

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import InputError
from bytewax_graphcpd.model.sharded.freezing import freeze, thaw
from bytewax_graphcpd.operators import stalling
from bytewax_graphcpd.records.readings import Batch
from tests.support.running import collect, validate

READINGS = Batch("p", times=np.zeros(3), dates=True)
NONE_USABLE = Batch("p", rejected=[{}], filtered=5, status="drained")


class Feed:
    """The operator's logic on a clock of its own."""

    def __init__(self, monkeypatch):
        self.now = 1_700_000_000
        monkeypatch.setattr(stalling, "time", self)
        self.resume(None)

    def time(self):
        return self.now

    monotonic = time

    def resume(self, saved):
        self.logic = stalling._StallLogic(60, "job", "feed", thaw(saved))

    def hear(self, *items):
        return self.logic.receive([pulse for _, (_, pulse) in stalling._pulses(list(items))])

    def wait(self, seconds):
        events = []
        for _ in range(seconds):
            self.now += 1
            events += self.logic.flush(False) if (self.logic.next_timeout() or np.inf) <= self.now else []
        return events


@pytest.fixture
def feed(monkeypatch):
    return Feed(monkeypatch)


def test_a_silence_opens_one_incident_and_a_reading_closes_it(feed):
    assert feed.hear(READINGS) + feed.wait(59) + feed.hear(READINGS) + feed.wait(59) + feed.hear(NONE_USABLE) == []
    (opened,) = feed.wait(1)
    assert feed.wait(600) + feed.hear(NONE_USABLE) == []
    (closed,), (again,) = feed.hear(READINGS), feed.wait(60)
    validate("event", [opened, closed])
    assert opened["incident"] == closed["incident"] != again["incident"] and opened["id"] != closed["id"]
    assert (opened["onset"], opened["time"]) == ("2023-11-14T22:14:19Z", "2023-11-14T22:15:19Z")
    assert opened["summary"] == "No readings have come since 2023-11-14T22:14:19Z"
    assert (closed["state"], closed["summary"]) == ("close", "Readings are back after 0:11:00 without any")


def test_a_feed_that_never_begins_is_stalled_and_numeric_times_stay_numbers(feed):
    assert [each["state"] for each in feed.hear(NONE_USABLE) + feed.wait(60)] == ["open"]
    assert feed.hear(Batch("p", times=np.zeros(1)))[0]["time"] == feed.now


def test_a_restart_neither_makes_a_stall_nor_repeats_one_under_another_id(feed):
    feed.hear(READINGS)
    before = freeze(feed.logic.state())
    (opened,), during = feed.wait(60), freeze(feed.logic.state())
    feed.now += 10_000
    feed.resume(before)
    assert feed.wait(59) == [] and [each["id"] for each in feed.wait(1)] == [opened["id"]]
    feed.resume(during)
    assert feed.wait(600) == [] and feed.hear(READINGS)[0]["incident"] == opened["incident"]


def test_a_job_that_was_itself_held_up_hears_its_source_first(feed):
    feed.hear(READINGS)
    feed.now += 600
    assert feed.logic.flush(False) + feed.hear(READINGS) == []
    feed.now += 600
    assert feed.logic.flush(False) == [] and len(feed.wait(1)) == 1


def test_the_end_of_the_input_is_no_stall_and_does_not_wait_for_one():
    flow = Dataflow("test")
    items = [READINGS, TestingSource.PAUSE(timedelta(seconds=0.1)), READINGS]
    events = collect("out", gop.stalls("stalls", op.input("in", flow, TestingSource(items)), "1d"))
    run_main(flow)
    assert events == []


@pytest.mark.parametrize("after", [0, "-1", "soon"])
def test_a_wrong_span_is_refused(after):
    with pytest.raises(InputError, match="after"):
        gop.stalls("stalls", op.input("in", Dataflow("test"), TestingSource([])), after)

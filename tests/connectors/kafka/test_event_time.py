"""Awkward event time, through a real broker and a live job. Each case must give the events of the tidy readings."""

import subprocess
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

from bytewax_graphcpd import configure, run, save_model
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import GRAPHCPD, background, eventually, metric

START, MINUTE, YEAR_2099 = 1_700_000_040, 60, 4_070_908_800
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=MINUTE, false_alarm_every=1e6)


def frames(values, times, vertices, partition):
    rows = zip(times.tolist(), values[:, vertices].tolist(), strict=True)
    return [(partition, {"time": time, "values": dict(zip(vertices, row, strict=True))}) for time, row in rows]


class Watched:
    def __init__(self, broker, folder):
        self.broker, self.folder, (self.port,) = broker, folder, free_ports(1)
        self.readings, self.alarms, self.letters = broker.topic(3), broker.topic(), broker.topic()
        self.metric = partial(metric, self.port)

    @contextmanager
    def running(self, values, times, idle_timeout):
        """On leaving, every reading has been used, and the events are as expected."""
        save_model(MODEL, self.folder / "model")
        topics = {"input": self.readings, "output": self.alarms, "dead-letters": self.letters}
        flags = [f"--{flag}={self.broker.url(topic)}" for flag, topic in topics.items()]
        flags += ["--model", self.folder / "model", "--metrics", self.port, f"--set=idle_timeout={idle_timeout}"]
        with background(*GRAPHCPD, "run", *flags, "--shards", 2, stderr=subprocess.DEVNULL) as job:
            yield
            eventually(lambda: self.metric("readings_total") == values.size)
            job.terminate()
            assert job.wait(60) == 0
        expected = run(MODEL, values, times=times).events
        assert self.broker.read(self.alarms) == expected and expected[0]["time"] >= times[220]


@pytest.fixture
def job(broker, tmp_path):
    return Watched(broker, tmp_path)


def test_an_idle_partition_a_wrong_clock_and_a_weeks_gap(broker, job):
    """Partition 1 is empty. Vertex 5 also sends readings for 2099, among the good ones and on a partition alone."""
    values, ticks = scenes.shifted(), np.arange(330)
    times = START + MINUTE * (ticks + 7 * 1440 * (ticks >= 150))
    wrong = [{"vertex": "5", "time": YEAR_2099 + MINUTE * tick, "value": 1e6} for tick in range(300)]
    records = []
    for tick, good in enumerate(frames(values, times, list(range(23)), 0)):
        records += [good, *[(partition, each) for each in wrong[tick : tick + 1] for partition in (0, 2)]]
    broker.send(job.readings, records[:400])
    with job.running(values, times, idle_timeout=1):
        eventually(lambda: job.metric("readings_total"))
        broker.send(job.readings, records[400:])
        eventually(lambda: job.metric("rejected_total") == 2 * len(wrong))
    assert {(letter["reason"], letter["record"]["value"]) for letter in broker.read(job.letters)} == {("future", 1e6)}


def test_a_partition_that_is_10000_ticks_behind(broker, job):
    values, times = scenes.shifted(ticks=10_400), START + MINUTE * np.arange(10_400)
    parts = [frames(values, times, list(range(number, 23, 3)), number) for number in range(3)]
    broker.send(job.readings, parts[0] + parts[1] + parts[2][:300])
    with job.running(values, times, idle_timeout=600):
        eventually(lambda: job.metric("buffered_ticks") >= 10_000)
        broker.send(job.readings, parts[2][300:])
    assert broker.read(job.letters) == []

"""The buffer before a gate, on a wall clock that the tests move."""

import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import Graph
from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.reordering import QUIET, ReorderBuffer
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.records.readings import Batch, locate

GRAPH = Graph.from_networkx(nx.path_graph(20))
EVERY = range(20)


class Feed:
    def __init__(self, tick=1):
        self.timing, self.now, self.passed, self.rejected = Timing.of(tick), 0.0, 0, []
        self.gate, self.buffer = Gate("p", GRAPH, self.timing), ReorderBuffer("p", len(GRAPH), self.timing)

    def send(self, ticks, vertices=EVERY):
        self.send_pairs([(tick, vertex) for tick in ticks for vertex in vertices])

    def send_pairs(self, pairs):
        times = np.array([tick * self.timing.clock.length for tick, _ in pairs])
        batch = Batch("p", [str(vertex) for _, vertex in pairs], times, times, np.arange(len(times)))
        self.buffer.push(locate(batch, GRAPH, self.timing.clock)[0], self.gate.reached, self.now)
        self.release()

    def release(self):
        for arrival in self.buffer.release(self.gate.reached, self.now):
            _, passed, rejected = self.gate.push(arrival)
            self.passed, self.rejected = self.passed + len(passed), self.rejected + rejected

    def wait(self, seconds):
        end = self.now + seconds
        while (due := self.buffer.next_timeout) is not None and due <= end:
            self.now = max(self.now, due)
            self.release()
        self.now = end


@given(st.integers(0, 10_000), st.sampled_from(["sensor", "tick", "run"]), st.integers(30, 400))
def test_partitions_that_take_turns_lose_nothing(seed, spread, size):
    random = np.random.default_rng(seed)
    pairs = [(tick, vertex) for tick in range(150) for vertex in EVERY if random.random() > 0.05]
    owner = random.integers(4, size=len(pairs))
    keys = {"sensor": [v for _, v in pairs], "tick": [t for t, _ in pairs], "run": np.arange(len(pairs)) // 100}[spread]
    queues = [[pair for pair, key in zip(pairs, keys, strict=True) if owner[key] == number] for number in range(4)]
    feed = Feed()
    for start in range(0, len(pairs), size):
        for number in random.permutation(4):
            if part := queues[number][start : start + size]:
                feed.send_pairs(part)
                feed.wait(random.uniform(0, 0.3))
    feed.wait(70)
    assert (feed.passed, feed.rejected) == (len(pairs), [])


def test_a_long_backlog_flows_and_waits_for_its_slower_partition_beyond_the_idle_timeout():
    feed = Feed()
    for turn in range(200):
        feed.send(range(30 * turn, 30 * turn + 30), range(5))
        feed.send(range(10 * turn, 10 * turn + 10), range(5, 20))
        feed.wait(1)
    assert feed.rejected == [] and 1950 < feed.gate.reached <= 2002


def test_a_partition_that_stalls_is_waited_for_until_the_idle_timeout():
    for pause, late in [(50, False), (70, True)]:
        feed = Feed()
        feed.send(range(100))
        feed.send(range(100, 300), range(15))
        feed.wait(pause)
        feed.send(range(100, 300), range(15, 20))
        assert bool(feed.rejected) == late


def test_a_busy_worker_is_no_silence():
    feed = Feed()
    feed.send(range(0, 300, 2))
    feed.now += 100
    feed.release()
    feed.send(range(1, 300, 2))
    feed.wait(QUIET + 1)
    assert (feed.passed, feed.rejected) == (6000, [])


def test_a_live_feed_passes_at_once_though_sensors_are_dead_or_slow():
    feed, sent = Feed(tick=60), 0
    for tick in range(40):
        feed.send([tick], vertices := range(19 if tick % 15 == 0 else 12))
        sent += len(vertices)
        assert feed.passed == sent or tick < 4
        feed.wait(60)


def test_one_dead_sensor_does_not_hold_a_backlog():
    feed = Feed()
    feed.send(range(100), range(19))
    feed.wait(QUIET + 1)
    assert feed.passed == 1900


def test_a_clock_that_is_behind_holds_the_rest_only_for_the_idle_timeout():
    feed = Feed()
    for second in range(5000, 5100):
        feed.send([second], range(19))
        feed.send([second - 3600], [19])
        feed.wait(1)
    assert feed.gate.reached >= 5095 and {letter["record"]["vertex"] for letter in feed.rejected} == {"19"}

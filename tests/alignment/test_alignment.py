"""Gates and an aligner together, with wall time in the test's hands."""

from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import Sharding
from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.records.readings import Batch, locate

SIZE, FAR = 8, 10**6


class Rig:
    def __init__(self, partitions="a", **timing):
        self.sharding, self.timing = Sharding(nx.path_graph(SIZE), 1), Timing.of(1, **timing)
        self.gates = {name: Gate(name, self.sharding.graph, self.timing) for name in partitions}
        self.aligner = Aligner(self.sharding, "shard-0", self.timing)
        self.rows, self.rejected = {}, []

    def feed(self, readings, partition="a", status="backlog", now=0):
        vertices, times, values = np.array(readings, dtype=float).reshape(-1, 3).T
        names, positions = [str(int(vertex)) for vertex in vertices], np.arange(len(times))
        batch = Batch(partition, names, times, values, positions, status=status, siblings=tuple(self.gates))
        progress, passed, rejected = self.gates[partition].push(
            locate(batch, self.sharding.graph, self.timing.clock)[0]
        )
        self.rejected += rejected + self.aligner.push(progress, passed) + self.aligner.reject_wrong_clocks()
        return self.wait(now)

    def wait(self, now):
        for block in self.aligner.close(now):
            assert not self.rows or block.ticks[0] > max(self.rows)
            self.rows |= zip(block.ticks.tolist(), np.nan_to_num(block.values, nan=-1).tolist(), strict=True)
        return self

    def end(self):
        for name in self.gates:
            self.feed([], name, "ended")
        return self

    @property
    def reasons(self):
        return Counter(letter["reason"] for letter in self.rejected)


def grid(ticks, vertices=range(SIZE)):
    return [(vertex, tick, tick + vertex / 10) for tick in ticks for vertex in vertices]


def brute_force(readings):
    cells = defaultdict(set)
    for vertex, time, value in readings:
        cells[int(time // 1), vertex].add((time, value))
    means = {cell: np.mean([value for _, value in distinct]) for cell, distinct in cells.items()}
    return {tick: pytest.approx([means.get((tick, v), -1) for v in range(SIZE)]) for tick, _ in cells}


reading = st.tuples(st.integers(0, SIZE - 1), st.integers(0, 160).map(lambda n: n / 4), st.integers(0, 5))


@given(st.lists(reading, min_size=1, max_size=200), st.integers(0, 4), st.randoms())
def test_disorder_repeats_and_skew_change_nothing(readings, lateness, random):
    sent = readings + random.choices(readings, k=len(readings) // 3)
    sent.sort(key=lambda reading: reading[1] + random.uniform(0, lateness))
    queues = {name: [reading for reading in sent if "abc"[reading[0] % 3] == name] for name in "abc"}
    rig = Rig("abc", lateness=lateness)
    while waiting := [name for name in queues if queues[name]]:
        name, size = random.choice(waiting), random.randint(1, 60)
        rig.feed(queues[name][:size], name)
        del queues[name][:size]
    assert rig.end().rows == brute_force(readings)
    assert (rig.aligner.tally["used"], rig.aligner.tally.total()) == (len(set(readings)), len(sent))


wild_time = st.one_of(st.integers(0, 12), st.integers(500, 506), st.integers(FAR, FAR + 9))


@given(st.lists(st.tuples(st.integers(0, SIZE - 1), wild_time, st.just(1)), max_size=150), st.integers(1, 20))
def test_any_input_is_accounted_for_the_same_way_in_any_batches(readings, size):
    whole, cut = Rig().feed(readings).end(), Rig()
    for start in range(0, len(readings), size):
        cut.feed(readings[start : start + size])
    assert (cut.end().rows, cut.reasons) == (whole.rows, whole.reasons)
    assert whole.aligner.tally.total() + len(whole.rejected) == len(readings)


def test_a_tick_stays_open_for_the_lateness():
    rig = Rig(lateness=2).feed(grid(range(10), range(7)))
    assert max(rig.rows) == 6
    rig.feed([(7, 7.5, 1), (7, 6.9, 1)]).end()
    assert [(letter["reason"], letter["record"]["time"]) for letter in rig.rejected] == [("late", 6.9)]
    assert rig.rows[7][7] == 1


@pytest.mark.parametrize("at", [0, 1, 37 * SIZE + 3, 60 * SIZE])
def test_one_far_timestamp_moves_nothing(at):
    readings = grid(range(60))
    rig = Rig().feed([*readings[:at], (3, FAR, 0), *readings[at:]]).end()
    assert (rig.rows, rig.reasons) == (brute_force(readings), {"future": 1})


def test_one_far_frame_moves_nothing():
    rig = Rig().feed(grid([*range(20), FAR, *range(20, 40)])).end()
    assert (list(rig.rows), rig.reasons) == (list(range(40)), {"future": SIZE})


@pytest.mark.parametrize("ahead", [1, 2, 3, 4, 5, 30, 99, FAR])
def test_a_sensor_whose_clock_is_ahead_makes_no_other_late(ahead):
    rig = Rig().feed([(v, t + ahead * (v == 0), value) for v, t, value in grid(range(300))]).end()
    assert rig.reasons == ({"future": 300} if ahead == FAR else {})


def test_a_wrong_clock_that_talks_through_an_outage_is_not_believed():
    rig = Rig().feed(grid(range(20)) + grid(range(FAR, FAR + 2500), [0]) + grid(range(2520, 2540))).end()
    assert (list(rig.rows), rig.reasons) == ([*range(20), *range(2520, 2540)], {"future": 2500})


@pytest.mark.parametrize("survivors", [range(SIZE), [1, 2]])
@pytest.mark.parametrize("gap", [5, 10**12])
def test_a_real_gap_loses_nothing_and_has_no_rows(gap, survivors):
    readings = grid(range(20)) + grid(range(20 + gap, 40 + gap), survivors)
    rig = Rig().feed(readings)
    assert max(rig.rows) == 36 + gap
    assert (rig.end().rows, rig.rejected) == (brute_force(readings), [])


def test_a_partition_with_one_sensor_crosses_a_gap():
    ticks = [*range(20), *range(FAR, FAR + 20)]
    rig = Rig("ab").feed(grid(ticks, [0]), "a").feed(grid(ticks, range(1, SIZE)), "b")
    assert (list(rig.rows), rig.rejected) == (ticks[:-3], [])


def test_readings_far_rarer_than_ticks_get_through():
    readings = grid(range(0, 30_000, 1000))
    rig = Rig().feed(readings)
    assert len(rig.rows) >= 26
    assert rig.end().rows == brute_force(readings)


def test_a_backlog_is_waited_for_however_long():
    rig = Rig("ab").feed(grid(range(10_000), range(4)), "a", "drained").wait(1e6)
    assert rig.rows == {}
    assert rig.feed(grid(range(10_000), range(4, 8)), "b", now=1e6).end().aligner.tally["used"] == 80_000


def test_a_drained_partition_holds_up_the_rest_only_for_the_timeout():
    rig = Rig("ab", idle_timeout=60).feed([], "b", "drained").wait(5000).feed(grid(range(10)), "a", "drained", now=5000)
    assert (rig.wait(5059).rows, rig.aligner.watermark.next_timeout) == ({}, 5060)
    assert (max(rig.wait(5060).rows), rig.aligner.watermark.next_timeout) == (6, None)
    assert rig.feed(grid([6, 7], [0]), "b", now=5061).end().reasons == {"late": 1}


def test_a_wrong_clock_alone_in_its_partition_does_not_close_the_others_ticks():
    rig = Rig("ab", idle_timeout=60, once_per_tick=False)
    for hour in range(40):
        rig.feed(grid([FAR + hour], [0]), "a", "drained", now=3600 * hour)
        rig.feed(grid([hour], range(1, SIZE)), "b", "drained", now=3600 * hour).wait(3600 * hour + 100)
    assert (list(rig.rows), rig.rejected) == (list(range(37)), [])


def test_live_ticks_close_at_their_last_reading_once_sensors_have_shown_that_they_report_once():
    rig = Rig().feed(grid(range(30)), status="drained").feed(grid([30], range(7)), status="drained")
    assert max(rig.rows) == 29
    assert max(rig.feed(grid([30], [7]), status="drained").rows) == 30
    # A second reading in a tick is reported, and ends the trust.
    rig.feed([(0, 30.5, 1), *grid([31])], status="drained")
    assert (max(rig.rows), rig.reasons) == (30, {"late": 1})


@pytest.mark.parametrize(("times", "status"), [(range(30), "backlog"), (np.arange(0, 30, 0.5), "drained")])
def test_other_ticks_wait_for_the_watermark(times, status):
    assert max(Rig().feed(grid(times), status=status).rows) == 26


YEAR_2099 = 4_070_908_800


def test_a_partition_that_holds_only_a_wrong_clock_is_rejected_until_that_is_put_right():
    rig = Rig("ab", idle_timeout=10)
    for tick in range(60):
        rig.feed(grid([tick], range(7)), "a", "drained", now=tick)
        rig.feed([(7, tick + YEAR_2099 * (tick < 40), 7.0)], "b", "drained", now=tick)
        assert tick < 20 or rig.aligner.gauges["buffered_ticks"] < 15
    assert sorted(rig.end().rows) == list(range(60))
    assert rig.reasons == {"future": 40, "late": 2} and [rig.rows[tick][7] for tick in (41, 42)] == [-1, 7]
    assert {letter["origin"]["source"] for letter in rig.rejected} == {"b"}


def test_a_simulation_of_the_future_is_no_wrong_clock():
    ticks = [*range(YEAR_2099, YEAR_2099 + 9), *range(2 * YEAR_2099, 2 * YEAR_2099 + 9)]
    ticks = [*range(9), *ticks]
    rig = Rig("ab").feed(grid(ticks, range(4)), "a").feed(grid(ticks, range(4, 8)), "b").end()
    assert sorted(rig.rows) == ticks and rig.rejected == []


def test_a_partition_that_brings_only_late_readings_goes_idle():
    rig = Rig("ab", idle_timeout=10)
    for tick in range(500, 540):
        rig.feed(grid([tick], range(7)), "a", "drained", now=tick)
        rig.feed([(7, tick if tick < 510 else 0, 7.0)], "b", "drained", now=tick)
    assert max(rig.rows) == 536 and rig.reasons == {"late": 30}

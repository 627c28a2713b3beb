"""`detect` behind steps that interleave its readings."""

from datetime import timedelta

import bytewax.operators as op
import networkx as nx
import pytest
from bytewax.dataflow import Dataflow
from bytewax.inputs import FixedPartitionedSource
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import InputError, Sharding, configure, run
from bytewax_graphcpd.operators.upstream import Upstream
from tests.support import scenes
from tests.support.running import detect, recovery

GRAPH, VALUES = scenes.awkward(), scenes.shifted(missing=0.03)
MODEL = configure(GRAPH, "dagfss", sigma=1)
EXPECTED, READINGS = run(MODEL, VALUES).events, scenes.items(VALUES)


class Partitions(FixedPartitionedSource):
    def __init__(self, parts):
        self.parts = parts

    def list_parts(self):
        return list(map(str, range(len(self.parts))))

    def build_part(self, step_id, for_part, resume_state):
        return TestingSource(self.parts[int(for_part)], 1000).build_part(step_id, "iterable", resume_state)


def by_sensor(labelled=False):
    return [[(v, (*rest, n) if labelled else rest) for v, rest in READINGS if int(v) % 4 == n] for n in range(4)]


@pytest.mark.parametrize(("workers", "options"), [(1, {}), (2, {"shards": 3}), (1, {"changes": []})])
def test_partitions_without_labels_give_the_events_of_the_array(workers, options):
    found = detect(MODEL, Partitions(by_sensor()), workers=workers, **options)
    assert (found.rejected, found.counts, found.events) == ([], {"used": len(READINGS)}, EXPECTED)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_partition_that_is_slow_to_start_is_waited_for_though_it_was_not_declared(labelled):
    parts = by_sensor(labelled)
    parts[2].insert(0, TestingSource.PAUSE(timedelta(seconds=0.5)))
    found = detect(MODEL, Partitions(parts))
    assert (found.rejected, found.events) == ([], EXPECTED)


def test_readings_that_are_held_survive_a_crash(tmp_path):
    parts, config = by_sensor(), recovery(tmp_path)
    parts[3][1000:1000] = TestingSource.PAUSE(timedelta(seconds=0.3)), TestingSource.ABORT()
    first, second = (detect(MODEL, Partitions(parts), recovery=config) for _ in range(2))
    assert (first.times, second.rejected, second.events) == ([], [], EXPECTED)
    assert second.counts == {"used": len(READINGS)}


def test_only_streams_whose_order_bytewax_makes_are_reordered():
    flow = Dataflow("test")
    one, several = op.input("one", flow, TestingSource([])), op.input("several", flow, Partitions([[], []]))
    keyed = op.stateful_map("keyed", one, lambda *pair: pair)
    plain = [one, op.map("map", op.branch("branch", one, bool).trues, str)]
    mixed = [several, op.map("after", keyed, str), op.merge("merge", *plain), op.redistribute("spread", one)]
    assert [Upstream(stream).interleaves for stream in plain + mixed] == [False] * 2 + [True] * 4


def test_late_readings_are_logged_with_the_remedy_and_not_one_by_one(caplog):
    assert detect(MODEL, READINGS).rejected == [] and not caplog.messages
    found = detect(MODEL, [item for part in by_sensor() for item in part])
    assert len(found.rejected) > 5000 and len(caplog.messages) == 2
    assert all(word in caplog.messages[0] for word in ("as late", "lateness=", "partitions="))


@pytest.mark.parametrize(("nodes", "message"), [(range(22, -1, -1), "another order"), (range(5), "other vertices")])
def test_a_sharding_of_another_graph_is_refused(nodes, message):
    up = op.input("in", Dataflow("test"), TestingSource([]))
    with pytest.raises(InputError, match=rf"{message}.*Sharding\(model.graph"):
        gop.detect("detect", up, MODEL, tick=1, shards=Sharding(nx.path_graph(nodes), 2))

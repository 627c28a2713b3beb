"""The compiled loops and the threads of a chain, against NumPy in one thread."""

from contextlib import nullcontext
from datetime import timedelta
from itertools import count, pairwise
from unittest import mock

import numpy as np
import pytest
from bytewax.testing import TestingSource
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bytewax_graphcpd import Graph, Monitor, fit, run
from bytewax_graphcpd.core import compiling
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Double, Single, Truth, clip, formula
from bytewax_graphcpd.core.quantiles import _network, quantile_of
from bytewax_graphcpd.detectors.scan.running_sums import RunningSums, accumulated
from bytewax_graphcpd.steps import chain, learner, pipeline
from bytewax_graphcpd.steps.chain import Block, LocalChain, Step
from tests.support import scenes
from tests.support.running import detect, recovery

SIZE, TRAINED = 160, 400


@pytest.fixture(scope="module")
def troubled():
    """A model with peers and memory, and readings with each thing that a loop has a branch for."""
    random = np.random.default_rng(0)
    graph = Graph.from_coordinates(range(SIZE), random.random((SIZE, 2)))
    values = random.normal(size=(TRAINED + 420, SIZE))
    for before, row in pairwise(values):
        row += 0.5 * before
    values = (30 + values + 0.5 * (graph.weights @ values.T).T).round(3)
    model, values = fit(values[:TRAINED], graph, tick=1), values[TRAINED:]
    assert model.baseline.peers and model.baseline.innovation
    values[random.random(values.shape) < 0.005] = np.nan
    values[300:, graph.weights[[0]].indices] += 9
    values[100:, 20], values[150:, 21], values[50, 22], values[200:, 23] = 30.25, np.nan, -9999, 0
    values[60:, 24], values[250:, 25] = values[60:, 24].round(), values[250:, 25] + 60
    values[80:, 26] = 30 + random.normal(0, 0.002, len(values) - 80).round(3)
    return model, values


@pytest.fixture
def compiled():
    with mock.patch.object(compiling, "WORTH_COMPILING", 1):
        yield


@pytest.fixture
def threaded():
    with mock.patch.multiple(pipeline, _FEWEST_VERTICES=1, _FEWEST_VALUES=1, threads=lambda: 3):
        yield


def assert_alike(found, expected, where="state"):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for name in expected:
            assert_alike(found[name], expected[name], f"{where}.{name}")
    elif isinstance(expected, np.ndarray) and not expected.dtype.names:
        np.testing.assert_allclose(found.astype(float), expected.astype(float), 1e-5, 1e-5, err_msg=where)


@pytest.mark.parametrize("rows", [1, 7, 150])
def test_the_compiled_loops_give_numpys_scores_events_and_state(troubled, compiled, rows):
    (model, values), ticks = troubled, np.delete(np.arange(425), slice(120, 125))

    def watch():
        monitor, parts = Monitor(model), [slice(start, start + rows) for start in range(0, len(values), rows)]
        results = [monitor.update(values[part], times=ticks[part]) for part in parts]
        events = [event for each in results for event in each.events]
        return np.vstack([each.scores for each in results]), events, monitor._runner.state()["blocks"]

    scores, events, state = watch()
    assert {"_innovate", "best_shifts", "_by_network", "regress", "_from_nearer"} <= {
        loop.__name__ for loop in compiling._loops
    }
    with compiling.uncompiled():
        plain_scores, plain_events, plain_state = watch()
    np.testing.assert_allclose(scores, plain_scores, 1e-6, 1e-6)
    assert events == plain_events and {event["type"] for event in events} == {"alarm", "silent", "stuck"}
    assert_alike(state, plain_state)


@pytest.mark.parametrize("length", range(1, 15))
def test_the_network_sorts_every_column_of_zeros_and_ones(length):
    """Then it sorts any column (Knuth's 0-1 principle)."""
    columns = np.arange(2**length) >> np.arange(length)[:, None] & 1
    for upper, lower in _network(length):
        columns[[upper, lower]] = np.sort(columns[[upper, lower]], axis=0)
    assert (np.diff(columns, axis=0) >= 0).all()


@pytest.mark.filterwarnings("ignore:All-NaN")
@given(st.integers(1, 70), st.sampled_from([np.float32, np.float64]), st.floats(0, 1), arrays(bool, 70))
def test_quantiles_are_numpys(length, kind, share, holes):
    values = np.random.default_rng(length).normal(size=(length, 2, 150)).astype(kind)
    values[holes[:length], :, ::2], values[:, 0, 5] = np.nan, np.nan
    with mock.patch.object(compiling, "WORTH_COMPILING", 1):
        np.testing.assert_allclose(quantile_of(values, share), np.nanquantile(values, share, axis=0), 1e-5, 1e-5)


@formula
def ratio_and_sign(one: Double, other: Double, most: Single) -> tuple[Single, Truth]:
    return where(np.isnan(one), 0.0, clip(one / other, -most, most)), one > 0


@pytest.mark.parametrize("may_compile", [True, False])
def test_a_formula_takes_whole_arrays_rows_and_numbers_in_any_layout(compiled, may_compile):
    one, other = np.random.default_rng(0).normal(size=(2, 5, 40))
    one[0, 0], other[:, 1] = np.nan, 0
    layouts = other, other[0], np.broadcast_to(other[0], other.shape), np.asfortranarray(other), other.astype("f4"), 3.0
    for each in layouts:
        with nullcontext() if may_compile else compiling.uncompiled():
            ratios, signs = ratio_and_sign(one, each, 2.0)
        with np.errstate(divide="ignore"):
            np.testing.assert_array_equal(ratios, np.nan_to_num((one / each).clip(-2, 2)).astype("f4"), strict=True)
        np.testing.assert_array_equal(signs, one > 0, strict=True)
    with pytest.raises((AssertionError, ValueError)):
        ratio_and_sign(one, other[:, 1:], 2.0)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=5), st.integers(1, 12))
def test_a_ring_gives_the_sum_of_every_window(lengths, depth):
    values = np.random.default_rng(0).integers(9, size=(depth + sum(lengths), 2)).astype("f4")
    values[:depth], ring, start = 0, np.zeros((depth, 2), "f4"), depth
    for length in lengths:
        sums = accumulated(ring, start % depth, values[start : start + length])
        rows, ages = np.arange(length), np.arange(1, depth + 1)
        found = RunningSums(sums[:length], ring, (start + length) % depth).trailing((rows, rows % 2), ages)
        ends = start + 1 + rows
        expected = [[values[end - age : end, row % 2].sum() for age in ages] for row, end in enumerate(ends)]
        np.testing.assert_array_equal(found, expected)
        start += length


def test_learning_a_few_vertices_at_a_time_changes_nothing(troubled):
    model, values = troubled
    whole = run(model, values)
    with mock.patch.object(learner, "_AT_ONCE", 50), mock.patch.object(chain, "_MOST_CELLS", SIZE):
        parted = run(model, values)
    np.testing.assert_allclose(parted.scores, whole.scores, 1e-6, 1e-6)
    assert parted.events == whole.events


def test_a_graph_so_large_that_a_block_is_one_tick_is_fitted_alike(troubled):
    graph, history = troubled[0].graph, np.random.default_rng(0).normal(size=(120, SIZE))
    whole = fit(history, graph).learned
    with mock.patch.object(chain, "_MOST_CELLS", SIZE):
        parted = fit(history, graph).learned
    for name in ("usual_step", "mean_deviations_1", "threshold_factor"):
        np.testing.assert_allclose(parted[name], whole[name], 1e-3, equal_nan=False)


def test_blocks_in_threads_give_what_one_thread_does(troubled):
    model, values = troubled
    whole = Block(np.arange(len(values)), {"value": values}, model.clock)
    pieces = [whole.rows(slice(start, start + 4)) for start in range(0, len(values), 4)]
    alone, together = (LocalChain(model.stages(), np.arange(SIZE)) for _ in range(2))
    expected = Block.concatenate(list(map(alone.push, pieces)))
    with mock.patch.multiple(pipeline, _FEWEST_VERTICES=1, _FEWEST_VALUES=1, threads=lambda: 3):
        found = Block.concatenate(list(pipeline.pushed(together, pieces)))
    assert_alike(found.fields, expected.fields)
    assert_alike(together.states, alone.states)


@pytest.mark.parametrize(("pause", "compiles"), [(1e-5, True), (1e-3, False)])
def test_a_small_job_compiles_only_if_it_is_busy(pause, compiles):
    clock = mock.Mock(monotonic=count(0, pause).__next__)
    with mock.patch.multiple(
        compiling, time=clock, _loops=set(), _calls=0, _counted_from=0, compiled=lambda loop: loop
    ):
        assert any(compiling.twin(abs, 100) for _ in range(60_000)) == compiles


class Failing(Step):
    def update(self, state, block):
        if block.ticks[0] == 2:
            raise ZeroDivisionError("at the third")
        return block


def test_a_failure_in_a_thread_reaches_the_caller_and_holds_nothing_up(threaded):
    failing = LocalChain([Failing(), Failing()], np.arange(3))
    blocks = [Block(np.array([tick]), {"value": np.zeros((1, 3))}, Clock()) for tick in range(9)]
    with pytest.raises(ZeroDivisionError, match="at the third"):
        list(pipeline.pushed(failing, blocks))
    assert [block.ticks[0] for block in pipeline.pushed(failing, blocks[3:])] == [3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize("shards", [1, 3])
def test_scores_that_were_under_way_at_a_snapshot_come_after_a_crash(troubled, threaded, shards, tmp_path):
    model, values = troubled
    items, expected, stored = scenes.items(values), run(model, values, times=np.arange(len(values))), recovery(tmp_path)
    stop = [TestingSource.PAUSE(timedelta(seconds=0.3)), TestingSource.ABORT()]
    items = [*items[:40_000], *stop, *items[40_000:]]
    take = pipeline.Pipeline.take

    def held_back(self, wait=False):
        """As if the threads had always been just too late."""
        return take(self, wait) if not self._done or self._done[-1].ticks[-1] < 200 else []

    with mock.patch.object(pipeline.Pipeline, "take", held_back):
        before = detect(model, items, 4000, recovery=stored, shards=shards, whole=shards == 1)
    after = detect(model, items, 4000, recovery=stored, shards=shards, whole=shards == 1)
    assert max(before.times) < 240 and min(after.times) <= max(before.times) + 1 and max(after.times) == 419
    assert list({event["id"]: event for event in before.events + after.events}.values()) == expected.events

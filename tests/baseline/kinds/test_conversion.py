"""What is watched of meters, angles and sensors that report on change, against the truth behind their readings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import sensor_kinds as scenes
from bytewax_graphcpd.baseline.kinds.conversion import fit_conversion
from bytewax_graphcpd.baseline.kinds.meters import Rates
from bytewax_graphcpd.baseline.kinds.recognition import find_kinds
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.steps.chain import Block
from bytewax_graphcpd.steps.pipeline import through

NAN = np.nan


def block_of(values):
    return Block(np.arange(len(values)), {"value": np.array(values, float).reshape(len(values), -1)}, Clock())


def converted(values, stated=None):
    block = block_of(values)
    return fit_conversion(block, find_kinds(block, stated or {}))[1].values


@pytest.mark.parametrize(
    ("totals", "rates"),
    [
        ([10, 12, 12, 15], [2, 0, 3]),
        ([10, 12, 1, 3, 5], [2, NAN, NAN, 2]),
        ([10, 12, 900, 902, 904], [2, NAN, NAN, 2]),
        ([10, 12, 0, 16, 18], [2, NAN, NAN, 2]),
        ([10, NAN, 14, NAN, NAN, 20, 22], [NAN, 2, NAN, NAN, NAN, 2]),
        ([0, 100, 200, 300, 400], [NAN, NAN, 100, 100]),
        ([40, 38, 36, 34], [NAN, NAN, -2]),
        ([1e6 + 0.1, 1e6 + 0.2, 1e6 + 0.3], [0.1, 0.1]),
    ],
    ids=["idle", "reset", "swap", "glitch", "gaps", "burst", "backward", "exact"],
)
def test_a_meters_rates(totals, rates):
    step = Rates(np.ones(1, bool), np.full(1, 2.0), np.full(1, 30.0))
    np.testing.assert_array_equal(through([step], block_of(totals)).values[:, 0], [NAN, *rates])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([360, 2 * np.pi]), st.sampled_from([0, -0.5]))
def test_angles_are_the_true_ones_but_for_the_same_whole_turns(seed, turn, start):
    random = np.random.default_rng(seed)
    turns = (0.03 * random.normal(size=(400, 1))).cumsum(axis=0) + random.normal(size=(400, 4)) / 50 + random.random()
    turns[random.random(turns.shape) < 0.1] = NAN
    readings = ((turns - start) % 1 + start) * turn
    kind = {"quantity": "degrees" if turn == 360 else "radians"}
    apart = converted(readings, dict.fromkeys(range(4), kind)) / turn - turns
    np.testing.assert_allclose(apart[~np.isnan(turns)], np.rint(np.nanmean(apart)), atol=1e-9)


def test_stray_readings_do_not_carry_a_lone_vane_round():
    readings = scenes.vanes(0, 0, 10, ticks=600)[:, 0]
    readings[300:302] = 120, 240
    assert np.abs(converted(readings)[302:]).max() < 90


def test_a_run_goes_on_from_the_turn_at_which_the_history_ended():
    truth = np.arange(600.0)[:, None] * 3 + np.random.default_rng(0).normal(size=(600, 2))
    history, rest = block_of(truth[:500] % 360), block_of(truth[500:] % 360)
    conversion, _ = fit_conversion(history, find_kinds(history, {}))
    np.testing.assert_allclose(through(conversion.stages(), rest).values, truth[500:])


def test_silence_means_unchanged():
    truth = scenes.network(0, 3, ticks=600)
    assert np.abs(converted(scenes.on_change(truth, 2, range(12))) - truth).max() < 2

"""A step in a smooth signal is found, however poor its forecast is."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.scan.beyond_doubt import Confirmation
from bytewax_graphcpd.steps.chain import Block

HISTORY, STARTS = 3000, range(200, 3000, 500)


@cache
def probes():
    """Six that wander smoothly by about 1, with a tenth of a per cent of glitches, and a model of their history."""
    random = np.random.default_rng(0)
    values = signal.lfilter([1], np.poly([0.99, 0.97]), random.normal(size=(2 * HISTORY, 6)), axis=0)
    values = 8 + values / values.std(axis=0) + 3 * (random.random(values.shape) < 0.001)
    return gcpd.fit(values[:HISTORY], false_alarm_every=3000), values[HISTORY:]


def found(model, values):
    events = gcpd.run(model, values).events
    return sum(
        any(0 <= event["time"] - start <= 2 and event["peak"] == str(sensor) for event in events)
        for sensor, start in enumerate(STARTS)
    )


def test_an_offset_within_a_probes_own_range_is_found_at_once():
    model, values = probes()
    faulty = values.copy()
    for sensor, start in enumerate(STARTS):
        faulty[start : start + 200, sensor] += 0.5
    without = replace(model, learned=model.learned | {"step_bounds": np.full(6, np.inf)})
    assert (found(model, faulty), found(model, values)) == (6, 0)
    assert found(without, faulty) <= 2


def steps_one_by_one(readings, bound):
    """A move beyond the bound, over four times those beside it, and no way back. It is told at the next reading."""
    heard = np.flatnonzero(~np.isnan(readings))
    moves = [0, 0, *(readings[now] - readings[last] if now - last <= 3 else 0 for last, now in pairwise(heard))]
    return [
        tick
        for tick, before, move, after in zip(heard[1:], moves, moves[1:], moves[2:], strict=False)
        if abs(move) >= bound and abs(move) > 4 * max(abs(before), abs(after))
        if abs(readings[tick] - move) <= max(abs(readings[tick]), 2.5)
    ]


@given(st.lists(st.sampled_from([0, 0, 0.5, 9, 9, 10, -20, np.nan]), min_size=2, max_size=40), st.data())
def test_steps_are_those_of_the_definition_wherever_blocks_are_cut(readings, data):
    values, cut = np.array(readings, float)[:, None], data.draw(st.integers(1, len(readings) - 1))
    zeros = dict.fromkeys(["forecast", "residual_recent", "residual_old", "residual_error"], np.zeros(values.shape))
    block = Block(np.arange(len(values)), zeros | {"value": values, "residual": np.nan_to_num(values)}, Clock())
    step = Confirmation(np.array([np.inf]), np.array([5.0]), np.ones(1))
    state = step.start(1)
    certain = [step.update(state, block.rows(rows)).fields["certain"] for rows in (slice(cut), slice(cut, None))]
    assert np.flatnonzero(np.concatenate(certain)).tolist() == steps_one_by_one(values[:, 0], 5)

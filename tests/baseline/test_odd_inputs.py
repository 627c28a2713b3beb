"""A faulty input neither spoils its peers' weights nor leaks into their forecasts for long."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import mahalanobis

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.baseline.odd_inputs import StandIn
from bytewax_graphcpd.baseline.systems import squared_distances
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.steps.chain import Block
from tests.operators.test_supervising import fleet

FAULTY, PEERS = 2, [0, 1, 3, 4, 5]


@cache
def scene():
    values = fleet(2100, 6)
    return gcpd.fit(values[:500]), values[500:]


def peers_forecasts(fault):
    model, clean = scene()
    values, scorer = clean.copy(), BlockScorer(model, "", None)
    values[:, FAULTY] += fault
    block = Block(np.arange(len(values)), {"value": values}, model.clock_for(1))
    return np.vstack([scorer.push(piece)[0].fields["expected"] for piece in block.pieces()])[:, PEERS]


def moved_by(size, first, stop):
    """How far a fault moves the peers' forecasts at each tick, in units of a sensor's noise."""
    ticks = np.arange(len(scene()[1]))
    return peers_forecasts(size * ((first <= ticks) & (ticks < stop))) - peers_forecasts(0)


def test_distances_are_mahalanobis():
    random = np.random.default_rng(0)
    covariances, points = [np.cov(random.normal(size=(4, 9))) for _ in range(3)], random.normal(size=(5, 4, 3))
    expected = [
        [mahalanobis(x, 0 * x, np.linalg.inv(c)) for x, c in zip(p.T, covariances, strict=True)] for p in points
    ]
    np.testing.assert_allclose(squared_distances(np.dstack(covariances), points), np.square(expected))


def test_a_stand_in_is_the_regression_without_that_input():
    values = fleet(2000, 5)
    inputs, target = np.hsplit(values - values.mean(axis=0), [4])
    (weights, squares, *_), (without, more, *_) = (np.linalg.lstsq(x, target) for x in (inputs, inputs[:, 1:]))
    covariance, shifts = np.cov(inputs.T, bias=True)[..., None], np.array([[[20.0], [0], [0], [0]]])
    found = StandIn.chosen(covariance, weights, shifts, -20 * weights[:1])
    np.testing.assert_allclose(weights + found.weights, [[0], *without], atol=1e-9)
    np.testing.assert_allclose(found.error**2, (more - squares) / len(values))
    # A sensor that has moved with the input, or two inputs that have, leave the regression as it is.
    assert not StandIn.chosen(covariance, weights, shifts, 20 * (1 - weights[:1])).weights.any()
    assert not StandIn.chosen(covariance, weights, shifts + shifts[:, ::-1], -40 * weights[:1]).weights.any()


@pytest.mark.parametrize("first", [20, 60, 85])
def test_a_brief_fault_leaves_the_weights_as_they_were(first):
    # Doing without the input, whose weight is a fifth, would move a forecast by 0.22.
    assert moved_by(12, first, first + 40)[800:].std() < 0.1


def test_a_noisy_input_stops_leaking():
    moved = peers_forecasts(np.random.default_rng(0).normal(0, 10, 1600)) - peers_forecasts(0)
    assert moved[:96].std() > 1.5 and moved[96:].std() < 0.4


@pytest.mark.parametrize("stop", [500, 1600])
def test_a_lasting_fault_stops_leaking_and_neither_its_end_nor_its_acceptance_shows(stop):
    moved = moved_by(10, 100, stop)
    assert moved[100:190].mean() > 1.5
    assert np.abs(moved[256:].reshape(-1, 32, len(PEERS)).mean(axis=1)).max() < 0.4

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval
from scipy import optimize, signal, stats

from bytewax_graphcpd import Graph, InputError, configure
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.steps.arma import ArmaFilter, arma_stages
from bytewax_graphcpd.steps.chain import Block, LocalChain
from bytewax_graphcpd.steps.cusum import Cusum
from bytewax_graphcpd.steps.ewma import DualEwma, Ewma
from bytewax_graphcpd.steps.threshold import BenjaminiHochberg, Onset
from tests.support import dense, scenes

GRID = np.linspace(-1, 1, 201)
TARGET = np.minimum(1, np.sqrt(0.3 / np.maximum(GRID + 1, 1e-12)))


def through(stages, values, cuts=(), field="value", **fields):
    chain = LocalChain(stages, np.arange(values.shape[1]))
    block = Block(np.arange(len(values)), {"value": values, **fields}, Clock())
    edges = sorted({0, *cuts, len(values)})
    return np.vstack([chain.push(block.rows(slice(*e))).fields[field] for e in pairwise(edges)])


@pytest.mark.parametrize(("beta", "pole", "error"), [(0.1, 0.874, 0.015), (0.01, 0.491, 0.021)])
def test_design_matches_the_published_poles(beta, pole, error):
    design = ArmaFilter.design(beta=beta)
    response = polyval(GRID, design.numerator) / polyval(GRID, design.denominator)
    assert design.largest_pole == pytest.approx(pole, abs=0.001)
    assert np.sqrt(np.mean((response - TARGET) ** 2)) == pytest.approx(error, abs=0.001)


def test_design_is_as_good_as_a_general_solvers():
    def loss(x):
        return np.sum((polyval(GRID, x[4:]) - TARGET * polyval(GRID, [1, *x[:4]])) ** 2)

    powers = np.column_stack([GRID[:, None] ** np.arange(1, 5), np.zeros((201, 5))])
    best = optimize.minimize(
        loss, np.zeros(9), method="SLSQP", tol=1e-14, constraints=optimize.LinearConstraint(powers, -0.01, 0.01)
    )
    design = ArmaFilter.design()
    assert np.abs(polyval(GRID, design.denominator) - 1).max() <= 0.01 + 1e-9
    assert loss([*design.denominator[1:], *design.numerator]) == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize(("order", "beta"), [(4, 0.3), (6, 0.1)])
def test_an_unstable_design_is_refused(order, beta):
    with pytest.raises(InputError, match="unstable"):
        ArmaFilter.design(order=order, beta=beta)


def test_a_flat_response_needs_no_join():
    np.testing.assert_allclose(ArmaFilter.design(gamma=2).taps(), [1])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-9])
def test_joins_are_within_their_tolerance_of_the_recursion(tolerance):
    graph, design = scenes.awkward(), ArmaFilter.design()
    values = np.random.default_rng(0).normal(size=(80, len(graph)))
    exact = dense.arma(dense.laplacian(graph) - np.eye(len(graph)), design.numerator, design.denominator, values)
    stages = arma_stages(matrices.shift(Graph.from_networkx(graph)), design.taps(tolerance), centred=True)
    error = np.linalg.norm(through(stages, values) - exact, axis=1).max()
    assert error <= tolerance * np.linalg.norm(values, axis=1).max()


def test_autocovariance_is_that_of_the_impulse_response():
    response = dense.fast_less_slow(signal.unit_impulse(4000)[:, None]).ravel()
    expected = [response[: 4000 - lag] @ response[lag:] for lag in range(30)]
    np.testing.assert_allclose(DualEwma(0.01, 0.1).autocovariance(30), expected, atol=1e-12)


series = st.lists(st.one_of(st.floats(-50, 50), st.just(np.nan)), min_size=1, max_size=30)


@given(series)
def test_cusum_is_the_best_sum_that_ends_now(values):
    best = [max(0, *(np.nansum(np.array(values[a : b + 1]) - 0.5) for a in range(b + 1))) for b in range(len(values))]
    np.testing.assert_allclose(through([Cusum(0.5)], np.array(values)[:, None]).ravel(), best, atol=1e-9)


@given(series)
def test_ewma_is_a_weighted_mean_of_the_values_present(values):
    present = [value for value in values if not np.isnan(value)]
    weights = [0.7 ** (len(present) - 1 - n) * (0.3 if n else 1) for n in range(len(present))]
    expected = np.dot(weights, present) if present else np.nan
    np.testing.assert_allclose(through([Ewma(0.3)], np.array(values)[:, None], [1])[-1, 0], expected, atol=1e-9)


def test_benjamini_hochberg_flags_what_scipy_does():
    values = np.random.default_rng(0).normal(size=(500, 40)) + np.where(np.arange(40) < 8, 2.5, 0)
    levels = np.geomspace(0.05 / 40, 0.05, 5)
    step = BenjaminiHochberg(0.05, tuple(levels), np.tile(stats.norm.isf(levels / 2), (40, 1)))
    expected = stats.false_discovery_control(2 * stats.norm.sf(np.abs(values)), axis=1) <= 0.05
    np.testing.assert_array_equal(through([step], values, ready=np.ones(values.shape)) >= 1, expected)


def test_onset_is_the_start_of_the_present_run():
    scores = np.array([0, 0.6, 0.7, 0.1, 0.9, 1.2, 0.5])[:, None]
    assert through([Onset(0.5)], scores, [2, 5], "onset")[scores >= 0.5].tolist() == [1, 1, 4, 4, 4]


@given(st.lists(st.integers(0, 330), max_size=12))
def test_where_blocks_are_cut_changes_nothing(cuts):
    stages, values = configure(scenes.awkward(), "dagfss", sigma=1).stages(), scenes.shifted(missing=0.002)
    np.testing.assert_allclose(through(stages, values, cuts), through(stages, values), rtol=0, atol=1e-12)

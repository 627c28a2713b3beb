import numpy as np
import pytest

from bytewax_graphcpd.steps import ewma


@pytest.mark.parametrize("rate", [0.01, 0.3, 1.0])
def test_a_moving_average_is_the_same_before_and_after_scipys_filter_takes_over(rate, monkeypatch):
    values, previous = np.split(np.random.default_rng(0).normal(size=(301, 5)), [300])
    monkeypatch.setattr(ewma, "_rows", 0)
    looped = ewma.moving_average(values, rate, previous[0])
    monkeypatch.setattr(ewma, "_ROWS_WORTH_LOADING", 0)
    np.testing.assert_array_equal(ewma.moving_average(values, rate, previous[0]), looped)

"""The false-alarm rate, and real data. The benchmarks run the same code at length."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import batadal, molene
from benchmarks.calibration import measured_interval
from benchmarks.common import ON_BASELINE, in_alarm
from benchmarks.noises import NOISES
from bytewax_graphcpd.detectors.calibration import tail_threshold
from flows.own_detector import Contrast


def test_the_fitted_tail_finds_a_known_quantile_beyond_the_history():
    found = [tail_threshold(np.random.default_rng(s).exponential(2, 5000), 50_000, lambda x: x) for s in range(40)]
    # Each is good to about 0.5 in the log of the rate, and their mean to 0.1. The aim is 1.25 intervals.
    assert np.log(1 / stats.expon.sf(np.mean(found), scale=2) / 50_000) == pytest.approx(np.log(1.25), abs=0.3)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("detector", [*ON_BASELINE, Contrast.name])
def test_false_incidents_come_about_as_rarely_as_asked(detector, noise):
    # The most that the benchmark has measured is 3.5, on runs three times as long. A ratio of 2 leaves ten incidents
    # to count here, so chance adds about a third, and a ratio over 5 means that the detector has gone deaf.
    ratio = measured_interval(detector, noise, seed=1, ticks=40_000 if detector == "scan" else 20_000)
    assert 0.7 <= ratio <= 3 if detector == "scan" else 0.5 <= ratio <= 5


def test_molene(data):
    month = molene.Month(data)
    # Station 85163001 reads about 7 K above its neighbours from hour 657 to hour 683, which is a real fault.
    events = month.events(month.values)
    hours, during = month.times[molene.TRAINED :], ("2014-01-28", "2014-01-30")
    (fault,) = {
        each["incident"] for each in events if each["peak"] == "85163001" and during[0] < each["time"] < during[1]
    }
    assert 657 <= molene.TRAINED + in_alarm([e for e in events if e["incident"] == fault], hours).argmax() < 670
    others = [event for event in events if event["incident"] != fault]
    assert sum(event["state"] == "open" for event in others) <= 4 and in_alarm(others, hours).mean() <= 0.1
    # Each share of 100 trials has a standard error of 0.03 to 0.05.
    for size, least in {4.9: 0.85, 2.4: 0.45}.items():
        assert np.mean([month.located(*trial) for trial in month.trials(size, 100, seed=0)]) >= least


def test_batadal(data):
    found, score, *_ = batadal.score(data)
    # It measures 0.907, and a chance flag before an attack moves that by 0.03. This guards against falling back.
    assert found == 7 and score >= 0.90

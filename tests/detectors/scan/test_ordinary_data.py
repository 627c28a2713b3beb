"""Data that a fixed baseline misreads, and changes that it misses. The benchmarks run the same code at length."""

import pytest
from scipy import stats

from benchmarks import faults, field
from tests.conftest import require

SEEDS = range(3)


@pytest.mark.parametrize("name", faults.FALSE_ALARMS)
def test_false_incidents_are_as_rare_as_asked(name):
    false, asked = map(sum, zip(*map(faults.FALSE_ALARMS[name], SEEDS), strict=True))
    # The rate that was asked for passes this bound 99 times in 100.
    assert false <= stats.poisson.ppf(0.99, asked)


@pytest.mark.parametrize("name", faults.CHANGES)
def test_a_change_is_reported_as_it_should_be(name):
    # A false incident beside the change may spoil one seed.
    assert sum(map(faults.CHANGES[name], SEEDS)) >= len(SEEDS) - 1


@pytest.mark.parametrize("name", ["water-demand", "auckland-pedestrians"])
def test_a_real_recording_is_about_as_quiet_as_asked(name):
    require(field.FIELD.is_dir(), f"the recordings in {field.FIELD} (set GRAPHCPD_FIELD)")
    recording = field.Recording(name)
    _, incidents, in_alarm = recording.watch(recording.fit(), recording.values)
    # Twelve are asked for, and counting alone passes 21 once in a hundred times.
    assert 6 <= incidents <= 21 and in_alarm <= 0.08

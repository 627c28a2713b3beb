"""The `reception` detector."""

from functools import cache, reduce

import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from benchmarks.reception import trial
from bytewax_graphcpd import Graph, InputError, fit, load_model, run, save_model
from bytewax_graphcpd.cli.simulation.radio import DAY, FIRST_DAY, RadioNetwork
from bytewax_graphcpd.detectors.reception.counts import normal_scores, tally
from bytewax_graphcpd.detectors.reception.patterns import as_bits
from bytewax_graphcpd.detectors.reception.regressions import Forest, Logistic
from tests.support import scenes
from tests.support.running import graphcpd, json_lines, validate

NETWORK = RadioNetwork(3, stations=12)


@cache
def history():
    return list(NETWORK.messages(range(14)))


@cache
def later():
    return [*NETWORK.messages(range(14, 17)), *NETWORK.messages(range(17, 19), {"bs4": 0.6})]


@pytest.mark.parametrize("size", [12, 60, 600])
def test_the_score_has_the_poisson_binomial_tail(size):
    chances = np.random.default_rng(size).uniform(0.05, 0.95, size)
    law = reduce(np.convolve, np.column_stack([1 - chances, chances]))
    for count in np.searchsorted(law.cumsum(), [1e-7, 1e-4, 0.01, 0.3, 0.9]):
        score = normal_scores(tally(np.zeros(size, int), chances, np.arange(size) < count, 1))["value"][0]
        assert stats.norm.cdf(score) == pytest.approx(law[:count].sum() + law[count] / 2, rel=0.1)


def test_the_regressions_agree_with_scikit_learn():
    random = np.random.default_rng(0)
    patterns, zeros = random.integers(1, 64, 3000), np.zeros(3000, int)
    bits = as_bits(patterns, 6)
    heard = random.random(3000) < 0.1 + 0.4 * bits[:, 0] + 0.4 * bits[:, 3] * bits[:, 5]
    forest = RandomForestRegressor(30, min_samples_leaf=10, max_features=0.33, random_state=0).fit(bits, heard)
    both = Forest().combine([Forest().fit(patterns, ~heard, 6), Forest().fit(patterns, heard, 6)])
    np.testing.assert_allclose(Forest().predict(both, zeros + 1, patterns), forest.predict(bits), atol=1e-6)
    counts = bits.sum(axis=1).astype(float)
    features = np.column_stack([np.ones(3000), np.log(counts), 1 / counts, bits])
    logistic = LogisticRegression(C=1 / 0.3, fit_intercept=False, tol=1e-8, max_iter=1000).fit(features, heard)
    ours = Logistic().predict(Logistic().fit(patterns, heard, 6), zeros, patterns)
    np.testing.assert_allclose(ours, logistic.predict_proba(features)[:, 1], atol=1e-3)


def test_a_fifth_lost_is_found_and_healthy_stations_stay_quiet():
    area, rival, _, healthy, beside_a_loss, beside_a_deaf_one = trial(seed=7)
    assert area >= 0.95 and area > rival
    # Twice the 1% that is asked, of 1,360 station-days. The neighbours have only 200 and 100, so 2 are due at most.
    assert healthy <= 0.02 and beside_a_loss <= 0.03 and beside_a_deaf_one <= 0.04


@pytest.mark.parametrize("way", ["logistic", "forest", "graph"])
def test_the_failing_station_is_named_by_a_saved_model(way, tmp_path):
    graph = Graph.from_coordinates(NETWORK.names, NETWORK.points, neighbours=4) if way == "graph" else None
    fitted = fit(history(), graph, "reception", regression="forest" if way == "forest" else "logistic")
    save_model(fitted, tmp_path / "model")
    events = run(load_model(tmp_path / "model"), later()).events
    validate("event", events)
    assert [(e["time"] // DAY - FIRST_DAY, e["vertices"], e["direction"]) for e in events] == [(17, ["bs4"], "down")]


def test_only_a_two_sided_test_reports_a_station_that_hears_more():
    weak = list(NETWORK.messages(range(14), {"bs4": 0.6}))
    one, two = (run(fit(weak, None, "reception", two_sided=both), NETWORK.messages(range(14, 16))) for both in (0, 1))
    assert not one.events and (two.events[0]["peak"], two.events[0]["direction"]) == ("bs4", "up")


def test_times_that_are_counters_need_a_window():
    with pytest.raises(InputError, match="give the length of a window"):
        fit([(time, ["a", "b"]) for time in range(100)], detector="reception")


def test_a_job_trains_itself_and_accounts_for_every_record(tmp_path):
    records, now = history() + later(), later()[-1]["time"]
    validate("message", records[:20])
    extra = [history()[0], {"time": now, "heard_by": "bs1"}, {"time": now, "heard_by": ["stranger"]}]
    flags = ["--input", scenes.write_jsonl(tmp_path / "in", records + extra), "--dead-letters", tmp_path / "d"]
    done = graphcpd("run", *flags, "--detector=reception", "--train=14")
    letters = json_lines((tmp_path / "d").read_text())
    assert json_lines(done.stdout) == run(fit(history(), detector="reception"), later()).events
    assert f"{len(records):,} messages used" in done.stderr
    assert sorted(letter["reason"] for letter in letters) == ["late", "malformed", "unknown_vertex"]
    validate("dead-letter", letters)

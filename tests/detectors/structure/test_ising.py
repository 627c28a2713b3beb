"""Binary sensors: the sampler, TVI-FL, `segment` and the `structure` detector."""

import json
from functools import cache
from itertools import product

import numpy as np
import pytest

from benchmarks.ising import convex_optimum, rewired
from bytewax_graphcpd import InputError, fit, load_model, run, save_model, segment
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins
from bytewax_graphcpd.learning import tvi
from tests.support.running import graphcpd, validate


def test_the_sampler_has_the_exact_law():
    couplings = np.array([[0.3, 0.8, 0], [0.8, 0, -0.5], [0, -0.5, -0.2]])
    states = np.array(list(product([-1, 1], repeat=3)))
    exact = np.exp([x @ np.triu(couplings, 1) @ x + x @ couplings.diagonal() for x in states])
    _, counts = np.unique(sample_spins(np.random.default_rng(0), couplings, 40_000, 30), axis=0, return_counts=True)
    # Four deviations of a share.
    np.testing.assert_allclose(counts / 40_000, exact / exact.sum(), atol=0.01)


@cache
def history(changed=True):
    """Forty times of eight vectors of eight sensors, with another graph from time 25, and the two graphs."""
    random = np.random.default_rng(0)
    models = [regular_couplings(random, 8, 2) for _ in range(2)]
    return np.vstack([sample_spins(random, models[0], 200), sample_spins(random, models[changed], 120)]), models


@pytest.mark.parametrize(("fusion", "fused", "sparse"), [("tvi-fl", 6, 0.3), ("tvi-fl", 1, 0.1), ("tesla", 3, 0.3)])
def test_the_objective_is_within_a_thousandth_of_a_general_solvers(fusion, fused, sparse):
    spins = history()[0].reshape(40, 8, 8)[18:32, :, :5]
    problem = tvi.Problem(spins, fusion, fields=False)
    ours = problem.objective(problem.solve(fused, sparse).couplings, fused, sparse)
    assert ours == pytest.approx(convex_optimum(spins, fused, sparse, fusion), rel=1e-3)


@pytest.mark.parametrize("penalty", ["tvi-fl", "tesla"])
def test_segment_finds_the_change_and_both_graphs(penalty):
    spins, models = history()
    first, second = segment(spins, times=np.arange(40).repeat(8), penalty=penalty)
    assert (first.start, first.end, second.start, second.end) == (0, 24, 25, 39)
    for found, model in zip((first, second), models, strict=True):
        right = sum(model[int(a), int(b)] * coupling > 0 for a, b, coupling in found.edges)
        assert right >= 6 and len(found.edges) - right <= 2


def test_a_steady_history_is_one_segment():
    assert len(segment(history(changed=False)[0], times=np.arange(40).repeat(8))) == 1


def test_the_command_takes_each_spelling_of_a_bit(tmp_path):
    spins, times = history()[0], np.arange(40).repeat(8)
    expected = [[list(edge) for edge in each.edges] for each in segment(spins, times=times)]
    spellings = [("1", "0"), ("1", "-1"), ("TRUE", "false"), ("1.0", "0.0")] * 2
    rows = (",".join(words[int(spin < 0)] for words, spin in zip(spellings, row, strict=True)) for row in spins)
    (tmp_path / "in.csv").write_text("time,0,1,2,3,4,5,6,7\n" + "".join(map("{},{}\n".format, times, rows)))
    found = json.loads(graphcpd("segment", tmp_path / "in.csv").stdout)
    assert found["changes"] == [25] and [each["edges"] for each in found["segments"]] == expected


def test_a_value_that_is_no_bit_is_refused():
    for call in (segment, lambda values: fit(values, detector="structure")):
        with pytest.raises(InputError, match=r"one is 0\.5"):
            call(np.full((50, 3), 0.5))


def test_structure_finds_and_names_a_rewiring_and_is_otherwise_quiet(tmp_path):
    random = np.random.default_rng(20)
    before = regular_couplings(random, 20, 3)
    past, calm = np.split(sample_spins(random, before, 12_000), [2000])
    save_model(fit(past, detector="structure", false_alarm_every=2000), tmp_path / "model")
    model, right, named = load_model(tmp_path / "model"), 0, 0
    holed = np.where(random.random(calm.shape) < 0.02, np.nan, calm)
    # Five are due, and chance gives more than 11 once in 200.
    assert all(sum(e["state"] == "open" for e in run(model, each).events) <= 11 for each in (calm, holed))
    for _ in range(10):
        after = rewired(random, before, whole=False)
        events = run(model, sample_spins(random, after, 200)).events
        validate("event", events)
        right += sum(before[int(a), int(b)] != after[int(a), int(b)] for a, b in events[-1]["edges"])
        named += len(events[-1]["edges"])
    # Four of the 190 pairs change.
    assert right >= 10 and right > named / 3

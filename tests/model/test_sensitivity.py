"""`Model.sensitivity` and `graphcpd sensitivity`."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.cli.commands import app
from bytewax_graphcpd.cli.sensitivity import show_sensitivity
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.model.sensitivity.clean_run import CleanRun
from bytewax_graphcpd.model.sensitivity.measuring import Request
from bytewax_graphcpd.model.sensitivity.planting import Planter
from bytewax_graphcpd.model.sensitivity.search import Search
from bytewax_graphcpd.steps.chain import Block
from tests.support.running import ROOT

QUICK = {"within": 5, "drift_within": 0, "effort": 0.1}


def noise(ticks, size, seed=0):
    return np.random.default_rng(seed).normal(size=(ticks, size))


def dated(values, tick, names=None):
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=len(values), freq=tick), names)


def plain(detector="cusum", sigma=1, **settings):
    return gcpd.configure(nx.path_graph("abc"), detector, sigma=sigma, mean=0, **settings)


def is_named(model, values, sensor, first):
    events = gcpd.run(model, values).events
    return any(each["time"] >= first and each["state"] != "close" and sensor in each["vertices"] for each in events)


@pytest.mark.parametrize("slope", [2, 8])
def test_the_search_finds_the_size_that_is_found_four_times_in_five(slope):
    random, quantities = np.random.default_rng(1), np.arange(12) % 3
    truth, search = np.array([0.5, 3, 40])[quantities] * random.uniform(0.8, 1.25, 12), Search(quantities, 1)

    def chance(sizes):
        return special.expit(np.log(4) + slope * np.log(sizes / truth))

    for _ in range(40):
        sizes = search.next_sizes(np.arange(12), 0, random)
        for sensor, was_found in enumerate(random.random(12) < chance(sizes)):
            if sensor:
                search.add(sensor, 0, sizes[sensor], was_found)
    # 440 trials fix the share to 0.02, and a steep curve gains a few points from the allowance for doubt.
    assert 0.74 < chance(search.sizes()[:, 0]).mean() < 0.9
    # The first sensor had no trial, and has the size of its quantity.
    assert 0.3 < search.sizes()[0, 0] < 1


def test_it_agrees_with_the_power_of_a_test_that_has_a_formula():
    model = gcpd.configure(nx.empty_graph("a"), "consensus-cusum", sigma=7, mean=0)
    # From a sum of zero, one reading flags the sensor if it is beyond this.
    limit = optimize.brentq(lambda reading: gcpd.run(model, [[reading]]).scores[0, 0] - 1, 7, 70)
    # With so little noise the sum stays at zero, and the chance of a find is a Gaussian's.
    stated = model.sensitivity(2 * noise(600, 1), within=1, drift_within=0, effort=5)["shift_1"][0]
    assert 0.7 < stats.norm.cdf(stated, limit, 2) < 0.95


@pytest.mark.parametrize(
    ("column", "ticks"), [pytest.param("shift_4", 4, marks=pytest.mark.slow), ("drift_per_tick", 10)]
)
def test_faults_of_the_stated_sizes_are_mostly_found_and_half_as_large_ones_are_not(column, ticks):
    sigma = np.geomspace(0.01, 100, 16)
    model, recording = (
        gcpd.configure(nx.cycle_graph(16), "consensus-cusum", sigma=sigma, mean=0),
        noise(900, 16) * sigma,
    )
    asked = {"within": ticks, "drift_within": 0} if column == "shift_4" else {"within": (), "drift_within": ticks}
    sizes = model.sensitivity(recording, effort=0.3, **asked)[column]
    shape = np.ones(ticks) if column == "shift_4" else np.arange(1, ticks + 1)

    def share_found(factor, trials):
        found = []
        for trial in range(trials):
            values, sensor = noise(30 + ticks, 16, 1 + trial) * sigma, trial % 16
            values[30:, sensor] += factor * sizes[sensor] * shape * (-1) ** (trial // 16)
            found.append(is_named(model, values, str(sensor), 30))
        return np.mean(found)

    # The share is uncertain by 0.035 here, and by as much in the measurement.
    assert 0.7 <= share_found(1, 128) <= 0.95 and share_found(0.5, 32) < 0.3


@pytest.mark.parametrize("detector", ["scan", "dagfss", "agfss", "gfss", "cusum", "consensus-cusum"])
def test_every_detector_of_readings_has_figures_in_each_sensors_units(detector):
    sigma = np.array([1, 1000, 1])
    a, b, _ = plain(detector, sigma).sensitivity(noise(400, 3) * sigma, **QUICK)["shift_5"]
    assert 0.5 < a < 30 and 500 < b < 30_000


def test_a_seed_repeats_and_the_recording_is_left_alone():
    recording = noise(200, 3)
    first, again, other = (plain().sensitivity(recording, seed=seed, **QUICK) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other) and (recording == noise(200, 3)).all()


def test_spans_that_the_ticks_or_the_recording_cannot_show_have_no_figure(caplog):
    found = plain().sensitivity(dated(noise(50, 3), "1D", list("abc")), effort=0.1).set_index("vertex")
    assert found[["shift_1h", "drift_per_day"]].isna().all(axis=None)
    assert (found["shift_1w"] <= found["shift_1d"]).all()
    assert caplog.messages == [
        "No shift_1h: 1h is shorter than a tick",
        "No drift_per_day: 30d takes a recording of 60 ticks, and this one has 50",
    ]


def test_a_drift_is_for_each_day_where_there_are_dates():
    asked = {"within": (), "drift_within": 24, "effort": 0.1}
    by_tick = plain().sensitivity(noise(200, 3), **asked)["drift_per_tick"]
    by_day = plain().sensitivity(dated(noise(200, 3), "1h", list("abc")), **asked)["drift_per_day"]
    # Figures have three digits.
    assert by_day.tolist() == pytest.approx(24 * by_tick, rel=0.01)


def test_a_polars_recording_gives_a_polars_frame():
    import polars as pl

    found = plain().sensitivity(pl.DataFrame(noise(100, 3), list("abc")), within=[5, 500], drift_within=0, effort=0.1)
    assert found.columns == ["vertex", "shift_5", "shift_500", "faults", "reason", "warning"]
    assert found["shift_500"].dtype == pl.Float64 and found["shift_500"].null_count() == 3


@pytest.fixture(scope="module")
def plant():
    """Sensors of every kind, some of which go wrong after the history."""
    random, ticks = np.random.default_rng(3), np.arange(1600)
    names = "wind", "power", "plain", "gone", "flat", "dies", "off", "level", "meter", "vane"
    table = pd.DataFrame(random.normal(size=(1600, len(names))), columns=names)
    table["power"] += 5 * table["wind"]
    table["meter"] = (10 + table["meter"]).cumsum()
    table["vane"] = 5 * table["vane"] % 360
    table["flat"], table["switch"] = 3.0, (random.random(1600) < 0.5) * 1.0
    table["slow"] = np.where(ticks % 15 == 0, random.normal(size=1600), np.nan)
    table["level"] = np.where(ticks % 37 < 3, table["level"], np.nan)
    model = gcpd.fit(table[:1000], drivers=["wind"], kinds={"level": "on-change"})
    table.loc[1000:, "gone"] = table.loc[1200:, "dies"] = np.nan
    table.loc[1100:, "off"] += 1000
    found = model.sensitivity(table[1000:], times=ticks[1000:], within=[3, 30], drift_within=0, effort=0.15)
    return found.set_index("vertex")


def test_it_says_why_a_sensor_is_all_but_unwatched(plant):
    reasons = {"wind": "driver", "gone": "no-readings", "flat": "constant", "switch": "switch"}
    assert plant.loc[list(reasons), ["shift_3", "shift_30"]].isna().all(axis=None)
    reasons |= {"dies": "at-fault", "off": "in-alarm"}
    assert plant["reason"][list(reasons)].to_dict() == reasons
    assert plant["reason"][["power", "plain", "meter", "vane"]].isna().all()
    assert plant["warning"]["dies"] == "is silent or stuck for 67% of the recording"


def test_each_kind_of_sensor_is_measured_as_it_is_watched(plant):
    # Each has a noise of 1 in what is watched of it, but the vane, which has 5.
    assert plant["shift_30"][["power", "plain", "meter"]].between(0.5, 4).all() and 2.5 < plant["shift_30"]["vane"] < 20
    # A slow sensor seldom has a reading within 3 ticks, but one that reports on change would send one.
    assert np.isnan(plant["shift_3"]["slow"]) and plant["shift_30"]["slow"] > 0 and plant["shift_3"]["level"] > 0


def test_a_sensor_whose_smallest_shift_is_beyond_its_range_is_insensitive():
    found = plain(false_alarm_every=1e12).sensitivity(noise(300, 3), within=1, drift_within=0, effort=0.3)
    assert set(found["reason"]) == {"insensitive"} and found["warning"][0].startswith("has nothing that predicts it")


def test_no_fault_is_planted_in_an_excluded_span():
    found = plain().sensitivity(noise(300, 3), exclude=[(0, 280, ["a"]), (0, 299, ["b"])], **QUICK | {"effort": 1})
    assert found["faults"][1] == 0 and np.isnan(found["shift_5"][1])
    assert found["shift_5"][0] < 2 * found["shift_5"][2]


def test_faults_that_share_a_run_are_few_and_far_apart():
    model = gcpd.configure(nx.path_graph(64), "consensus-cusum", sigma=1, mean=0)
    recording = Block(np.arange(20), {"value": noise(20, 64)}, Clock())
    assert Planter(CleanRun(model, recording)).far_apart(np.arange(64)).tolist() == list(range(0, 16, 2))
    whole = gcpd.configure(nx.path_graph(64), "cusum", sigma=1, mean=0)
    assert Planter(CleanRun(whole, recording)).far_apart(np.arange(64)).tolist() == [0]


@pytest.mark.slow
def test_a_large_network_gets_faults_at_a_sample_and_figures_for_all():
    model = gcpd.configure(nx.cycle_graph(400), "consensus-cusum", sigma=1, mean=0)
    found = model.sensitivity(noise(100, 400), within=5, drift_within=0, effort=0.15)
    assert 100 < (found["faults"] > 0).sum() <= 200 and found["shift_5"].between(1, 8).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"within": "1h"}, "within cannot be '1h', since the recording has no dates"),
        ({"within": "soon"}, "within cannot be 'soon'"),
        ({"within": 60, "drift_within": 1}, "60 ticks takes a recording of 120 .*; 1 tick is shorter than two ticks"),
        ({"within": [], "drift_within": 0}, "there is no span to measure"),
        ({"effort": 0}, "effort must be above 0"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"library": "excel"}, "unknown library"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(gcpd.InputError, match=message):
        plain().sensitivity(noise(100, 3), **settings)


def test_an_empty_recording_is_refused():
    with pytest.raises(gcpd.InputError, match="no readings"):
        plain().sensitivity(np.empty((0, 3)))


@pytest.mark.parametrize("name", ["graph-stream", "reception", "structure"])
def test_a_detector_of_other_records_is_refused(name):
    with pytest.raises(gcpd.InputError, match=f"numeric readings, and {name} watches"):
        gcpd.load_model(ROOT / f"tests/formats/1/records/{name}.npz").sensitivity([])


def test_the_command_prints_what_the_frame_holds(tmp_path, capsys):
    names = ["a", "007", "=c\x1b"]
    model = gcpd.configure(nx.path_graph(names), "cusum", sigma=1, mean=0, tick="1h")
    recording = dated(noise(100, 3).round(3) * [1, 1, 0], "1h", names)
    gcpd.save_model(model, tmp_path / "model.npz")
    recording.to_csv(tmp_path / "in.csv", index_label="time")

    def printed(*flags):
        files = f"--model={tmp_path / 'model.npz'}", f"--input={tmp_path / 'in.csv'}"
        app(["sensitivity", *files, "--effort=0.1", *flags], standalone_mode=False)
        return capsys.readouterr()

    frame, record = model.sensitivity(recording, effort=0.1), json.loads(printed("--json").out)
    assert record["sensors"] == json.loads(frame.to_json(orient="records"))
    assert record["format"] == 1 and [each["ticks"] for each in record["spans"]] == [1, 24, 168, 720]
    assert len(record["notes"]) == 2
    done = printed()
    header, _, second, third = map(str.split, done.out.splitlines())
    assert header == list(frame)[:-1] and third == ["=c\\x1b", "-", "-", "-", "-", "0", "constant"]
    assert second[0] == "007" and float(second[2]) == frame["shift_1d"][1]
    assert "warning: =c\\x1b never changes" in done.err and "warning: No shift_1w" in done.err


@pytest.mark.parametrize(("keys", "message"), [({}, "give --model"), ({"model": "m", "topology": "t"}, "no topology")])
def test_the_command_takes_a_model_on_its_own_graph(keys, message):
    with pytest.raises(gcpd.InputError, match=message):
        show_sensitivity(Job(input="in.csv", **keys), Request(None, None, 1, 0), as_json=False)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_stated_shifts_are_found_in_a_real_recording():
    from benchmarks import sensitivity as benchmark

    if not (benchmark.field.FIELD / "water-demand").is_dir():
        pytest.skip("needs the field recordings (set GRAPHCPD_FIELD)")
    model, readings = benchmark.network("water-demand")
    stated = model.sensitivity(readings, within="1d", drift_within=0).set_index("vertex")
    check = benchmark.Check(model, readings, benchmark.namings(gcpd.run(model, readings).events), stated, "shift_1d")
    # With 200 faults, 0.7 is over three standard errors from 0.8.
    assert 0.7 <= np.mean(list(check.alone(200))) <= 0.95

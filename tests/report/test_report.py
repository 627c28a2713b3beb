"""Reports of every kind of run, in a browser."""

import csv
import dataclasses
import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.keys import Keys

from bytewax_graphcpd import Graph, GraphStream, configure, fit, run, save_model
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.report import writing
from bytewax_graphcpd.report.positions import positions
from tests.conftest import require
from tests.detectors.test_contract import fitted
from tests.report.browsing import HOSTILE, on
from tests.support import scenes
from tests.support.running import ROOT, graphcpd

pytestmark = pytest.mark.xdist_group("report")


def write_wide(path, names, values):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["time", *names], *([tick, *row] for tick, row in enumerate(values.tolist()))])
    return path


def test_the_map_has_each_score_and_names_stay_text(user, tmp_path):
    values, graph = scenes.shifted(), nx.relabel_nodes(scenes.awkward(), dict(enumerate(HOSTILE, 2)))
    (result := run(fit(values[:200], graph, tick=1), values)).save_report(tmp_path / "r.html")
    first = result.events[0]
    user.open(tmp_path / "r.html", incident=first["incident"])
    assert set(user.texts("#traces .heading a")) >= set(HOSTILE) and user.text("#now") == str(first["time"])
    assert user.ask("window.ran ?? document.images.length") == 0
    user.find("#slider").send_keys(Keys.END)
    assert user.text("#now") == "329"
    for vertex in (0, 2, 14):
        shade = user.ask(f"theme.shades[{min(1 + int(100 * result.scores[-1, vertex]), 255)}]")
        assert user.colour("#map", user.place(str(list(graph)[vertex]))) == shade


@pytest.mark.slow
def test_a_hundred_thousand_sensors_without_coordinates(user, tmp_path):
    graph, values = Graph.from_networkx(nx.grid_graph([400, 250])), np.random.default_rng(0).normal(size=(60, 100_000))
    values[40:, 50_200:50_205] += 5
    sensor = graph.vertices[50_202]
    run(configure(graph, "dagfss", sigma=1, mean=0, tick=1), values.round(2)).save_report(tmp_path / "r.html")
    assert user.open(tmp_path / "r.html").search(sensor)[0] == sensor
    assert [float(row[1]) for row in user.table()] == values[:, 50_202].round(2).tolist()
    user.find("#slider").send_keys(Keys.END)
    # Five sensors still make a red patch in the heat map.
    assert user.colour("#heat", user.place(sensor, 55))[2] < 60 < user.colour("#heat", user.place(sensor, 20))[2]
    for _ in range(2):
        x, y = user.place(sensor)
        user.drag("#map", [(x - 15, y - 15), (x + 15, y + 15)])
    user.drag("#map", [user.place(other := graph.vertices[50_203])])
    assert user.text("#subject") == other


def test_a_report_past_its_size_says_how_it_was_thinned(user, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MOST_READINGS", 1200)
    values = np.random.default_rng(0).normal(size=(3000, 4)).round(2)
    values[2000:2010, 3] += 20
    result = run(configure(nx.empty_graph(4), sigma=1, mean=0), values)
    result.save_report(tmp_path / "r.html")
    user.open(tmp_path / "r.html", sensor="0", from_=0)
    assert "more than the 1,200 readings" in user.text("#about") and "3 of each 30 ticks" in user.text("#legend")
    shown = {int(row[0]): float(row[1]) for row in user.table()}
    assert len(shown) <= 300 and all(values[tick, 0] == value for tick, value in shown.items())
    stretches = values[:, 0].reshape(-1, 30)
    assert {*stretches.min(axis=1), *stretches.max(axis=1)} <= set(shown.values())
    user.open(tmp_path / "r.html", sensor="3", from_=1950, to=2020)
    assert [float(row[1]) for row in user.table()] == values[1950:2020, 3].tolist(), "an incident has all its readings"


@pytest.mark.parametrize("zone", ["Europe/Paris", None])
def test_dates_are_in_the_models_zone_and_none_is_claimed_without_one(zone, user, tmp_path):
    hours = pd.date_range("2025-10-23", periods=120, freq="h", tz=zone)
    frame = pd.DataFrame({"a": 0.0, "b": 40.0 * (np.arange(120) >= 100)}, hours)
    model = configure(nx.path_graph("ab"), "cusum", sigma=1, mean=0)
    model = dataclasses.replace(model, clock=Clock(3600, dates=True, second=1, zone=zone))
    run(model, frame).save_report(tmp_path / "r.html")
    user.open(tmp_path / "r.html", sensor="b")
    assert [row[0] for row in user.table()] == list(hours.strftime("%Y-%m-%d %H:%M"))
    assert f"Detected {hours[100]:%Y-%m-%d %H:%M}" in user.text("#incidents")
    assert (f"Times are in {zone}" if zone else "No time zone was given") in user.text("#tiles")


def test_whole_graphs_have_a_report_of_their_streams(user, tmp_path):
    (result := fitted(GraphStream)[1]).save_report(tmp_path / "r.html")
    strongest = max(result.events, key=lambda event: event["score"])
    own = result.scores[int(strongest["peak"][-1]) - 1 :: 2]
    user.open(tmp_path / "r.html", sensor=strongest["peak"])
    assert "2 streams" in user.text("#title") and user.text("#where") == ""
    assert len(user.texts("#incidents li")) == len({event["incident"] for event in result.events})
    changes, outliers = np.array(user.table(), float).reshape(2, -1, 2)
    np.testing.assert_allclose(outliers[:, 1], own[:, 1], rtol=1e-3)
    assert dict(changes)[strongest["time"]] == pytest.approx(strongest["score"], rel=1e-3)


@pytest.mark.slow
def test_a_run_with_nothing_to_show(user, tmp_path):
    save_model(configure(nx.empty_graph(1), sigma=1, tick=1), tmp_path / "model")
    (tmp_path / "in").touch()
    graphcpd("report", "--model", tmp_path / "model", "--input", tmp_path / "in", "--out", tmp_path / "r.html")
    assert user.open(tmp_path / "r.html").text("#count") == "There were none."
    assert user.search("0") == ["0"] and user.text("#subject") == "0"


@pytest.mark.slow
def test_molene_with_the_publishers_own_list_of_stations(user, data, tmp_path):
    files = ["--input", data / "molene/temperature_K.csv", "--coordinates", data / "molene/weather_stations.csv"]
    graphcpd("report", *files, "--train=14d", "--false-alarm-every=200", "--out", tmp_path / "r.html")
    places = {name: user.place(name) for name in user.open(tmp_path / "r.html").ask("view.network.names")}
    assert [min(places, key=lambda name, axis=axis: places[name][axis]) for axis in (1, 0)] == ["22016001", "29155005"]


@pytest.mark.slow
@on("desktop", "phone", "firefox")
def test_aucklands_report_is_small_and_has_every_hourly_count(user, tmp_path):
    folder = Path(os.environ.get("GRAPHCPD_FIELD", ROOT.parent / "shared/field/data"), "auckland-pedestrians")
    require(folder.is_dir(), "the field recordings")
    files = ["--input", folder / "readings.csv.gz", "--coordinates", folder / "coordinates.csv"]
    graphcpd("report", *files, "--train=1344", "--out", tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 10e6
    counts = pd.read_csv(folder / "readings.csv.gz", index_col=0, parse_dates=True)
    user.open(tmp_path / "r.html")
    for counter, day in zip(counts, np.random.default_rng(0).choice(counts.index.date, counts.shape[1]), strict=True):
        user.search(counter)
        (whole,) = user.ask("detail.cards()[0].trace.lines")
        held = pd.Series(whole["observed"], pd.to_datetime(whole["times"], unit="s"), float).dropna()
        assert held.to_dict() == counts[counter].dropna().to_dict()
        user.enter("day", day)
        shown = {row[0]: float(row[1]) for row in user.table() if row[1] != "–"}
        assert shown == {f"{time:%Y-%m-%d %H:%M}": count for time, count in counts[counter][str(day)].dropna().items()}
    assert user.ask("performance.getEntriesByType('resource').length") == 0


def test_a_layout_keeps_edges_short_and_components_apart():
    for graph in map(Graph.from_networkx, [scenes.awkward(), nx.grid_graph([30, 30])]):
        points, (first, second) = positions(graph), graph.weights.nonzero()
        assert len(np.unique(points.round(3), axis=0)) == len(graph)
        lengths = (np.linalg.norm(points[first] - points[ends], axis=1).mean() for ends in (second, second[::-1]))
        assert 3 * next(lengths) < next(lengths)

"""The HTML report, in Chromium."""

import csv
import json
import os
import re
import shutil

import networkx as nx
import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from bytewax_graphcpd import Graph, configure, fit, save_model
from bytewax_graphcpd.report.expectation import expected_readings
from bytewax_graphcpd.report.positions import positions
from tests.conftest import require
from tests.support import scenes
from tests.support.running import eventually, graphcpd, json_lines

pytestmark = pytest.mark.xdist_group("report")

HOSTILE = ["</script><script>window.ran=1</script>", '<img src=x onerror="window.ran=1">', "=1+1", "<b>&amp;$plotly"]
QUIET = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "window-size=1400,1150", f"user-data-dir={tmp_path_factory.mktemp('profile')}", *QUIET.split()]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def opened(browser, path):
    """Runs JavaScript in the page once it is drawn. A blocked request would show in the log."""
    browser.get(path.as_uri())
    eventually(lambda: browser.execute_script("return document.body.dataset.ready"), 60)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    return lambda code: browser.execute_script(f"return {code}")


def write_wide(path, names, values):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["time", *names], *([tick, *row] for tick, row in enumerate(values.tolist()))])
    return path


def test_the_page_shows_the_run_and_names_stay_text(browser, tmp_path):
    values, graph = scenes.shifted(), nx.relabel_nodes(scenes.awkward(), dict(enumerate(HOSTILE, 2)))
    save_model(fit(values[:200], graph, tick=1), tmp_path / "model")
    command = ["--model", tmp_path / "model", "--input", write_wide(tmp_path / "in.csv", graph, values)]
    done = graphcpd(
        "run", *command, "--report", tmp_path / "r.html", "--scores", tmp_path / "s", "--shards=3", "--workers=2"
    )
    ask, firsts = opened(browser, tmp_path / "r.html"), [e for e in json_lines(done.stdout) if e["state"] == "open"]
    listed = browser.find_elements(By.CSS_SELECTOR, "#incidents tr")
    assert [row.text.split()[0] for row in listed] == [str(event["time"]) for event in firsts] != []
    listed[0].click()
    eventually(lambda: ask("element('now').textContent") == str(firsts[0]["time"]))
    shown = ask("[...document.querySelectorAll('#traces .annotation-text')].map(each => each.textContent)")
    assert set(shown) >= set(HOSTILE) and ask("window.ran ?? document.images.length") == 0
    expected, actual = ask("element('traces').data.slice(0, 2).map(each => [each.x, each.y])")
    np.testing.assert_allclose(actual[1], values[actual[0], 2 + HOSTILE.index(shown[0])])
    assert np.abs(np.subtract(expected[1], 50)).max() < 1
    browser.find_element(By.ID, "slider").send_keys(Keys.END)
    eventually(lambda: ask("element('now').textContent") == "329")
    scores = np.array(list(csv.reader((tmp_path / "s").read_text().splitlines()))[-1][1:], float)
    np.testing.assert_allclose(
        ask("element('network').data[2].marker.color"), np.sort(scores.clip(0, 2.54)), atol=0.011
    )


def test_ten_thousand_sensors_without_coordinates(browser, tmp_path):
    graph, values = Graph.from_networkx(nx.grid_graph([100, 100])), np.random.default_rng(0).normal(size=(60, 10_000))
    values[40:, 5050:5055] += 5
    save_model(configure(graph, "dagfss", sigma=1, mean=0, tick=1), tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", write_wide(tmp_path / "in.csv", graph.vertices, values.round(2))]
    assert graphcpd("report", *flags, "--out", tmp_path / "r.html").stdout == ""
    ask = opened(browser, tmp_path / "r.html")
    assert ask("element('network').data[2].text.at(-1)").startswith("(50, 5")
    assert ask("Math.max(...element('heat').data[0].z.map(row => row.at(-1)))") > 1
    assert ask("element('chosen').textContent").startswith("(50, 5")


def test_a_run_with_nothing_to_show(browser, tmp_path):
    save_model(configure(nx.empty_graph(1), sigma=1, tick=1), tmp_path / "model")
    (tmp_path / "in").touch()
    graphcpd("report", "--model", tmp_path / "model", "--input", tmp_path / "in", "--out", tmp_path / "r.html")
    assert opened(browser, tmp_path / "r.html")("element('count').textContent") == "There were none."


def test_molene_with_the_publishers_own_list_of_stations(data, tmp_path):
    files = ["--input", data / "molene/temperature_K.csv", "--coordinates", data / "molene/weather_stations.csv"]
    graphcpd("report", *files, "--train=14d", "--false-alarm-every=200", "--out", tmp_path / "r.html")
    content = json.loads(re.search('id="content">(.*?)</script>', (tmp_path / "r.html").read_text("utf-8"))[1])
    east, north = (dict(zip(content["vertices"], axis, strict=True)) for axis in content["points"])
    assert (max(north, key=north.get), min(east, key=east.get), content["ticks"]) == ("22016001", "29155005", 744)


def test_the_expected_line_follows_the_season_and_the_peers_but_not_the_shift():
    random, ticks = np.random.default_rng(0), np.arange(700)
    truth = (5 * np.sin(ticks * np.pi / 12) + 2 * random.normal(size=700))[:, None] + np.arange(10)
    values = truth + 0.2 * random.normal(size=truth.shape)
    values[650:, :3] += 4
    baseline = fit(values[:600], nx.cycle_graph(10)).baseline
    found = expected_readings(baseline, ticks[600:], values[600:], np.arange(3), ticks[600:] < 650)
    # The peers' own noise is 0.2, against 2 for the weather that they share.
    assert np.abs(found - truth[600:, :3]).mean() < 0.3


def test_a_layout_keeps_edges_short_and_components_apart():
    for graph in map(Graph.from_networkx, [scenes.awkward(), nx.grid_graph([30, 30])]):
        points, (first, second) = positions(graph), graph.weights.nonzero()
        assert len(np.unique(points.round(3), axis=0)) == len(graph)
        lengths = (np.linalg.norm(points[first] - points[ends], axis=1).mean() for ends in (second, second[::-1]))
        assert 3 * next(lengths) < next(lengths)

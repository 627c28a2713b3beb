"""The HTML report, in Chromium."""

import csv
import dataclasses
import json
import re
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from bytewax_graphcpd import Graph, GraphStream, configure, fit, run, save_model
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.report.positions import positions
from tests.conftest import require
from tests.detectors.test_contract import fitted, scene
from tests.report.browsing import chromium
from tests.support import scenes
from tests.support.running import eventually, graphcpd, json_lines

pytestmark = pytest.mark.xdist_group("report")

HOSTILE = ["</script><script>window.ran=1</script>", '<img src=x onerror="window.ran=1">', "=1+1", "<b>&amp;$plotly"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium and chromedriver")
    with chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


def opened(browser, page):
    """Runs JavaScript in the page once it is drawn. A blocked request would show in the log."""
    browser.get(page if isinstance(page, str) else page.as_uri())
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
    listed = browser.find_elements(By.CSS_SELECTOR, "#incidents li")
    assert [re.search(r"\d+", row.text.splitlines()[-1])[0] for row in listed] == [str(e["time"]) for e in firsts] != []
    listed[0].click()
    eventually(lambda: ask("element('now').textContent") == str(firsts[0]["time"]))
    names = "[...document.querySelectorAll('#traces .annotation-text')].map(each => each.textContent)"
    shown = eventually(lambda: set(ask(names)) >= set(HOSTILE) and ask(names))
    assert ask("window.ran ?? document.images.length") == 0
    band, expected, actual = ask("element('traces').data.slice(0, 3).map(each => each.y)")
    ticks = list(map(int, ask("element('traces').data[2].text")))
    np.testing.assert_allclose(actual, values[ticks, 2 + HOSTILE.index(shown[0])])
    # The noise is 1 around 50.
    assert np.abs(np.subtract(expected, 50))[:100].max() < 1 and 1.5 < band[0] - expected[0] < 2.5
    browser.find_element(By.ID, "slider").send_keys(Keys.END)
    eventually(lambda: ask("element('now').textContent") == "329")
    scores = np.array(list(csv.reader((tmp_path / "s").read_text().splitlines()))[-1][1:], float)
    for vertex in (0, 2, 14):
        assert painted(ask, vertex) == ask(f"RGB[{min(1 + int(100 * scores[vertex]), 255)}]")


def painted(ask, vertex):
    """The colour of the map at a vertex."""
    pixel = f"element('network').getContext('2d').getImageData(...network.at({vertex}), 1, 1).data"
    return ask(f"[...{pixel}].slice(0, 3)")


def test_ten_thousand_sensors_without_coordinates(browser, tmp_path):
    graph, values = Graph.from_networkx(nx.grid_graph([100, 100])), np.random.default_rng(0).normal(size=(60, 10_000))
    values[40:, 5050:5055] += 5
    save_model(configure(graph, "dagfss", sigma=1, mean=0, tick=1), tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", write_wide(tmp_path / "in.csv", graph.vertices, values.round(2))]
    assert graphcpd("report", *flags, "--out", tmp_path / "r.html").stdout == ""
    ask = opened(browser, tmp_path / "r.html")
    assert ask("element('chosen').textContent").count("(50, 5")
    browser.find_element(By.ID, "slider").send_keys(Keys.END)
    eventually(lambda: ask("element('now').textContent") == "59")
    assert painted(ask, 5052)[2] < 60 < painted(ask, 2020)[2], "the one is flagged in red, and the other is pale"
    # Five sensors of 10,000 still make a red patch, in the last third of the heat map.
    pixels = ask("[...element('heat').getContext('2d').getImageData(element('heat').width - 80, 12, 1, 245).data]")
    assert 0 < (np.reshape(pixels, (-1, 4))[:, 2] < 60).sum() < 20
    canvas, near = browser.find_element(By.ID, "network"), ask("network.at(5052)[0] - network.at(5152)[0]")
    ActionChains(browser).move_to_element_with_offset(canvas, -15, -15).click_and_hold().move_by_offset(
        30, 30
    ).release().perform()
    assert abs(ask("network.at(5052)[0] - network.at(5152)[0]")) > 5 * abs(near)
    x, y = (round(at - side / 2) for at, side in zip(ask("network.at(5050)"), (canvas.size["width"], 300), strict=True))
    ActionChains(browser).move_to_element_with_offset(canvas, x, y).perform()
    assert ask("element('tip').textContent").startswith("(50, 50): ")


def test_dates_are_in_the_models_zone_across_a_change_of_the_clocks(browser, tmp_path):
    hours = pd.date_range("2025-03-26", periods=120, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"a": 0.0, "b": 40.0 * (np.arange(120) >= 100)}, hours)
    model = configure(nx.path_graph("ab"), "cusum", sigma=1, mean=0)
    model = dataclasses.replace(model, clock=Clock(3600, dates=True, second=1, zone="Europe/Paris"))
    run(model, frame).save_report(tmp_path / "r.html")
    ask = opened(browser, tmp_path / "r.html")
    assert ask("view.steps.map(each => each.time)") == list(hours.strftime("%Y-%m-%d %H:%M"))
    assert "since 2025-03-30 05:00" in ask("element('incidents').textContent")
    assert "Times are in Europe/Paris" in ask("element('tiles').textContent")
    assert ask("element('traces').data[2].text.at(-1)") == "2025-03-31 00:00"


def test_whole_graphs_have_a_report_of_their_streams(browser, tmp_path):
    model, result = fitted(GraphStream)
    save_model(model, tmp_path / "model")
    records = scenes.write_jsonl(tmp_path / "in.jsonl", scene("graphs").records)
    graphcpd("report", "--model", tmp_path / "model", "--input", records, "--out", tmp_path / "job.html")
    result.save_report(tmp_path / "run.html")
    strongest = max(result.events, key=lambda event: event["score"])
    own = result.scores[int(strongest["peak"][-1]) - 1 :: 2]
    for name in ("job.html", "run.html"):
        ask = opened(browser, tmp_path / name)
        assert sorted(ask("view.vertices")) == ["stream 1", "stream 2"] and ask("element('where').hidden")
        assert ask("element('incidents').children.length") == len({event["incident"] for event in result.events})
        times, changes, outliers = ask(
            "[element('traces').data[2].text, ...[2, 6].map(n => element('traces').data[n].y)]"
        )
        np.testing.assert_allclose(outliers, own[list(map(int, times)), 1], rtol=1e-6)
        assert changes[times.index(str(strongest["time"]))] == pytest.approx(strongest["score"], abs=1e-3)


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
    assert (max(north, key=north.get), min(east, key=east.get), content["news"]["ticks"]) == (
        "22016001",
        "29155005",
        744,
    )


def test_a_layout_keeps_edges_short_and_components_apart():
    for graph in map(Graph.from_networkx, [scenes.awkward(), nx.grid_graph([30, 30])]):
        points, (first, second) = positions(graph), graph.weights.nonzero()
        assert len(np.unique(points.round(3), axis=0)) == len(graph)
        lengths = (np.linalg.norm(points[first] - points[ends], axis=1).mean() for ends in (second, second[::-1]))
        assert 3 * next(lengths) < next(lengths)

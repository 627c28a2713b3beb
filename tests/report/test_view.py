"""The live view: its server, what it keeps, and its page in Chromium."""

import base64
import http.client
import json
import re
import signal
import socket
import subprocess
import threading
import tracemalloc
from contextlib import ExitStack, closing, contextmanager
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import cluster_main
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.dataflow import Endpoints, build_flow
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.report import recording as recording_module
from bytewax_graphcpd.report import server as server_module
from bytewax_graphcpd.report.content import chart_of, news_of, recording_of
from bytewax_graphcpd.report.lives import MOST_LISTED
from bytewax_graphcpd.report.replaying import recording_from
from bytewax_graphcpd.report.sensor_recording import FIELDS
from bytewax_graphcpd.report.server import ViewServer
from bytewax_graphcpd.steps.chain import Block
from tests.detectors.test_contract import every_detector, fitted, scene
from tests.report.test_report import HOSTILE, browser, opened, write_wide  # noqa: F401
from tests.support import scenes
from tests.support.running import GRAPHCPD, background, eventually, json_lines

pytestmark = pytest.mark.xdist_group("report")

MODEL = gcpd.configure(nx.path_graph([*HOSTILE, "e"]), "cusum", sigma=1, mean=0, tick=1)


def rows(start, stop, score=0.2):
    """Tapped scores in which each reading is its tick."""
    ticks = np.arange(start, stop)
    ones = np.ones((len(ticks), len(MODEL.graph)))
    fields = dict.fromkeys(FIELDS, ones) | {"observed": ticks[:, None] * ones, "value": score * ones}
    return Block(ticks, fields, Clock())


def event(incident, time, state="open", **fields):
    usual = {"type": "alarm", "onset": time, "vertices": ["e"], "peak": "e", "score": 1.5, "direction": "up"}
    return usual | {"incident": incident, "time": time, "state": state} | fields


@contextmanager
def served(address=0, names=(), model=MODEL):
    server, recording = ViewServer(address, names), recording_of(model, is_live=True)
    server.start()
    server.show(recording, lambda: "the counts")
    try:
        yield server, recording
    finally:
        server.stop()


@pytest.fixture
def curt(monkeypatch):
    monkeypatch.setattr(server_module, "_FAREWELL_SECONDS", 0)


def request(url, path="/news", method="GET", **headers):
    with closing(http.client.HTTPConnection(url.split("/")[2], timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def test_it_is_read_only_on_loopback_and_answers_only_to_its_own_names(curt):
    with served(names=["Plant.test"]) as (server, _):
        assert server.server_address[0] == "127.0.0.1"
        for host in ("localhost:1234", "127.0.0.1", "[::1]:80", "plant.test.", "PLANT.test:443"):
            assert request(server.url, Host=host)[0] == 200
        for host in ("other.test", "localhost.other.test", "127.0.0.1.other.test", "192.0.2.1", "", "[::1"):
            assert {request(server.url, path, Host=host)[0] for path in ("/", "/news", "/chart")} == {403}
        assert {request(server.url, method=method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
        assert [request(server.url, path)[0] for path in ("/page.py", "/news?ticks=x", "/news?ticks=-5")] == [
            404,
            400,
            200,
        ]
        assert request(server.url, "/chart?incident=none") == (200, b"null")
        with pytest.raises(gcpd.InputError, match="cannot serve the view"):
            ViewServer(server.server_address[1])


@pytest.mark.parametrize("address", ["", "http", "127.0.0.1:70000", "127.0.0.1:", -1])
def test_a_wrong_address_is_named(address):
    with pytest.raises(gcpd.InputError, match="give PORT or HOST:PORT"):
        ViewServer(address)


def test_bytewaxs_own_runner_refuses_it():
    with pytest.raises(gcpd.InputError, match="graphcpd run"):
        job_flow(input="in.csv", view=0)


def test_browsers_that_stop_reading_hold_up_neither_the_job_nor_others(curt):
    with served() as (server, recording), ExitStack() as stack:
        for _ in range(4):
            stuck = stack.enter_context(socket.socket())
            stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stuck.connect(server.server_address)
            stuck.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert stuck.recv(12) == b"HTTP/1.0 200"
        assert not recording.lock.locked()
        recording.add([rows(0, 5)], [event("i", 3)])
        assert json.loads(request(server.url)[1])["incidents"][0]["id"] == "i"


def test_news_has_only_what_a_page_lacks():
    recording = recording_of(MODEL, is_live=True)
    recording.add([rows(0, 1000)], [event("i", 3)])
    first = news_of(recording, "")
    assert first["places"] == list(range(280, 1000)) and len(first["incidents"]) == 1
    recording.add([rows(1000, 1002, score=1.5)])
    later = news_of(recording, "", first["ticks"], first["version"])
    assert (later["first"], later["times"], "incidents" in later) == (1000, ["1000", "1001"], False)
    assert base64.b64decode(later["scores"]) == bytes([151] * 10)


def test_memory_is_bounded_and_a_closed_incident_keeps_its_chart(monkeypatch):
    monkeypatch.setattr(recording_module, "_MOST_ROWS", 300)
    recording = recording_of(MODEL, is_live=True)

    def go_on(start, stop):
        for tick in range(start, stop, 10):
            fault = {"type": "silent", "onset": tick}
            recording.add([rows(tick, tick + 10)], [event(f"f{tick}", tick + 5, "close", **fault)])
        return tracemalloc.get_traced_memory()[0]

    recording.add([rows(0, 110)], [event("early", 100), event("early", 105, "close"), event("lasting", 100)])
    tracemalloc.start()
    try:
        settled, later = go_on(110, 2610), go_on(2610, 5110)
    finally:
        tracemalloc.stop()
    assert later < 1.1 * settled and len(recording.lives.by_id) == MOST_LISTED
    assert chart_of(recording, "early")["traces"][0]["actual"] == list(range(28, 129))
    assert chart_of(recording, "lasting")["traces"][0]["actual"] == list(range(4810, 5110))


def run_viewed(folder, model, records, workers=1, resuming=False, **keys):
    """Runs a job's own dataflow in this process. Returns its events, and the recording of its view if it has one."""
    gcpd.save_model(model, folder / "model.npz")
    scenes.write_jsonl(folder / "in.jsonl", records)
    (folder / "out").touch()
    job = load_job(None, {"input": folder / "in.jsonl", "model": folder / "model.npz", "output": folder / "out"} | keys)
    ends, recovery = Endpoints(job), {"recovery_config": RecoveryConfig(folder), "epoch_interval": timedelta(0)}
    if resuming:
        # A file that ends closes its ticks, so this one stops short, as at a signal.
        read = ends.source._open

        def open_and_stop(*arguments):
            reader = read(*arguments)
            read_on = reader.read

            def read_and_stop():
                if (batch := read_on()).status == "ended":
                    batch.status = "drained"
                    ends.stop()
                return batch

            reader.read = read_and_stop
            return reader

        ends.source._open = open_and_stop
    with ends.pages:
        flow = build_flow(job, ends, model, gcpd.Sharding(model.graph, job.shards), Summary())
        cluster_main(flow, [], 0, worker_count_per_proc=workers, **recovery if resuming else {})
    return json_lines((folder / "out").read_text()), ends.pages._view


def ids(events):
    return sorted(each["id"] for each in events)


@every_detector
def test_every_detector_shows_on_shards_what_it_does_in_memory(kind, tmp_path):
    model, result = fitted(kind)
    events, view = run_viewed(tmp_path, model, scene(kind.reads).records, workers=2, view=0, shards=3)
    assert ids(events) == ids(result.events) != []
    whole = recording_from(result._scored)
    assert view.lives.by_id.keys() == whole.lives.by_id.keys() and view.track.count == whole.track.count
    for name, life in whole.lives.by_id.items():
        for live, kept in zip(view.chart(view.lives.by_id[name]).traces, whole.chart(life).traces, strict=True):
            np.testing.assert_allclose(live[1:3], kept[1:3], rtol=1e-5)


@pytest.mark.parametrize("shards", [1, "vertex"])
def test_a_graph_that_gains_a_sensor(tmp_path, shards):
    model, values = gcpd.configure(nx.path_graph(3), "cusum", sigma=1, mean=0, tick=1), np.zeros((140, 4))
    values[:10, 3], values[130:, 2:] = np.nan, 30
    changes = [
        {"time": 10, "action": "add_vertex", "vertex": "3"},
        {"time": 10, "action": "add_edge", "source": "2", "target": "3"},
    ]
    topology = scenes.write_jsonl(tmp_path / "changes.jsonl", changes)
    _, view = run_viewed(tmp_path, model, scenes.records(values), view=0, shards=shards, topology=topology)
    (life,) = view.lives.by_id.values()
    trace = next(each for each in view.chart(life).traces if each.name == "2")
    assert "3" in life.names and (trace.actual[-1], trace.expected[-1]) == (30, 0)


def test_the_view_may_come_and_go_at_restarts_and_remembers_what_is_open(tmp_path):
    model, records = fitted(gcpd.Scan)[0], scene("readings").records
    init_db_dir(tmp_path, 1)

    def until(tick, view):
        so_far = [record for record in records if record["time"] < tick]
        events, recording = run_viewed(tmp_path, model, so_far, resuming=True, view=view, shards=2)
        return events, recording and [life for life in recording.lives.by_id.values() if life.is_open and life.is_alarm]

    until(1050, None)
    (first,) = until(1130, 0)[1]
    (restored,) = until(1135, 0)[1]
    assert (restored.id, restored.opened) == (first.id, first.opened) and first.opened < 1130
    until(1260, None)
    assert until(1265, 0)[1] == [], "it closed while the job had no view"
    expected = [each for each in fitted(gcpd.Scan)[1].events if each["time"] < 1327]
    assert [each for each in until(1330, None)[0] if each["time"] < 1327] == expected


def test_the_page_follows_the_job(browser):  # noqa: F811
    def text(name):
        return browser.find_element(By.ID, name).text

    with served() as (server, recording):
        ask = opened(browser, server.url)
        assert "None open" in text("tiles") and text("count") == "None so far."
        evidence = [
            {"vertex": HOSTILE[0], "observed": 391.23, "expected": 384},
            {"vertex": "e", "observed": None, "expected": 1},
        ]
        told = {"vertices": HOSTILE, "peak": HOSTILE[1], "summary": HOSTILE[0], "kind": "shift", "evidence": evidence}
        gauges = {"open_incidents": 1, "incidents_raised": 3, "incidents_asked": 1.5, "threshold_factor": 1.06}
        recording.add([rows(0, 50)], [event("i", 40, **told)], gauges.items())
        eventually(lambda: text("chosen") == HOSTILE[0] and ask("element('traces').data?.[2].y.at(-1)") == 49)
        assert f"{HOSTILE[1]} and 3 more: shift up" in text("incidents") and browser.title.startswith("(1)")
        assert ask("[...element('evidence').rows[1].cells].map(each => each.textContent)") == [
            HOSTILE[0],
            "391.2",
            "384.0",
            "+7.2",
        ]
        assert all(each in text("tiles") for each in ("1 open", "3 against 1.5", "Threshold up 6%"))
        assert ask("window.ran ?? document.images.length") == 0

        browser.find_element(By.ID, "slider").send_keys(Keys.LEFT)
        stalled = event("s", "2025-03-01T10:00:00Z", type="stalled", vertices=[], peak=None, score=None, direction=None)
        recording.add([rows(50, 900)], [event("i", 60, "close"), stalled], [("open_incidents", 0)])
        eventually(lambda: "The feed has stalled" in text("tiles"))
        assert text("incidents").splitlines()[-1].startswith("40 to 60") and "None open" in text("tiles")
        assert text("now") == "180", "it stays as near as it can to where the slider was put"
        browser.find_element(By.ID, "follow").click()
        recording.add([rows(900, 903)])
        eventually(lambda: text("now") == "902")
        assert ask("view.steps.map(each => each.place)") == list(range(183, 903))
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
        server.shutdown()
        server.server_close()
        eventually(lambda: text("state").startswith("No answer"))
    with served(server.server_address[1]) as (_, recording):
        recording.add([rows(2000, 2001)])
        eventually(lambda: ask("document.getElementById('now')?.textContent") == "2000")
    browser.get("about:blank")
    browser.get_log("browser")


def test_the_lag_is_the_wall_clock_less_the_end_of_the_last_tick(monkeypatch):
    recording, clock = recording_of(MODEL, is_live=True, zone="Asia/Kolkata"), Clock(60_000, second=1000)
    recording.add([Block(np.array([29_000_000]), rows(0, 1).fields, clock)])
    monkeypatch.setattr("time.time", lambda: 29_000_001 * 60 + 7)
    news = news_of(recording, "")
    assert (news["lag"], news["times"], news["zone"]) == (7, ["2025-02-20 02:50"], "Asia/Kolkata")


@contextmanager
def viewing(*arguments, cwd):
    """Starts a command, and yields it with the address of its view."""
    with background(*GRAPHCPD, *arguments, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
        threading.Thread(target=process.stderr.read, daemon=True).start()
        yield process, url


def news_at(url):
    status, body = request(url)
    return json.loads(body) if status == 200 else {}


def test_two_processes_make_one_view(tmp_path):
    model, values = gcpd.configure(scenes.awkward(), "dagfss", sigma=1, mean=50, tick=1), scenes.shifted()
    gcpd.save_model(model, tmp_path / "model")
    write_wide(tmp_path / "in.csv", model.graph.vertices, values)
    with viewing("run", "--model=model", "--input=in.csv", "--processes=2", "--shards=4", "--view=0", cwd=tmp_path) as (
        job,
        url,
    ):
        news = eventually(lambda: (news := news_at(url)).get("ended") and news)
        events = json_lines(job.stdout.read())
        assert job.wait() == 0
    assert {each["id"] for each in news["incidents"]} == {each["incident"] for each in events} != set()
    scores = np.frombuffer(base64.b64decode(news["scores"]), np.uint8).reshape(values.shape)
    np.testing.assert_array_equal(scores, recording_module.score_bytes(gcpd.run(model, values).scores))
    assert news["summary"].startswith(f"{values.size:,} readings used")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["sensors", "graph-stream", "reception", "structure"])
def test_the_live_demo_finds_its_first_change_and_stops_at_ctrl_c(scenario, tmp_path):
    with viewing("demo", scenario, "--live", cwd=tmp_path) as (demo, url):
        eventually(lambda: news_at(url).get("incidents"), 150)
        demo.send_signal(signal.SIGINT)
        assert "Planted" in demo.stdout.read() and demo.wait() == 0
    assert list(tmp_path.iterdir()) == []

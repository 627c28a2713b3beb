"""The live view's server, and what it shows of real jobs."""

import base64
import json
import socket
from contextlib import ExitStack

import networkx as nx
import numpy as np
import pytest
from bytewax.recovery import init_db_dir

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.registry import BUILT_IN
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.viewing import Pages
from bytewax_graphcpd.report.content import network_of, news_of, recording_of
from bytewax_graphcpd.report.replaying import recording_from
from bytewax_graphcpd.report.server import ViewServer
from bytewax_graphcpd.report.store import Store
from tests.detectors.test_contract import Contrast, fitted, scene
from tests.report.serving import ABOUT, MODEL, answer_at, event, readings_of, request, rows, run_viewed, served, viewing
from tests.report.test_report import write_wide
from tests.support import scenes
from tests.support.running import eventually, json_lines

pytestmark = pytest.mark.xdist_group("report")


def test_it_is_on_loopback_and_answers_only_to_its_own_names():
    with served(names=["Plant.test"]) as (server, _):
        assert server.server_address[0] == "127.0.0.1"
        for host in ("localhost:1234", "127.0.0.1", "[::1]:80", "plant.test.", "PLANT.test:443"):
            assert request(server.url, Host=host)[0] == 200
        for host in ("other.test", "localhost.other.test", "127.0.0.1.other.test", "192.0.2.1", "", "[::1"):
            assert {request(server.url, path, Host=host)[0] for path in ("/", "/news", "/traces")} == {403}
        assert {request(server.url, method=method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
        with pytest.raises(gcpd.InputError, match="cannot serve the view"):
            ViewServer(server.server_address[1])


@pytest.mark.parametrize("ticks", [0, 5])
def test_a_wrong_query_is_refused_and_an_unknown_name_has_nothing(ticks):
    with served() as (server, recording):
        recording.add([rows(0, ticks)])
        assert {request(server.url, path)[0] for path in ("/page.py", "/page", "/control")} == {404}
        for path in ("/news?version=x", "/heat?step=nan", "/traces?from=", "/traces?" + "sensor=e&" * 33):
            assert request(server.url, path)[0] == 400
        assert answer_at(server.url, "/study?incident=none") == {}
        assert answer_at(server.url, "/heat?from=4&to=1&step=-1")["firsts"] == []
        assert answer_at(server.url, "/traces?sensor=none")[0]["lines"][0]["observed"] == [None] * ticks


@pytest.mark.parametrize("address", ["", "http", "127.0.0.1:70000", "127.0.0.1:", -1])
def test_a_wrong_address_is_named(address):
    with pytest.raises(gcpd.InputError, match="give PORT or HOST:PORT"):
        ViewServer(address)


def test_bytewaxs_own_runner_refuses_it():
    with pytest.raises(gcpd.InputError, match="graphcpd run"):
        job_flow(input="in.csv", view=0)


def test_browsers_that_stop_reading_hold_up_neither_the_job_nor_others():
    with served() as (server, recording), ExitStack() as stack:
        recording.add([rows(0, 40_000)])
        for _ in range(4):
            stuck = stack.enter_context(socket.socket())
            stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stuck.connect(server.server_address)
            stuck.sendall(b"GET /heat HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert stuck.recv(12) == b"HTTP/1.0 200"
        assert not recording.lock.locked()
        recording.add([rows(40_000, 40_005)], [event("i", 3)])
        assert json.loads(request(server.url)[1])["incidents"][0]["id"] == "i"


def test_news_has_only_the_incidents_that_a_page_lacks():
    recording = recording_of(MODEL, live=Store())
    recording.add([rows(0, 10)], [event("i", 3), event("j", 4, vertices=["=1+1", "e"])])
    first = news_of(recording, ABOUT)
    assert len(first["incidents"]) == 2 and "incidents" not in news_of(recording, ABOUT, first["version"])
    recording.add([], [event("j", 8, "update")])
    (changed,) = (later := news_of(recording, ABOUT, first["version"]))["incidents"]
    assert (later["listed"], changed["names"], changed["earlier"]) == (["i", "j"], ["e"], [("=1+1", 8)])


def test_the_lag_is_the_wall_clock_less_the_end_of_the_last_tick(monkeypatch):
    recording = recording_of(MODEL, live=Store())
    recording.add([rows(29_000_000, 29_000_001, clock=Clock(60_000, second=1000))])
    recording.last_scored -= 30
    for lag, is_paused in ((7, False), (600, True)):
        monkeypatch.setattr("time.time", lambda lag=lag: 29_000_001 * 60 + lag)
        news = news_of(recording, ABOUT)
        assert (news["lag"], news["isPaused"], news["extent"][1]) == (lag, is_paused, 29_000_000 * 60)


def test_a_feed_that_is_mostly_rejected_is_a_problem():
    pages, origin = Pages(load_job(None, {"input": "in.csv"})), {"source": "in.csv", "position": 1}
    letter = "counts", ("late", {"origin": origin, "detail": ""})
    pages.write_batch([("counts", ("used", 2)), letter, letter])
    assert list(pages._problems()) == []
    pages.write_batch([letter])
    assert list(pages._problems()) == ["most records are rejected, mainly as late"]


def ids(events):
    return sorted(each["id"] for each in events)


def slow_unless_first_of_its_kind(kind):
    is_first = kind is next(each for each in BUILT_IN if each.reads == kind.reads)
    return pytest.param(kind, id=kind.name, marks=[] if is_first else pytest.mark.slow)


@pytest.mark.parametrize("kind", [slow_unless_first_of_its_kind(kind) for kind in (*BUILT_IN, Contrast)])
def test_every_detector_shows_on_shards_what_it_does_in_memory(kind, tmp_path):
    model, result = fitted(kind)
    events, view = run_viewed(tmp_path, model, scene(kind.reads).records, workers=2, view=0, shards=3)
    assert ids(events) == ids(result.events) != []
    whole = recording_from(result._scored)
    assert view.lives.by_id.keys() == whole.lives.by_id.keys() and view.extent == whole.extent
    for name in whole.roster.index:
        live, kept = (each.traces([name], -np.inf, np.inf, 10**6)[0]["lines"][-1] for each in (view, whole))
        for field in ("steps", "observed", "expected"):
            np.testing.assert_allclose(live[field], kept[field], rtol=1e-3, atol=0.01)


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
    assert network_of(view)["names"] == list("0123")
    np.testing.assert_array_equal(list(readings_of(view, "3").values()), values[:, 3])


def test_sensors_that_join_and_retire_are_shown_with_their_readings_and_peers(user, tmp_path):
    random = np.random.default_rng(0)
    values = (50 + 3 * random.normal(size=(1400, 1)) + random.normal(size=(1400, 7))).round(2)
    values[500:, 1], values[:450, 5], values[:1350, 6] = np.nan, np.nan, np.nan
    model = gcpd.fit(values[:400, :5], tick=1)
    keys = {"new_sensors": "watch", "retire_after": 100}
    records = [each for each in scenes.records(values) if each["time"] >= 400]
    _, view = run_viewed(tmp_path, model, records, view=0, **keys)
    for sensor in range(7):
        np.testing.assert_array_equal(list(readings_of(view, str(sensor)).values()), values[400:, sensor])
    with served(recording=view) as (server, _):
        user.open(server.url, sensor="5").sees("#traces output", f"1399: read {values[-1, 5]:g}, expected")
        assert "Its peers" in user.text("#related") and "Not geographic" in user.text("#where")
        assert user.search("6") == ["6"] and user.text("#badges") == "warming up"
        assert user.text("#traces output") == f"1399: read {values[-1, 6]:g}"
        assert user.search("1") == ["1"] and user.text("#badges") == "gone" and "6 sensors" in user.text("#title")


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


def test_incidents_that_were_saved_in_format_1_are_listed(tmp_path):
    told = {"type": "alarm", "peak": "e", "score": 2.0}
    saved = {"id": "i", "onset": "2025-03-01T00:00:00Z", "opened": "2025-03-01T00:01:00Z", "told": told}
    saved |= {"names": ["e"], "size": 1, "is_open": True, "closed": None, "is_restored": False}
    pages = Pages(load_job(None, {"input": "in.csv"}))
    pages._view = recording_of(MODEL, live=Store())
    pages.build_part("pages", "page", {"format": 1, "incidents": [saved]})
    (listed,) = news_of(pages._view, ABOUT)["incidents"]
    assert (listed["onset"], listed["opened"], listed["names"], listed["isOpen"]) == (
        1740787200,
        1740787260,
        ["e"],
        True,
    )


def test_readings_outlive_a_restart_within_the_size_that_was_set(tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 3)).round(3)
    gcpd.save_model(gcpd.configure(nx.path_graph(3), "cusum", sigma=1, mean=0, tick=1), tmp_path / "model")
    flags = ["--model=model", "--input=in.csv", "--state=state", "--view=0", "--set=view_megabytes=0.1"]
    for ticks in (2900, 3000):
        write_wide(tmp_path / "in.csv", "012", values[:ticks])
        with viewing("run", *flags, cwd=tmp_path) as (job, url):
            eventually(lambda url=url: answer_at(url).get("hasEnded"))
            (line,) = answer_at(url, "/traces?sensor=1")[0]["lines"]
            assert job.wait() == 0
    times = np.cumsum(line["steps"]).astype(int)
    assert 0 < times[0] < 2500 and times.tolist() == list(range(times[0], 3000))
    np.testing.assert_array_equal(line["observed"], values[times, 1])
    assert 90_000 < sum(each.stat().st_size for each in (tmp_path / "state/readings").glob("*.rows")) <= 100_000


@pytest.mark.slow
def test_two_processes_make_one_view(tmp_path):
    model, values = gcpd.configure(scenes.awkward(), "dagfss", sigma=1, mean=50, tick=1), scenes.shifted()
    gcpd.save_model(model, tmp_path / "model")
    write_wide(tmp_path / "in.csv", model.graph.vertices, values)
    flags = ["--model=model", "--input=in.csv", "--processes=2", "--shards=4", "--view=0"]
    with viewing("run", *flags, cwd=tmp_path) as (job, url):
        news = eventually(lambda: (news := answer_at(url)).get("hasEnded") and news)
        heat, events = answer_at(url, "/heat"), json_lines(job.stdout.read())
        assert job.wait() == 0
    assert {each["id"] for each in news["incidents"]} == {each["incident"] for each in events} != set()
    scores = np.frombuffer(base64.b64decode(heat["scores"]), np.uint8).reshape(values.shape)
    np.testing.assert_allclose(scores, np.nan_to_num(1 + 100 * gcpd.run(model, values).scores).clip(0, 255), atol=1.001)
    assert news["summary"].startswith(f"{values.size:,} readings used")

"""The live view in a browser: it follows the job, and never looks healthier than that is."""

import re
import signal
import time

import numpy as np
import pytest
from selenium.webdriver.common.keys import Keys

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.connectors.kafka.troubles import WARN_AFTER, Trouble, Troubles
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.viewing import Pages
from bytewax_graphcpd.report import content
from bytewax_graphcpd.report.content import About
from tests.conftest import require_kafka
from tests.report.browsing import HOSTILE, on
from tests.report.serving import MODEL, answer_at, event, rows, served, viewing
from tests.support.broker import Broker
from tests.support.running import eventually

pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A slow machine must not make a test's feed count as paused."""
    monkeypatch.setattr(content, "_PAUSED_SECONDS", 600)


@on("desktop", slow=["phone", "firefox"])
def test_an_open_incidents_means_and_score_move_on_with_the_job(user):
    with served() as (server, recording):
        user.open(server.url)
        assert user.text("#count") == "None so far." and user.text("#state") == "Waiting"
        evidence = [{"vertex": "e", "observed": 40, "expected": 1}]
        gauges = {"open_incidents": 1, "incidents_raised": 3, "incidents_asked": 1.5, "threshold_factor": 1.25}
        recording.add([rows(0, 41)], [event("i", 40, evidence=evidence)], gauges.items())
        user.sees("#traces", "read 40, expected 1, off by +39")
        assert user.browser.title.startswith("(1) cusum") and user.text("#state") == "Live"
        user.sees("#now", "40")
        (x, y), radius = user.place("e"), 7
        # The outline is thin, and which pixel it fills depends on the browser's layout.
        blues = [user.colour("#map", (x + radius + offset, y))[2] for offset in (-1.5, -0.5, 0.5)]
        assert min(blues) < 100, "it is outlined in red, though its score is low"
        recording.add([rows(41, 60, score=10), rows(60, 101, score=5)])
        user.sees("#traces", "read 70, expected 1, off by +69", "100: read 100")
        assert user.facts().items() >= {"Score now": "4.0", "Highest score": "8.0"}.items()
        assert "highest score 8.0" in user.text("#incidents") and "Threshold up 25%" in user.text("#tiles")
        recording.add([], [event("i", 101, "close", onset=40, reason="recovered")], [("open_incidents", 0)])
        user.sees("#tiles", "None open")
        assert user.facts()["Closed"] == "101" and "came back to normal" in user.text("#facts")


def test_a_heat_map_that_is_zoomed_up_to_the_present_goes_on(user):
    with served() as (server, recording):
        recording.add([rows(0, 200)])
        user.open(server.url)
        user.drag("#heat", [user.place("e", 150), np.add(user.place("e", 199), (5, 0))])
        assert user.ask("heat.span.from") == pytest.approx(150, abs=1)
        recording.add([rows(200, 230, score=3)])
        user.sees("#now", "229")
        assert user.colour("#heat", user.place("e", 225))[2] < 60 < user.colour("#heat", user.place("e", 190))[2]

        user.find("#slider").send_keys(Keys.LEFT)
        recording.add([rows(230, 235)])
        user.sees("#tiles", "234")
        assert user.text("#now") == "228"
        user.click("#follow")
        user.sees("#now", "234")


@on("desktop", slow=["phone"])
def test_zooming_in_shows_every_reading_of_a_span_that_was_thinned(user):
    with served() as (server, recording):
        (block := rows(0, 20_000)).fields["observed"][12_345] = -7
        recording.add([block])
        user.open(server.url, sensor="e").click("#detail-span button", "All")
        assert "Thinned to 3 of each 20 ticks" in user.text("#legend")
        assert user.ask("detail.cards()[0].trace.lines[0].observed.includes(-7)")
        user.enter("from", 12_340)
        user.enter("to", 12_350)
        assert [row[1] for row in user.table()] == [
            str(-7 if tick == 12_345 else tick) for tick in range(12_340, 12_350)
        ]
        assert "Thinned" not in user.text("#legend")


@on("phone", slow=["desktop"])
def test_it_says_when_the_job_cannot_read_and_when_it_is_gone(user, monkeypatch):
    troubles, pages = Troubles("readings"), Pages(load_job(None, {"input": "in.csv"}))
    with served(about=About(str, problems=pages._problems)) as (server, recording):
        recording.add([rows(0, 50)])
        user.open(server.url)
        assert user.text("#state") == "Live" and "None open" in user.text("#tiles")
        try:
            for now in (0, WARN_AFTER):
                troubles.update({Trouble("no Kafka broker answers at 127.0.0.1:1")}, now)
            user.sees("#problems", "no Kafka broker answers")
        finally:
            troubles.close()
        assert user.browser.title.startswith("In trouble") and "None open" not in user.text("#tiles")
        assert user.is_in_view("#problems")
        with monkeypatch.context() as patched:
            patched.setattr(content, "_PAUSED_SECONDS", 0)
            patched.setattr(recording, "pauses", [])
            user.sees("#problems", "Nothing has been scored for")
        user.sees("#state", "Live")

    def idle():
        return int(re.search(r"(\d+) s ago", user.text("#tiles"))[1])

    user.sees("#state", "No answer")
    before = idle()
    assert user.browser.title.startswith("No answer") and "None open" not in user.text("#tiles")
    assert "grayscale" in user.ask("getComputedStyle(document.getElementById('tiles')).filter")
    eventually(lambda: idle() > before, 10)
    with served(server.server_address[1]) as (_, recording):
        recording.add([rows(2000, 2001)])
        user.sees("#now", "2000")


def test_a_job_that_is_far_behind_the_clock_is_not_called_live(user):
    with served() as (server, recording):
        minutes, now = Clock(60, dates=True, second=1), int(time.time() // 60)
        recording.add([rows(now - 400, now - 300, clock=minutes)])
        user.open(server.url)
        assert user.text("#state") == "Behind" and "5 h behind the clock" in user.text("#tiles")
        assert "None open" not in user.text("#tiles")
        recording.add([rows(now - 300, now, clock=minutes)])
        user.sees("#state", "Live")


def test_a_stalled_feed_and_a_job_that_has_ended(user):
    with served() as (server, recording):
        recording.add([rows(0, 50)], [event("s", "2025-03-01T10:00:00Z", type="stalled", vertices=["*"], peak="*")])
        user.open(server.url)
        assert "stalled" in user.text("#problems") and user.facts()["Detected"] == "2025-03-01 10:00"
        server.answers.has_ended = True
        user.sees("#problems", "The job ended")
        assert user.browser.title.startswith("Ended")


@pytest.mark.slow
def test_a_real_broker_that_goes_down_and_comes_back(user, tmp_path):
    gcpd.save_model(MODEL, tmp_path / "model")
    require_kafka()
    with Broker(tmp_path) as broker:
        topic = broker.topic()
        broker.send(
            topic,
            [(0, {"vertex": name, "time": tick, "value": 0.1}) for tick in range(9) for name in MODEL.graph.vertices],
        )
        with viewing("run", "--model=model", f"--input={broker.url(topic)}", "--view=0", cwd=tmp_path) as (_, url):
            eventually(lambda: answer_at(url).get("extent"))
            user.open(url)
            assert "Kafka" not in user.text("#problems")
            broker.stop()
            user.sees("#problems", "no Kafka broker answers")
            assert user.text("#state") == "In trouble" and "None open" not in user.text("#tiles")
            broker.start()
            eventually(lambda: "Kafka" not in user.text("#problems"))


@on("desktop", slow=["phone", "firefox"])
def test_names_stay_text_everywhere(user):
    def is_safe():
        return user.ask("[window.ran, document.querySelectorAll('img, main b b, script').length]") == [None, 2]

    with served(write_control=dict) as (server, recording):
        told = {"vertices": HOSTILE, "peak": HOSTILE[1], "summary": HOSTILE[0], "devices": HOSTILE, "kind": HOSTILE[1]}
        recording.add([rows(0, 50)], [event(HOSTILE[0], 40, **told)])
        recording.note("in force", [{"action": "silence", "vertices": HOSTILE, "start": 3}])
        user.open(server.url, incident=HOSTILE[0])
        assert HOSTILE[0] in user.browser.title and sorted(user.texts("#traces .heading a")) == sorted(HOSTILE)
        assert user.texts("#silences a") == HOSTILE and HOSTILE[1] in user.text("#incidents") and is_safe()
        user.click("#actions button", "Silence")
        assert HOSTILE[1] in user.text("#question") and is_safe()
        user.click("dialog button", "Cancel")
        for name in HOSTILE:
            assert user.search(name) == [name] and user.text("#subject") == name and name in user.browser.title
        user.drag("#map", [user.place(HOSTILE[1])])
        assert HOSTILE[1] in user.text("#tip" if user.is_phone else "#subject") and is_safe()
        user.open(server.url, sensor=HOSTILE[3]).sees("#traces output", "49: read 49")
        user.browser.get(f"{server.url}#sensor={HOSTILE[2]}")
        eventually(lambda: user.text("#subject") == HOSTILE[2], 10)
        user.open(server.url, sensor=f"{HOSTILE[1]}?")
        assert (
            user.text("#subject") == f"{HOSTILE[1]}?" and "no sensor of this name" in user.text("#facts") and is_safe()
        )


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["sensors", "plant", "graph-stream", "reception", "structure"])
def test_the_live_demo_finds_its_first_change_and_stops_at_ctrl_c(scenario, user, tmp_path):
    with viewing("demo", scenario, "--live", cwd=tmp_path) as (demo, url):
        (first, *_) = eventually(lambda: answer_at(url).get("incidents"), 150)
        user.open(url, incident=first["id"]).sees("#traces", first["peak"], ": ")
        demo.send_signal(signal.SIGINT)
        assert "Planted" in demo.stdout.read() and demo.wait() == 0
    assert list(tmp_path.iterdir()) == []

"""Acting from the page: a user at a real job, and who else may."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import networkx as nx
import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from tests.report.browsing import on
from tests.report.serving import answer_at, event, request, rows, served, viewing
from tests.support.running import eventually, json_lines

pytestmark = pytest.mark.xdist_group("report")

TOKEN = "correct-horse-battery"
CONTROL = {"action": "silence", "vertices": ["e"]}


class Job:
    """A running job of unlinked sensors with unit noise, which a test feeds."""

    def __init__(self, process, url, folder):
        self.process, self.url, self.folder = process, url, folder
        self.tick, self.levels, self._sensors = 0, np.zeros(16), count()
        self._random = np.random.default_rng(0)

    def feed(self, ticks):
        for values in self.levels + self._random.normal(size=(ticks, 16)):
            self.process.stdin.write(f"{self.tick},{','.join(map(str, values.round(2)))}\n")
            self.tick += 1
        self.process.stdin.flush()

    def events(self):
        return json_lines((self.folder / "out").read_text()) if (self.folder / "out").exists() else []

    def incident(self):
        """Shifts another sensor, and returns it with its incident."""
        self.levels[number := next(self._sensors)] = 8
        self.feed(6)
        return f"s{number}", eventually(lambda: [each for each in self.events() if each["peak"] == f"s{number}"])[0][
            "incident"
        ]

    def ending(self, incident):
        return eventually(
            lambda: [
                each["reason"] for each in self.events() if (each["incident"], each["state"]) == (incident, "close")
            ]
        )


@contextmanager
def running(folder, control):
    names = [f"s{number}" for number in range(16)]
    gcpd.save_model(gcpd.configure(nx.empty_graph(names), sigma=1, mean=0, tick=1), folder / "model")
    (folder / "token").write_text(f"{TOKEN}\n")
    flags = ["--model=model", "--input=-", "--output=out", f"--control={control}", "--set=view_token=file:token"]
    with viewing("run", *flags, "--view=0", cwd=folder) as (process, url):
        process.stdin.write(f"time,{','.join(names)}\n")
        (job := Job(process, url, folder)).feed(100)
        eventually(lambda: answer_at(url).get("extent"))
        yield job


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    with running(tmp_path_factory.mktemp("job"), "controls.jsonl") as job:
        yield job


def act(user, button, where="#actions", token=TOKEN, **fields):
    user.click(f"{where} button", button)
    for name, text in (fields | {"token": token}).items():
        if name == "duration":
            user.choose(name, text)
        else:
            user.find(f"dialog [name={name}]").clear()
            user.find(f"dialog [name={name}]").send_keys(text)
    user.click("dialog button", button)


def silence_and_end_it(user, job):
    sensor, incident = job.incident()
    user.open(job.url, incident=incident).sees("#badges", "open")
    act(user, "Silence", duration="1,000 ticks", comment="pump <b>swap</b>")
    user.sees("#silences", sensor)
    user.sees("#outcome", "Silenced.")
    first, last = map(int, user.text("#silences p").split(" to "))
    assert last - first == 1000 and job.tick - 3 <= first <= job.tick and job.ending(incident) == ["silenced"]
    act(user, "End silence", where="#silences")
    user.sees("#silences", "None.")
    return incident


@on("phone", "firefox", slow=["desktop"])
def test_an_incident_is_silenced_and_the_silence_is_listed_and_ended(user, job):
    incident = silence_and_end_it(user, job)
    written = json_lines((job.folder / "controls.jsonl").read_text())[-2]
    assert written.items() >= {"action": "silence", "incident": incident, "comment": "pump <b>swap</b>"}.items()


@pytest.mark.slow
def test_controls_go_to_a_topic(user, broker, tmp_path):
    with running(tmp_path, broker.url(topic := broker.topic())) as job:
        silence_and_end_it(user, job)
    assert [each["action"] for each in broker.read(topic)] == ["silence", "unsilence"]


@on("desktop", slow=["phone"])
def test_an_incident_is_confirmed_accepted_or_marked_false(user, job):
    _, incident = job.incident()
    user.open(job.url, incident=incident)
    act(user, "Confirm")
    user.sees("#badges", "open", "confirmed")
    act(user, "Accept")
    user.sees("#facts", "counts as normal")
    _, other = job.incident()
    user.open(job.url, incident=other)
    act(user, "Mark false")
    user.sees("#facts", "called a false alarm")
    assert (job.ending(incident), job.ending(other)) == (["accepted"], ["false"])


def test_a_wrong_token_changes_nothing(user, job):
    user.open(job.url, sensor="s15")
    act(user, "Silence", token="x" * 20)
    user.sees("dialog [role=alert]", "token is missing or wrong")
    assert "s15" not in "".join(each.read_text() for each in job.folder.glob("controls.jsonl"))


def test_a_control_that_the_job_refuses_is_shown_as_refused(user):
    with served(write_control=lambda fields: fields | {"id": "c1"}) as (server, recording):
        recording.add([rows(0, 50)], [event("i", 40)])
        user.open(server.url).click("#actions button", "Accept")
        user.click("dialog button", "Accept")
        user.sees("#outcome", "waiting for the job")
        recording.note("decision", {"id": "c1", "action": "accept", "incident": "i", "refusal": "it is too old"})
        user.sees("#outcome", "refused that: it is too old")


def post(url, body=CONTROL, **headers):
    usual = {"Content_Type": "application/json", "Origin": url.rstrip("/")}
    return request(url, "/control", "POST", json.dumps(body), **usual | headers)


def test_a_real_job_names_what_is_wrong_with_a_control(job):
    signed = {"Authorization": f"Bearer {TOKEN}"}
    assert post(job.url, {"action": "silence"}, **signed)[1].startswith(b"silence needs vertices or an incident")
    for body in ([], {"action": "budget"}, CONTROL | {"by": "me"}, CONTROL | {"duration": "soon"}):
        assert post(job.url, body, **signed)[0] == 400
    name = json.loads(post(job.url, {"action": "accept", "incident": "none"}, **signed)[1])["id"]
    (decision,) = eventually(lambda: [each for each in answer_at(job.url)["decisions"] if each["id"] == name])
    assert "neither open nor a recent one" in decision["refusal"]


def test_only_its_own_page_may_act():
    with served(write_control=(written := []).append) as (server, _):
        for headers in (
            *({"Origin": origin} for origin in (None, "null", "http://other.test", "http://127.0.0.1:1", "http://[")),
            {"Sec_Fetch_Site": "same-site"},
            {"Content_Type": "text/plain"},
            {"Host": "other.test", "Origin": "http://other.test"},
            {"X_Forwarded_For": "192.0.2.1"},
        ):
            assert post(server.url, **headers)[0] == 403, headers
        assert request(server.url, "/control", "OPTIONS")[0] != 200 and request(server.url, "/control")[0] == 404
        assert written == [] and post(server.url)[0] == 200 and written == [CONTROL | {"by": "console"}]


def test_a_view_that_other_machines_can_reach_needs_the_token():
    public = {"Origin": "https://plant.test"}
    with served(names=["plant.test"], write_control=(written := []).append) as (server, _):
        assert post(server.url, **public)[0] == post(server.url)[0] == 403 and b"view_token" in post(server.url)[1]
    with served(names=["plant.test"], token=TOKEN, write_control=written.append) as (server, _):
        for given in (None, "Bearer ", TOKEN, f"Bearer {TOKEN}x", "Bearer é"):
            assert post(server.url, Authorization=given, **public)[0] == 401
        assert post(server.url, Authorization=f"Bearer {TOKEN}", Origin="https://other.test")[0] == 403
        assert written == [] and post(server.url, Authorization=f"Bearer {TOKEN}", **public)[0] == 200
        assert TOKEN.encode() not in request(server.url, "/")[1]


def test_a_short_token_is_refused_and_not_quoted():
    with pytest.raises(gcpd.InputError, match="view_token must have at least 16") as raised, served(token="hunter2"):
        pass
    assert "hunter2" not in str(raised.value)


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<title>Another site</title>")

    def log_message(self, *_):
        pass


FRAME = """
const [src, done] = arguments;
document.body.append(Object.assign(document.createElement("iframe"), { src, onload: () => done() }));
"""
SEND = """
const [url, body, done] = arguments;
const send = (options) => fetch(`${url}control`, { method: "POST", body, ...options }).catch(() => null);
const json = { headers: { "Content-Type": "application/json" } };
Promise.all([send(json), send({ mode: "no-cors" }), send({ mode: "no-cors", ...json })]).then(() => done());
"""


@on("desktop", slow=["firefox"])
def test_a_page_of_another_origin_can_neither_act_nor_frame_the_buttons(user):
    with (
        served(write_control=(written := []).append) as (server, _),
        ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as other,
    ):
        threading.Thread(target=other.serve_forever, args=(0.02,), daemon=True).start()
        user.browser.get(f"http://127.0.0.1:{other.server_port}/")
        user.browser.execute_async_script(SEND, server.url, json.dumps(CONTROL))
        assert written == [] and server.last_asked > 0
        if user.is_chromium:
            user.browser.execute_async_script(FRAME, server.url)
            assert any("X-Frame-Options" in each for each in user.errors())
        other.shutdown()
        user.open(server.url).browser.execute_async_script(SEND, server.url, json.dumps(CONTROL))
        assert len(written) == 1, "the same script acts from the view's own page"


def test_without_control_the_view_is_read_only(user):
    with served() as (server, recording):
        recording.add([rows(0, 50)], [event("i", 40)])
        user.open(server.url, incident="i")
        assert user.texts("#actions button") == [] and "read-only" in user.text("#about")
        assert post(server.url)[0] == 405

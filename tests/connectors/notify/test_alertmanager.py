"""Alerts as they are posted, and then as the real Alertmanager passes them on."""

import json
import sqlite3
import time
from contextlib import closing

import pytest
import yaml

from bytewax_graphcpd.connectors.notify import alerts, grouping, roster, senders
from bytewax_graphcpd.connectors.notify.alerts import as_alerts
from bytewax_graphcpd.connectors.notify.message import Origin
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.detectors.registry import REGISTRY
from tests.support.receivers import Alertmanager, event
from tests.support.running import ROOT, eventually

AWKWARD = "</script><!channel>&{{ .Status }}\"'é"


def posted(hook):
    """Each alert that a stand-in for Alertmanager got, as its incident and whether it was firing."""
    alerts = [alert for body in hook.accepted for alert in body]
    return [(alert["labels"]["incident"], parse_time(alert["endsAt"])[0] > time.time()) for alert in alerts]


def told(hook, name="x"):
    """What the real Alertmanager has said of an incident's alerts, as (severity, status)."""
    found = [alert for body in hook.accepted for alert in body["alerts"] if alert["labels"]["incident"] == name]
    return [(alert["labels"].get("severity"), alert["status"]) for alert in found]


@pytest.fixture
def url(hook):
    return f"alertmanager://{hook.address}#min_firing=50ms"


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(grouping, "MARGIN_SECONDS", 1.5)


def annotations(**fields):
    return as_alerts(Notice(event("x", onset=7, **fields), "a", 0), Origin("job"), {}, 1000)[0]["annotations"]


def test_annotations_use_what_the_event_explains():
    evidence = [{"vertex": "a", "observed": 391.2, "expected": 384.0}, {"vertex": "b", "observed": None, "expected": 1}]
    found = annotations(summary="It is high", kind="shift", evidence=evidence, position={"lat": 1.5, "lon": 2})
    assert (found["summary"], found["kind"], found["position"]) == ("It is high", "shift", '{"lat": 1.5, "lon": 2}')
    assert found["description"] == "a reads 391.2, expected 384.0\nb has no reading, expected 1\nSensors: a, b"


def test_annotations_do_without_that_and_stay_short():
    assert annotations()["summary"] == "2 sensors near a are high since 7"
    assert annotations(type="silent", direction=None, vertices=["a"])["summary"] == "a is silent since 7"
    assert annotations(vertices=list(map(str, range(10_000))))["sensors"].endswith("18, 19 and 9,980 more")


@pytest.mark.parametrize("onset", [5, -1e300, "2999-01-01T00:00:00Z", "1950-01-01T00:00:00Z", 1_700_000_000_000])
def test_an_alert_never_ends_before_it_starts_or_starts_in_the_future(onset):
    now = time.time()
    (alert,) = as_alerts(Notice(event("x", "close", onset=onset), "a", now + 5), Origin("job"), {}, now)
    assert parse_time(alert["startsAt"]) <= parse_time(alert["endsAt"]) < (now, True)


def test_labels_stay_the_same_though_the_peak_moves_and_the_job_restarts(start, hook, url, tmp_path):
    (first := start(f"{url}&label.team=water%20works", tmp_path / "queue")).submit([event("x")])
    first.end()
    second = start(f"{url}&label.team=water%20works", tmp_path / "queue")
    eventually(lambda: posted(hook) == [("x", True)] * 2)
    second.submit([event("x", "update", peak="b"), event("x", "close", peak="c")])
    second.end()
    labels = {"alertname": "GraphcpdAlarm", "job": "plant", "team": "water works", "incident": "x", "sensor": "a"}
    assert [body[0]["labels"] for body in hook.accepted] == [labels | {"type": "alarm", "detector": "scan"}] * 4
    assert [body[0]["annotations"]["peak"] for body in hook.accepted] == ["a", "a", "b", "c"]


def test_open_alerts_are_sent_again_until_they_close(start, hook, url, monkeypatch):
    monkeypatch.setattr(senders, "RESEND_SECONDS", 0.1)
    (notifier := start(url, size=1000)).submit([event(name) for name in ("x", *map(str, range(100)))])
    eventually(lambda: posted(hook).count(("x", True)) >= 3)
    notifier.submit([event("x", "close")])
    eventually(lambda: ("x", False) in posted(hook))
    rounds = posted(hook).count(("99", True))
    eventually(lambda: posted(hook).count(("99", True)) >= rounds + 2)
    assert [firing for name, firing in posted(hook) if name == "x"][-2:] == [True, False]
    assert max(map(len, hook.accepted)) == 64


def test_all_open_alerts_are_sent_as_soon_as_an_outage_ends(start, hook, url):
    (notifier := start(url)).submit([event("x")])
    eventually(lambda: posted(hook))
    hook.script = [(503, {})]
    notifier.submit([event("y")])
    notifier.end()
    assert posted(hook) == [("x", True), ("x", True), ("y", True)]


def test_an_incident_that_the_resumed_dataflow_does_not_know_is_resolved(start, hook, url, tmp_path, monkeypatch):
    (first := start(url, tmp_path / "queue")).submit([event("saved")])
    followed = first.checkpoint(True)
    first.submit([event("replayed"), event("lost")])
    first.end()
    (second := start([url, f"{hook.url}/webhook"], tmp_path / "queue")).resume(followed)
    second.submit([event("replayed")])
    later = time.time() + roster.UNATTENDED_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    eventually(lambda: ("lost", False) in posted(hook))
    assert second.checkpoint(True).keys() == {"saved", "replayed"}
    assert "/webhook" not in {each.path for each in hook.heard}
    second.submit([event("lost")])
    assert "lost" in second.checkpoint(True)


def test_an_incident_of_a_detector_that_closes_none_is_resolved(start, hook, url, monkeypatch):
    monkeypatch.setattr(REGISTRY["scan"], "closes_incidents", False)
    monkeypatch.setattr(roster, "UNATTENDED_SECONDS", 0.2)
    start(url).submit([event("x")])
    eventually(lambda: posted(hook) == [("x", True), ("x", False)])


def test_through_outages_each_incident_fires_once_and_resolves_once(start, hook, tmp_path, narrow):
    with Alertmanager(tmp_path, hook) as manager:
        notifier = start(manager.url)
        notifier.submit([event("outlasts"), event("ends meanwhile")])
        eventually(lambda: len(hook.pages) == 2)
        time.sleep(0.5)  # It notes a page only after the answer.
        manager.stop()
        notifier.submit([event("ends meanwhile", "close"), event("within"), event("within", "close")])
        eventually(lambda: notifier.accounts[0].trouble)
        manager.start()
        eventually(lambda: ("within", "resolved") in hook.pages)
        assert [alert["labels"]["incident"] for alert in manager.alerts()] == ["outlasts"]
        notifier.submit([event("outlasts", "close")])
        eventually(lambda: len(hook.pages) >= 6 and not manager.alerts())
    for name in "outlasts", "ends meanwhile", "within":
        assert [status for incident, status in hook.pages if incident == name] == ["firing", "resolved"]


def test_with_our_configuration_a_name_stays_text_in_slack_and_a_rise_mutes_the_warning(start, hook, tmp_path):
    config = yaml.safe_load((ROOT / "docker/alertmanager.yaml").read_text())
    (address := tmp_path / "slack-url").write_text(hook.url)
    config["receivers"][0]["slack_configs"][0]["api_url_file"] = str(address)
    with Alertmanager(tmp_path, hook, config) as manager:
        notifier = start(manager.url, view_url="https://plant.example/")
        notifier.submit([event("x", peak=AWKWARD, vertices=[AWKWARD], onset=7, severity="warning")])
        ((message,),) = [body["attachments"] for body in eventually(lambda: hook.accepted)]
        (alert,) = manager.alerts()
        notifier.submit([event("x", "update", severity="critical")])
        eventually(lambda: len(hook.accepted) == 2)
        states = {each["labels"]["severity"]: each["status"]["state"] for each in manager.alerts()}
    titles = [body["attachments"][0]["title"] for body in hook.accepted]
    assert titles == [f"FIRING: GraphcpdAlarm in plant ({severity})" for severity in ("warning", "critical")]
    assert states == {"warning": "suppressed", "critical": "active"}
    assert message["title_link"] == alert["generatorURL"] == "https://plant.example/#incident=x"
    assert alert["labels"]["sensor"] == alert["annotations"]["sensors"] == AWKWARD
    escaped = "&lt;/script&gt;&lt;!channel&gt;&amp;{{ .Status }}\"'é"
    assert escaped in message["text"] and f"{escaped} is high since 7" in message["text"]
    assert not any("<" in message[part] for part in ("title", "text", "fallback"))


def test_a_rise_pages_again_and_nothing_is_resolved_before_the_close_or_left_after_it(start, hook, tmp_path, narrow):
    # Alertmanager refuses such names.
    labels = {"on-call": "a", "2nd": "b", "sensor": "c", "severity": "d", "team": "the event's"}
    with Alertmanager(tmp_path, hook, group_by=["..."]) as manager:
        url, queue = f"{manager.url}#label.team=other", tmp_path / "queue"
        (first := start(url, queue)).submit([event("x", severity="warning", labels=labels)])
        eventually(lambda: told(hook))
        first.submit([event("x", "update", severity="critical", labels=labels)])
        first.end()
        eventually(lambda: len(told(hook)) >= 2)
        assert told(hook) == [("warning", "firing"), ("critical", "firing")] and len(manager.alerts()) == 2
        start(url, queue).submit([event("x", "close", severity="critical", labels=labels)])
        eventually(lambda: len(told(hook)) >= 4 and not manager.alerts())
    assert sorted(told(hook)[2:]) == [("critical", "resolved"), ("warning", "resolved")]
    taken = {"on_call": "a", "label_2nd": "b", "label_sensor": "c", "label_severity": "d", "team": "the event's"}
    assert hook.accepted[0]["commonLabels"].items() >= (taken | {"sensor": "a"}).items()


def test_a_severity_in_the_url_holds_for_every_event(start, hook, url):
    notifier = start(f"{url}&label.severity=page")
    notifier.submit([event("x", severity="warning"), event("x", "update", severity="critical")])
    notifier.end()
    assert [alert["labels"]["severity"] for body in hook.accepted for alert in body] == ["page"]


def test_an_alert_from_a_queue_of_format_1_keeps_its_labels(start, hook, url, tmp_path):
    (first := start(url, tmp_path / "queue")).submit([opened := event("x", severity="warning")])
    first.end()
    with closing(sqlite3.connect(tmp_path / "queue")) as database, database:
        database.execute("UPDATE incidents SET notice = ?", [json.dumps([opened, "a", time.time()]).encode()])
        database.execute("PRAGMA user_version = 1")
    hook.heard.clear()
    second = start(url, tmp_path / "queue")
    for count, severity in enumerate(["warning", "critical"], 1):
        eventually(lambda count=count: len(hook.accepted) == count)
        second.submit([event("x", "update", id=severity, severity=severity)])
    second.end()
    severities = [[alert["labels"].get("severity") for alert in body] for body in hook.accepted]
    assert severities == [[None], [None], [None, "critical"]]


@pytest.mark.parametrize("seconds", [2, pytest.param(120, marks=pytest.mark.slow)])
def test_a_brief_incident_outlasts_group_wait_whether_the_job_goes_on_or_ends(
    start, hook, tmp_path, monkeypatch, seconds
):
    if seconds < 60:
        # Alertmanager does not wait for an alert that began more than `group_wait` ago.
        monkeypatch.setattr(alerts, "_CLOCK_SLACK", 0.2)
        monkeypatch.setattr(grouping, "MARGIN_SECONDS", 1.5)
    with Alertmanager(tmp_path, hook, group_wait=f"{seconds}s") as manager:
        for name, option in ("unheld", "#min_firing=0"), ("ends", ""), ("goes on", ""):
            life = [event(name, state, age=-1) for state in ("open", "close")]
            (notifier := start(manager.url + option)).submit(life)
            if name != "goes on":
                notifier.end()
                assert +notifier.accounts[0].outcomes == {"delivered": 2}
        eventually(lambda: len(hook.pages) >= 4 and not manager.alerts(), seconds + 90)
    assert told(hook, "ends") == told(hook, "goes on") == [(None, "firing"), (None, "resolved")]
    assert told(hook, "unheld") == []


@pytest.mark.parametrize(
    ("status", "seconds", "warning"),
    [
        ("no JSON", 305, "does not show its routes"),
        (json.dumps({"config": {"original": "route:\n  group_interval: 1d"}}), 905, "may miss a brief incident"),
        (json.dumps({"config": {"original": "route:\n  group_wait: 2m"}}), 305, ""),
    ],
)
def test_how_long_an_alert_fires_when_the_routes_do_not_say(start, hook, caplog, status, seconds, warning):
    warn_once.cache_clear()
    hook.reply = status.encode()
    (notifier := start(f"alertmanager://{hook.address}")).submit([event("x"), event("x", "close")])
    notifier.end()
    ends = parse_time(hook.heard[-1].body[-1]["endsAt"])[0]
    assert ends - time.time() == pytest.approx(seconds, abs=60) and warning in caplog.text

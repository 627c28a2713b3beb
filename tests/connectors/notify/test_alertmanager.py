"""Alerts as they are posted, and then as the real Alertmanager passes them on."""

import time

import pytest
import yaml

from bytewax_graphcpd.connectors.notify import roster, senders
from bytewax_graphcpd.connectors.notify.alerts import as_alert
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.detectors.registry import REGISTRY
from tests.support.receivers import Alertmanager, event
from tests.support.running import ROOT, eventually

AWKWARD = "</script><!channel>&{{ .Status }}\"'é"


def posted(hook):
    """Each alert that a stand-in for Alertmanager got, as its incident and whether it was firing."""
    alerts = [alert for body in hook.accepted for alert in body]
    return [(alert["labels"]["incident"], parse_time(alert["endsAt"])[0] > time.time()) for alert in alerts]


@pytest.fixture
def url(hook, monkeypatch):
    monkeypatch.setattr(senders, "SHORTEST_FIRING", 0.05)
    return f"alertmanager://{hook.address}"


def annotations(**fields):
    return as_alert(Notice(event("x", onset=7, **fields), "a", 0), "job", {}, 1000)["annotations"]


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
    alert = as_alert(Notice(event("x", "close", onset=onset), "a", now + 5), "job", {}, now)
    assert parse_time(alert["startsAt"]) <= parse_time(alert["endsAt"]) < (now, True)


def test_labels_stay_the_same_though_the_peak_moves_and_the_job_restarts(start, hook, url, tmp_path):
    (first := start(f"{url}#label.team=water%20works", tmp_path / "queue")).submit([event("x")])
    first.end()
    second = start(f"{url}#label.team=water%20works", tmp_path / "queue")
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


def test_through_outages_each_incident_fires_once_and_resolves_once(start, hook, tmp_path):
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


def test_with_our_configuration_a_sensors_name_stays_text_in_slack(start, hook, tmp_path):
    config = yaml.safe_load((ROOT / "docker/alertmanager.yaml").read_text())
    (address := tmp_path / "slack-url").write_text(hook.url)
    config["receivers"][0]["slack_configs"][0]["api_url_file"] = str(address)
    with Alertmanager(tmp_path, hook, config) as manager:
        start(manager.url).submit([event("x", peak=AWKWARD, vertices=[AWKWARD], onset=7)])
        ((message,),) = [body["attachments"] for body in eventually(lambda: hook.accepted)]
        (alert,) = manager.alerts()
    assert alert["labels"]["sensor"] == alert["annotations"]["sensors"] == AWKWARD
    escaped = "&lt;/script&gt;&lt;!channel&gt;&amp;{{ .Status }}\"'é"
    assert escaped in message["text"] and f"{escaped} is high since 7" in message["text"]
    assert not any("<" in message[part] for part in ("title", "text", "fallback"))

"""From a topic, through the real Alertmanager, to a receiver."""

import re
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest
import yaml

from bytewax_graphcpd import configure, run, save_model
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.receivers import Alertmanager, Webhook, two_changes
from tests.support.running import GRAPHCPD, ROOT, background, eventually, graphcpd, json_lines, metric

MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)
VALUES = two_changes()
EVENTS = run(MODEL, VALUES).events
FIRST, FIRST_END, SECOND, SECOND_END = (event["time"] for event in EVENTS if event["state"] != "update")
# Longer than Alertmanager's group_interval, so that a page too many would have come.
QUIET_SECONDS = 3


class Plant:
    """A topic, the command that watches it, and those that it notifies. Tick 0 was `age` seconds ago."""

    def __init__(self, broker, folder, hook, manager):
        self.broker, self.folder, self.hook, self.manager = broker, folder, hook, manager
        self.topic, self.sent, self.age, self.began = broker.topic(2), 0, len(VALUES), int(time.time())
        save_model(MODEL, folder / "model")

    def send_through(self, tick):
        start = self.began - self.age
        records = scenes.records(VALUES[self.sent : tick + 1], range(start + self.sent, start + tick + 1))
        self.broker.send(self.topic, [(int(record["vertex"]) % 2, record) for record in records])
        self.sent = tick + 1

    @contextmanager
    def job(self, *flags):
        ends = ["--input", self.broker.url(self.topic), "--output", self.folder / "out", "--notify", self.manager.url]
        files = ["--model", self.folder / "model", "--state", self.folder / "state"]
        with background(*GRAPHCPD, "run", *ends, *files, *flags, stderr=subprocess.PIPE) as process:
            yield process

    def events(self):
        text = (self.folder / "out").read_text() if (self.folder / "out").exists() else ""
        return json_lines(text.rpartition("\n")[0])

    def expect(self, *pages):
        """Wait for exactly these pages, as (the incident's place in the output, status)."""
        eventually(lambda: len(self.hook.pages) >= len(pages), 200)
        time.sleep(QUIET_SECONDS)
        opened = [event["incident"] for event in self.events() if event["state"] == "open"]
        assert [(opened.index(incident), status) for incident, status in self.hook.pages] == list(pages)


@pytest.fixture
def plant(broker, tmp_path):
    with Webhook() as hook, Alertmanager(tmp_path, hook) as manager:
        yield Plant(broker, tmp_path, hook, manager)


def stop(job):
    job.terminate()
    said = job.communicate()[1]
    assert job.returncode == 0 and "Traceback" not in said, said
    return said


def test_an_incident_fires_once_and_resolves_once_and_one_long_closed_does_neither(plant):
    plant.age = 86_400
    plant.send_through(SECOND + 5)
    with plant.job() as job:
        plant.expect((1, "firing"))
        plant.send_through(SECOND_END + 5)
        plant.expect((1, "firing"), (1, "resolved"))
        assert re.search(r"Events for alertmanager://\S+ \d delivered, \d old", stop(job))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [[], ["--set", "snapshot_every=1h"], ["--processes", 2, "--shards", 2]], ids=["", "replayed", "processes"]
)
def test_that_holds_when_the_job_is_killed_in_mid_incident(plant, flags):
    plant.send_through(FIRST + 5)
    with plant.job(*flags):
        plant.expect((0, "firing"))
    (before,) = plant.manager.alerts()
    with plant.job(*flags):
        eventually(lambda: plant.manager.alerts()[0]["updatedAt"] > before["updatedAt"], 200)
        plant.send_through(FIRST_END + 5)
        plant.expect((0, "firing"), (0, "resolved"))
    with plant.job(*flags) as job:
        plant.send_through(SECOND + 5)
        plant.expect((0, "firing"), (0, "resolved"), (1, "firing"))
        stop(job)


@pytest.mark.slow
def test_that_holds_when_alertmanager_is_down_and_the_job_is_killed_meanwhile(plant):
    (port,) = free_ports(1)
    plant.send_through(FIRST + 5)
    with plant.job("--metrics", port):
        plant.expect((0, "firing"))
        plant.manager.stop()
        plant.send_through(SECOND_END + 5)
        eventually(lambda: len(plant.events()) == len(EVENTS) and metric(port, "receiver_failing"))
        eventually(lambda: metric(port, "notifications_waiting") >= 3)
    with plant.job("--metrics", port) as job:
        eventually(lambda: metric(port, "receiver_failing"), 200)
        plant.manager.start()
        eventually(lambda: len(plant.hook.pages) >= 4)
        time.sleep(QUIET_SECONDS)
        assert "answers again" in stop(job)
    for incident in {event["incident"] for event in plant.events()}:
        assert [status for name, status in plant.hook.pages if name == incident] == ["firing", "resolved"]


@pytest.mark.slow
def test_an_alertmanager_that_restarted_unnoticed_has_the_alert_again_within_a_minute(plant):
    plant.send_through(FIRST + 5)
    with plant.job():
        plant.expect((0, "firing"))
        plant.manager.stop()
        plant.manager.start()
        eventually(plant.manager.alerts)
        plant.expect((0, "firing"))


@pytest.mark.slow
def test_a_feed_that_stops_pages_once_across_a_kill_and_resolves_when_readings_return(plant):
    plant.send_through(10)
    with plant.job("--set", "stalled_after=2s"):
        plant.expect((0, "firing"))
    with plant.job("--set", "stalled_after=1h"):
        plant.send_through(20)
        plant.expect((0, "firing"), (0, "resolved"))
    assert [(event["type"], event["state"]) for event in plant.events()] == [("stalled", "open"), ("stalled", "close")]
    assert plant.hook.accepted[0]["commonAnnotations"]["summary"].startswith("No readings have come since")


@pytest.mark.slow
def test_a_broker_that_goes_away_is_a_stall(plant):
    (port,) = free_ports(1)
    plant.send_through(10)
    with plant.job("--set", "stalled_after=8s", "--metrics", port):
        eventually(lambda: metric(port, "readings_total"), 200)
        plant.broker.stop()
        try:
            plant.expect((0, "firing"))
        finally:
            plant.broker.start()
        plant.send_through(20)
        eventually(lambda: [status for _, status in plant.hook.pages[:2]] == ["firing", "resolved"])


@pytest.mark.slow
def test_the_how_to_goes_from_a_topic_to_a_page(broker, tmp_path):
    """Its own job file for Alertmanager and its commands, with only the addresses changed, and a stand-in for Slack."""
    page, topic = (ROOT / "docs/how-to/page-someone.md").read_text(), broker.topic()
    config = yaml.safe_load((ROOT / "docker/alertmanager.yaml").read_text())
    with Webhook() as slack:
        manager = Alertmanager(tmp_path, slack, config)
        (manager.folder / "slack-url").write_text(slack.url)
        page = page.replace("kafka://127.0.0.1:9092/readings", broker.url(topic))
        page = page.replace("127.0.0.1:9093", manager.address).replace("9464", str(free_ports(1)[0]))
        job, notify = re.findall(r"```ini\n(.*?)```", page.replace("8050", "0"), re.DOTALL)
        (tmp_path / "job.toml").write_text(re.sub(r"(?m)^notify = .*\n", notify, job))
        *commands, watch = [line.split()[1:] for line in re.findall(r"(?m)^graphcpd .*", page)]

        def texts():
            return "".join(message["text"] for body in slack.accepted for message in body["attachments"])

        with manager:
            history, later = np.split(np.random.default_rng(1).normal(size=(800, 12)), [780])
            later[:, 2:6] += 8
            start = int(time.time()) - 800
            broker.send(topic, [(0, record) for record in scenes.records(history, range(start, start + 780))])
            for command in commands:
                graphcpd(*command, cwd=tmp_path)
            eventually(lambda: "This is a test" in texts())
            with background(*GRAPHCPD, *watch, cwd=tmp_path, stdout=subprocess.DEVNULL):
                eventually(lambda: (tmp_path / "state/notifications.sqlite3").exists(), 200)
                broker.send(topic, [(0, record) for record in scenes.records(later, range(start + 780, start + 800))])
                eventually(lambda: "Sensors: " in texts())

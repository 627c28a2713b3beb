"""Jobs on graphs, messages and binary readings: on several workers, and killed in the middle of a topic."""

import subprocess
import time

import pytest

from bytewax_graphcpd import save_model
from tests.support import scenes
from tests.support.record_scenes import scene
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, json_lines

DETECTORS = ["graph-stream", "reception", "structure"]


def by_id(events):
    return {event["id"]: event for event in events}


@pytest.mark.parametrize("detector", DETECTORS)
def test_workers_and_shards_change_no_event(detector, tmp_path):
    model, records, expected = scene(detector)
    save_model(model, tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--input", scenes.write_jsonl(tmp_path / "in", records)]
    for layout in ([], ["--workers", 2, "--shards", "vertex"]):
        found = json_lines(graphcpd(*command, *layout).stdout)
        assert len(found) == len(expected) > 3 and by_id(found) == by_id(expected)


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_killed_kafka_job_resumes_with_the_same_events(detector, broker, tmp_path):
    (model, records, expected), topic, alarms = scene(detector), broker.topic(2), broker.topic()
    save_model(model, tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", "--shards", 2]
    command += ["--input", broker.url(topic), "--output", broker.url(alarms)]
    spread, cut = [(number % 2, record) for number, record in enumerate(records)], len(records) * 3 // 5
    broker.send(topic, spread[:cut])
    with background(*GRAPHCPD, *command, stderr=subprocess.DEVNULL):
        eventually(lambda: broker.read(alarms))
        time.sleep(2.5)  # For a snapshot.
    broker.send(topic, spread[cut:])
    assert " 0 rejected" in graphcpd(*command, "--until-end", "--workers", 2).stderr
    assert by_id(broker.read(alarms)) == by_id(expected)

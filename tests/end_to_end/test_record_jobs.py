"""Jobs on graphs, messages and binary readings: on several workers, and killed in the middle of a topic."""

import subprocess
import time
from functools import cache

import numpy as np
import pytest

from bytewax_graphcpd import fit, run, save_model
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.cli.simulation.radio import RadioNetwork
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins
from tests.support import scenes
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, json_lines

DETECTORS = ["graph-stream", "reception", "structure"]


@cache
def scene(detector):
    """A model that alarms often, records, and their events in memory."""
    if detector == "graph-stream":
        model = fit(call_graphs(0, 300, 300), detector=detector, prototypes=3, false_alarm_every=100)
        streams = zip(*(call_graphs(seed, 500, 150 * seed, f"stream {seed}") for seed in (1, 2)), strict=True)
        records = [record for pair in streams for record in pair]
    elif detector == "reception":
        network = RadioNetwork(0, stations=12)
        model = fit(network.messages(range(10)), detector=detector)
        losses = [(day, {f"bs{day % 12}": 0.7 * (day % 3 == 0)}) for day in range(10, 26)]
        records = [record for day, loss in losses for record in network.messages(range(day, day + 1), loss)]
    else:
        random = np.random.default_rng(0)
        usual, other = (regular_couplings(random, 10, 3, 0.3) for _ in range(2))
        model = fit(sample_spins(random, usual, 1000), detector=detector, tick=1)
        spins = np.vstack([sample_spins(random, *spell) for spell in [(usual, 200), (other, 60)] * 4]) > 0
        frames = [dict(zip(model.graph.vertices, row, strict=True)) for row in spins.tolist()]
        return model, [{"time": n, "values": frame} for n, frame in enumerate(frames)], run(model, spins).events
    return model, records, run(model, records).events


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

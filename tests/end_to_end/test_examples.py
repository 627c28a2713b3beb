"""The flows, job files and clients that the repository ships."""

import ast
import os
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from bytewax.testing import run_main

from bytewax_graphcpd import run, save_model
from bytewax_graphcpd.job import job_flow
from connectors.producer import readings
from tests.support import scenes
from tests.support.running import GRAPHCPD, ROOT, background, collect, eventually, graphcpd, json_lines

RISEN = {"s4", "s5", "s6", "s7"}


def run_flow(name):
    command = [sys.executable, "-m", "bytewax.run", f"flows.{name}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()


def test_embedded_flow():
    (page,) = run_flow("embedded")
    assert re.fullmatch(r"2025-01-01T05:0\d:00Z lamp 1[0-4] went down", page)


def outcome(name):
    """Run a flow in this process. Return its names, its events and how many readings it used."""
    names = runpy.run_path(ROOT / f"flows/{name}.py")
    events, rejected, counts = (
        collect(f"test_{x}", getattr(names["found"], x)) for x in ("alarms", "rejected", "counts")
    )
    run_main(names["flow"])
    assert rejected == []
    return names, [event for _, event in events], sum(count for kind, count in counts if kind == "used")


def events_of_file(model, records, job, folder):
    save_model(model, folder / "model")
    path = scenes.write_jsonl(folder / "in.jsonl", records)
    run_main(job_flow(input=path, output=folder / "out", model=folder / "model", name=job))
    return json_lines((folder / "out").read_text())


def test_the_flow_behind_a_tumbling_window_gives_the_events_of_the_file(tmp_path):
    names, events, used = outcome("windowed")
    medians = np.median(np.reshape([each["bar"] for each in names["pump_messages"]()], (200, 3, 16)), axis=1)
    times = [(names["START"] + minute * names["MINUTE"]).isoformat() for minute in range(200)]
    expected = events_of_file(names["model"], scenes.records(medians, times), "windowed.detect", tmp_path)
    assert used == 3200 and events == expected and events[0]["onset"] == "2025-01-01T02:30:00Z"
    assert events == run(names["model"], medians, times=times, job="windowed.detect").events


@pytest.mark.parametrize("spread", ["by sensor", "in runs"])
def test_the_flow_behind_bytewaxs_kafka_input_gives_the_events_of_the_file(spread, broker, monkeypatch, tmp_path):
    records, topic = list(readings(1_700_000_000)), broker.topic(4)
    # The partitions of a keyed topic are uneven. Without keys, a producer fills one partition at a time.
    places = (min(n % 24 // 3, 3) if spread == "by sensor" else n // 250 % 4 for n in range(len(records)))
    broker.send(topic, zip(places, records, strict=True))
    for name, value in {"BROKER": broker.address, "TOPIC": topic, "TAIL": "no"}.items():
        monkeypatch.setenv(name, value)
    names, events, used = outcome("bytewax_kafka")
    expected = events_of_file(names["model"], records, "bytewax_kafka.detect", tmp_path)
    assert used == len(records) and events == expected and events[0]["peak"] in RISEN
    if spread == "by sensor":
        # A flow that goes on listening gets no end of input to release its backlog.
        environment = os.environ | {"TAIL": "yes", "PYTHONUNBUFFERED": "1"}
        with background(sys.executable, "-m", "bytewax.run", "flows.bytewax_kafka", env=environment, stdout=-1) as flow:
            assert [ast.literal_eval(flow.stdout.readline()) for _ in expected] == expected


def test_vertex_by_vertex_flow():
    items = dict(reversed([ast.literal_eval(line) for line in run_flow("vertex_by_vertex")]))
    (first,) = [item for item in items.values() if isinstance(item, dict)]
    assert 150 <= first["time"] < 160 and first["peak"] in "345"
    assert items["4"][1] > 1 > items["10"][1]


def test_graph_stream_flow():
    pages = run_flow("graph_stream")
    assert pages and all(re.fullmatch(r"mesh changed by 7\d9", page) for page in pages)


def test_reception_flow():
    assert run_flow("reception") == ["gateway 5 fails in hour 40"]


def test_structure_flow():
    pages = run_flow("structure")
    assert 2200 <= int(pages[0].split()[0]) < 2300
    assert {"-".join(edge) for edge in ast.literal_eval(pages[-1].split(maxsplit=2)[2])} & {"2-3", "3-6"}


def test_kafka_flow_and_job_file_between_the_example_clients(broker):
    for name in ("readings", "alarms", "dead-letters"):
        broker.topic(2, name)
    subprocess.run([sys.executable, "connectors/producer.py", broker.address, "readings"], cwd=ROOT, check=True)
    with (
        background(sys.executable, "-m", "bytewax.run", "flows.kafka_job", env=os.environ | {"BROKER": broker.address}),
        background(sys.executable, "connectors/consumer.py", broker.address, "alarms", stdout=-1) as consumer,
    ):
        _, state, _, peak, *_ = consumer.stdout.readline().split()
    assert state == "open" and peak in RISEN
    first, released = broker.read("alarms")[0], ROOT / "tests/formats/1/programs"
    environment = os.environ | {"BROKER": broker.address}
    with background(sys.executable, "-m", "bytewax.run", "flows.kafka_job", cwd=released, env=environment):
        eventually(lambda: broker.read("alarms").count(first) == 2)
    alarms = broker.topic()
    urls = [
        "--input",
        broker.url("readings"),
        "--output",
        broker.url(alarms),
        "--dead-letters",
        broker.url("dead-letters"),
    ]
    with background(*GRAPHCPD, "run", "connectors/jobs/kafka.toml", *urls):
        assert eventually(lambda: broker.read(alarms))[0]["peak"] in RISEN


@pytest.mark.parametrize("name", ["export", "known-noise"])
def test_job_files_for_standard_input(name, tmp_path):
    text = scenes.write_jsonl(tmp_path / "in", readings(0)).read_text()
    if name == "export":
        text = "time,vertex,value\n" + "".join("{time},{vertex},{value}\n".format(**row) for row in readings(0))
    first = json_lines(graphcpd("run", ROOT / f"connectors/jobs/{name}.toml", stdin=text).stdout)[0]
    assert first["peak"] in RISEN and 480 <= first["time"] < 495


def test_the_job_file_for_telegraf(tmp_path):
    metrics = (
        {"name": name, "tags": {"sensor": r["vertex"]}, "fields": {"bar": r["value"]}, "timestamp": r["time"]}
        for r in readings(0)
        for name in ("pressure", "battery")
    )
    path = scenes.write_jsonl(tmp_path / "in", metrics)
    done = graphcpd("run", ROOT / "connectors/jobs/telegraf.toml", "--input", path)
    assert json_lines(done.stdout)[0]["peak"] in RISEN and "filtered out" in done.stderr

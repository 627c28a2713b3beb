"""The flows, job files and clients that the repository ships."""

import ast
import os
import re
import subprocess
import sys

import pytest

from connectors.producer import readings
from tests.support import scenes
from tests.support.running import GRAPHCPD, ROOT, background, eventually, graphcpd, json_lines

RISEN = {"s4", "s5", "s6", "s7"}


def run_flow(name):
    command = [sys.executable, "-m", "bytewax.run", f"flows.{name}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()


def test_embedded_flow():
    (page,) = run_flow("embedded")
    assert re.fullmatch(r"2025-01-01T05:0\d:00Z lamp 1[0-4] went down", page)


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

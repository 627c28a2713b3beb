"""A plain install on Python 3.13 or later, for which Bytewax has no wheels. `make test` makes it."""

import json
import shutil
import subprocess

import pytest

from bytewax_graphcpd import load_model
from tests.conftest import require
from tests.support.running import ROOT, graphcpd, json_lines

BIN, SAMPLES = ROOT / "build/newer/bin", ROOT / "tests/formats/3"
PROGRAM = """
import importlib.util, json, sys
import networkx as nx, numpy as np, bytewax_graphcpd as gcpd

values = np.random.default_rng(0).normal(size=(900, 8))
values[800:, 3] += 5
model = gcpd.fit(values[:600], nx.cycle_graph(8))
result, monitor = gcpd.run(model, values[600:]), gcpd.Monitor(model)
result.save_report("report.html")
first = monitor.update(values[600:790]).events
monitor.save("monitor")
assert first + gcpd.Monitor.load("monitor").update(values[790:]).events == result.events
found = [(event["state"], event["time"], event["peak"]) for event in result.events]
json.dump({"events": found, "has": [bool(importlib.util.find_spec(each)) for each in sys.argv[1:]]}, sys.stdout)
"""


@pytest.fixture
def newer(tmp_path):
    require((BIN / "graphcpd").exists(), "Python 3.13 or later, and `make build/newer/.product`")

    def call(program, *arguments, status=0):
        done = subprocess.run([BIN / program, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return call


def test_python_fits_runs_monitors_and_reports(newer, tmp_path):
    found = json.loads(newer("python", "-c", PROGRAM, "bytewax", "numba", "confluent_kafka", "kafka").stdout)
    assert found["has"] == [False, True, True, True]
    state, time, peak = found["events"][0]
    assert (state, peak) == ("open", "3") and 200 <= time < 203
    assert "<canvas" in (tmp_path / "report.html").read_text()


def test_the_commands_that_need_no_dataflow_work(newer, tmp_path):
    readings = SAMPLES / "readings.csv"
    newer("graphcpd", "fit", readings, "--out", "model.npz", "--train", 200)
    graphcpd("run", "--input", readings, "--model", tmp_path / "model.npz", "--output", tmp_path / "events")
    (tmp_path / "known.csv").write_text(f"start\n{json_lines((tmp_path / 'events').read_text())[0]['time']}\n")
    assert json.loads(newer("graphcpd", "evaluate", "events", "known.csv").stdout)["detected"] == 1
    assert "wide" in newer("graphcpd", "check", "--input", readings, "--model", "model.npz").stdout
    newer("graphcpd", "learn", readings, "--out", "edges.csv")
    assert (tmp_path / "edges.csv").read_text().startswith("source,target")
    newer("graphcpd", "control", "retire", "v1", "--control", "controls.jsonl")
    assert '"retire"' in newer("graphcpd", "control", "list", "--control", "controls.jsonl").stdout
    flags = "--within", 10, "--drift-within", 0, "--effort", 0.1, "--json"
    assert json.loads(newer("graphcpd", "sensitivity", "--input", readings, "--model", "model.npz", *flags).stdout)
    shutil.copytree(SAMPLES / "state", tmp_path / "state")
    newer("graphcpd", "fit", "--from-state", "state", "--out", "learned.npz")
    assert "ticks that a job watched" in load_model(tmp_path / "learned.npz").notes[-1]


@pytest.mark.parametrize("command", ["run --input in.csv", "report --out out.html --input in.csv", "demo"])
def test_the_other_commands_say_in_one_line_how_to_get_bytewax(newer, command):
    (line,) = newer("graphcpd", *command.split(), status=2).stderr.splitlines()
    assert "needs Bytewax" in line and "--python 3.12" in line


@pytest.mark.parametrize("code", ["import bytewax_graphcpd.operators", "from bytewax_graphcpd.job import job_flow"])
def test_an_import_that_needs_bytewax_says_so(newer, code):
    assert "--python 3.12" in newer("python", "-c", code, status=1).stderr.splitlines()[-1]

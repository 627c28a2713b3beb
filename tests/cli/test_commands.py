import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bytewax_graphcpd import InputError, configure, fit, run
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.spec import load_job
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import GRAPHCPD, background, graphcpd, json_lines, validate

VALUES = scenes.shifted(missing=0.02)
EXPECTED = run(configure(scenes.awkward(), "dagfss", sigma=1, alpha=0.001), VALUES)
STATED = ["--graph", "edges.csv", "--detector", "dagfss", "--set", "sigma=1", "--set", "alpha=0.001"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    scenes.write_edges(tmp_path / "edges.csv", scenes.awkward())
    scenes.write_jsonl(tmp_path / "in.jsonl", scenes.records(VALUES))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("flags", [[], ["--shards", 4, "--workers", 2], ["--shards", "vertex", "--tick", 1]], ids=str)
def test_run_gives_the_array_runners_events_and_scores(folder, flags):
    done = graphcpd("run", "--input", "in.jsonl", "--scores", "scores.csv", *STATED, *flags)
    assert json_lines(done.stdout) == EXPECTED.events
    np.testing.assert_allclose(np.genfromtxt("scores.csv", delimiter=",")[1:, 1:], EXPECTED.scores, rtol=1e-6)
    assert f"{np.isfinite(VALUES).sum():,} readings used" in done.stderr


def test_training_from_standard_input_is_fit_on_the_first_ticks(folder):
    flags = ["--input", "-", "--graph", "edges.csv", "--detector", "dagfss", "--train", 200, "--scores", "scores.csv"]
    done = graphcpd("run", *flags, stdin=(folder / "in.jsonl").read_text())
    expected = run(fit(VALUES[:200], scenes.awkward(), "dagfss"), VALUES)
    scores = np.genfromtxt("scores.csv", delimiter=",")[1:, 1:]
    assert expected.events and json_lines(done.stdout) == expected.events
    assert np.isnan(scores[:200]).all() and np.isfinite(scores[200:]).all()


def test_an_alarm_comes_out_while_the_pipe_is_still_open(folder):
    first = EXPECTED.events[0]
    lines = "".join(json.dumps(record) + "\n" for record in scenes.records(VALUES[: first["time"] + 4]))
    with background(*GRAPHCPD, "run", "--input", "-", *STATED, cwd=folder, stdin=-1, stdout=-1) as job:
        job.stdin.write(lines)
        job.stdin.flush()
        assert json.loads(job.stdout.readline()) == first


def test_rejected_records_are_counted_and_kept(folder):
    rows = scenes.records(VALUES)
    rows[3000:3000] = ["not json", rows[0] | {"vertex": "\x1b[2J"}, rows[0], rows[0] | {"time": 4e9}]
    scenes.write_jsonl(folder / "in.jsonl", rows)
    done = graphcpd("run", "--input", "in.jsonl", "--dead-letters", "dead.jsonl", *STATED)
    letters = json_lines((folder / "dead.jsonl").read_text())
    validate("dead-letter", letters)
    found = {letter["origin"]["position"]: letter["reason"] for letter in letters}
    assert found == {3001: "malformed", 3002: "unknown_vertex", 3003: "late", 3004: "future"}
    assert "4 rejected" in done.stderr and "1 late, first at in.jsonl:3003" in done.stderr and "\x1b" not in done.stderr
    assert json_lines(done.stdout) == EXPECTED.events


def test_two_processes_give_the_same_events(folder):
    records = scenes.records(VALUES)
    for half in (0, 1):
        scenes.write_jsonl(folder / f"{half}.jsonl", [r for r in records if int(r["vertex"]) % 2 == half])
    (folder / "job.toml").write_text(
        'input = ["0.jsonl", "1.jsonl"]\ngraph = "edges.csv"\noutput = "out.jsonl"\ndetector = "dagfss"\nshards = 4\n'
        "[set]\nsigma = 1\nalpha = 0.001\n"
    )
    addresses = ";".join(f"127.0.0.1:{port}" for port in free_ports(2))
    command = [sys.executable, "-m", "bytewax.run", "flows.job_file", "-a", addresses, "-i"]
    env = os.environ | {"JOB": str(folder / "job.toml")}
    with background(*command, 0, env=env) as first, background(*command, 1, env=env) as second:
        assert (first.wait(120), second.wait(120)) == (0, 0)
    assert json_lines((folder / "out.jsonl").read_text()) == EXPECTED.events


def test_flags_override_a_job_file_whose_paths_are_its_own(tmp_path):
    (tmp_path / "job.toml").write_text(
        'input = "in.csv"\ngraph = "g.csv"\nlateness = 9\n[set]\ngamma = 0.2\nbeta = 0.1'
    )
    job = load_job(
        tmp_path / "job.toml", {"coordinates": "c.csv", "tick": None, "set": {"lateness": "1h", "beta": 0.05}}
    )
    assert (job.inputs, job.graph, job.lateness) == ([str(tmp_path / "in.csv")], None, "1h")
    assert job.set == {"gamma": 0.2, "beta": 0.05}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"input": "absent.csv"}, "cannot read absent.csv: No such file"),
        ({"input": "*.tsv"}, "no file matches it"),
        ({"input": "empty"}, "the input has no readings"),
        ({"input": "edges.csv"}, "records can be used: .* first at edges.csv:2"),
        ({"input": "kafka://nowhere"}, "not of the form kafka://HOST:PORT/TOPIC"),
        ({"input": None}, "there is no input"),
        ({"output": "./in.jsonl"}, "which is read by the job"),
        ({"output": "no/such/folder"}, "there is no folder no/such"),
        ({"scores": "-"}, "which is the job's output"),
        ({"coordinates": "edges.csv"}, "one of --model, --graph and --coordinates"),
        ({"train": 1000}, "cannot train on 1,000 ticks of an input that has 330"),
        ({"tick": "soon"}, "tick cannot be 'soon'"),
        ({"workers": 0}, "workers cannot be 0"),
        ({"set": {"gama": 1}}, "did you mean 'gamma'"),
        ({"path": "slip.toml"}, "slip.toml: unknown setting 'ouput': did you mean 'output'"),
        ({"path": "broken.toml"}, "broken.toml: .*line 1"),
        ({"path": "newer.toml"}, "format 2: upgrade"),
    ],
    ids=str,
)
def test_a_mistake_is_named(folder, keys, message):
    for name, text in {
        "empty": "",
        "slip.toml": 'ouput = "x"',
        "broken.toml": "a b",
        "newer.toml": "format = 2",
    }.items():
        (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        job_flow(**{"input": "in.jsonl", "graph": "edges.csv", "detector": "dagfss", **keys})


@pytest.mark.parametrize(
    "flags", [["--set", "alpha"], ["--input", "headless.csv", "--tick", 1, "--workers", 2]], ids=str
)
def test_a_mistake_is_one_line_and_status_2(folder, flags):
    (folder / "headless.csv").write_text("1;2\n")
    done = graphcpd("run", "--input", "in.jsonl", *STATED, *flags, status=2)
    assert done.stdout == "" and done.stderr.splitlines()[-1].startswith("error: ")


def test_the_demo_finds_what_it_planted(tmp_path):
    shown = graphcpd("demo", "--keep", tmp_path).stdout
    rows = [re.findall(r"[^│]+", line) for line in shown.splitlines() if line.startswith("│")]
    assert len(rows) == 3 and all(0 <= int(row[4]) <= 15 for row in rows)
    alarms = (tmp_path / "alarms.jsonl").read_text()
    assert {int(row[3]) for row in rows} <= {event["time"] for event in json_lines(alarms)}
    subprocess.run([*GRAPHCPD, "run", tmp_path / "job.toml", "--shards", "3"], check=True)
    assert (tmp_path / "alarms.jsonl").read_text() == alarms


def test_the_plant_demo_finds_a_stop_a_drift_and_a_regional_shift(tmp_path):
    assert "missed" not in graphcpd("demo", "plant", "--keep", tmp_path).stdout
    events = json_lines((tmp_path / "alarms.jsonl").read_text())
    assert {("dead", "T11"), ("drift", "T34")} <= {(event["kind"], *event["devices"]) for event in events}
    iced = {"T23", "T24", "T31", "T32", "T39", "T40"}
    assert any(len(iced & {*event["devices"]}) > 3 and event["time"] >= "2026-02-21T06" for event in events)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_full_disk_is_named_and_status_1(folder, workers):
    done = graphcpd("run", "--input", "in.jsonl", "--output", "/dev/full", "--workers", workers, *STATED, status=1)
    assert "No space left" in done.stderr.splitlines()[-1]

"""`graphcpd check`, runs that reject most of their input, and outside files as they come."""

import json
import os
import threading

import numpy as np
import pytest
from bytewax.testing import run_main

from bytewax_graphcpd import InputError, configure, save_model
from bytewax_graphcpd.connectors.formats import layout
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.checking import check_as_json
from bytewax_graphcpd.job.rejections import check_rejections
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.records.readings import dead_letter
from tests.support import scenes
from tests.support.running import GRAPHCPD, background, graphcpd, json_lines


def test_check_says_what_it_understood(tmp_path):
    hours = [hour for hour in range(24) if hour not in (5, 6, 7)]
    lines = (f"13.03.2024 {hour}:00;1,5;{'' if hour < 10 else 2};3\n" for hour in hours)
    (tmp_path / "in.csv").write_text("Plant 4\nTime;north;east;7\n" + "".join(lines))
    (tmp_path / "edges.csv").write_text("source,target\nnorth,east\neast,007\n")
    assert graphcpd("check", "--input", "in.csv", "--graph", "edges.csv", cwd=tmp_path).stdout.splitlines()[:-1] == [
        "Input: in.csv: CSV with semicolons, decimal commas, its header on line 2, wide, with 3 sensors; "
        "time: 'Time'; values: 'north', 'east', '7'; dates are day-first",
        "Sample: all 63 readings, from 2024-03-13T00:00:00Z to 2024-03-13T23:00:00Z",
        "Sensors in the input: 3 ('7', 'east', 'north')",
        "Graph: 3 sensors, 2 edges, 1 components, 0 isolated",
        "In the input but not in the graph: 1 ('7')",
        "In the graph but not in the input: 1 ('007')",
        "Ids must match exactly, and the input has '7' where the graph has '007'",
        "Tick: 1h, inferred",
        "Gaps: 1 in all sensors, the longest 3 ticks after 2024-03-13T04:00:00Z",
        "Holes: 16.7% of readings, and most at 'east', with 33.3%",
        "35 readings used, 7 missing, 0 duplicates, 21 rejected",
    ]


@pytest.fixture
def model(tmp_path):
    save_model(configure(scenes.awkward(), "dagfss", sigma=1, tick=1), tmp_path / "model")
    return tmp_path / "model"


def test_a_run_that_rejects_most_records_fails_unless_told_not_to(tmp_path, model):
    records = [{"time": time, "values": dict.fromkeys(["0", "x", "y"], 1)} for time in range(20)]
    command = ["run", "--model", model, "--input", scenes.write_jsonl(tmp_path / "in", records)]
    assert "error: 40 of 60 records were rejected: 40 unknown_vertex" in graphcpd(*command, status=2).stderr
    graphcpd(*command, "--set", "most_rejected=0.7")


def test_records_that_a_filter_leaves_out_are_counted_and_fail_nothing(tmp_path, model):
    records = [{"time": time, "vertex": 0, "value": 1, "kind": kind} for time in range(20) for kind in "abc"]
    done = graphcpd(
        "run", "--model", model, "--input", scenes.write_jsonl(tmp_path / "in", records), "--set=where=kind=b"
    )
    assert "20 readings used, 0 missing, 0 duplicates, 0 rejected, 40 filtered out" in done.stderr


def test_a_live_job_that_can_read_nothing_ends(model):
    with background(*GRAPHCPD, "run", "--model", model, "--input", "-", stdin=-1, stderr=-1) as job:
        job.stdin.write('{"sensor": "0", "time": 1, "value": 2}\n' * 1100)
        job.stdin.flush()
        assert job.wait(90) == 2 and "--set vertex_field=sensor" in job.stderr.read()


def test_a_mistyped_key_of_the_job_is_suggested():
    with pytest.raises(InputError, match="'time_zone': did you mean 'timezone'"):
        load_job(None, {"input": "a", "set": {"time_zone": "UTC"}})


def test_batadal_as_it_was_published(data, tmp_path):
    files, flags = data / "batadal", ["--set", "ignore=ATT_FLAG"]
    graphcpd("fit", files / "BATADAL_dataset03.csv", *flags, "--false-alarm-every", 500, "--out", tmp_path / "model")
    done = graphcpd("run", "--model", tmp_path / "model", "--input", files / "BATADAL_dataset04.csv", *flags)
    assert " 0 rejected" in done.stderr
    assert json.loads(graphcpd("evaluate", "-", files / "attacks.csv", stdin=done.stdout).stdout)["detected"] == 7
    shown = graphcpd("check", "--input", files / "BATADAL_dataset04.csv", "--graph", files / "CTOWN.INP", *flags).stdout
    assert "Graph: 43 sensors" in shown and "not in the graph: none" in shown


def checked(**keys):
    return json.loads(check_as_json(load_job(None, keys), Summary()))


@pytest.mark.parametrize("shape", ["wide", "long", "wide, from a pipe"])
def test_a_sensor_that_begins_after_the_history_is_watched_as_check_says(shape, tmp_path):
    values = np.random.default_rng(0).normal(size=(500, 4)).round(3)
    values[:200, 2], values[:, 3] = np.nan, np.nan
    values[450:, 2] += 9
    if shape == "long":
        lines = ["time,vertex,value", *(f"{t},{'abcd'[k]},{x}" for (t, k), x in np.ndenumerate(values) if x == x)]
    else:
        lines = ["time,a,b,c,d", *(",".join(map(str, [t, *row])).replace("nan", "") for t, row in enumerate(values))]
    (path := tmp_path / "in").write_text("\n".join(lines))
    facts = checked(input=path)
    assert (facts["sensors"], facts["empty"]) == ((list("abc"), []) if shape == "long" else (list("abcd"), ["d"]))
    assert (facts["first"], facts["last"], facts["used"], facts["rejected"]) == (0, 499, 1300, 0)
    if shape.endswith("pipe"):
        os.mkfifo(path := tmp_path / "pipe")
        threading.Thread(target=path.write_text, args=["\n".join(lines)]).start()
    run_main(job_flow(input=path, train=150, output=tmp_path / "out", dead_letters=(dead := tmp_path / "dead")))
    events = json_lines((tmp_path / "out").read_text())
    assert not (dead.exists() and dead.read_text())
    assert any(450 <= each["time"] < 455 and "c" in each["vertices"] for each in events)


def test_check_counts_the_readings_that_a_run_would_find_late(tmp_path):
    records = scenes.records(np.zeros((200, 2)))
    records[300:300] = records[:3]
    assert checked(input=scenes.write_jsonl(tmp_path / "in", records))["reasons"] == {"late": 3}


def test_a_header_past_the_limit_is_refused_before_its_rows_are_read(tmp_path, monkeypatch):
    (tmp_path / "in").write_text("".join(",".join([first, *map(str, range(20_100))]) + "\n" for first in ("time", "0")))
    monkeypatch.setattr(layout, "Header", None)
    for command in (checked, job_flow):
        with pytest.raises(InputError, match="over 20,000 sensors, the limit on vertices when no graph is given"):
            command(input=tmp_path / "in")


@pytest.mark.parametrize("reason", ["malformed", "late", "unknown_vertex"])
def test_a_layout_that_is_not_understood_is_never_advised_to_be_accepted(reason):
    summary = Summary()
    summary.reject([dead_letter(reason, "why", "in", 1, "")])
    with pytest.raises(InputError, match="1 of 1 records") as failure:
        check_rejections(summary, 0.5)
    assert "most_rejected" not in str(failure.value)

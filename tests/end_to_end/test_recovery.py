"""Jobs that are stopped, killed and resumed. GRAPHCPD_KILLS sets how many times."""

import os
import random
import signal
import subprocess
import time
from contextlib import ExitStack
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from bytewax_graphcpd import InputError, Sharding, configure, run, save_model
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.state import StateFolder
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, json_lines

KILLS = int(os.environ.get("GRAPHCPD_KILLS", 3))


@cache
def scene(ticks=600):
    """A brief change every 20 ticks gives events all along, so that any lost or doubled tick shows."""
    model = configure(scenes.awkward(), sigma=1, mean=0, tick=1, false_alarm_every=1000)
    values = np.random.default_rng(0).normal(size=(ticks, 23)).round(3)
    values[np.arange(10, ticks, 20), np.arange(10, ticks, 20) % 23] += 9
    return model, scenes.records(values), run(model, values).events


@pytest.fixture
def flags(tmp_path):
    save_model(scene()[0], tmp_path / "model")
    return ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", "--shards", 3]


def children(process):
    pids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [int(pid) for pid in pids if "spawn_main" in Path(f"/proc/{pid}/cmdline").read_text()]


@pytest.mark.parametrize("stop", ["SIGKILL", "SIGTERM", "one of two processes"])
def test_a_kafka_job_that_is_interrupted_gives_the_same_events(broker, flags, stop):
    _, records, expected = scene()
    readings, alarms, chance = broker.topic(3), broker.topic(), random.Random(stop)
    command = [*flags, "--input", broker.url(readings), "--output", broker.url(alarms)]
    # Each cut is in the middle of a tick.
    cuts = [0, *sorted(23 * tick + 9 for tick in chance.sample(range(60, 590, 25), KILLS)), len(records)]
    for number, (start, end) in enumerate(pairwise(cuts[:-1])):
        layout = ["--processes", 2] if stop == "one of two processes" else ["--workers", 1 + number % 3]
        layout += ["--set=client=kafka-python"] * (number % 2)
        with background(*GRAPHCPD, *command, *layout, stderr=subprocess.DEVNULL) as job:
            broker.send(readings, [(int(record["vertex"]) % 3, record) for record in records[start:end]])
            due = [event for event in expected if event["time"] < end // 23 - 4]
            eventually(lambda due=due: due[-1] in broker.read(alarms))
            time.sleep(chance.uniform(0, 1.2))
            if stop == "one of two processes":
                os.kill(chance.choice([job.pid, *children(job)]), signal.SIGKILL)
            else:
                job.send_signal(signal.Signals[stop])
            assert (job.wait(60) == 0) == (stop == "SIGTERM")
    broker.send(readings, [(int(record["vertex"]) % 3, record) for record in records[cuts[-2] :]])
    assert " 0 rejected" in graphcpd(*command, "--until-end").stderr
    assert broker.read(alarms) == expected


def has_written(job, path, since, lines):
    return job.poll() is not None or (path.stat().st_mtime > since and path.read_text().count("\n") >= lines)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_file_job_that_is_interrupted_writes_each_event_once(tmp_path, flags, stop):
    _, records, expected = scene(24_000)
    command = [*flags, "--input", scenes.write_jsonl(tmp_path / "in", records), "--output", tmp_path / "out"]
    (tmp_path / "out").touch()
    interrupted = 0
    for number, share in enumerate(np.sort(np.random.default_rng(stop).uniform(0.05, 0.7, KILLS))):
        with background(*GRAPHCPD, *command, "--workers", 1 + number % 3, stderr=subprocess.DEVNULL) as job:
            eventually(partial(has_written, job, tmp_path / "out", time.time(), share * len(expected)))
            job.send_signal(stop)
            job.wait(60)
        interrupted += (tmp_path / "out").read_text().count("\n") < len(expected)
    graphcpd(*command)
    assert interrupted and json_lines((tmp_path / "out").read_text()) == expected


def test_a_resumed_job_does_not_train_again(tmp_path):
    records = scenes.records(scenes.shifted())
    command = [
        "run",
        "--input",
        tmp_path / "in",
        "--train",
        150,
        "--graph",
        scenes.write_edges(tmp_path / "g", scenes.awkward()),
    ]
    scenes.write_jsonl(tmp_path / "in", records[: 23 * 240])
    first = graphcpd(*command, "--state", tmp_path / "state")
    scenes.write_jsonl(tmp_path / "in", records)
    second = graphcpd(*command, "--state", tmp_path / "state")
    assert "History:" in first.stderr and "History:" not in second.stderr
    assert first.stdout and second.stdout and first.stdout + second.stdout == graphcpd(*command).stdout


@pytest.mark.parametrize("layout", ["processes", "hosts"])
def test_a_cluster_gives_the_same_events_and_resumes(tmp_path, flags, layout):
    _, records, expected = scene()
    command = [
        *flags[:3],
        "--shards",
        3,
        "--input",
        tmp_path / "0",
        "--input",
        tmp_path / "1",
        "--output",
        tmp_path / "out",
    ]
    for count in (23 * 300, len(records)):
        for half in (0, 1):
            scenes.write_jsonl(tmp_path / f"{half}", [r for r in records[:count] if int(r["vertex"]) % 2 == half])
        if layout == "processes":
            assert "6,900 readings used" in graphcpd(*command, "--processes", 2, "--state", tmp_path / "s").stderr
            continue
        hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(2)]
        with ExitStack() as stack:
            own = [["--process-id", n, "--state", tmp_path / f"s{n}"] for n in (0, 1)]
            jobs = [stack.enter_context(background(*GRAPHCPD, *command, *hosts, *each)) for each in own]
            assert [job.wait(120) for job in jobs] == [0, 0]
    assert json_lines((tmp_path / "out").read_text()) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shards": 2}, "shards 3, not 2. Go back"),
        ({"model": "other"}, "another model"),
        ({"input": "b"}, r"input \['a'\]"),
    ],
    ids=str,
)
def test_state_of_another_job_is_refused(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    save_model(scene()[0], "model")
    save_model(configure(scenes.awkward(), sigma=2, tick=1, false_alarm_every=15), "other")
    keys, state = {"input": "a", "model": "model", "shards": 3}, StateFolder("state")
    state.resume_or_begin(load_job(None, keys), lambda _: (scene()[0], Sharding(scene()[0].graph, 3)))
    state.resume_or_begin(load_job(None, keys | {"shards": "3", "workers": 2}), None)
    with pytest.raises(InputError, match=message):
        state.resume_or_begin(load_job(None, keys | change), None)
    with pytest.raises(InputError, match="another job is using"):
        StateFolder("state")


def test_a_cluster_writes_only_events_to_standard_output(tmp_path, flags):
    _, records, expected = scene()
    done = graphcpd(*flags, "--input", scenes.write_jsonl(tmp_path / "in", records), "--processes", 3)
    assert json_lines(done.stdout) == expected

"""Damaged state, a full disk and a wrong clock: each is one clear line, or nothing at all."""

import os
import resource
import shutil
import subprocess
import time

import networkx as nx
import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from tests.support import scenes
from tests.support.running import GRAPHCPD, graphcpd

VALUES = scenes.shifted(6, 300)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A folder with a model, readings, and the state after them."""
    folder = tmp_path_factory.mktemp("job")
    gcpd.save_model(gcpd.configure(nx.path_graph(6), "dagfss", sigma=1, tick=1), folder / "model")
    scenes.write_jsonl(folder / "in", scenes.records(VALUES))
    graphcpd(*run("state"), cwd=folder)
    return folder


def run(state):
    return ["run", "--model", "model", "--input", "in", "--state", state]


DAMAGES = {
    "cut short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "empty": lambda path: os.truncate(path, 0),
    "gone": os.unlink,
}


@pytest.mark.parametrize(
    ("name", "damage"), [*(("snapshots/part-0.sqlite3", each) for each in DAMAGES), ("shards.npy", "empty")]
)
def test_damaged_state_is_named_with_the_remedy(job, tmp_path, name, damage):
    DAMAGES[damage](path := shutil.copytree(job / "state", tmp_path / "state") / name)
    (line,) = graphcpd(*run(tmp_path / "state"), cwd=job, status=2).stderr.splitlines()
    assert line.startswith(f"error: {path} is damaged or gone") and "start afresh" in line


def with_room_for(size, *arguments, cwd):
    """Run a command whose files cannot grow past a size."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    command = [*GRAPHCPD, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, preexec_fn=limit, timeout=120)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_disk_that_fills_during_a_snapshot_is_one_line_and_the_job_resumes(job, tmp_path, workers):
    command = [*run(tmp_path / "state"), "--output", tmp_path / "out", "--workers", workers]
    done = with_room_for(60_000, *command, cwd=job)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and line.startswith(f"error: cannot store a snapshot in {tmp_path / 'state'}")
    assert "1,800 readings used" in graphcpd(*command, cwd=job).stderr


def test_a_full_disk_names_the_output(job, tmp_path):
    done = with_room_for(5000, *run("")[:-2], "--scores", tmp_path / "scores.csv", cwd=job)
    assert done.returncode == 1 and f"error: cannot write {tmp_path / 'scores.csv'}: File too large" in done.stderr


def test_rows_from_years_ahead_at_the_end_of_a_growing_file_make_no_later_reading_late(job, tmp_path):
    times = time.time() // 1 - 1000 + np.arange(300)
    times[200:203] += 10 * 365 * 86_400
    command = ["run", "--model", job / "model", "--input", tmp_path / "in", "--state", tmp_path / "state"]
    scenes.write_jsonl(tmp_path / "in", scenes.records(VALUES[:203], times[:203].tolist()))
    assert "18 future" in graphcpd(*command).stderr
    scenes.write_jsonl(tmp_path / "in", scenes.records(VALUES, times.tolist()))
    assert "582 readings used, 0 missing, 0 duplicates, 0 rejected" in graphcpd(*command).stderr

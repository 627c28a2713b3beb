"""Signals at awkward moments, and a wall clock that steps back."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from email.utils import parsedate_to_datetime
from pathlib import Path
from urllib.request import urlopen

import networkx as nx
import pytest

from bytewax_graphcpd import configure, save_model
from tests.conftest import require
from tests.support.broker import free_ports
from tests.support.hosts import uneven_job
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, metric


@pytest.fixture
def model(tmp_path):
    save_model(configure(nx.path_graph(2), "gfss", sigma=1, mean=0, tick=1), tmp_path / "model")
    return tmp_path / "model"


def frames(ticks):
    return "".join(json.dumps({"time": tick, "values": {"0": tick % 2, "1": tick % 3}}) + "\n" for tick in ticks)


def first_child(process):
    return int(eventually(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text).split()[0])


@pytest.mark.parametrize(("process_id", "number"), [(0, signal.SIGTERM), (1, signal.SIGINT)])
def test_a_host_that_waits_for_another_obeys_a_signal(model, tmp_path, process_id, number):
    (tmp_path / "in").write_text(frames(range(5)))
    hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(2)]
    flags = ["--model", model, "--input", tmp_path / "in", *hosts, "--process-id", process_id]
    with background(*GRAPHCPD, "run", *flags, stderr=-1) as job:
        # Bytewax keeps standard output for its own messages from just before it connects.
        eventually(lambda: Path(f"/proc/{job.pid}/fd/1").readlink() == Path(f"/proc/{job.pid}/fd/2").readlink())
        job.send_signal(number)
        assert job.wait(20) == 128 + number and "Nothing had been read" in job.stderr.read()


def test_a_containers_first_process_obeys_a_signal_while_it_trains():
    unshare = ["unshare", "--user", "--map-root-user", "--pid", "--fork", "--kill-child"]
    require(shutil.which("unshare") and not subprocess.call([*unshare, "true"]), "unshare to make a PID namespace")
    (port,) = free_ports(1)
    with background(*unshare, *GRAPHCPD, "run", "--input", "-", "--train", 500, "--metrics", port, stdin=-1) as outer:
        outer.stdin.write(frames(range(5)))
        outer.stdin.flush()
        eventually(lambda: is_serving(port))
        os.kill(first_child(outer), signal.SIGTERM)
        assert outer.wait(20) == 128 + signal.SIGTERM


@pytest.mark.slow
def test_every_process_knows_the_jobs_progress_and_stops_with_the_first(tmp_path):
    flags, (port,) = ["run", *uneven_job(tmp_path, 0, 3, 60_000, padding=900), "--shards", 1], free_ports(1)
    kept = ["--state", tmp_path / "state", "--output", tmp_path / "out"]
    with background(*GRAPHCPD, *flags, *kept, "--processes", 3, "--metrics", port, stderr=-1) as job:
        eventually(lambda: all(metric(port + number, "scored") for number in range(3)))
        job.terminate()
        assert job.wait(60) == 0 and "360,000 readings" not in job.stderr.read()
    graphcpd(*flags, *kept, "--processes", 2)
    assert (tmp_path / "out").read_text() == graphcpd(*flags).stdout != ""


def is_serving(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@pytest.mark.parametrize("quiet", [0, pytest.param(4, marks=pytest.mark.slow)])
def test_a_job_reads_on_when_its_clock_steps_back(model, tmp_path, quiet):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    require(library, "libfaketime to change the clock of one process")
    (offset := tmp_path / "offset").write_text("+0")
    faked = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1"}
    faked |= {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    (port,) = free_ports(1)
    flags = ["--model", model, "--input", "-", "--metrics", port]
    with background(*GRAPHCPD, "run", *flags, stdin=-1, stdout=subprocess.DEVNULL, env=os.environ | faked) as job:
        for step in range(3):
            job.stdin.write(frames(range(10 * step, 10 * step + 10)))
            job.stdin.flush()
            eventually(lambda step=step: metric(port, "scored") > 10 * step, 30)
            time.sleep(quiet)
            (tmp_path / "next").write_text(f"-{step + 1}h")
            (tmp_path / "next").replace(offset)
        told = parsedate_to_datetime(urlopen(f"http://127.0.0.1:{port}/metrics").headers["Date"])
        assert time.time() - told.timestamp() > 2.9 * 3600, "the clock was not changed"
        job.terminate()
        assert job.wait(30) == 0

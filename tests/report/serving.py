"""Live views for tests: of a recording that the test feeds, and of real jobs."""

import http.client
import json
import re
import subprocess
import threading
from contextlib import closing, contextmanager
from datetime import timedelta

import networkx as nx
import numpy as np
from bytewax.recovery import RecoveryConfig
from bytewax.testing import cluster_main

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.job.dataflow import Endpoints, build_flow
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.report.answers import Answers
from bytewax_graphcpd.report.content import About, recording_of
from bytewax_graphcpd.report.server import ViewServer
from bytewax_graphcpd.report.store import Store
from bytewax_graphcpd.steps.chain import Block
from tests.report.browsing import HOSTILE
from tests.support import scenes
from tests.support.running import GRAPHCPD, background, json_lines

MODEL = gcpd.configure(nx.path_graph([*HOSTILE, "e"]), "cusum", sigma=1, mean=0, tick=1)
ABOUT = About(lambda: "the counts")


def rows(start, stop, score=0.2, clock=None):
    """Tapped scores in which each reading is its tick."""
    ticks = np.arange(start, stop)
    ones = np.ones((len(ticks), len(MODEL.graph)))
    fields = {"observed": ticks[:, None] * ones, "expected": ones, "spread": ones, "value": score * ones}
    return Block(ticks, fields, clock or Clock())


def event(incident, time, state="open", **fields):
    usual = {"type": "alarm", "onset": time, "vertices": ["e"], "peak": "e", "score": 1.5, "direction": "up"}
    return usual | {"incident": incident, "time": time, "state": state} | fields


def readings_of(recording, sensor, first=-np.inf, last=np.inf, most=10**9):
    """What a page would be sent of a sensor, by time."""
    line = recording.traces([sensor], first, last, most)[0]["lines"][0]
    return dict(zip(np.cumsum(line["steps"]).tolist(), line["observed"], strict=True))


@contextmanager
def served(address=0, names=(), token=None, write_control=None, about=ABOUT, recording=None):
    server, recording = ViewServer(address, names, token), recording or recording_of(MODEL, live=Store(most_bytes=1e7))
    server.answers = Answers(recording, about, write_control)
    server.start()
    try:
        yield server, recording
    finally:
        server.last_asked = -np.inf  # It need not wait to say goodbye.
        server.stop()


def request(url, path="/news", method="GET", body=None, **headers):
    with closing(http.client.HTTPConnection(url.split("/")[2], timeout=60)) as connection:
        connection.request(
            method, path, body, {name.replace("_", "-"): each for name, each in headers.items() if each is not None}
        )
        answer = connection.getresponse()
        return answer.status, answer.read()


def answer_at(url, path="/news"):
    status, body = request(url, path)
    return json.loads(body) if status == 200 else {}


@contextmanager
def viewing(*arguments, cwd):
    """Starts a command, and yields it with the address of its view."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with background(*GRAPHCPD, *arguments, cwd=cwd, **pipes) as process:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
        threading.Thread(target=process.stderr.read, daemon=True).start()
        yield process, url


def run_viewed(folder, model, records, workers=1, resuming=False, **keys):
    """Runs a job's own dataflow in this process. Returns its events, and the recording of its view if it has one."""
    gcpd.save_model(model, folder / "model.npz")
    scenes.write_jsonl(folder / "in.jsonl", records)
    (folder / "out").touch()
    job = load_job(None, {"input": folder / "in.jsonl", "model": folder / "model.npz", "output": folder / "out"} | keys)
    ends, recovery = Endpoints(job), {"recovery_config": RecoveryConfig(folder), "epoch_interval": timedelta(0)}
    if resuming:
        _stop_short(ends)
    with ends.pages:
        flow = build_flow(job, ends, model, gcpd.Sharding(model.graph, job.shards), Summary())
        cluster_main(flow, [], 0, worker_count_per_proc=workers, **recovery if resuming else {})
    return json_lines((folder / "out").read_text()), ends.pages._view


def _stop_short(ends):
    """A file that ends closes its ticks, so this one stops before its end, as at a signal."""
    read = ends.source._open

    def open_and_stop(*arguments):
        reader = read(*arguments)
        read_on = reader.read

        def read_and_stop():
            if (batch := read_on()).status == "ended":
                batch.status = "drained"
                ends.stop()
            return batch

        reader.read = read_and_stop
        return reader

    ends.source._open = open_and_stop

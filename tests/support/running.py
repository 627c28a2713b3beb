"""Ways to run flows and commands."""

import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from urllib.request import urlopen

import bytewax.operators as op
import jsonschema
import numpy as np
from bytewax.dataflow import Dataflow
from bytewax.inputs import Source
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSink, TestingSource, cluster_main, run_main

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd.connectors import FileSource
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.records.columns import concatenate

ROOT = Path(__file__).parents[2]
GRAPHCPD = [sys.executable, "-m", "bytewax_graphcpd"]


def read(source, **settings):
    """All of a file or a source, as one batch."""
    source = source if isinstance(source, Source) else FileSource(source, **settings)
    with read_through(source, keep=False) as batches:
        return concatenate([batch for batch in batches if batch])


def rows(batch):
    values = [None if np.isnan(value) else value for value in batch.values]
    return list(zip(batch.vertices, batch.times.tolist(), values, strict=True))


def collect(name, stream):
    found = []
    op.output(name, stream, TestingSink(found))
    return found


def as_array(points, vertices, whole=True):
    """The output of `by_vertex` as its times and an array."""
    times = sorted({time for _, (time, _) in points})
    rows, columns = ({key: n for n, key in enumerate(keys)} for keys in (times, vertices))
    array = np.full((len(times), len(vertices)), np.nan)
    for vertex, (moment, value) in points:
        array[rows[moment], columns[vertex]] = value
    assert len(points) == array.size or not whole, "each vertex has each tick exactly once"
    return times, array


@dataclass
class Detected:
    events: list
    rejected: list
    counts: Counter
    times: list
    scores: np.ndarray


def detect(
    model, readings, batch_size=700, workers=1, recovery=None, changes=None, controls=None, whole=True, **options
):
    flow = Dataflow("test")
    source = readings if isinstance(readings, Source) else TestingSource(readings, batch_size)
    if changes is not None:
        options["topology"] = op.input(
            "changes", flow, changes if isinstance(changes, Source) else TestingSource([changes])
        )
    if controls is not None:
        options["controls"] = op.input("controls", flow, TestingSource([controls]))
    found = gop.detect("detect", op.input("in", flow, source), model, **{"tick": 1, "job": "graphcpd", **options})
    events, rejected = collect("alarms", found.alarms), collect("rejected", found.rejected)
    counts, points = (
        collect("counts", found.counts),
        collect("scores", gop.by_vertex("v", found.scores, found.sharding)),
    )
    if workers == 1:
        run_main(flow, **recovery or {})
    else:
        cluster_main(flow, [], 0, worker_count_per_proc=workers, **recovery or {})
    total = sum((Counter({name: count}) for name, count in counts), Counter())
    added = [vertex for vertex in dict.fromkeys(vertex for vertex, _ in points) if vertex not in model.graph.index]
    scores = as_array(points, [*model.graph.vertices, *sorted(added)], whole=whole and not added)
    return Detected([e for _, e in events], [r for _, r in rejected], total, *scores)


def recovery(folder):
    init_db_dir(folder, 1)
    return {"recovery_config": RecoveryConfig(folder), "epoch_interval": timedelta(0)}


def graphcpd(*arguments, status=0, stdin=None, cwd=None, env=None):
    command = [*GRAPHCPD, *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, cwd=cwd, env=env, timeout=300)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr and "panicked" not in done.stderr, done.stderr
    return done


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


@contextmanager
def background(*command, **options):
    with subprocess.Popen(list(map(str, command)), **{"cwd": ROOT, "text": True, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


def eventually(condition, seconds=90):
    """The first true value of `condition`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.1)
    return result


def metric(port, name):
    """The sum of a job's series of that name, or 0 while it is not serving yet."""
    try:
        lines = urlopen(f"http://127.0.0.1:{port}/metrics").read().decode().splitlines()
    except OSError:
        return 0
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"graphcpd_{name}"))


def validate(schema, rows):
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / f"connectors/schemas/{schema}.json").read_text()))
    assert rows
    for row in rows:
        validator.validate(row)

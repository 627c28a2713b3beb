"""What a job learns: written out as a model, switched off, and shown in its summary."""

import re
from contextlib import suppress
from subprocess import DEVNULL

import networkx as nx
import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.learned import learned_model
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.state import StateFolder
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.steps.chain import Block, LocalChain
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, json_lines

FITTED, WATCHED = 800, 2600
TIMES = 1_750_000_400 // 3600 * 3600 + 3600 * np.arange(3000)


def readings():
    """Two networks with a common signal each. After the history, sensor 1 shifts and sensor 7 gets noisier."""
    random = np.random.default_rng(0)
    own = random.normal(size=(3000, 10))
    own[900:, 1] += 6
    own[900:, 7] *= 3
    return (own + 2 * random.normal(size=(3000, 2))[:, np.arange(10) // 5]).round(3)


VALUES = readings()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    graph = nx.disjoint_union(nx.complete_graph(5), nx.complete_graph(5))
    gcpd.save_model(gcpd.fit(VALUES[:FITTED], graph, times=TIMES[:FITTED]), folder / "model.npz")
    rows = np.column_stack([TIMES, VALUES])[FITTED:WATCHED]
    np.savetxt(folder / "in.csv", rows, "%.13g", ",", header="time,0,1,2,3,4,5,6,7,8,9", comments="")
    return folder


def job_in(folder, state, **keys):
    files = {"input": folder / "in.csv", "model": folder / "model.npz", "output": state.with_suffix(".jsonl")}
    return load_job(None, files | {"state": state} | keys)


def watch(job):
    summary = Summary()
    run_job(job, summary, pytest.fail, lambda: None)
    return summary


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("shards", [1, 4, "vertex"])
def test_it_is_what_a_run_in_memory_knows(folder, shards, tmp_path):
    summary = watch(job_in(folder, tmp_path / "state", shards=shards))
    before = contents(tmp_path / "state")
    written, model = learned_model(tmp_path / "state"), gcpd.load_model(folder / "model.npz")
    assert contents(tmp_path / "state") == before
    chain = LocalChain(model.stages(), np.arange(10))
    watched = Block(TIMES[FITTED:WATCHED] // 3600, {"value": VALUES[FITTED:WATCHED]}, Clock(3600.0, second=1.0))
    chain.push(watched)
    known = chain.knowledge()
    assert {"Level.levels", "Noise.size", "PeerCurves.weights", "NetworkLevel.levels", "mean_tail_0"} <= known.keys()
    for name, array in known.items():
        section = written.learned | written.baseline.stored()
        np.testing.assert_allclose(section[name], array, rtol=1e-5, atol=1e-7, err_msg=name)
    raised = summary.gauges["incidents_raised"]["incidents"]
    tracker = IncidentTracker(model.graph, model.rules, "job")
    chain = LocalChain(model.stages(), np.arange(10))
    tracker.push(Flags.of(chain.push(watched), np.arange(10), model.rules.release))
    assert raised == summary.events["open"] > 0
    assert written.learned["excess"] == pytest.approx(tracker.budget.excess_at(model.rules.share, tracker.budget.ticks))
    errors = tracker.state()["slow"]["stretches"]["errors"]
    np.testing.assert_allclose(written.learned["Slow.errors"], errors, atol=1e-4)
    assert not np.allclose(errors, model.learned["Slow.errors"], equal_nan=True)


def test_the_written_model_is_quiet_where_the_original_alarms(folder, tmp_path):
    command = "--model", folder / "model.npz", "--input", folder / "in.csv", "--state", tmp_path / "state"
    done = graphcpd("run", *command, "--processes", 2, "--shards", 2)
    opened = sum(event["state"] == "open" for event in json_lines(done.stdout))
    assert f"Budget: 0.18 false incidents asked for so far, and {opened} raised" in done.stderr
    graphcpd("fit", "--from-state", tmp_path / "state", "--out", tmp_path / "new.npz")
    original, written = (
        gcpd.run(gcpd.load_model(path), VALUES[WATCHED:], times=TIMES[WATCHED:]).events
        for path in (folder / "model.npz", tmp_path / "new.npz")
    )
    assert {"1", "7"} <= {name for event in original for name in event["vertices"]} and written == []


def test_a_running_job_is_read_as_of_a_whole_snapshot(folder, tmp_path):
    """A long input in small chunks, and frequent snapshots, keep the job writing while it is read."""
    model, values = gcpd.load_model(folder / "model.npz"), np.tile(VALUES[:FITTED], (40, 1))
    ticks = TIMES[FITTED] // 3600 + np.arange(len(values))
    header = "time,0,1,2,3,4,5,6,7,8,9"
    np.savetxt(tmp_path / "in.csv", np.column_stack([ticks * 3600, values]), "%.13g", ",", header=header, comments="")

    plugin = tmp_path / "small_chunks.py"
    plugin.write_text("from bytewax_graphcpd.connectors import line_readers\nline_readers._CHUNK = 2**14\n")

    def read():
        with suppress(gcpd.InputError):
            return learned_model(tmp_path / "state")

    command = "--model", folder / "model.npz", "--input", tmp_path / "in.csv", "--state", tmp_path / "state"
    settings = "--shards", 2, "--set", "snapshot_every=0.1", "--set", f"plugins={plugin}"
    with background(*GRAPHCPD, "run", *command, *settings, stdout=DEVNULL) as job:
        written = eventually(read)
        assert job.poll() is None
    count = int(re.sub(r"\D", "", written.notes[-1]))
    chain = LocalChain(model.stages(), np.arange(10))
    chain.push(Block(ticks[:count], {"value": values[:count]}, model.clock))
    assert 0 < count < len(values)
    np.testing.assert_allclose(written.learned["mean_tail_0"], chain.knowledge()["mean_tail_0"], rtol=1e-5)


def test_a_model_runs_fixed_on_request(folder, tmp_path):
    watch(job_in(folder, tmp_path / "state", set={"adapt": "false"}))
    model, later = gcpd.load_model(folder / "model.npz"), {"times": TIMES[FITTED:WATCHED]}
    fixed, learning = (gcpd.run(model, VALUES[FITTED:WATCHED], adapt=adapt, **later) for adapt in (False, None))
    assert json_lines((tmp_path / "state.jsonl").read_text()) == fixed.events
    assert (fixed.scores[-200:, 7] >= 1).any() and not (learning.scores[-200:, 7] >= 1).any()
    with pytest.raises(gcpd.InputError, match="does not learn"):
        learned_model(tmp_path / "state")
    with pytest.raises(gcpd.InputError, match="adapt cannot be true"):
        gcpd.run(gcpd.load_model(tmp_path / "state/model.npz"), VALUES, times=TIMES, adapt=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "no snapshot"),
        ({"hosts": ["127.0.0.1:2101", "127.0.0.1:2102"]}, "several hosts"),
        ({"topology": "changes.jsonl"}, "live topology"),
    ],
)
def test_what_cannot_work_is_refused(folder, keys, message, tmp_path):
    with pytest.raises(gcpd.InputError, match="holds no job's state"):
        learned_model(tmp_path)
    job = job_in(folder, tmp_path / "state", **keys)
    model = gcpd.load_model(job.model)
    StateFolder(job.state).resume_or_begin(job, lambda _: (model, gcpd.Sharding(model.graph)))
    with pytest.raises(gcpd.InputError, match=message):
        learned_model(tmp_path / "state")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "new.npz"], "give a HISTORY, or --from-state"),
        (["in.csv", "--from-state", "state", "--out", "new.npz"], "give it only --out"),
        (["--from-state", "state", "--out", "state/model.npz"], "inside the job's state"),
    ],
)
def test_fit_refuses_options_that_conflict(arguments, message, tmp_path):
    assert message in graphcpd("fit", *arguments, status=2, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("factor", "words"), [(1.0, "has not moved"), (1.127, "is 13% above the fitted one"), (0.8, "is 20% below")]
)
def test_the_summary_says_how_far_the_threshold_has_moved(factor, words):
    summary, other = Summary(), Summary()
    assert summary.budget() == []
    gauges = {"incidents_asked": 12.34, "incidents_raised": 15, "threshold_factor": factor}
    other.write_batch([(name, ("incidents", value)) for name, value in gauges.items()])
    summary.add(other)
    (line,) = summary.budget()
    assert line.startswith("Budget: 12.3 false incidents asked for so far, and 15 raised") and words in line

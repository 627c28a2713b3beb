"""A job whose state is large enough to be kept in chunks."""

import shutil
import signal
import subprocess
from unittest import mock

import numpy as np
import pytest

from bytewax_graphcpd import Graph, fit, load_model, run, save_model
from bytewax_graphcpd.model.sharded.chunks import ChunkStore
from bytewax_graphcpd.operators import snapshots
from bytewax_graphcpd.operators.snapshots import Keeping, KeyLogic
from tests.end_to_end.test_failures import with_room_for
from tests.support.running import GRAPHCPD, background, eventually, graphcpd, json_lines, recovery

SIZE, TRAINED, TICKS = 1200, 300, 1500
pytestmark = pytest.mark.xdist_group("large state")


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """A brief change every 25 ticks gives events all along, so that any state that is wrong shows."""
    folder, random = tmp_path_factory.mktemp("plant"), np.random.default_rng(0)
    graph = Graph.from_coordinates([f"s{number}" for number in range(SIZE)], random.random((SIZE, 2)))
    values = random.normal(size=(TRAINED + TICKS, SIZE))
    values = (values + 0.4 * (graph.weights @ values.T).T).round(3)
    model, values, ticks = fit(values[:TRAINED], graph, tick=1), values[TRAINED:], np.arange(TICKS)
    values[ticks[10::25], ticks[10::25] % SIZE] += 15
    save_model(model, folder / "model")
    with (folder / "in.jsonl").open("w") as file:
        for tick, row in enumerate(values.tolist()):
            file.writelines(f'{{"vertex":"s{n}","time":{tick},"value":{x}}}\n' for n, x in enumerate(row))
    return folder, values, run(model, values, times=ticks).events


def command(plant, folder):
    given = ["--model", plant[0] / "model", "--input", plant[0] / "in.jsonl"]
    return ["run", *given, "--state", folder / "state", "--output", folder / "out", "--set=snapshot_every=0.2"]


@pytest.fixture(scope="module")
def killed(plant, tmp_path_factory):
    """The folder of a job that was killed in the middle of its input, twice."""
    (folder := tmp_path_factory.mktemp("killed")).joinpath("out").touch()
    for share, workers in [(0.3, 1), (0.6, 2)]:
        with background(*GRAPHCPD, *command(plant, folder), "--workers", workers, stderr=subprocess.DEVNULL) as job:
            eventually(lambda share=share: (folder / "out").read_text().count("\n") > share * len(plant[2]))
            job.send_signal(signal.SIGKILL)
    assert (folder / "out").read_text().count("\n") < len(plant[2]) and any(folder.glob("state/arrays/*/*"))
    return folder


def test_it_resumes_with_the_events_of_an_unbroken_run_and_gives_what_it_has_learned(plant, killed):
    shutil.copytree(killed / "state", killed / "before")
    done = graphcpd(*command(plant, killed))
    assert json_lines((killed / "out").read_text()) == plant[2]
    assert 0 < int(done.stderr.split(" readings used")[0].split()[-1].replace(",", "")) < 0.7 * SIZE * TICKS
    graphcpd("fit", "--from-state", killed / "before", "--out", killed / "learned")
    first, learned = (load_model(each).baseline.peers.weights for each in (plant[0] / "model", killed / "learned"))
    assert 0.001 < np.abs(learned - first).mean() < 0.1


@pytest.mark.parametrize("damage", ["gone", "changed"])
def test_a_damaged_chunk_is_named_with_the_remedy(plant, killed, tmp_path, damage):
    for path in shutil.copytree(killed / "state", tmp_path / "state").glob("arrays/*/*"):
        path.unlink() if damage == "gone" else path.write_bytes(b"?" + path.read_bytes()[:-1])
    line = graphcpd(*command(plant, tmp_path), status=2).stderr.splitlines()[-1]
    assert line.startswith(f"error: {tmp_path / 'state/arrays'}") and "is damaged or gone" in line


def test_a_chunk_that_cannot_be_written_is_one_line(plant, killed, tmp_path):
    shutil.copytree(killed / "state", tmp_path / "state")
    shutil.rmtree(tmp_path / "state/snapshots")
    shutil.rmtree(tmp_path / "state/arrays")
    (tmp_path / "state/snapshots").mkdir()
    recovery(tmp_path / "state/snapshots")
    done = with_room_for(300_000, *command(plant, tmp_path), cwd=tmp_path)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and f"cannot store a snapshot in {tmp_path / 'state'}: File too large" in line


class Counting(KeyLogic):
    def __init__(self):
        self.values = np.zeros(2**16)

    def receive(self, payloads):
        self.values += 1
        return []

    def state(self):
        return self.values


def test_chunks_are_written_ahead_ever_more_often_as_a_snapshot_nears(tmp_path):
    clock, written = mock.Mock(monotonic=lambda: second), []
    with mock.patch.object(snapshots, "time", clock), mock.patch.object(ChunkStore, "write_ahead") as write:
        second = 0
        host = snapshots._Host("step", Keeping(True, tmp_path, 100), "layout", lambda *_: Counting(), None)
        for second in range(1, 200):
            write.reset_mock()
            host.snapshot() if second == 100 else host.on_batch([("key", None)])
            written += [second] * write.call_count
    assert written == [76, 89, 95, 176, 189, 195]

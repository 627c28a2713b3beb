"""Files as released versions wrote them. They are never regenerated: a new format gets a new folder.

In each folder's readings, vertex 2 rises from tick 1090 to 1129, and vertex 6 falls from 1250.
"""

import json
import shutil
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import bytewax_graphcpd
from bytewax_graphcpd import Graph, InputError, connectors, job, load_model, operators, run, save_model
from bytewax_graphcpd.detectors.registry import BUILT_IN
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.state import StateFolder
from tests.support.running import graphcpd, json_lines

FORMATS = Path(__file__).parents[1] / "formats"
ADDED = {"summary", "kind", "evidence", "position", "continues", "severity", "reason"}


def released_fields(text):
    return [{name: value for name, value in event.items() if name not in ADDED} for event in json_lines(text)]


@pytest.mark.parametrize("path", sorted(FORMATS.glob("*/*.npz")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_model_still_works(path):
    table = np.genfromtxt(path.parent / "readings.csv", delimiter=",", skip_header=1)
    first = run(load_model(path), table[:, 1:], times=table[:, 0]).events[0]
    assert first["detector"] == path.stem and 1090 <= first["time"] <= 1100


@pytest.mark.parametrize("name", ["graph-stream", "reception", "structure"])
def test_a_released_model_of_other_records_still_works(name):
    stem = FORMATS / "1/records" / name
    done = graphcpd("run", "--model", f"{stem}.npz", "--input", f"{stem}.jsonl.gz")
    assert released_fields(done.stdout)[0] == json.loads(Path(f"{stem}.event.json").read_text())


@pytest.mark.parametrize("name", [kind.name for kind in BUILT_IN if kind.name != "scan"])
def test_a_released_model_gives_the_releases_events_and_scores(name, tmp_path):
    folder = FORMATS / "1"
    model, source = folder / f"{name}.npz", folder / "readings.csv"
    if not model.exists():
        model, source = folder / f"records/{name}.npz", folder / f"records/{name}.jsonl.gz"
    done = graphcpd("run", "--model", model, "--input", source, "--scores", tmp_path / "scores.csv")
    assert released_fields(done.stdout) == json_lines((folder / f"expected/{name}.jsonl").read_text()) != []
    paths = tmp_path / "scores.csv", folder / f"expected/{name}.scores.csv.gz"
    # The file has seven digits, of which another machine's arithmetic may change the last.
    np.testing.assert_allclose(*(np.genfromtxt(path, delimiter=",") for path in paths), rtol=2e-6, atol=1e-9)


def test_a_released_model_of_scan_finds_the_releases_incidents():
    folder = FORMATS / "1"
    done = graphcpd("run", "--model", folder / "scan.npz", "--input", folder / "readings.csv")
    found, expected = (
        [event for event in json_lines(text) if event["state"] != "update"]
        for text in (done.stdout, (folder / "expected/scan.jsonl").read_text())
    )
    assert len(found) == len(expected) == 3
    for now, then in zip(found, expected, strict=True):
        same = "incident", "state", "onset", "peak", "direction"
        assert [now[name] for name in same] == [then[name] for name in same]
        assert abs(now["time"] - then["time"]) <= 2 * (now["state"] == "close")


@pytest.mark.parametrize("path", sorted(FORMATS.glob("1/**/*.npz")), ids=lambda path: path.stem)
def test_a_released_model_is_saved_again_with_the_same_settings(path, tmp_path):
    save_model(load_model(path), tmp_path / "again.npz")
    before, after = (json.loads(np.load(each)["header"].tobytes()) for each in (path, tmp_path / "again.npz"))
    assert list(after["settings"].items()) == list(before["settings"].items())


def test_a_graph_streams_saved_state_has_the_releases_fingerprint():
    assert load_model(FORMATS / "1/records/graph-stream.npz").scorer().fingerprint == "3a7420c0b2a73b7a"


@pytest.mark.parametrize(("number", "state"), [("1", "state"), ("2", "state"), ("3", "state"), ("3", "chunked")])
def test_a_released_job_file_and_state_resume_in_the_middle_of_an_incident(number, state, tmp_path):
    folder = shutil.copytree(FORMATS / number, tmp_path / "job")
    done = graphcpd("run", "job.toml", "--state", state, cwd=folder)
    closed, opened = [event for event in json_lines(done.stdout) if event["state"] != "update"]
    assert opened["time"] <= (1250 if number == "1" else 1251)
    assert (closed["state"], closed["peak"], closed["onset"]) == ("close", "2", 1090)
    assert (opened["onset"], opened["peak"]) == (1250, "6") and "1,520 readings used" in done.stderr


def test_supervised_state_resumes_with_its_newcomer_its_incident_and_its_controls(tmp_path):
    folder = shutil.copytree(FORMATS / "3/supervised", tmp_path / "job")
    events = [
        event for event in json_lines(graphcpd("run", "job.toml", cwd=folder).stdout) if event["state"] != "update"
    ]
    assert [(event["peak"], event["onset"], event.get("reason")) for event in events] == [("s4", 1120, "recovered")]
    assert [each["action"] for each in json.loads((folder / "state/controls.json").read_text())["in_force"]] == [
        "budget"
    ]


def test_released_state_goes_on_with_its_own_edges_where_the_file_is_now_read_otherwise(tmp_path):
    folder = shutil.copytree(FORMATS / "1", tmp_path / "job")
    # As if the job had been given a graph file, whose edges hashed to this.
    manifest = json.loads((folder / "state/job.json").read_text())
    manifest["job"]["graph"] = "0123456789abcdef"
    (folder / "state/job.json").write_text(json.dumps(manifest))
    described = load_job(None, {"input": "readings.csv", "model": str(folder / "scan.npz"), "shards": 2})
    path, other = (Graph.from_edges(pairwise(range(size))) for size in (8, 9))
    state = StateFolder(str(folder / "state"))
    with mock.patch("bytewax_graphcpd.job.state.given_graph", side_effect=[path, other]):
        model, _ = state.resume_or_begin(described, None)
        assert model.graph.weights.nnz == load_model(folder / "scan.npz").graph.weights.nnz != path.weights.nnz
        with pytest.raises(InputError, match="another graph"):
            state.resume_or_begin(described, None)


def test_released_names_are_still_public():
    released = {
        bytewax_graphcpd: (
            "DeliveryError Event Graph InputError Model Result Segment Sharding "
            "configure fit learn load_model run save_model segment"
        ),
        operators: (
            "AlignOut DetectOut align arma by_vertex cusum detect "
            "dual_ewma ewma incidents join neighbourhood_sum threshold"
        ),
        connectors: "FileSource JsonLinesSink KafkaSink KafkaSource TopologySource read_coordinates read_graph",
        job: "job_flow",
    }
    for module, names in released.items():
        assert set(names.split()) <= set(module.__all__) <= set(dir(module))
        assert all(getattr(module, name) for name in names.split())


def test_a_released_model_of_a_plant_keeps_its_drivers_and_devices():
    done = graphcpd("run", "--model", "rooms.npz", "--input", "readings.csv", cwd=FORMATS / "3/plant")
    last = json_lines(done.stdout)[-1]
    assert (last["onset"], last["peak"], last["devices"]) == (1060, "south.fan", ["south"])
    assert "1,000 readings used" in done.stderr

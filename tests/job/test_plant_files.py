"""A plant's files through the commands: drivers with words, graphs of devices, and the file of expected values."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bytewax_graphcpd as gcpd
from tests.baseline.test_plants import ROOM_DRIVERS, rooms
from tests.support.running import graphcpd, json_lines

DRIVERS = f"drivers={','.join(ROOM_DRIVERS)}"


def readings():
    frame = rooms().round(3).rename_axis("time")
    frame.loc[1200:1240, "south.fan"] += 12
    return frame


def by_device(frame):
    frame = frame.set_axis(pd.MultiIndex.from_tuples([name.split(".") for name in frame], names=["room", None]), axis=1)
    return frame.stack("room", future_stack=True)


def as_json(frame, path):
    rows = json.loads(frame.to_json(orient="index"))
    path.write_text("".join(json.dumps({"time": int(time), "values": row}) + "\n" for time, row in rows.items()))


WRITERS = {
    "wide.csv": pd.DataFrame.to_csv,
    "long.csv": lambda frame, path: frame.rename_axis(columns="sensor").stack().rename("value").to_csv(path),
    "by-device.csv": lambda frame, path: by_device(frame).to_csv(path),
    "frames.jsonl": as_json,
    "wide.parquet": lambda frame, path: frame.reset_index().to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_words_are_read_in_every_layout(name, tmp_path):
    WRITERS[name](readings(), tmp_path / name)
    graphcpd("fit", name, "--train", 1000, "--set", DRIVERS, "--out", "model.npz", cwd=tmp_path)
    done = graphcpd("run", "--input", name, "--model", "model.npz", cwd=tmp_path)
    assert "15,000 readings used, 0 missing, 0 duplicates, 0 rejected" in done.stderr
    assert [(event["time"], event["peak"]) for event in json_lines(done.stdout) if event["state"] == "open"] == [
        (1200, "south.fan")
    ]


def test_a_job_takes_a_graph_of_devices(tmp_path):
    readings().to_csv(tmp_path / "in.csv")
    (tmp_path / "edges.csv").write_text("source,target\nnorth,south\n")
    given = "--input", "in.csv", "--graph", "edges.csv", "--set", DRIVERS
    said = graphcpd("check", *given, cwd=tmp_path).stdout
    assert "Drivers: 6" in said and "In the input but not in the graph: none" in said
    assert json_lines(graphcpd("run", *given, "--train", 1000, cwd=tmp_path).stdout)[0]["devices"] == ["south"]


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_wrong_driver_is_refused_with_its_near_matches(command, tmp_path):
    readings().to_csv(tmp_path / "in.csv")
    said = graphcpd(command, "--input", "in.csv", "--set", "drivers=north.setpoint", cwd=tmp_path, status=2).stderr
    assert "did you mean 'north.set_point'" in said


@pytest.mark.parametrize("shards", [1, 3])
def test_the_file_of_expected_values_is_the_frame(shards, tmp_path):
    frame = readings().rename(columns={"north.air": '=air,"nan"'})
    frame.loc[1010, "north.fan"] = np.nan
    frame[1000:].to_csv(tmp_path / "in.csv")
    gcpd.save_model(model := gcpd.fit(frame[:1000], drivers=ROOM_DRIVERS), tmp_path / "model.npz")
    graphcpd(
        "run", "--input", "in.csv", "--model", "model.npz", "--shards", shards, "--expected", "out.csv", cwd=tmp_path
    )
    in_memory = gcpd.run(model, frame[1000:]).expected_frame().replace({'=air,"nan"': '\'=air,"nan"'})
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), in_memory, check_dtype=False, rtol=1e-6)
    assert in_memory.observed.isna().sum() == 1 and in_memory.expected.notna().all()


def test_polars_gets_the_same_frame():
    result = gcpd.run(gcpd.fit(readings()[:1000], drivers=ROOM_DRIVERS), readings()[1000:1020])
    assert result.expected_frame("polars").rows() == list(
        result.expected_frame("pandas").itertuples(index=False, name=None)
    )


def test_an_update_that_scores_nothing_has_an_empty_frame():
    result = gcpd.Monitor(gcpd.configure(nx.path_graph(3), sigma=1)).flush()
    assert [result.expected_frame(library).shape for library in ("pandas", "polars")] == [(0, 6)] * 2


def test_a_detector_of_other_records_has_no_expected_values(tmp_path):
    values = np.random.default_rng(0).integers(2, size=(300, 4))
    with pytest.raises(gcpd.InputError, match="structure expects no readings"):
        gcpd.run(gcpd.fit(values, None, "structure"), values).expected_frame()
    said = graphcpd("run", "--input", "in.csv", "--detector", "structure", "--expected", "out", cwd=tmp_path, status=2)
    assert "expected does not apply" in said.stderr

"""Folders and patterns of files, and the ids that their paths hold."""

import gzip
import shutil

import pandas as pd
import pyarrow
import pyarrow.dataset
import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import FileSource
from tests.support.running import read, rows


def write(path, header, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "\n".join([header, *(",".join(map(str, line)) for line in lines)]).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


def understood(paths, **settings):
    return sorted(rows(read(paths, **settings)))


def test_the_files_of_successive_days_are_the_same_sensors(tmp_path, caplog):
    for day, name in enumerate(["log_2024-03-01.csv", "log_2024-03-02.csv.gz", "later/log_2024-03-03.csv"]):
        write(tmp_path / name, "time,a", [(time, time / 2) for time in range(10 * day, 10 * day + 12)])
    for name in ("_SUCCESS", ".hidden.csv", "photo.png"):
        (tmp_path / name).write_bytes(b"\0")
    assert set(understood(tmp_path)) == {("a", time, time / 2) for time in range(32)}
    assert "not read: 'photo.png'" in caplog.text
    assert understood(tmp_path / "**" / "log_*3.csv") == [("a", time, time / 2) for time in range(20, 32)]
    with pytest.raises(InputError, match="no file matches"):
        FileSource(tmp_path / "*.tsv")


@pytest.mark.parametrize(("column", "ids"), [("value", ["boiler", "flue"]), ("temp", ["boiler.temp", "flue.temp"])])
@pytest.mark.parametrize("lag", [0, 0.25])
def test_a_file_for_each_sensor_names_it(column, ids, lag, tmp_path):
    readings = []
    for k, name in enumerate(["boiler", "flue"]):
        for day in (0, 1):
            lines = [(time + k * lag, time + 100.5 * k) for time in range(10 * day, 10 * day + 10)]
            write(tmp_path / f"{name}_2024030{day + 1}.csv", f"time,{column}", lines)
            readings += [(ids[k], *line) for line in lines]
    assert {name for name, *_ in understood(tmp_path, vertex_field="@file")} == set(ids)
    assert understood(tmp_path) == readings


def hive(folder, records, keys):
    table = pyarrow.Table.from_pylist(records)
    pyarrow.dataset.write_dataset(table, folder, format="parquet", partitioning=keys, partitioning_flavor="hive")


@pytest.mark.parametrize("keys", [["vertex"], ["date", "vertex"], ["date"], ["bucket"]])
def test_a_partitioned_data_set_gives_the_readings_of_its_table(keys, tmp_path):
    readings = sorted((name, time, time + k / 2) for k, name in enumerate(["a", "b/c d"]) for time in range(20))
    records = [{"vertex": v, "time": t, "value": x, "date": t // 10, "bucket": t % 2} for v, t, x in readings]
    hive(tmp_path, [{name: row[name] for name in ["time", "vertex", "value", *keys]} for row in records], keys)
    assert understood(tmp_path) == understood(sorted(tmp_path.rglob("*.parquet"))) == readings
    assert understood(tmp_path, where="vertex=a") == readings[:20]


def test_quantities_in_the_folders_stay_apart(tmp_path):
    records = [
        {"time": t, "sensor": "a", "kind": kind, "value": t + k / 2} for t in range(9) for k, kind in enumerate("ht")
    ]
    hive(tmp_path, records, ["kind"])
    assert understood(tmp_path) == sorted((f"{row['kind']}.a", row["time"], row["value"]) for row in records)


def test_a_folder_that_only_looks_partitioned_changes_no_id(tmp_path):
    write(tmp_path / "site=3" / "in.csv", "time,a,b", [(1, 2, 3)])
    assert understood(tmp_path / "site=3" / "in.csv") == [("a", 1, 2), ("b", 1, 3)]


def test_a_file_resumes_with_its_label(tmp_path):
    for name in "ab":
        write(tmp_path / f"vertex={name}" / "0.csv", "time,value", [(0, 1), (1, 2)])
    path = str(tmp_path / "vertex=b" / "0.csv")
    part = FileSource(tmp_path).build_part("in", path, {"format": 1, "bytes": 15, "lines": 2})
    assert rows(part.next_batch()[0]) == [("b", 1, 2)]


def test_a_zip_is_read_as_its_folder_is(tmp_path):
    (folder := tmp_path / "export/site").mkdir(parents=True)
    for number, name in enumerate(["FT1.csv", "PT2.csv", "._FT1.csv"]):
        (folder / name).write_text("time,value\n" + "".join(f"{time},{time + number}\n" for time in range(30)))
    pd.DataFrame({"time": range(30), "value": 0.5}).to_parquet(folder / "TT3.parquet")
    packed = shutil.make_archive(tmp_path / "packed", "zip", folder.parent)
    found = rows(read(FileSource(packed)))
    assert found == rows(read(FileSource(folder.parent))) and {name for name, *_ in found} == {"FT1", "PT2", "TT3"}
    assert len(rows(read(FileSource(f"{packed}/site/PT2.csv")))) == 30
    with pytest.raises(InputError, match="the zip has no such file"):
        FileSource(f"{packed}/PT2.csv")

"""The package without what Windows and Linux on ARM lack. `make wheels` checks that it can be installed there."""

import os
import shutil
import tomllib
from itertools import pairwise

import pytest
from packaging.requirements import Requirement

from bytewax_graphcpd import configure, run, save_model
from tests.support import scenes
from tests.support.running import ROOT, graphcpd, json_lines

# Python runs this first, in every process of the job. The locale is ASCII, so no default encoding can go unnoticed.
NOT_UNIX = """
import os, select, sys
sys.modules.update(dict.fromkeys(["fcntl", "pymetis", "resource", "termios", "pwd", "grp"]))
del os.pread
unix_select = select.select
def sockets_only(*arguments):
    if any(hasattr(each, "read") for each in arguments[0]):
        raise OSError("not a socket")
    return unix_select(*arguments)
select.select = sockets_only
"""
REQUIRED = {
    each.name: each
    for each in map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
}


@pytest.fixture
def not_unix(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NOT_UNIX)
    ascii_locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    return os.environ | ascii_locale | {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path, ROOT]))}


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [("linux", "x86_64", True), ("darwin", "arm64", True), ("linux", "aarch64", False), ("win32", "AMD64", False)],
)
def test_pymetis_is_required_only_where_it_has_wheels(system, machine, has_wheels):
    marker = REQUIRED["pymetis"].marker
    assert (not marker or marker.evaluate({"sys_platform": system, "platform_machine": machine})) == has_wheels


@pytest.mark.parametrize(
    ("system", "machine", "python", "left_out"),
    [
        ("linux", "x86_64", "3.12", set()),
        ("linux", "aarch64", "3.13", {"bytewax"}),
        ("win32", "AMD64", "3.11", set()),
        ("darwin", "arm64", "3.14", {"bytewax"}),
        ("darwin", "x86_64", "3.12", {"numba"}),
        ("linux", "armv7l", "3.11", {"numba", "confluent-kafka"}),
    ],
)
def test_a_plain_install_brings_what_has_wheels(system, machine, python, left_out):
    place = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    absent = {name for name, each in REQUIRED.items() if each.marker and not each.marker.evaluate(place)}
    assert absent - {"pymetis"} == left_out


@pytest.mark.parametrize(("name", "broken"), [("msgspec", "0.20.0"), ("typer", "0.15.0")])
def test_a_version_that_is_known_to_fail_is_not_allowed(name, broken):
    assert broken not in REQUIRED[name].specifier


def test_a_job_trains_on_a_pipe_of_windows_lines_without_unix(not_unix, tmp_path):
    values, names = scenes.shifted(), [f"pompe-é{n}" for n in range(23)]
    table = [["time", *names], *([tick, *row] for tick, row in enumerate(values.tolist()))]
    (tmp_path / "graph.csv").write_bytes(
        "\r\n".join(["source,target", *(f"{a},{b}" for a, b in pairwise(names))]).encode()
    )
    flags = ["--input", "-", "--graph", tmp_path / "graph.csv", "--train", 200, "--shards", 3]
    flags += ["--scores", tmp_path / "scores", "--report", tmp_path / "report.html"]
    done = graphcpd("run", *flags, stdin="".join(",".join(map(str, row)) + "\r\n" for row in table), env=not_unix)
    assert {event["peak"] for event in json_lines(done.stdout)} & set(names[2:6])
    assert (tmp_path / "scores").read_bytes().startswith(",".join(table[0]).encode() + b"\n")


def test_state_keeps_the_shards_that_metis_made(not_unix, tmp_path):
    values, model = scenes.shifted(), configure(scenes.geometric(23, 0.4), "dagfss", sigma=1, mean=50, tick=1)
    save_model(model, tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", tmp_path / "in", "--state", tmp_path / "state", "--shards", 5]
    scenes.write_jsonl(tmp_path / "in", scenes.records(values[:240]))
    first = graphcpd("run", *flags).stdout
    scenes.write_jsonl(tmp_path / "in", scenes.records(values))
    second = graphcpd("run", *flags, env=not_unix).stdout
    assert first and second and json_lines(first + second) == run(model, values).events


def test_released_state_resumes_without_unix(not_unix, tmp_path):
    done = graphcpd("run", "job.toml", cwd=shutil.copytree(ROOT / "tests/formats/1", tmp_path / "job"), env=not_unix)
    assert "1,520 readings used" in done.stderr and '"onset":1090' in done.stdout

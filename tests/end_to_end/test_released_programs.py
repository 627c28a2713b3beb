"""Programs as they were released, with what the release printed. They are never edited.

The one that needs a broker runs in test_examples.py.
"""

import re
import subprocess
import sys

import pytest

from tests.support.running import ROOT, graphcpd, json_lines

PROGRAMS = ROOT / "tests/formats/1/programs"


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def lines(text):
    """Keys have no order among them, and a float's last digits depend on the threads of the linear algebra."""
    # Events have gained fields since, after the released ones.
    text = re.sub(r", 'summary': .*'evidence': \[[^]]*\]", "", text)
    text = re.sub(r", '(severity|reason)': '[a-z]+'", "", text)
    return sorted(re.sub(r"\d+\.\d{7,}", lambda found: f"{float(found[0]):.5f}", text).splitlines())


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    graphcpd("demo", "--keep", folder / "demo")
    return folder


@pytest.mark.parametrize("name", ["embedded", "graph_stream", "reception", "structure", "vertex_by_vertex"])
def test_a_released_flow_prints_the_same(name):
    printed = python("-m", "bytewax.run", f"flows.{name}", cwd=PROGRAMS)
    assert lines(printed) == lines((PROGRAMS / f"flows/{name}.out").read_text())


@pytest.mark.xdist_group("released")
def test_the_released_flow_for_a_job_file_gives_the_commands_events(demo_folder):
    alarms = demo_folder / "demo/alarms.jsonl"
    expected = json_lines(alarms.read_text())
    alarms.unlink()
    python("-m", "bytewax.run", PROGRAMS / "flows/job_file.py", cwd=demo_folder)
    assert json_lines(alarms.read_text()) == expected != []


@pytest.mark.xdist_group("released")
@pytest.mark.parametrize("name", ["readme", "python"])
def test_an_example_of_the_released_manual_prints_the_same(name, demo_folder):
    assert python(PROGRAMS / f"docs/{name}.py", cwd=demo_folder) == (PROGRAMS / f"docs/{name}.out").read_text()

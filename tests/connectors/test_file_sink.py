"""What becomes of an output file's content when a job starts or resumes."""

import io
import sys

import bytewax.operators as op
import networkx as nx
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, run_main
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import InputError, configure, save_model
from bytewax_graphcpd.connectors import JsonLinesSink
from bytewax_graphcpd.connectors.scores import graph_scores_sink
from bytewax_graphcpd.job import job_flow
from tests.support.running import json_lines, recovery

OUTPUTS = "output", "dead_letters", "scores"


@pytest.fixture
def run_on(tmp_path):
    """Runs a job on rows of `time,0,1`, and returns the text of its outputs."""
    save_model(configure(nx.path_graph(2), "gfss", sigma=1, mean=0, tick=1), tmp_path / "model")

    def run(rows, suffix="", **options):
        (tmp_path / "in.csv").write_text("time,0,1\n" + "".join(f"{row}\n" for row in rows))
        outputs = {name: tmp_path / f"{name}{suffix}" for name in OUTPUTS}
        run_main(job_flow(model=tmp_path / "model", input=tmp_path / "in.csv", **outputs), **options)
        return [path.read_text() for path in outputs.values()]

    return run


def stormy(start):
    return [*(f"{start + n},0,{20 * (n == 5)}" for n in range(30)), f"{start + 30},oops,0"]


def write(sink, saved, *values):
    part = sink.build_part("out", "file", saved)
    part.write_batch(list(values))
    saved = part.snapshot()
    part.close()
    return saved


@pytest.mark.parametrize("is_first", [True, False])
def test_a_run_with_nothing_to_report_leaves_empty_files(run_on, is_first):
    assert is_first or all(run_on(stormy(0)))
    assert run_on([]) == ["", "", "time,0,1\n"]


def test_a_resumed_run_with_nothing_new_keeps_its_files(run_on, tmp_path):
    (tmp_path / "state").mkdir()
    resuming = recovery(tmp_path / "state")
    before = run_on(stormy(0), **resuming)
    assert all(before) and run_on(stormy(0), **resuming) == run_on(stormy(0), **resuming) == before


def test_a_job_that_resumes_onto_other_files_adds_to_them(run_on, tmp_path):
    others = run_on([row for start in range(1000, 1200, 40) for row in stormy(start)], "-other")
    (tmp_path / "state").mkdir()
    resuming, rows = recovery(tmp_path / "state"), stormy(0) + stormy(40)
    first, resumed, whole = run_on(stormy(0), **resuming), run_on(rows, "-other", **resuming), run_on(rows)
    assert resumed == [other + all_.removeprefix(part) for other, all_, part in zip(others, whole, first, strict=True)]


@given(st.lists(st.integers(), max_size=4), st.text("ab\n", max_size=80))
def test_no_other_file_loses_a_byte(tmp_path_factory, written, other):
    folder = tmp_path_factory.mktemp("out")
    saved = write(JsonLinesSink(folder / "own"), None, *written)
    (folder / "other").write_text(other)
    write(JsonLinesSink(folder / "other"), saved, 7)
    assert (folder / "other").read_text().splitlines() == [*other.splitlines(), "7"]


@pytest.mark.parametrize(("before", "moved"), [([], False), ([1, 2], False), (range(3000), True)])
def test_the_jobs_own_file_is_cut_back_to_the_snapshot(tmp_path, before, moved):
    saved = write(JsonLinesSink(path := tmp_path / "out"), None, *before)
    path.write_text(path.read_text() + '"after the snapshot"\n"half a li')
    write(JsonLinesSink(path := path.rename(tmp_path / "moved") if moved else path), saved, 7)
    assert json_lines(path.read_text()) == [*before, 7]


@pytest.mark.parametrize("rotated", ["", "5\n", "55\n66\n77\n"])
def test_a_file_that_was_rotated_keeps_what_it_has(tmp_path, rotated):
    saved = write(JsonLinesSink(path := tmp_path / "out"), None, 11, 22)
    path.write_text(rotated)
    write(JsonLinesSink(path), saved, 7)
    assert path.read_text() == rotated + "7\n"


@pytest.mark.parametrize(("content", "kept"), [("1\n2\n3\n", "1\n2\n"), ("12345\n6\n", "12345\n6\n")])
def test_a_released_snapshot_cuts_only_at_the_end_of_a_line(tmp_path, content, kept):
    (path := tmp_path / "out").write_text(content)
    write(JsonLinesSink(path), {"format": 1, "bytes": 4}, 7)
    assert path.read_text() == kept + "7\n"


def test_scores_are_not_added_under_other_columns(tmp_path):
    saved = write(graph_scores_sink(tmp_path / "own"), None)
    (tmp_path / "other").write_text(other := "time,a,b\n" + "1,2,3\n" * 9)
    with pytest.raises(InputError, match="other has other columns"):
        write(graph_scores_sink(tmp_path / "other"), saved)
    assert (tmp_path / "other").read_text() == other


def test_standard_output_may_take_only_text_as_in_a_notebook(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    flow = Dataflow("notebook")
    op.output("out", op.input("in", flow, TestingSource([("key", {"peak": "é"})])), JsonLinesSink("-"))
    run_main(flow)
    assert json_lines(sys.stdout.getvalue()) == [{"peak": "é"}]

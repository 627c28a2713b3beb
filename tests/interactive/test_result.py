"""A result as frames, and as a notebook shows it."""

import dataclasses

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import bytewax_graphcpd as gcpd
from tests.detectors.test_contract import fitted
from tests.interactive.test_frames_in import FLAT, FRAME, HOURS, MODEL, NAMES, VALUES
from tests.report.browsing import HOSTILE
from tests.report.conftest import browser  # noqa: F401
from tests.support.running import eventually


@pytest.mark.parametrize("index", [HOURS, HOURS.tz_convert(None), HOURS.tz_convert("UTC"), pd.RangeIndex(120)])
def test_the_frames_line_up_with_the_input(index):
    result = gcpd.run(MODEL, FRAME.set_axis(index)[NAMES[::-1]])
    expected = pd.DataFrame(result.scores, index.rename("time"), NAMES)
    pd.testing.assert_frame_equal(result.scores_frame(), expected, check_freq=False)
    (incident,) = result.incidents_frame().itertuples()
    assert (incident.onset, incident.peak, pd.isna(incident.closed)) == (index[90], "e", True)
    assert (incident.vertices, incident.score) == (result.events[-1]["vertices"], result.events[-1]["score"])


def test_polars_gives_polars():
    result = gcpd.run(MODEL, frame := pl.from_pandas(FLAT))
    scores, incidents = result.scores_frame(), result.incidents_frame()
    assert scores["time"].equals(frame["when"]) and (scores[NAMES].to_numpy() == result.scores).all()
    assert incidents.select("onset", "closed", "peak").rows() == [(HOURS[90], None, "e")]
    assert gcpd.run(MODEL, VALUES).incidents_frame("polars")["onset"].to_list() == [90]
    with pytest.raises(gcpd.InputError, match="library"):
        result.scores_frame("excel")


def test_a_result_is_still_two_fields():
    scores, events = dataclasses.astuple(gcpd.run(MODEL, VALUES))
    assert scores.shape == (120, 6) and events


def test_whole_graphs_have_frames_and_a_report():
    result = fitted(gcpd.GraphStream)[1]
    for library in ("pandas", "polars"):
        scores = result.scores_frame(library)
        assert list(scores["stream"][:2]) == ["stream 1", "stream 2"]
        np.testing.assert_array_equal(scores["outlier"], result.scores[:, 1])
        assert len(result.incidents_frame(library)) == len(result.events)
    assert result._repr_html_().startswith("<iframe") and "300 rows scored" in result._repr_html_()


@pytest.mark.xdist_group("report")
def test_a_notebook_shows_the_report_of_a_run_and_of_an_update(browser, tmp_path):  # noqa: F811
    frame = FRAME.set_axis(["a", *HOSTILE, "f"], axis=1)
    monitor = gcpd.Monitor(model := gcpd.configure(nx.path_graph(frame.columns), "cusum", sigma=1.2, mean=0))
    monitor.update(frame[:85])
    cells = [result._repr_html_() for result in (gcpd.run(model, frame), monitor.update(frame[85:]))]
    (tmp_path / "notebook.html").write_text("<meta charset=utf-8>" + "".join(cells), "utf-8")
    browser.get((tmp_path / "notebook.html").as_uri())
    for number in range(2):
        browser.switch_to.default_content()
        browser.switch_to.frame(number)
        eventually(lambda: browser.execute_script("return document.body?.dataset.ready"))
        assert HOSTILE[3] in browser.execute_script("return document.getElementById('detail').textContent")
        assert browser.execute_script("return window.ran") is None
        assert "95% of readings in the band" in browser.execute_script("return element('legend').textContent")
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []

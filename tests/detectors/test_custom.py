"""A detector of the user's own: its registration, its plugin file, and its mistakes."""

import shutil
from unittest import mock

import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.detectors.registry import REGISTRY
from flows.own_detector import Contrast
from tests.support import scenes
from tests.support.running import ROOT, graphcpd, json_lines

VALUES = scenes.shifted()


@pytest.fixture(autouse=True)
def own_registry():
    with mock.patch.dict(REGISTRY):
        yield


class Spike(gcpd.CustomDetector):
    name = "spike"

    def statistic(self, values, state):
        return values


def test_a_job_file_trains_it_and_resumes_with_a_plugin_beside_the_file(tmp_path):
    shutil.copy(ROOT / "flows/own_detector.py", tmp_path / "mine.py")
    scenes.write_edges(tmp_path / "edges.csv", scenes.awkward())
    scenes.write_jsonl(tmp_path / "in", scenes.records(VALUES))
    keys = 'plugins = ["mine.py"]\ndetector = "contrast"\ninput = "in"\ngraph = "edges.csv"\nstate = "state"\n'
    (tmp_path / "job.toml").write_text(keys + "train = 200\nprocesses = 2\n[set]\nrate = 0.3\n")
    first = json_lines(graphcpd("run", tmp_path / "job.toml").stdout)[0]
    assert first["detector"] == "contrast" and 220 <= first["time"] < 230
    assert gcpd.load_model(tmp_path / "state/model.npz").detector == Contrast(rate=0.3)
    assert graphcpd("run", tmp_path / "job.toml").stdout == ""


def test_a_model_file_cannot_make_a_job_import_anything(tmp_path):
    class Importable(Spike):
        name = "witness"

    gcpd.save_model(gcpd.configure(scenes.awkward(), gcpd.register_detector(Importable)(), sigma=1), tmp_path / "model")
    (tmp_path / "witness.py").write_text("open('imported', 'w').close()\n")
    done = graphcpd("run", "--model", "model", "--input", "-", stdin="", cwd=tmp_path, status=2)
    assert "unknown detector 'witness'" in done.stderr and "plugins=" in done.stderr
    assert not (tmp_path / "imported").exists()
    graphcpd("run", "--model", "model", "--input", "-", "--set", "plugins=witness", stdin="", cwd=tmp_path, status=2)
    assert (tmp_path / "imported").exists()


@pytest.mark.parametrize(("text", "cause"), [(None, "FileNotFoundError"), ("1 / 0", "ZeroDivisionError")])
def test_a_plugin_that_cannot_be_imported_is_named(text, cause, tmp_path):
    if text:
        (tmp_path / "mine.py").write_text(text)
    said = graphcpd("run", "--input", "-", "--set", "plugins=mine.py", stdin="", cwd=tmp_path, status=2).stderr
    assert "cannot import the plugin 'mine.py'" in said and cause in said


def test_a_name_has_one_owner():
    class Scan(Spike):
        name = "scan"

    class Other(Spike):
        name = "contrast"

    for wrong, message in [(Scan, "belongs to Scan"), (Other, "belongs to Contrast"), (Spike(), "must be a subclass")]:
        with pytest.raises(gcpd.InputError, match=message):
            gcpd.register_detector(wrong)


def test_a_model_that_would_load_as_another_detector_or_as_none_is_not_saved(tmp_path):
    class Tweaked(gcpd.Dagfss):
        pass

    for detector in (Tweaked(), Spike()):
        with pytest.raises(gcpd.InputError, match="register it"):
            gcpd.save_model(gcpd.configure(scenes.awkward(), detector, sigma=1), tmp_path / "model")


def test_mistakes_in_a_detector_are_named():
    class Misshapen(Spike):
        def matrix(self, graph):
            return np.eye(2)

    class Global(Spike):
        def learn(self, history):
            return {"mean": history.mean()}

    class Blind(Spike):
        def statistic(self, values, state):
            return 0 * values

    mistakes = {
        "shape": Misshapen(),
        "a row for each vertex": Global(),
        "never moved": Blind(),
        "such as Dagfss": Spike,
    }
    for message, detector in mistakes.items():
        with pytest.raises(gcpd.InputError, match=message):
            gcpd.fit(VALUES[:200], scenes.awkward(), detector)

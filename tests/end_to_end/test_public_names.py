"""Every public name is documented. The examples themselves run as doctests."""

import doctest
import inspect
import re
import subprocess
import sys
from typing import is_typeddict

import msgspec
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd import connectors, job, operators
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors.graphs.graph_format import EDGE_COLUMNS, PLACE_COLUMNS
from bytewax_graphcpd.detectors.registry import BUILT_IN
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.learning.discovery import _SegmentSettings
from bytewax_graphcpd.learning.methods import METHODS
from tests.support.running import ROOT

NAMES = {name: getattr(module, name) for module in (gcpd, operators, connectors, job) for name in module.__all__}
FUNCTIONS = {name: value for name, value in NAMES.items() if not inspect.isclass(value)}
FUNCTIONS |= {f"Graph.{name}": getattr(gcpd.Graph, name) for name in vars(gcpd.Graph) if name.startswith("from_")}
FUNCTIONS |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in (gcpd.Monitor, gcpd.Result)
    for name in vars(kind)
    if not name.startswith("_") and callable(getattr(kind, name))
}
FUNCTIONS["Model.sensitivity"] = gcpd.Model.sensitivity
HOOKS = {f"CustomDetector.{name}": getattr(gcpd.CustomDetector, name) for name in ("matrix", "learn", "statistic")}
EVERYTHING = NAMES | FUNCTIONS | HOOKS
_GRAPH_FILES = "encoding", "decimal", "graph_header"
# What each takes through `**`. The others that have it refer to a detector's class, `FileSource` or the job file.
KEYWORDS = {
    "learn": {name for method in METHODS.values() for name in method.__struct_fields__},
    "segment": set(_SegmentSettings.__struct_fields__),
    "detect": {*inspect.signature(Timing.of).parameters, "partitions", "close_at_end"},
    "FileSource": set(InputFormat.__struct_fields__),
    "read_graph": {*_GRAPH_FILES, *EDGE_COLUMNS, "id_column", "matrix_ids", "matrix_holds"},
    "read_coordinates": {*_GRAPH_FILES, *PLACE_COLUMNS},
}


def arguments(name):
    value = EVERYTHING[name]
    if is_typeddict(value):
        return set(value.__annotations__)
    if inspect.isclass(value) and issubclass(value, msgspec.Struct):
        return set(value.__struct_fields__)
    if inspect.isclass(value) and issubclass(value, Exception):
        return set()
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    return parameters.keys() - {"self"} | KEYWORDS.get(name, set())


@pytest.mark.parametrize("name", EVERYTHING)
def test_it_has_a_summary_and_describes_each_argument_and_no_other(name):
    text = inspect.cleandoc(EVERYTHING[name].__doc__)
    assert re.fullmatch(r"[A-Z].*\.", text.partition("\n")[0])
    assert set(re.findall(r"(?m)^:arg (\w+): \S", text)) == arguments(name)


@pytest.mark.parametrize("name", FUNCTIONS | HOOKS)
def test_a_function_describes_its_result(name):
    assert re.search(r":returns: \S", EVERYTHING[name].__doc__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_an_example_that_uses_it_and_shows_a_result(name):
    examples = doctest.DocTestParser().get_examples(FUNCTIONS[name].__doc__)
    called = re.sub(r"^(Model|Monitor|Result)\.", "", name)
    assert any(re.search(rf"\b{called}[(\n]", example.source) for example in examples)
    assert any(example.want for example in examples) and not any(example.options for example in examples)


def test_every_detector_is_public():
    assert all(NAMES[kind.__name__] is kind for kind in BUILT_IN) and len(BUILT_IN) == 9


def test_the_api_reference_has_every_name(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / ".ci/api", tmp_path], check=True)
    found = re.findall(
        r'id="bytewax_graphcpd\.(?:operators\.|connectors\.|job\.)?([\w.]+)"', (tmp_path / "index.html").read_text()
    )
    assert set(found) == EVERYTHING.keys()

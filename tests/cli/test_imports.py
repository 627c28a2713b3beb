"""What start-up loads. `python -m benchmarks.speed start` times it."""

import subprocess
import sys

import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd import connectors, job
from bytewax_graphcpd.cli import options
from bytewax_graphcpd.cli.scenarios import SCENARIOS
from bytewax_graphcpd.detectors.registry import BUILT_IN, DEFAULT_DETECTOR
from bytewax_graphcpd.learning.methods import DEFAULT_METHOD, METHODS
from tests.support.running import ROOT

LIBRARIES = {"bytewax", "msgspec", "numpy", "rich", "scipy"}
COMMAND = "from bytewax_graphcpd.cli import main; main()"


def loaded_by(code, *arguments):
    listing = "import atexit, sys; atexit.register(lambda: print('\\nLoaded:', *sys.modules))"
    command = [sys.executable, "-c", f"{listing}; {code}", *arguments]
    return set(subprocess.check_output(command, cwd=ROOT, text=True).partition("\nLoaded:")[2].split())


@pytest.mark.parametrize("command", [[], ["run"]], ids=["all", "run"])
def test_help_loads_no_numerical_library_and_no_dataflow(command):
    loaded = loaded_by(COMMAND, *command, "--help")
    assert "typer" in loaded and not loaded & LIBRARIES


def test_the_packages_load_nothing_until_a_name_is_used():
    loaded = loaded_by("import bytewax_graphcpd.connectors, bytewax_graphcpd.job")
    assert "bytewax_graphcpd.job" in loaded and not loaded & LIBRARIES


def test_a_small_job_on_files_loads_only_what_it_uses(tmp_path):
    (edges := tmp_path / "edges.csv").write_text("source,target\na,b\n")
    (readings := tmp_path / "in.csv").write_text("time,a,b\n" + "".join(f"{t},{t % 3},{t % 5}\n" for t in range(200)))
    loaded = loaded_by(COMMAND, "run", "--input", readings, "--graph", edges, "--detector=gfss", "--set=sigma=1")
    unused = {"kafka", "confluent_kafka", "numba", "networkx", "prometheus_client", "pyarrow", "rich"}
    unused |= {"apprise", "requests"}
    unused |= {f"scipy.{name}" for name in ("ndimage", "signal", "stats")}
    unused |= {f"bytewax_graphcpd.{name}" for name in ("cli.demo", "connectors.kafka.feed", "interactive", "report")}
    assert "bytewax.run" in loaded and not loaded & unused


@pytest.mark.parametrize("package", [gcpd, connectors, job], ids=lambda package: package.__name__)
def test_a_package_lists_its_names_and_has_no_others(package):
    assert set(package.__all__) <= set(dir(package))
    with pytest.raises(AttributeError, match="has no attribute 'absent'"):
        _ = package.absent


def test_help_lists_the_names_that_there_are_with_the_default_first():
    assert set(options.DETECTORS) == {kind.name for kind in BUILT_IN}
    assert set(options.METHODS) == set(METHODS) and set(options.SCENARIOS) == set(SCENARIOS)
    assert (options.DETECTORS[0], options.METHODS[0]) == (DEFAULT_DETECTOR, DEFAULT_METHOD)

import os
import shutil
from pathlib import Path

# Tests run side by side, and threads that spin inside BLAS would starve the broker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from tests.support.broker import Broker, Cluster

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# What `make quick` runs: the doctests, and those tests of each layer that start no process and simulate little.
QUICK = (
    "bytewax_graphcpd/",
    "tests/alignment/",
    "tests/connectors/test_csv_dialects.py",
    "tests/core/",
    "tests/detectors/test_contract.py::test_a_saved_model",
    "tests/detectors/test_contract.py::test_every_runner",
    "tests/detectors/test_contract.py::test_it_finds",
    "tests/detectors/test_contract.py::test_nothing",
    "tests/end_to_end/test_public_names.py",
    "tests/end_to_end/test_released_formats.py::test_a_released_model_still_works",
    "tests/graph/",
    "tests/incidents/",
    "tests/records/",
    "tests/steps/",
)
NOT_QUICK = (
    "beside_any_trouble",
    "change_no_event",
    "api_reference",
    "long_cells",
    "outage",
    "blocks_are_cut",
    "4-2",
    "vertex-1",
)


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data, which is not part of the repository."""
    folder = Path(os.environ.get("GRAPHCPD_DATA", Path(__file__).parents[2] / "shared/data"))
    require(folder.is_dir(), f"the outside data in {folder} (set GRAPHCPD_DATA)")
    return folder


def require_kafka():
    require(all(map(shutil.which, ("java", "mvn", "openssl"))), "Java 17, Maven and OpenSSL to run Apache Kafka")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    require_kafka()
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    require_kafka()
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture
def cluster(shared_cluster):
    """Three brokers, all running, whichever of them an earlier test has stopped."""
    shared_cluster.start()
    return shared_cluster


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One broker serves every test that needs one, so those go to one process. The quick tests need none."""
    for item in items:
        if {"broker", "cluster"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.xdist_group("kafka"))
        elif item.nodeid.startswith(QUICK) and not any(word in item.name for word in NOT_QUICK):
            item.add_marker(pytest.mark.quick)

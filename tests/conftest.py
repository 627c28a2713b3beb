import os
import shutil
from pathlib import Path

# Tests run side by side, and threads that spin inside BLAS would starve the broker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from tests.support.broker import Broker

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data, which is not part of the repository."""
    folder = Path(os.environ.get("GRAPHCPD_DATA", Path(__file__).parents[2] / "shared/data"))
    require(folder.is_dir(), f"the outside data in {folder} (set GRAPHCPD_DATA)")
    return folder


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    require(shutil.which("java") and shutil.which("mvn"), "Java 17 and Maven to run Apache Kafka")
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One broker serves every test that needs one, so those go to one process."""
    for item in items:
        if "broker" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.xdist_group("kafka"))

"""One browser of each kind, and one plant's report, for all the tests of the console."""

import shutil

import pytest

from tests.conftest import require
from tests.report import browsing
from tests.report.plant import reported_plant


@pytest.fixture(scope="package")
def browser(tmp_path_factory):
    require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium and chromedriver")
    with browsing.chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture(scope="package")
def firefox():
    require(browsing.firefox_binary() and shutil.which("geckodriver"), "Firefox and geckodriver")
    with browsing.firefox() as driver:
        yield driver


@pytest.fixture
def user(request):
    """A user at a desktop, unless the test is marked with `on`. The page must have logged no error."""
    kind = getattr(request, "param", "desktop")
    driver = request.getfixturevalue("firefox" if kind == "firefox" else "browser")
    console = browsing.Console(driver, browsing.PHONE if kind == "phone" else browsing.DESKTOP)
    yield console
    errors = [each for each in console.errors() if "Failed to load resource" not in each]
    console.leave()
    assert errors == []


@pytest.fixture(scope="package")
def plant(tmp_path_factory):
    return reported_plant(tmp_path_factory.mktemp("plant"))

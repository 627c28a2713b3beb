import pytest

from bytewax_graphcpd.connectors.notify import roster, senders
from bytewax_graphcpd.connectors.notify.message import Origin
from bytewax_graphcpd.connectors.notify.notifier import Notifier
from bytewax_graphcpd.connectors.notify.receiver import parse_receivers
from tests.support.receivers import Webhook


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(senders, "FIRST_PAUSE", 0.02)
    monkeypatch.setattr(senders, "_LONGEST_PAUSE", 0.2)
    monkeypatch.setattr(senders, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(roster, "GRACE_SECONDS", 0.1)


@pytest.fixture
def hook():
    with Webhook() as running:
        yield running


@pytest.fixture
def start():
    """Starts notifiers, and stops those that the test has not."""
    running = []

    def notifier(urls, queue=None, size=100, max_age=None, view_url=None):
        running.append(started := Notifier(parse_receivers(urls), Origin("plant", view_url), queue, size, max_age))

        def end(seconds=60):
            running.remove(started)
            started.finish(lambda: seconds)

        started.end = end
        return started

    yield notifier
    for each in list(running):
        each.end(0)

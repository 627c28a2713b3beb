"""A cluster across real network stacks."""

import signal
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.conftest import require
from tests.support.hosts import can_make_hosts, two_hosts, uneven_job
from tests.support.running import background, eventually, graphcpd

pytestmark = pytest.mark.slow

BEHIND = 100_000
WATCH_THE_BUFFER = """
import select, sys
from tests.support.running import metric
most = 0
while not select.select([sys.stdin], [], [], 0.05)[0]:
    most = max(most, metric(9464, "buffered_ticks"))
print(most)
"""


@pytest.fixture
def hosts():
    require(can_make_hosts(), "root and iproute2 to make network namespaces")
    with two_hosts() as both:
        yield both


def flags_and_events(folder, behind):
    """The events are those of one process. A batch has about 4,000 ticks."""
    flags = uneven_job(folder, behind, width=10, ticks=max(behind, 60_000), padding=900)
    events = graphcpd("run", *flags).stdout
    assert events.count('"open"') >= 6
    return flags, events


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return flags_and_events(tmp_path_factory.mktemp("job"), behind=0)


@contextmanager
def running(hosts, flags, folder):
    with ExitStack() as stack:
        own = [["--state", folder / f"state-{n}", "--output", folder / f"out-{n}", "--metrics", 9464] for n in (0, 1)]
        yield [stack.enter_context(background(*host.job(*flags, *own[host.number]))) for host in hosts]


def wait_for_an_alarm(folder):
    eventually(lambda: (folder / "out-0").exists() and '"alarm"' in (folder / "out-0").read_text())


def test_a_host_waits_for_one_that_is_far_behind(hosts, tmp_path):
    flags, events = flags_and_events(tmp_path, BEHIND)
    watching = background(*hosts[0].inside(sys.executable, "-c", WATCH_THE_BUFFER), stdin=-1, stdout=-1)
    with watching as watcher, running(hosts, flags, tmp_path) as jobs:
        assert [each.wait(300) for each in jobs] == [0, 0]
        most_buffered = float(watcher.communicate()[0])
    assert (tmp_path / "out-0").read_text() == events
    # Each host may be two batches ahead. With no pacing, nearly all of the backlog's length is buffered.
    assert 0 < most_buffered < BEHIND / 4


@pytest.mark.parametrize("signalled", [0, 1])
def test_a_signal_to_one_host_stops_both_and_they_resume(hosts, job, tmp_path, signalled):
    flags, events = job
    with running(hosts, flags, tmp_path) as jobs:
        wait_for_an_alarm(tmp_path)
        jobs[signalled].terminate()
        assert [each.wait(60) for each in jobs] == [0, 0]
    assert (tmp_path / "out-0").read_text() != events
    with running(hosts, [*flags, "--workers", 1 + signalled], tmp_path) as jobs:
        assert [each.wait(300) for each in jobs] == [0, 0]
    assert (tmp_path / "out-0").read_text() == events


def test_hosts_that_are_cut_off_still_obey_a_signal_and_lose_nothing(hosts, job, tmp_path):
    flags, events = job
    with running(hosts, flags, tmp_path) as jobs:
        wait_for_an_alarm(tmp_path)
        hosts[1].set_link("down")
        for each in jobs:
            each.terminate()
        assert [each.wait(60) for each in jobs] == [128 + signal.SIGTERM] * 2
    hosts[1].set_link("up")
    with running(hosts, flags, tmp_path) as jobs:
        assert [each.wait(300) for each in jobs] == [0, 0]
    assert (tmp_path / "out-0").read_text() == events


def test_hosts_with_other_shards_are_refused(hosts, job):
    with ExitStack() as stack:
        jobs = [
            stack.enter_context(background(*host.job(*job[0], "--shards", 2 + host.number), stdout=-1, stderr=-1))
            for host in hosts
        ]
        (out, said), (more_out, more_said) = (each.communicate(timeout=60) for each in jobs)
    assert "has other vertices or shards" in said + more_said
    assert all(each.returncode for each in jobs) and not out + more_out

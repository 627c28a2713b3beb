"""Ways to watch a source of topics, or a job on them, from close by."""

import subprocess
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from urllib.error import HTTPError
from urllib.request import urlopen

from tests.support.running import GRAPHCPD, background


def numbered(times, partition=0):
    """Records for `broker.send`, each known by its time."""
    return [(partition, {"vertex": "0", "time": time, "value": 0}) for time in times]


class Reading(ExitStack):
    """Drives a source's partitions as Bytewax does, from their `snapshots` if there are any."""

    def __init__(self, source, snapshots=None):
        super().__init__()
        self.times, self.status = [], {}
        self.parts = {
            name: self.enter_context(closing(source.build_part("in", name, (snapshots or {}).get(name))))
            for name in source.list_parts()
        }

    def step(self):
        for name, part in self.parts.items():
            with suppress(StopIteration):
                for batch in part.next_batch():
                    self.times += batch.times.tolist()
                    self.status[name] = batch.status

    def until(self, condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"it did not happen: {self.status}"
            self.step()
            time.sleep(0.02)

    def until_all_are(self, status):
        self.until(lambda: list(self.status.values()) == [status] * len(self.parts))

    def snapshots(self):
        return {name: part.snapshot() for name, part in self.parts.items()}


def read_to_end(source, snapshots=None):
    """The times that a source with `until_end` gives, and its last snapshots."""
    with Reading(source, snapshots) as reading:
        reading.until_all_are("ended")
        return reading.times, reading.snapshots()


@contextmanager
def running(log, *arguments, **options):
    """A job in the background, whose messages are added to the file `log`, and must include no traceback."""
    with (
        log.open("a") as said,
        background(*GRAPHCPD, *arguments, stderr=said, stdout=subprocess.DEVNULL, **options) as job,
    ):
        yield job
    assert "Traceback" not in log.read_text() and "panicked" not in log.read_text(), log.read_text()


def health(port):
    """The status and the text of a job's /healthz, or None while it is not serving."""
    try:
        with urlopen(f"http://127.0.0.1:{port}/healthz") as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None

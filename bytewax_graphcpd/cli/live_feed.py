"""Feeds a simulated file to the job as if it were happening now, with no broker."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bytewax_graphcpd.cli.scenarios import Scenario
from bytewax_graphcpd.cli.terminal import say

# What comes before the first change is mostly sent at once. Then there is just time to open the page.
_SECONDS_TO_FIRST_CHANGE, _SECONDS_AFTER_IT = 15, 105
_PAUSE_SECONDS = 0.1


@contextmanager
def slowly_on_stdin(path: Path, scene: Scenario) -> Iterator[None]:
    """Make standard input a pipe that gets a file's lines at a pace to watch. It stays open after the last."""
    lines, change = path.read_bytes().splitlines(keepends=True), scene.changes[0].tick / scene.ticks
    rate = len(lines) * (1 - change) / _SECONDS_AFTER_IT
    at_once = len(lines) * change - rate * _SECONDS_TO_FIRST_CHANGE
    reading, writing = os.pipe()
    is_over, before, sys.stdin = threading.Event(), sys.stdin, os.fdopen(reading)
    threading.Thread(target=_feed, args=(lines, at_once, rate, os.fdopen(writing, "wb"), is_over), daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
        sys.stdin = before


def _feed(lines: list[bytes], at_once: float, rate: float, pipe: BinaryIO, is_over: threading.Event) -> None:
    started, sent = time.monotonic(), 0
    with suppress(OSError), pipe:
        while sent < len(lines):
            due = max(int(at_once + rate * (time.monotonic() - started)), 0)
            pipe.writelines(lines[sent:due])
            pipe.flush()
            sent = due
            if is_over.wait(_PAUSE_SECONDS):
                return
        say("The simulation is over, and the view stays up until Ctrl-C")
        is_over.wait()

"""How many threads a process computes in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_THREADS = 4
_sharers = 1


def threads() -> int:
    """Return one for each core that this process has to itself, up to a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(max(cores // _sharers, 1), _MOST_THREADS)


@contextmanager
def sharing_cores(workers: int) -> Iterator[None]:
    """Count the cores as divided among so many workers of a job."""
    global _sharers
    before, _sharers = _sharers, workers
    try:
        yield
    finally:
        _sharers = before

"""Turns Bytewax's panic at a snapshot that cannot be stored, as on a full disk, into one line.

Rust prints a panic by itself, and before Python hears of it. So all that it prints passes through a pipe.
"""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from bytewax_graphcpd.connectors.failures import FailureHandler

_BEGINS = re.compile(rb"panicked at \S*recovery\.rs")
_CAUSE = re.compile(rb'SqliteFailure\(.*Some\("(.*)"\)')
_END = b"\0\n"


@contextmanager
def explaining_panics(state: str | None, on_failure: FailureHandler) -> Iterator[None]:
    """Pass such a failure of a job with this `state` to the handler. All else is printed as it was."""
    if not state or (original := sys.__stderr__) is None or sys.stderr is not original:
        yield
        return
    reading, writing = os.pipe()
    with (
        os.fdopen(reading, "rb") as printed,
        open(os.dup(2), "w", 1, original.encoding, original.errors) as sys.stderr,  # noqa: PTH123
    ):
        os.dup2(writing, 2)
        watcher = threading.Thread(target=_watch, args=(printed, sys.stderr.fileno(), state, on_failure), daemon=True)
        watcher.start()
        try:
            yield
        except RuntimeError as error:
            # With several workers, Bytewax raises the panic and does not print it.
            _pass_on(str(error).encode(errors="replace"), state, on_failure)
            raise
        finally:
            os.write(writing, _END)
            watcher.join()
            os.dup2(sys.stderr.fileno(), 2)
            os.close(writing)
            sys.stderr = original


def _watch(printed: BinaryIO, terminal: int, state: str, on_failure: FailureHandler) -> None:
    held = b""
    for line in printed:
        _pass_on(line, state, on_failure)
        if _BEGINS.search(line):
            held += line
            continue
        os.write(terminal, held + line.removesuffix(_END))
        if line.endswith(_END):
            return
        held = b""


def _pass_on(text: bytes, state: str, on_failure: FailureHandler) -> None:
    if cause := _CAUSE.search(text):
        on_failure(unstored(state, cause[1].decode(errors="replace")))


def unstored(state: str, cause: object) -> OSError:
    """Return the error for a snapshot that cannot be stored."""
    problem = f"cannot store a snapshot in {state}: {cause}"
    return OSError(f"{problem}. Make room there and run the job again, which resumes from the last one")

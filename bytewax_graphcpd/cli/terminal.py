"""Progress and messages on standard error."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NoReturn

from bytewax_graphcpd.core.errors import InputError


def printable(message: str) -> str:
    """Escape the control characters in a user's data, so that the terminal shows them and does not obey them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in message)


def say(*messages: str, severity: str = "info") -> None:
    """Print each message to standard error."""
    for message in messages:
        if os.environ.get("GRAPHCPD_LOG_FORMAT") == "json":
            line = json.dumps({"time": datetime.now(UTC).isoformat(), "level": severity, "message": message.strip()})
        else:
            line = printable(message if severity == "info" else f"{severity}: {message}")
        print(line, file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    """A debug message names the phase of a long task, and shows only in the line of status."""

    phase = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.DEBUG:
            self.phase = record.getMessage()
        else:
            say(record.getMessage(), severity=record.levelname.lower())


_handler = _Handler()


def show_logs() -> None:
    """Show what the package reports."""
    logger = logging.getLogger("bytewax_graphcpd")
    logger.handlers = [_handler]
    logger.setLevel(logging.DEBUG)


def end_phases() -> None:
    """Go back from naming a task's phase to showing the status."""
    _handler.phase = ""


@contextmanager
def progress(status: Callable[[], str]) -> Iterator[None]:
    """Keep a line of status up to date, if standard error is a terminal."""
    end_phases()
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def render() -> Spinner:
        spinner.update(text=Text(_handler.phase or status()))
        return spinner

    with Live(console=Console(stderr=True), get_renderable=render, transient=True, redirect_stdout=False):
        yield


def report_failure(error: Exception) -> int:
    """Say what went wrong, and return the exit status for it."""
    if not isinstance(error, BrokenPipeError):
        say(str(error), severity="error")
    return 2 if isinstance(error, InputError) else 1


def abandon(error: Exception) -> NoReturn:
    """End the process at once, from any thread of a running dataflow."""
    if sys.stderr.isatty():
        from rich.console import Console

        Console(stderr=True).show_cursor()
    os._exit(report_failure(error))

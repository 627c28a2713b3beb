"""The `graphcpd` command."""

import io
import os
import signal
import sys

from bytewax_graphcpd.cli.commands import app
from bytewax_graphcpd.cli.terminal import report_failure, show_logs
from bytewax_graphcpd.core.errors import EXPECTED, needing_bytewax
from bytewax_graphcpd.job.signals import end_at_once


def main() -> None:
    """Exit with 0 when done, 2 if the user's input or settings are wrong, and 1 for anything else."""
    if os.getpid() == 1:
        # The kernel drops a signal for a container's first process, unless that has a handler.
        signal.signal(signal.SIGTERM, end_at_once)
    show_logs()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An id may be in any script, and the locale in ASCII.
    try:
        with needing_bytewax():
            app(prog_name="graphcpd")
    except EXPECTED as error:
        sys.exit(report_failure(error))

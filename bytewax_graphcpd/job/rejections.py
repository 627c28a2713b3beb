"""Fails a job whose records are mostly rejected, since its silence would pass for calm."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bytewax_graphcpd.connectors.failures import FailureHandler
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.summary import Summary

# A job on a feed may begin with a burst of bad records, so it must have this many, at this many looks in a row.
_FEWEST_REJECTED, _LOOKS, _SECONDS_BETWEEN = 1000, 5, 2
_ADVICE = {
    "late": "Sort the input by time, with --set sort=true, or raise lateness",
    "unknown_vertex": "`graphcpd check` compares the ids",
}


def _failure(summary: Summary, records: int) -> InputError:
    reason = summary.rejected.most_common(1)[0][0]
    advice = _ADVICE.get(reason, "`graphcpd check` shows how the input is read")
    # Records that are mostly malformed or late are a layout to put right, and accepting them would hide it.
    # A graph may be meant to cover only some of the sensors, but not none of them.
    if reason == "unknown_vertex" and summary.readings["used"]:
        advice += ". If the others are not to be watched, give --set most_rejected=1"
    return InputError(
        f"{summary.rejected.total():,} of {records:,} records were rejected: {summary.reasons()[0].strip()}. {advice}"
    )


def check_rejections(summary: Summary, most: float) -> None:
    """Fail if more than the share `most` of the records were rejected, once all the input has been read."""
    rejected = summary.rejected.total()
    records = rejected + summary.readings.total() - summary.readings["filtered"]
    if rejected > most * records:
        raise _failure(summary, records)


@contextmanager
def watching_rejections(summary: Summary, source: ReadingSource, most: float, fail: FailureHandler) -> Iterator[None]:
    """Fail a running job if it keeps rejecting most of its records.

    For a job in one process. It asks the source, since readings count as used only once their tick closes.
    """
    done = threading.Event()

    def watch() -> None:
        looks = 0
        while not done.wait(_SECONDS_BETWEEN):
            rejected, records = summary.rejected.copy().total(), source.records_read
            looks = looks + 1 if rejected > max(most * records, _FEWEST_REJECTED) else 0
            if looks == _LOOKS:
                fail(_failure(summary, records))

    if most < 1:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()

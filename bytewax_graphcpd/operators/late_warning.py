"""Logs that readings are being lost as late, for a flow in which nobody reads the dead letters."""

import logging

import bytewax.operators as op
from bytewax.operators import KeyedStream

from bytewax_graphcpd.records.readings import Rejected

log = logging.getLogger(__name__)

_REMEDY = "Raise `lateness`, or sort the input by time"
_REMEDY_FOR_ITEMS = (
    "Raise lateness=, or sort the input by time. If it mixes partitions or gateways that are each in order, send "
    "(vertex, (time, value, partition)) and list them as partitions=. If one of those pauses, raise idle_timeout="
)


def warn_of_late(rejected: KeyedStream[Rejected], takes_partitions: bool = True) -> None:
    """Log a warning at this process's first late record, and at its 100th, its 10,000th and so on."""
    count, due = 0, 1

    def look(step_id: str, item: tuple[str, Rejected]) -> None:
        nonlocal count, due
        reason, letter = item
        count += reason == "late"
        if count >= due:
            due *= 100
            # Our own sources give each record a position, and know their partitions.
            is_item = takes_partitions and letter["origin"]["position"] is None
            log.warning(
                "%s is losing records as late, %s so far, such as %.200s: %s. %s",
                step_id.split(".")[1],
                f"{count:,}",
                letter["record"],
                letter["detail"],
                _REMEDY_FOR_ITEMS if is_item else _REMEDY,
            )

    op.inspect("warn_of_late", rejected, look)

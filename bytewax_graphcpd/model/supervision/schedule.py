"""Decides the tick at which each control is applied, and keeps a journal of that so that a resume decides alike."""

import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import NEVER, Clock
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.records.controls import Control

log = logging.getLogger(__name__)

FORMAT = 1
JOURNAL = "controls.json"
"""Its name in a job's state folder."""
# Far more than can come between two snapshots.
_MOST_ENTRIES = 10_000


class Order(NamedTuple):
    """A control, and where it came from."""

    source: str
    position: int
    control: Control

    @property
    def key(self) -> str:
        """What the journal knows it by, even if its file or broker has moved."""
        return digest(self.position, self.control.text)


class Journal:
    """What was decided since the last snapshot, which a crash would otherwise lose. It is written before it counts."""

    def __init__(self, path: str | Path | None) -> None:
        self._path = Path(path) if path else None
        saved = self._read()
        self.applied: dict[str, list[Any]] = saved.get("applied", {})
        """For each control's key, in the order of application: its tick, and why it was refused, if it was."""
        self.sent: int = saved.get("sent", NEVER)
        """The last tick whose events have gone out."""
        self.in_force: list[dict[str, Any]] = saved.get("in_force", [])

    def _read(self) -> dict[str, Any]:
        if not (self._path and self._path.exists()):
            return {}
        try:
            saved = json.loads(self._path.read_bytes())
            version = saved["format"]
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{self._path} is not a journal of controls, or it is damaged") from None
        check_format(str(self._path), version, FORMAT)
        return saved

    def write(self) -> None:
        """Put it on the disk, if it has a file."""
        self.applied = dict(list(self.applied.items())[-_MOST_ENTRIES:])
        if not self._path:
            return
        with (unfinished := Path(f"{self._path}.partial")).open("w") as file:
            json.dump({"format": FORMAT, "sent": self.sent, "applied": self.applied, "in_force": self.in_force}, file)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._path)


class Schedule:
    """The controls that wait for their tick."""

    def __init__(self, journal: Journal, saved: list[Any]) -> None:
        self._journal = journal
        self.waiting = [Order(source, position, Control(*control)) for source, position, control in saved]

    def next_due(self, clock: Clock, first: int) -> tuple[int, Order] | None:
        """Return the control that comes next, with its tick. None is before `first`, which is yet to be scored."""
        applied = self._journal.applied if self.waiting else {}
        ranks = {key: rank for rank, key in enumerate(applied)}

        def place(order: Order) -> tuple[int, int]:
            if order.key in applied:
                return max(applied[order.key][0], first), ranks[order.key]
            # After a crash, a new control must not undo the events that have been sent.
            return max(tick_of(order.control.start, clock), first, self._journal.sent + 1), len(ranks)

        order = min(self.waiting, key=place, default=None)
        return order and (place(order)[0], order)


def tick_of(time: float | None, clock: Clock, default: int = NEVER) -> int:
    """Return the tick that contains a time."""
    return default if time is None else int(replace(clock, early=0).ticks_of(np.array([time]))[0])

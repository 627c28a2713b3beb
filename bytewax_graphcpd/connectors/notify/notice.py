"""An event on its way to a receiver."""

import json
import math
from typing import NamedTuple

from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.core.clock import epoch_units, parse_time
from bytewax_graphcpd.incidents.events import Event


class Notice(NamedTuple):
    """An event, with what stays the same throughout its incident."""

    event: Event
    sensor: str
    """The peak when the incident opened."""
    since: float
    """When its first event came, in seconds since the epoch."""


def epoch_seconds(moment: str | float) -> float | None:
    """Return an event's time in seconds since the epoch, or None if it is a number that tells no date."""
    number, is_date = parse_time(moment)
    seconds = number if is_date else number / float(epoch_units(number))
    return None if math.isnan(seconds) else seconds


def pack(notice: Notice) -> bytes:
    """Return a notice as it is stored, which is JSON."""
    return encode(notice)


def unpack(stored: bytes) -> Notice:
    """Undo `pack`."""
    return Notice(*json.loads(stored))

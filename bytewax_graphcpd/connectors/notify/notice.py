"""An event on its way to a receiver."""

import json
import math
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.core.clock import epoch_units, parse_time
from bytewax_graphcpd.incidents.events import Event

OWN_LABELS = "incident", "type", "detector", "sensor"


class Notice(NamedTuple):
    """An event, with what is known of its incident from earlier ones."""

    event: Event
    sensor: str
    """The peak when the incident opened."""
    since: float
    """When its first event came, in seconds since the epoch."""
    label_sets: Sequence[dict[str, str]] = ({},)
    """Each severity, with the event's own labels, that the incident has been announced under. Each is one alert."""
    audience: list[str] | None = None
    """The names of the receivers that it is for, or None for all."""
    is_major: bool = True
    """False for an update that changes neither of those, and so is no reason to disturb a person."""

    @classmethod
    def first(cls, event: Event) -> "Notice":
        """Return the notice of the first event that is seen of an incident."""
        return cls(event, event["peak"], time.time(), [_labels(event)], event.get("notify"))

    def followed_by(self, event: Event) -> "Notice":
        """Return the notice of the incident's next event. Whoever was told of an incident is told of its end."""
        if event["state"] == "close":
            return self._replace(event=event, is_major=True)
        label_sets, audience, labels = self.label_sets, self.audience, _labels(event)
        if labels not in [_labels(self.event), *label_sets]:
            label_sets = [*label_sets, labels]
        if audience is not None:
            audience = list(dict.fromkeys([*audience, *event["notify"]])) if "notify" in event else None
        is_major = (label_sets, audience) != (self.label_sets, self.audience)
        return Notice(event, self.sensor, self.since, label_sets, audience, is_major)


def _labels(event: Event) -> dict[str, str]:
    """Return an event's severity and labels, under names that Alertmanager takes and that hide none of ours."""
    labels = {}
    for given, value in event.get("labels", {}).items():
        name = re.sub(r"\W", "_", given, flags=re.ASCII)
        labels[name if re.match("[a-zA-Z_]", name) and name not in (*OWN_LABELS, "severity") else f"label_{name}"] = (
            value
        )
    return labels | ({"severity": event["severity"]} if "severity" in event else {})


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

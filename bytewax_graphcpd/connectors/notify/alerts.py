"""An incident as an alert of Alertmanager's API v2."""

import json
from collections.abc import Mapping
from typing import Any

from bytewax_graphcpd.connectors.notify.notice import Notice, epoch_seconds
from bytewax_graphcpd.core.clock import format_time

# Alertmanager resolves an alert that is not sent again by its end. A job that is down for less must not cause that.
LEASE_SECONDS = 3600
# Both ends are dated back by this much. An Alertmanager whose clock is behind would otherwise ignore a resolution.
_CLOCK_SLACK = 60
# Chat messages and pages are cut at a few thousand characters.
_MOST_NAMED = 20
_WITHOUT_SENSORS = "stalled", "test"
_COPIED = (
    "kind",
    "severity",
    "reason",
    "peak",
    "score",
    "direction",
    "onset",
    "time",
    "devices",
    "position",
    "merged_into",
)


def as_alert(
    notice: Notice, job: str, labels: Mapping[str, str], now: float, lease: float = LEASE_SECONDS
) -> dict[str, Any]:
    """Return the alert, which is resolved if the event is a close. Only its annotations change with the events."""
    event = notice.event
    onset = epoch_seconds(event["onset"])
    start = min(notice.since, now) - _CLOCK_SLACK
    start = start if onset is None else min(start, onset)
    end = now - _CLOCK_SLACK if event["state"] == "close" else now + lease
    return {
        "labels": {
            "alertname": f"Graphcpd{event['type'].title()}",
            "job": job,
            **labels,
            "incident": event["incident"],
            "type": event["type"],
            "detector": event["detector"],
            **({} if event["type"] in _WITHOUT_SENSORS else {"sensor": notice.sensor}),
        },
        "annotations": _annotations(event),
        "startsAt": format_time(start, dates=True),
        "endsAt": format_time(end, dates=True),
    }


def _annotations(event: Mapping[str, Any]) -> dict[str, str]:
    texts = {"summary": event.get("summary") or _plain_summary(event)}
    if event["type"] in _WITHOUT_SENSORS:
        return texts
    vertices, count = event["vertices"], len(event["vertices"])
    texts["sensors"] = ", ".join(vertices[:_MOST_NAMED])
    if count > _MOST_NAMED:
        texts["sensors"] += f" and {count - _MOST_NAMED:,} more"
    lines = [_evidence(each) for each in event.get("evidence") or ()]
    texts["description"] = "\n".join([*lines, f"Sensors: {texts['sensors']}"])
    copied = {name: event[name] for name in _COPIED if event.get(name) is not None}
    return texts | {name: value if isinstance(value, str) else json.dumps(value) for name, value in copied.items()}


def _plain_summary(event: Mapping[str, Any]) -> str:
    count = len(event["vertices"])
    who = f"{count:,} sensors near {event['peak']} are" if count > 1 else f"{event['peak']} is"
    what = {"up": "high", "down": "low"}.get(event["direction"], event["type"])
    return f"{who} {what} since {event['onset']}"


def _evidence(item: Mapping[str, Any]) -> str:
    observed, expected = item.get("observed"), item.get("expected")
    reads = "has no reading" if observed is None else f"reads {observed}"
    return f"{item['vertex']} {reads}" + ("" if expected is None else f", expected {expected}")

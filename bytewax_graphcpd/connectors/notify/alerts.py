"""An incident as alerts of Alertmanager's API v2."""

import json
from collections.abc import Mapping
from typing import Any

from bytewax_graphcpd.connectors.notify.message import WITHOUT_SENSORS, Origin, evidence_of, sensors_of, summary_of
from bytewax_graphcpd.connectors.notify.notice import Notice, epoch_seconds
from bytewax_graphcpd.core.clock import format_time

# Alertmanager resolves an alert that is not sent again by its end. A job that is down for less must not cause that.
LEASE_SECONDS = 3600
# Both ends are dated back by this much. An Alertmanager whose clock is behind would otherwise ignore a resolution.
_CLOCK_SLACK = 60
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


def as_alerts(
    notice: Notice, origin: Origin, labels: Mapping[str, str], now: float, lease: float | None = None
) -> list[dict[str, Any]]:
    """Return an alert for each of the incident's sets of labels. They fire for `lease`, or else until a close.

    Alertmanager knows an alert by its labels, so a rise in severity is a new one. The earlier alert goes on beside it,
    since to end that would tell someone that the incident is resolved.
    """
    event = notice.event
    onset = epoch_seconds(event["onset"])
    start = min(notice.since, now) - _CLOCK_SLACK
    start = start if onset is None else min(start, onset)
    if lease is None:
        lease = -_CLOCK_SLACK if event["state"] == "close" else LEASE_SECONDS
    link = origin.link(event["incident"])
    shared = {
        "annotations": _annotations(event) | ({"link": link} if link else {}),
        "startsAt": format_time(start, dates=True),
        "endsAt": format_time(now + lease, dates=True),
        **({"generatorURL": link} if link else {}),
    }
    given = {"alertname": f"Graphcpd{event['type'].title()}", "job": origin.job, **labels}
    fixed = {"incident": event["incident"], "type": event["type"], "detector": event["detector"]}
    fixed |= {} if event["type"] in WITHOUT_SENSORS else {"sensor": notice.sensor}
    # Routes may rely on a severity that the receiver's URL states.
    fixed |= {"severity": labels["severity"]} if "severity" in labels else {}
    label_sets = [given | each | fixed for each in notice.label_sets]
    return [{"labels": each, **shared} for n, each in enumerate(label_sets) if each not in label_sets[:n]]


def _annotations(event: Mapping[str, Any]) -> dict[str, str]:
    texts = {"summary": summary_of(event)}
    if event["type"] in WITHOUT_SENSORS:
        return texts
    texts["sensors"] = sensors_of(event)
    texts["description"] = "\n".join([*evidence_of(event), f"Sensors: {texts['sensors']}"])
    copied = {name: event[name] for name in _COPIED if event.get(name) is not None}
    return texts | {name: value if isinstance(value, str) else json.dumps(value) for name, value in copied.items()}

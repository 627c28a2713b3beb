"""What the console is told of a run, as plain data."""

import time
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import msgspec

from bytewax_graphcpd.model.band import COVERAGE
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import MOST_REPORTED, Life
from bytewax_graphcpd.report.recording import LEAD, TAIL, Recording
from bytewax_graphcpd.report.sensor_recording import SensorRecording
from bytewax_graphcpd.report.store import Store
from bytewax_graphcpd.report.stream_recording import StreamRecording
from bytewax_graphcpd.report.times import time_of

# A feed counts as paused after this many seconds without scores, and this many times its longest pause lately.
_PAUSED_SECONDS, _PAUSED_FACTOR = 10, 3


@dataclass(frozen=True)
class About:
    """What only the job knows of a run."""

    summary: Callable[[], str]
    """What has become of the readings."""
    inputs: Sequence[str] = ()
    problems: Callable[[], Iterable[str]] = tuple
    """What keeps the job from watching now."""


def recording_of(model: Model, zone: str | None = None, live: Store | None = None) -> Recording:
    """Return a recording for a report, or with a store for a live view. `zone` counts if the model has none."""
    kind = SensorRecording if model.detector.scores_vertices else StreamRecording
    return kind(model, live or Store(), live is not None, zone)


def as_json(content: Any) -> bytes:
    """Return JSON, with null for what is not finite. It has no "<", so a user's text cannot end an element."""
    return msgspec.json.encode(content).replace(b"<", b"\\u003c")


def fixed_content(recording: Recording, about: About) -> dict[str, Any]:
    """Return what does not change while a job runs."""
    detector = recording.model.detector
    return {
        "detector": detector.name,
        "closes": detector.closes_incidents,
        "noun": recording.noun,
        "isLive": recording.is_live,
        "inputs": about.inputs,
        "zone": recording.zone,
        "coverage": COVERAGE,
        "lead": LEAD,
        "tail": TAIL,
    }


def network_of(recording: Recording) -> dict[str, Any]:
    """Return the sensors. The job does not wait while they are laid out."""
    with recording.lock:
        roster = copy(recording.roster)
        roster.index = roster.index.copy()
    return roster.describe()


def news_of(recording: Recording, about: About, version: int = -1) -> dict[str, Any]:
    """Return how the run stands, with the incidents that have changed since `version`."""
    with recording.lock:
        lives, extent = recording.lives, recording.extent
        news: dict[str, Any] = {
            "additions": recording.additions,
            "version": lives.version,
            "network": recording.roster.version,
            "extent": extent,
            "tick": recording.tick,
            "dates": recording.dates,
            "gauges": recording.gauges.copy(),
            "scores": [[life.id, *now] for life in lives.by_id.values() if (now := recording.scores_of(life))],
            "inForce": list(map(_with_times, recording.in_force)),
            "decisions": list(recording.decisions),
            "allIncidents": lives.total,
        }
        if version != lives.version:
            listed = lives.strongest(MOST_REPORTED)
            news["listed"] = [life.id for life in listed]
            news["incidents"] = [_incident(life) for life in listed if life.version > version]
        if recording.is_live:
            news |= _pace(recording)
        problems = [*filter(None, [recording.failure])]
    return news | {"summary": about.summary(), "problems": [*about.problems(), *problems]}


def _pace(recording: Recording) -> dict[str, Any]:
    """Return the seconds for which the job has been "idle", its "lag", and whether its feed has paused."""
    extent, last = recording.extent, recording.last_scored
    idle = None if last is None else time.monotonic() - last
    lag = time.time() - extent[1] - recording.tick if extent and recording.dates else None
    # A feed with a tick of an hour is not late after a minute, even if all that it has sent so far came at once.
    is_due = lag is None or abs(lag) > _PAUSED_FACTOR * recording.tick
    patience = max(_PAUSED_SECONDS, _PAUSED_FACTOR * _usual_pause(recording))
    return {"idle": idle, "lag": lag, "isPaused": is_due and (idle is None or idle > patience)}


def _usual_pause(recording: Recording) -> float:
    """Return the second longest of the latest waits, since one outage must not excuse the next."""
    return sorted([0.0, 0.0, *recording.pauses])[-2]


def _with_times(record: dict[str, Any]) -> dict[str, Any]:
    return record | {name: time_of(record[name]) for name in record.keys() & {"start", "end"}}


def _incident(life: Life) -> dict[str, Any]:
    own = {name: getattr(life, name) for name in ("id", "onset", "opened", "updated", "closed", "names", "verdict")}
    return life.told | own | {"isOpen": life.is_open, "earlier": list(life.earlier.items())}

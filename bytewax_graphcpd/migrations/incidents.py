"""Turns the incidents that formats 1 and 2 saved into today's."""

from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.incidents.departures import FRESH_TICKS
from bytewax_graphcpd.incidents.events import Kind
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.flags import FLAG, KINDS


def migrated_incidents(saved: dict[str, Any]) -> dict[str, Any]:
    """Return what `IncidentTracker` takes, from what any format has saved."""
    ticks = (saved.get("recent") or {}).get("ticks", ())
    old = (kind for kind in KINDS if "closed" in (saved.get(kind) or ()))
    return saved | {kind: _ledger(saved[kind], kind, int(ticks[-1]) if len(ticks) else None) for kind in old}


def _ledger(saved: dict[str, Any], kind: Kind, now: int | None) -> dict[str, Any]:
    lately = [[each["tick"], each["vertices"], 0] for each in saved["closed"]]
    return {"open": [_incident(each, kind, now) for each in saved["open"]], "lately": lately, "glitches": {}}


def _incident(saved: dict[str, Any], kind: Kind, now: int | None) -> dict[str, Any]:
    """When it opened was not kept. Without `now`, the next tick will say when it was last raised."""
    onset, kept = saved["onset"], {name: saved[name] for name in saved.keys() - {"recurring", "since"}}
    diagnosis = {"alarm": Diagnosis.NONE, "silent": Diagnosis.SILENT, "stuck": Diagnosis.STUCK}[kind]
    return kept | {
        "opened": onset,
        "ended": -NEVER if now is None else now,
        "flagged_for": FRESH_TICKS,
        "diagnosis": int(diagnosis),
        "reported_diagnosis": int(diagnosis),
        "strength": saved.get("strength", np.zeros(len(saved["members"]))),
        "studies": [_study(each, onset) for each in saved.get("studies", ())],
    }


def _study(saved: dict[str, Any], onset: int) -> dict[str, Any]:
    saved = saved | {"first": onset, "last": saved["through"]}
    # Format 2 measured a level of its own. NaN has the forecast's taken up at the next tick.
    if saved.pop("fitted_noise", None) is not None:
        saved["level"] = np.full_like(saved["level"], np.nan)
    return saved


def migrated_flags(saved: Array) -> Array:
    """Return flags that waited for other keys' with today's fields."""
    if saved.dtype == FLAG:
        return saved
    flags = np.zeros(len(saved), FLAG)
    for name in saved.dtype.names or ():
        flags[name] = saved[name]
    flags["diagnosis"] = np.array([Diagnosis.NONE, Diagnosis.SILENT, Diagnosis.STUCK])[flags["kind"]]
    return flags

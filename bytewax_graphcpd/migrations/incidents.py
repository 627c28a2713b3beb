"""Turns the incidents that formats 1 and 2 saved into today's."""

from typing import Any

import numpy as np

from bytewax_graphcpd.incidents.flags import KINDS


def migrated_incidents(saved: dict[str, Any]) -> dict[str, Any]:
    """Return what `IncidentTracker` takes, from what any format has saved."""
    return saved | {kind: _ledger(saved[kind]) for kind in KINDS if saved.get(kind)}


def _ledger(saved: dict[str, Any]) -> dict[str, Any]:
    closed = [{"remainder" if name == "excuses" else name: each[name] for name in each} for each in saved["closed"]]
    return {"open": list(map(_incident, saved["open"])), "closed": closed}


def _incident(saved: dict[str, Any]) -> dict[str, Any]:
    strength = saved.get("strength", np.zeros(len(saved["members"])))
    return saved | {"studies": list(map(_study, saved.get("studies", ()))), "strength": strength}


def _study(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 2 measured a level of its own. NaN has the forecast's taken up at the next tick."""
    if "fitted_noise" not in saved:
        return saved
    return {name: saved[name] for name in saved if name != "fitted_noise"} | {
        "level": np.full_like(saved["level"], np.nan)
    }

"""Carries a tracker's saved state over to a model that has lost some sensors, and gained others."""

from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints, widened
from bytewax_graphcpd.incidents.flags import KINDS


def renumbered(saved: dict[str, Any], numbers: Ints, size: int, slow_shares: int) -> dict[str, Any]:
    """Return the state for `size` vertices. `numbers` has each old one's new number, in order, or -1 if it has gone.

    No open incident may have a peak that has gone. The slow tests start from what the new model knows, and keep their
    budgets if it has as many `slow_shares`.
    """

    def moved(vertices: Ints) -> Ints:
        return (new := numbers[vertices])[new >= 0]

    def by_vertex(known: dict[int, Any]) -> dict[int, Any]:
        return {int(numbers[vertex]): each for vertex, each in known.items() if numbers[vertex] >= 0}

    def columns(field: Array) -> Array:
        return widened(field.T[numbers >= 0], size, np.nan).T

    def incident(own: dict[str, Any]) -> dict[str, Any]:
        members, active = (numbers[own[name]] >= 0 for name in ("members", "active"))
        whole = (each for each in own["studies"] if (numbers[np.append(each["affected"], each["named"])] >= 0).all())
        return own | {
            **{name: moved(own[name]) for name in ("members", "active", "named", "reported", "affected")},
            **{name: own[name][members] for name in ("presence", "strength")},
            "calm_for": own["calm_for"][active],
            "peak": int(numbers[own["peak"]]),
            "movers": own["movers"] and [moved(own["movers"][0]), int(numbers[own["movers"][1]]), own["movers"][2]],
            "slow": [[int(numbers[vertex]), *rest] for vertex, *rest in own["slow"] if numbers[vertex] >= 0],
            "studies": [each | {key: moved(each[key]) for key in ("named", "affected", "followed")} for each in whole],
        }

    ledgers = {
        kind: {
            "open": list(map(incident, saved[kind]["open"])),
            "lately": [(ended, moved(vertices), pause) for ended, vertices, pause in saved[kind]["lately"]],
            "glitches": by_vertex(saved[kind]["glitches"]),
        }
        for kind in KINDS
    }
    recent, verdicts = saved["recent"], saved["verdicts"]
    budgets = saved.get("slow", {}).get("budgets", ())
    return ledgers | {
        "budget": saved["budget"],
        "slow": {"budgets": budgets} if len(budgets) == slow_shares else {},
        "recent": recent and recent | {"fields": {name: columns(each) for name, each in recent["fields"].items()}},
        "verdicts": {
            "closed": [
                case._replace(named=moved(case.named), vertices=moved(case.vertices)) for case in verdicts["closed"]
            ],
            "judged": {kind: by_vertex(known) for kind, known in verdicts["judged"].items()},
            **{name: by_vertex(verdicts[name]) for name in ("harmless", "noise")},
        },
    }

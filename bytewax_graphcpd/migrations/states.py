"""Turns the steps' states of formats 1 and 2, which were a list by position, into states by name.

A state of the baseline or of `scan` is known by a key that only it had. The steps after those have kept their places.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bytewax_graphcpd.baseline.curves import Terms
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.detectors.scan.search import Search
from bytewax_graphcpd.detectors.scan.windows import MeanShift
from bytewax_graphcpd.migrations.regressions import learned_curves
from bytewax_graphcpd.steps.chain import Stage, State, named_steps, untapped

_RESHAPED = "bytewax_graphcpd.baseline.", "bytewax_graphcpd.detectors.scan."
# Today's name of each state, by keys that it had. The first that fits is the one.
_NAMES = {
    ("runs",): "Rounding",
    ("silence",): "Health",
    ("odd_for",): "Rates",
    ("bearing",): "Angles",
    ("squares",): "Standardise",
    ("wild_for",): "Guess",
    ("lacking_for",): "Imputation",
    ("ticks", "error"): "Lags",
    ("corrections",): "PeerCurves",
    ("curve",): "Profile",
    ("filled",): "Level",
    ("usual",): "Noise",
    ("unrest",): "CommonVolatility",
    ("volatility",): "OwnVolatility",
    ("normal",): "slow levels",
    ("wild",): "latest readings",
    ("0",): "numbered",
    ("last", "tick"): "Differences",
    ("last",): "Unchanged",
}


def states_by_name(saved: Any, stages: Sequence[Stage], vertices: Ints) -> dict[str, State]:
    """Return what `LocalChain` takes, from the states that any format has saved for these stages and vertices."""
    if not isinstance(saved, list):
        return saved
    course, steps = untapped(stages), named_steps(stages)
    reshaped = [number for number, stage in enumerate(course) if type(stage).__module__.startswith(_RESHAPED)]
    kept = course[reshaped[-1] + 1 :] if reshaped else course
    head = len(saved) - len(kept)
    by_stage = {id(stage): state for stage, state in zip(kept[::-1], saved[::-1], strict=False)}
    old: dict[str, list[State]] = {}
    for state in saved[: max(head, 0)]:
        old.setdefault(_name_of(state), []).append(state)
    own = {name: steps[name].restricted(vertices) for name in steps if id(steps[name]) not in by_stage}
    found = _of_baseline(old, own, vertices) | _of_scan(old, own)
    return {name: state for name, step in steps.items() if (state := by_stage.get(id(step), found.get(name)))}


def _name_of(state: State) -> str:
    return next((name for keys, name in _NAMES.items() if state.keys() >= set(keys)), "")


def _of_baseline(old: dict[str, list[State]], steps: dict[str, Any], vertices: Ints) -> dict[str, State]:
    """Where the two residuals each had a state, `scan` tested the first level and noise, and the last profile."""
    found = {name: states[0] for name, states in old.items()}
    if "Signals" in steps and "Profile" in old:
        found["Profile"] = old["Profile"][-1]
    for name, state in zip(("Noise", "InnovationNoise"), old.get("Noise", ()), strict=False):
        found[name] = {key: array for key, array in state.items() if key not in ("usual", "scales")}
    if (lags := found.get("Lags")) and "Lags" in steps:
        depth = len(steps["Lags"].start(0)["ticks"])
        renamed = {"ticks": "ticks", "departure": "value", "input_error": "error"}
        found["Lags"] = {name: lags[was][-depth:] for name, was in renamed.items()}
    if "PeerCurves" in found and "PeerCurves" in steps:
        found["PeerCurves"] = _of_curves(found["PeerCurves"], steps["PeerCurves"], vertices)
    if "slow levels" in found and found.keys() & steps.keys() >= {"Level"} and "SlowResiduals" in steps:
        slow, level = steps["SlowResiduals"].columns, found["Level"]
        moved = found["slow levels"]["level"][: len(slow)] / steps["Residual"].deviation[slow]
        level["means"][:, slow] = level["levels"][:, slow] = moved
    return found


def _of_curves(relations: State, step: Any, vertices: Ints) -> State:
    """Leave out the rows of the period so far, which were residuals of other terms."""
    width = len(relations["noise"])
    terms = Terms(*(getattr(step, name)[:width] for name in Terms._fields))
    names = "weights", "offset", "centre", "covariance", "noise", "age"
    known = learned_curves(terms, vertices[:width], {name: np.moveaxis(relations[name], -1, 0) for name in names})
    return {name: np.moveaxis(array, 0, -1).copy() for name, array in known.items()} | {"waited": relations["waited"]}


def _of_scan(old: dict[str, list[State]], steps: dict[str, Any]) -> dict[str, State]:
    found: dict[str, State] = {}
    if "CommonVolatility" in old:
        found["CommonVolatility"] = {"size": old["CommonVolatility"][0]["unrest"]}
    numbered = old.get("numbered", [])
    if "Search" in steps and numbered:
        found["Search"], numbered = _of_search(numbered[-1], steps["Search"]), numbered[:-1]
    if "Networks" in steps:
        # Format 1 had only a level there, which was not numbered. It is the last of its kind in the list.
        parts = list(numbered[0].values()) if numbered else old.get("Level", [])[2 * ("Level" in steps) :]
        found["Networks"] = {f"Network{_name_of(part)}": part for part in parts}
    return found


def _of_search(saved: State, search: Search) -> State:
    state = {"period": saved["period"]} if "period" in saved else {}
    for number, test in enumerate(search.tests):
        state[test.name] = own = {
            name: each for name, each in saved.get(str(number), {}).items() if name not in ("raised", "waited")
        }
        if isinstance(test, MeanShift) and "level" in own:
            # Format 1 added up the levels themselves, and not how far they lay beyond their references.
            level, apart = (np.diff(own[name], axis=0, prepend=own[name][:1]) for name in ("level", "apart"))
            above, below = test.beyond_references(level.astype(np.float32), apart.astype(np.float32))
            state[test.name] = {"above": above.cumsum(axis=0), "below": below.cumsum(axis=0), "ticks": own["ticks"]}
    return state

"""Follows a change of a stream from alarm to alarm, since the CUSUM starts afresh and so finds it again and again."""

from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats

# A window speaks for the end of a change if it shows under this share of it. That is less than half, because the
# windows that raise an alarm overstate a faint change.
_FADED = 1 / 3
# The change has ended when such windows add up to this log-likelihood ratio.
_ENDED = 8.0
# An alarm is of another change if it points over 60° away from the last, or lies this many times as far out.
_LEAST_COSINE, _MOST_GROWTH = 0.5, 4.0


class Alarm(NamedTuple):
    """The first alarm of a change."""

    incident: str
    onset: float


class Course:
    """Means since the CUSUM's onset, and the change that the last alarm found, until the stream is normal again."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state

    @property
    def observed(self) -> float:
        """The mean of the graphs' values since the onset."""
        return self._state["total"] / self._state["graphs"]

    def add_graph(self, onset: float, value: float) -> None:
        """Take in a graph's value. A new `onset` starts the means afresh."""
        state = self._state
        if state.get("onset") != onset:
            state.update(onset=onset, total=0.0, graphs=0, displacement=0.0, windows=0)
        state.update(total=state["total"] + value, graphs=state["graphs"] + 1)

    def add_window(self, displacement: Floats) -> None:
        """Take in how far a window lies from normal, in deviations."""
        state = self._state
        state.update(displacement=state["displacement"] + displacement, windows=state["windows"] + 1)
        if change := state.get("change"):
            known = change["displacement"] / change["windows"]
            change["ending"] = max(change["ending"] + float(known @ (_FADED * known - displacement)), 0.0)
            if change["ending"] >= _ENDED:
                del state["change"]

    def raise_alarm(self, incident: str, onset: float) -> Alarm:
        """Note an alarm, and return the first of its change, which may be this one."""
        state = self._state
        change = state.get("change")
        if not (
            change and _is_alike(change["displacement"] / change["windows"], state["displacement"] / state["windows"])
        ):
            change = state["change"] = {"incident": incident, "onset": onset, "displacement": 0.0, "windows": 0}
        change.update({name: change[name] + state[name] for name in ("displacement", "windows")}, ending=0.0)
        return Alarm(change["incident"], change["onset"])


def _is_alike(known: Floats, now: Floats) -> bool:
    before, after = np.linalg.norm(known), np.linalg.norm(now)
    return bool(known @ now >= _LEAST_COSINE * before * after and after <= _MOST_GROWTH * before)

"""What operators have said of incidents, and the few facts of closed ones that a late verdict needs."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask
from bytewax_graphcpd.incidents.departures import ALIKE, BEYOND_CHANCE, FRESH_TICKS, MOST_STUDIED
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.incident import Incident

Scope: TypeAlias = Literal["change", "leak", "fault"]
"""Any sudden change, one that the sensor's own last readings do not show, or a plain fault."""


class Case(NamedTuple):
    """An incident that has been announced, as a verdict sees it."""

    name: str
    diagnosis: int
    named: Ints
    vertices: Ints
    """Those, and the others that were flagged with them."""
    sizes: list[float]
    """Its largest fall and rise, in deviations, or -1 for none."""
    lasted: float
    """The most ticks for which it was flagged without a break."""
    charged: bool = False

    @classmethod
    def of(cls, incident: Incident, charged: bool = False) -> "Case":
        """Describe one that may still be open."""
        strongest = incident.members[np.argsort(-incident.strength, kind="stable")[:MOST_STUDIED]]
        named = incident.responsible.vertices[:MOST_STUDIED]
        vertices = named if incident.is_plain else np.union1d(named, strongest)
        return cls(incident.name, incident.diagnosis, named, vertices, incident.sizes, incident.longest_run, charged)


@dataclass
class Verdicts:
    """Its fields are saved in recovery state."""

    closed: list[Case] = field(default_factory=list)
    """The latest, which come last."""
    judged: dict[str, dict[int, int]] = field(default_factory=dict)
    """For each `Scope` and vertex, the tick up to which whatever began there is no news."""
    harmless: dict[int, dict[str, list[float]]] = field(default_factory=dict)
    """For each vertex and sort of finding, the size and the length of the largest that was called false."""
    noise: dict[int, float] = field(default_factory=dict)
    """The deviations that those sizes are in. A pattern that recurs would widen the forecast's own."""

    def __post_init__(self) -> None:
        self.closed = list(map(Case._make, self.closed))

    def remember(self, case: Case) -> None:
        """Take in an incident that has closed."""
        self.closed = [*self.closed[1 - MOST_STUDIED :], case]

    def judge(self, scope: Scope, vertices: Ints, through: int | None) -> None:
        """Withhold whatever has begun at some vertices up to a tick, or with None, nothing any longer."""
        known = self.judged.setdefault(scope, {})
        for vertex in vertices.tolist():
            if through is None:
                known.pop(vertex, None)
            else:
                known[vertex] = max(through, known.get(vertex, through))

    def are_judged(self, flags: Array) -> Mask:
        """Mark the flags that `judge` has covered. It covers no limit, and the slow tests are told for themselves."""

        def is_judged(vertex: int, onset: int, diagnosis: int, is_fresh: bool, scale: int) -> bool:
            scopes = ["fault"] if diagnosis else ["change"] if is_fresh and not scale else ["change", "leak"]
            covered = (self.judged.get(scope, {}).get(vertex, onset - 1) >= onset for scope in scopes)
            return diagnosis not in (Diagnosis.SLOW, Diagnosis.LIMIT) and any(covered)

        return np.array(
            [is_judged(*each) for each in flags[["vertex", "onset", "diagnosis", "fresh", "scale"]].tolist()]
        )

    def call_false(self, case: Case, noise: Floats) -> None:
        """Withhold the like of an incident from now on. `noise` is that of its vertices."""
        self.noise = dict(zip(case.vertices.tolist(), noise.tolist(), strict=True)) | self.noise
        for is_up, size in enumerate(case.sizes):
            for vertex in case.vertices.tolist() if size >= 0 and case.diagnosis != Diagnosis.LIMIT else ():
                known, sort = self.harmless.setdefault(vertex, {}), _sort(case.diagnosis, is_up)
                known[sort] = np.maximum(known.get(sort, 0), [size, case.lasted]).tolist()

    def forget(self, vertices: Ints) -> None:
        """Take back what was called false at some vertices."""
        for vertex in vertices.tolist():
            self.harmless.pop(vertex, None)
            self.noise.pop(vertex, None)

    def is_harmless(self, flag: Array, size: float, lasted: int) -> bool:
        """Say whether a finding is neither clearly larger nor far longer than one that was called false."""
        known = self.harmless.get(int(flag["vertex"]), {}).get(_sort(int(flag["diagnosis"]), int(flag["up"])))
        return (
            known is not None and size <= (1 + ALIKE) * known[0] and lasted <= BEYOND_CHANCE * (known[1] + FRESH_TICKS)
        )


def _sort(diagnosis: int, is_up: int) -> str:
    """Return what like findings share. A slow test and a scan can find the same change."""
    return f"{Diagnosis(diagnosis * (diagnosis != Diagnosis.SLOW)).name} {is_up}"

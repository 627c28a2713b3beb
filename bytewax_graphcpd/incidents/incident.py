"""One incident: where it is, how strong it has been, and whom it names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, union
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.incidents.departures import ALIKE, CLEAR, LEAD, STILL_HIGH
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.movers import Movers
from bytewax_graphcpd.incidents.slow.changes import SlowChange

# An update is worth reading once the vertices that differ are half as many as were last named.
_MATERIAL = 0.5
# A member's presence fades by this factor a tick.
_FADE = 0.9
# An incident is critical from this many deviations, or if it is clear at this many sensors, or at half of a few.
_CRITICAL = 10


def _no_vertices() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(eq=False)
class Incident:
    """Its fields are saved in recovery state."""

    name: str
    onset: int
    peak: int
    score: float
    up: bool
    opened: int
    ended: int
    """The last tick at which any of its vertices was raised."""
    pause: int = 0
    """The longest that it has paused for, or an incident just before it in the same place."""
    recurs: bool = False
    """Whether it began soon after another had closed in the same place."""
    grown: int = NEVER
    """The last tick at which a vertex joined."""
    flagged_for: int = 0
    """The ticks in which it has had a flag."""
    held_for: int = 0
    """The ticks since then in which only its readings have kept it open."""
    run: int = 0
    """For how many ticks it has gone on without a break."""
    longest_run: int = 0
    sizes: list[float] = field(default_factory=lambda: [-1.0, -1.0])
    """Its largest fall and rise in deviations, or -1 for none. They are kept only where verdicts can come."""
    withheld: str = ""
    """Why it has not been announced: "new", "rule", "brief", "false", "judged" or "twin". Else it is empty."""
    confirmed: bool = False
    """Whether an operator has said that it is real."""
    diagnosis: int = Diagnosis.NONE
    code: float = 0.0
    """Its latest error code, or the limit that it has passed."""
    critical: bool = False
    only_warns: bool = False
    """Whether a rule keeps it from becoming critical."""
    reported_critical: bool = False
    reported_diagnosis: int = Diagnosis.NONE
    reported_drift: bool = False
    slow: list[Any] = field(default_factory=list)
    """The fields of each `SlowChange` that it has, as they last were."""
    members: Ints = field(default_factory=_no_vertices)
    """Every vertex that it has held."""
    presence: Floats = field(default_factory=lambda: np.empty(0))
    """For each member, a fading count of the ticks in which it was flagged."""
    active: Ints = field(default_factory=_no_vertices)
    calm_for: Ints = field(default_factory=_no_vertices)
    """For each active vertex, the ticks since it was last at the release level."""
    named: Ints = field(default_factory=_no_vertices)
    """The members that are held responsible."""
    reported: Ints = field(default_factory=_no_vertices)
    """Those that its last event named."""
    edges: list[list[int]] = field(default_factory=list)
    reported_edges: int = 0
    strength: Floats = field(default_factory=lambda: np.empty(0))
    """For each member, its highest score."""
    studies: list[dict[str, Any]] = field(default_factory=list)
    """The evidence from ticks that are no longer recent."""
    affected: Ints = field(default_factory=_no_vertices)
    """The vertices that its evidence last found changed, named or not."""
    reviewed: int | None = None
    """The tick up to which its studies go, or else the onset. It is None in state that was saved without evidence."""
    movers: list[Any] | None = None
    """The fields of `Movers`, if the sensors that were flagged only border on the change."""

    def strength_of(self, vertices: Ints) -> Floats:
        """Return the highest score of each of these vertices, which is 0 for one that was never flagged."""
        rows = np.minimum(np.searchsorted(self.members, vertices), len(self.members) - 1)
        return self.strength[rows] * (self.members[rows] == vertices)

    @property
    def flagged(self) -> Movers:
        """Where the flags put it."""
        return Movers(union(self.named, np.array([self.peak])), self.peak, self.up)

    @property
    def responsible(self) -> Movers:
        """What its events name."""
        return Movers(*self.movers) if self.movers else self.flagged

    @property
    def is_plain(self) -> bool:
        """Whether it is a plain fault, which no budget pays for and no time accepts."""
        return self.diagnosis not in (Diagnosis.NONE, Diagnosis.SLOW)

    @property
    def is_glitch(self) -> bool:
        """Whether it has been only a few odd readings."""
        return not self.diagnosis and self.flagged_for <= LEAD and self.opened - self.onset < LEAD

    def weigh(self, size: float, vertices: int) -> None:
        """Become critical, if it is a dead or absurd sensor, has a great `size`, or has many of all the `vertices`."""
        is_wide = len(self.named) >= min(_CRITICAL, max(vertices / 2, 3)) and (self.score >= CLEAR or self.is_plain)
        is_grave = is_wide or size >= _CRITICAL or self.diagnosis in (Diagnosis.DEAD, Diagnosis.ABSURD)
        self.critical = self.reported_critical if self.only_warns else bool(self.critical or is_grave)

    def begin_again(self, flag: Array) -> None:
        """Become the change of this flag, which nobody wanted to hear of what came before."""
        self.onset = self.reviewed = int(flag["onset"])
        self.peak, self.score, self.up = int(flag["vertex"]), float(flag["score"]), bool(flag["up"])
        self.studies, self.critical = [], False

    def note_report(self) -> None:
        """Remember what an event has just said."""
        self.reported, self.reported_edges = self.named, len(self.edges)
        self.reported_critical, self.reported_diagnosis = self.critical, self.diagnosis
        self.reported_drift = self._is_drift

    @property
    def _is_drift(self) -> bool:
        return any(each.kind == "drift" and each.vertex in self.named for each in self.slow_changes)

    @property
    def slow_changes(self) -> list[SlowChange]:
        """What the slow tests have last found at its vertices, unless it is a plain fault."""
        return [] if self.is_plain else [SlowChange(*each) for each in self.slow]

    @property
    def has_news(self) -> bool:
        if self.critical > self.reported_critical or self._is_drift > self.reported_drift:
            return True
        if self.is_plain and (self.diagnosis > self.reported_diagnosis or len(self.named) > len(self.reported)):
            return True
        if len(self.edges) > (1 + _MATERIAL) * self.reported_edges:
            return True
        if len(self.named) and np.array_equal(self.named, self.reported):
            return False
        return len(np.setxor1d(self.named, self.reported, assume_unique=True)) >= _MATERIAL * len(self.reported)

    def admit(self, vertices: Ints, calm_for: Ints) -> None:
        """Make vertices active."""
        self._enrol(vertices, 0, 0)
        self.active = np.concatenate([self.active, vertices])
        self.calm_for = np.concatenate([self.calm_for, calm_for])

    def release(self, vertices: Ints) -> None:
        """Let vertices go at once."""
        staying = ~np.isin(self.active, vertices)
        self.active, self.calm_for = self.active[staying], self.calm_for[staying]

    def name_edges(self, flagged: Array, partners: Ints) -> None:
        """Add the edges that these flags point at."""
        rows, slots = np.nonzero(flagged["cause"][:, None] >> np.arange(partners.shape[1]) & 1)
        pairs = np.sort([flagged["vertex"][rows], partners[flagged["vertex"][rows], slots]], axis=0)
        self._add_edges(pairs.T.tolist())

    def _add_edges(self, pairs: list[list[int]]) -> None:
        self.edges = list(map(list, sorted({*map(tuple, self.edges), *map(tuple, pairs)})))

    def absorb(self, other: "Incident") -> None:
        """Take over another incident."""
        self.admit(other.active, other.calm_for)
        self._enrol(other.members, other.presence, other.strength)
        self._add_edges(other.edges)
        self.studies = self.studies + other.studies
        self.critical, self.slow = self.critical or other.critical, self.slow + other.slow
        self.confirmed |= other.confirmed
        self.named, self.onset = union(self.named, other.named), min(self.onset, other.onset)
        if other.score > self.score:
            self.peak, self.score, self.up = other.peak, other.score, other.up

    def _enrol(self, vertices: Ints, presence: Floats | float, strength: Floats | float) -> None:
        members = union(self.members, vertices)
        old, new = np.searchsorted(members, self.members), np.searchsorted(members, vertices)
        merged, strongest = np.zeros(len(members)), np.zeros(len(members))
        merged[old], strongest[old] = self.presence, self.strength
        merged[new] += presence
        strongest[new] = np.maximum(strongest[new], strength)
        self.members, self.presence, self.strength = members, merged, strongest

    def _follow_plain(self, flagged: Array) -> bool:
        """Say whether it is a plain fault. It then names the sensors at fault, and not those that only feel it."""
        plain = flagged[(flagged["diagnosis"] > Diagnosis.NONE) & (flagged["diagnosis"] != Diagnosis.SLOW)]
        if len(plain):
            if not self.is_plain:
                self.named, self.movers, self.diagnosis = plain["vertex"][:0], None, Diagnosis.NONE
                self.peak, self.up = int(plain["vertex"][0]), bool(plain["up"][0])
            self.named = union(self.named, plain["vertex"])
            self.diagnosis = max(self.diagnosis, int(plain["diagnosis"].max()))
            self.code = float(codes[-1]) if len(codes := plain["code"][plain["code"] != 0]) else self.code
        return self.is_plain

    def follow(self, flagged: Array, rough: bool) -> None:
        """Take in a tick's flags on the active vertices.

        `rough` flags come from regions, which fit a change only roughly. Then it names the members
        that keep being flagged, and drops the passers-by.
        """
        if not len(flagged):
            return
        np.maximum.at(self.strength, np.searchsorted(self.members, flagged["vertex"]), flagged["score"])
        self.flagged_for, self.held_for = self.flagged_for + 1, 0
        if self._follow_plain(flagged):
            return
        top = flagged[flagged["score"].argmax()]
        if self.flagged_for == 1 or (self.diagnosis and not flagged["diagnosis"].all()):
            self.diagnosis = int(flagged["diagnosis"].min())
        if not self.diagnosis and top["diagnosis"] and len(self.named):
            # The slow tests keep it open, but do not know which sensors only feel a sudden change.
            return
        if top["score"] > self.score:
            self.peak, self.score, self.up = int(top["vertex"]), float(top["score"]), bool(top["up"])
        if not rough:
            self.named = self.members
            return
        self.presence = _FADE * self.presence
        self.presence[self.members.searchsorted(flagged["vertex"])] += 1
        steady = self.members[self.presence >= ALIKE * self.presence.max()]
        # A fading change is located worse than it was at its height, so then only clear evidence adds to the list.
        if top["score"] >= STILL_HIGH * self.score:
            self.named = steady
        elif top["score"] >= CLEAR:
            self.named = union(self.named, steady)
        if self.peak not in self.named and len(flagged := flagged[np.isin(flagged["vertex"], self.named)]):
            top = flagged[flagged["score"].argmax()]
            self.peak, self.up = int(top["vertex"]), bool(top["up"])

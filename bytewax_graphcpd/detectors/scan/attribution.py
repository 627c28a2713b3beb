"""Decides which of many overlapping flagged regions are the change, and which only feel it."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Array, Floats, Ints, Mask, Sparse
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.incidents.departures import ALIKE, FRESH_TICKS
from bytewax_graphcpd.incidents.rows import entries_of

# A score this close to another is as good. So a region is part of a change, or one sensor shows it alone.
_AS_GOOD = 0.85
# The peak is a region's anchor, unless a member scores more than this alone.
_ANCHORS_LEAD = 0.3


def _row(matrix: Sparse, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


@dataclass(frozen=True)
class Regions:
    """The regions behind a detector's scores."""

    scales: list[Sparse]
    """For each scale, row v holds the members of the region anchored at v."""
    reach: Sparse
    """Row v holds the vertices whose residuals move when v does."""
    gains: Sparse
    """Row v holds how far its forecast moves with each of its inputs, in the sensors' own units."""
    independent: Mask
    """Vertices that are not predicted from peers, so that a change there must show in their own residual."""
    release: float
    unwatched: Mask
    """Drivers, and vertices that have left the graph but not its regions. They are never named."""

    def attribute(self, flags: Array) -> Array:
        """Turn one tick's flags on regions into flags on the vertices responsible.

        The best region explains every weaker one that it reaches. An echo does too, but it names nobody,
        and it cannot explain what began after it ended.
        """
        size = self.reach.shape[0]
        explained_by, named_by, echo_until = np.full(size, -1), np.full(size, -1), np.full(size, NEVER)
        if (flags["score"][flags["echo"]] >= 1).any():
            # A change has clearly ended, and the faint traces that it leaves further off must not keep it open.
            flags = flags[flags["score"] >= 1]
        flags = flags[np.argsort(-flags["score"], kind="stable")]
        own = np.zeros(size)
        own[flags["vertex"][~flags["echo"]]] = flags["own"][~flags["echo"]]
        scores, up = flags["score"].tolist(), flags["up"].tolist()
        now = int(flags["tick"][0]) if len(flags) else 0
        for number, flag in enumerate(flags[["vertex", "scale", "onset", "echo", "fresh"]].tolist()):
            anchor, scale, onset, echo, fresh = flag
            members = _row(self.scales[scale], anchor)
            ended = echo_until[members].max()
            outlives = not echo and (onset > ended or (fresh and now - ended >= FRESH_TICKS))
            if ended > NEVER and not outlives:
                continue
            earlier = explained_by[members]
            leader = earlier[earlier >= 0].min(initial=number)
            as_good = not echo and scores[number] >= max(1, _AS_GOOD * scores[leader]) and up[number] == up[leader]
            # A region adds nothing to a single sensor of its own that scores higher.
            as_good &= not (scale and flags["scale"][leader] == 0 and flags["vertex"][leader] in members)
            if leader != number and not as_good:
                continue
            if echo:
                reached = self.reached(members)
                echo_until[reached] = np.maximum(echo_until[reached], onset)
                continue
            members = self._responsible(members, own if up[number] else -own, scores[number])
            reached = self.reached(members)
            named_by[members[named_by[members] < 0]] = number
            explained_by[reached[explained_by[reached] < 0]] = leader
        named_by[self.unwatched] = -1
        return self._on_vertices(flags, named_by, explained_by, own)

    def _responsible(self, members: Ints, own: Floats, score: float) -> Ints:
        """Return whom to name. A change strong enough to show sensor by sensor need not take a region's shape."""
        if score < 1 or not (strongest := own[members].max()) >= _AS_GOOD:
            return members
        near = np.unique(self.reached(members))
        if len(members) == 1:
            # One sensor explains it best, so those predicted from it only reflect it.
            near = near[self.independent[near] | (near == members[0])]
        shows = near[own[near] >= max(self.release, ALIKE * strongest)]
        hidden = members[~self.independent[members] & (own[members] > -self.release)]
        if np.sqrt((own[shows] ** 2).sum()) < _AS_GOOD * score:
            return np.union1d(shows, np.union1d(hidden, members[self.independent[members]]))
        return shows if len(shows) == 1 else np.union1d(shows, hidden[np.isin(hidden, self.reached(shows))])

    def reached(self, members: Ints) -> Ints:
        """Return the vertices whose residuals move when these do, some of them more than once."""
        return entries_of(self.reach, members)[1]

    def _on_vertices(self, flags: Array, named_by: Ints, explained_by: Ints, own: Floats) -> Array:
        """Vertices that a change only reaches are raised without being flagged, so they join its parts."""
        touched = np.append(flags["score"] >= 1, False)[explained_by]
        vertices = np.flatnonzero((named_by >= 0) | touched)
        named = named_by[vertices] >= 0
        result = flags[np.where(named, named_by[vertices], explained_by[vertices])]
        # A hair's lead makes the peak the vertex that shows the most alone, or else the anchor.
        lead = NEGLIGIBLE * np.maximum(
            np.where(result["up"], 1, -1) * own[vertices], _ANCHORS_LEAD * (result["vertex"] == vertices)
        )
        result["score"], result["vertex"] = np.where(named, result["score"] + lead, self.release), vertices
        result["cause"] = np.where(touched[vertices], explained_by[vertices] + 1, 0)
        return result

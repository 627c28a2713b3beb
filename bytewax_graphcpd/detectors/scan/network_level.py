"""The level of a whole network. Peers explain away a shift that they all share, so it is taken from the readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.profile import Profile, fit_profile
from bytewax_graphcpd.baseline.residuals import References
from bytewax_graphcpd.baseline.ridge import LEAST_NOISE
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.learner import filed_under

_PROFILE = "network_profile"


def measure_networks(networks: Sparse, history: Block, baseline: Baseline) -> tuple[Block, Floats, Learned]:
    """Return the history less each network's shape, the deviation of each network's sum, and the shapes' profile."""
    anchors, deviations = np.flatnonzero(np.diff(networks.indptr)), np.full(networks.shape[0], np.inf)
    sums = np.vstack([(networks[anchors] @ piece.fields["used"].T).T for piece in history.pieces()])
    deviations[anchors] = np.maximum(np.sqrt((sums**2).mean(axis=0)), LEAST_NOISE)
    if not (baseline.calendar and len(anchors)):
        return history, deviations, {}
    levels = Block(history.ticks, {"value": sums / deviations[anchors]}, history.clock)
    knowledge, shapes = fit_profile(_PROFILE, levels, baseline.calendar, baseline.adapts)
    return history.having(network_shape=_spread(shapes, anchors, len(deviations))), deviations, knowledge


def _spread(columns: Floats, anchors: Ints | Mask, width: int) -> Floats:
    full = np.zeros((len(columns), width))
    full[:, anchors] = columns
    return full


def network_stages(networks: Sparse, learned: Learned, baseline: Baseline, settle: int | None) -> list[Stage]:
    """Return the stages that add the fields "network" and "network_apart", at each network's anchor."""
    steps: list[Step] = [References("network", settle, learned.get("network_levels"))] if settle else []
    if baseline.calendar and (known := filed_under(_PROFILE, learned)):
        steps.insert(0, Profile(_PROFILE, known, baseline.adapts, "network", baseline.calendar))
    scaled = canonical(sparse.diags_array(1 / learned["network_deviation"]) @ networks)
    return [Join(Product(scaled, "used", "network")), _NetworkLevel(np.diff(networks.indptr) > 0, tuple(steps))]


@dataclass(frozen=True, eq=False)
class _NetworkLevel(ExcludingStep):
    """Takes the shape and the level out of the field "network", at the few vertices where it is not zero."""

    anchors: Mask
    steps: tuple[Step, ...]
    """A profile and references, where there are any, with a row for each anchor."""

    def restricted(self, vertices: Ints) -> Self:
        kept = (self.anchors.cumsum() - 1)[vertices[self.anchors[vertices]]]
        return replace(self, anchors=self.anchors[vertices], steps=tuple(step.restricted(kept) for step in self.steps))

    def start(self, width: int) -> State:
        return {str(number): step.start(int(self.anchors.sum())) for number, step in enumerate(self.steps)}

    def upgrade(self, state: State, width: int) -> State:
        return {"0": state} if "means" in state else state or self.start(width)

    def widen(self, state: State, width: int) -> None:
        """Do nothing, since an added vertex anchors no network."""

    def knowledge(self, state: State) -> Learned:
        return {key: array for n, step in enumerate(self.steps) for key, array in step.knowledge(state[str(n)]).items()}

    def known_vertices(self, vertices: Ints) -> Ints:
        return vertices[self.anchors]

    def update(self, state: State, block: Block) -> Block:
        own = block.fields["network"][:, self.anchors]
        if "network_shape" in block.fields:
            # A fit has worked out shapes that had not seen the history.
            own = own - block.fields["network_shape"][:, self.anchors]
        heard = np.ones(own.shape, dtype=bool)
        if self.excluded:
            heard[self.excluded.whole_ticks(block.ticks)] = False
        found = Block(block.ticks, {"value": own, "network": own, "network_weight": 1.0 * heard}, block.clock)
        for number, step in enumerate(self.steps if own.size else ()):
            missing = np.nan if isinstance(step, Profile) else 0
            found = found.having(network=np.where(heard, found.fields["network"], missing))
            found = step.update(state[str(number)], found)
        recent, old = (found.fields.get(f"network_{name}", np.zeros(own.shape)) for name in ("recent", "old"))
        level, width = np.where(heard, found.fields["network"] - (recent + old) / 2, 0), len(self.anchors)
        return block.having(
            network=_spread(level, self.anchors, width), network_apart=_spread(recent - old, self.anchors, width)
        )

"""The level of a whole network. Peers explain away a shift that they all share, so it is taken from the readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.baseline.level import Level
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.excluding import ExcludingStep


class NetworkProfile(Profile):
    """The shape of each network's sum over the main cycle."""


class NetworkLevel(Level):
    """The level of each network's sum."""


def measure_networks(networks: Sparse, history: Block, baseline: Baseline) -> tuple[Block, Floats, Learned]:
    """Return the history less each network's shape, the deviation of each network's sum, and the shapes' profile."""
    anchors, deviations = np.flatnonzero(np.diff(networks.indptr)), np.full(networks.shape[0], np.inf)
    sums = np.vstack([(networks[anchors] @ piece.fields["filled"].T).T for piece in history.pieces()])
    deviations[anchors] = np.maximum(np.sqrt((sums**2).mean(axis=0)), LEAST_NOISE)
    if not (baseline.calendar and len(anchors)):
        return history, deviations, {}
    levels = Block(history.ticks, {"value": sums / deviations[anchors]}, history.clock)
    profile, shapes = NetworkProfile.fitted(levels, baseline.calendar, baseline.adapts)
    return history.having(network_shape=_spread(shapes, anchors, len(deviations))), deviations, profile.stored()


def _spread(columns: Floats, anchors: Ints | Mask, width: int) -> Floats:
    full = np.zeros((len(columns), width))
    full[:, anchors] = columns
    return full


def network_stages(networks: Sparse, learned: Learned, baseline: Baseline, settle: int | None) -> list[Stage]:
    """Return the stages that add the fields "network" and "network_apart", at each network's anchor."""
    anchors, steps = np.diff(networks.indptr) > 0, list[Step]()
    if baseline.calendar and (profile := NetworkProfile.restored(learned)):
        steps.append(replace(profile, calendar=baseline.calendar, learns=baseline.adapts))
    if settle:
        steps.append(
            replace(NetworkLevel.restored(learned) or NetworkLevel(np.zeros((anchors.sum(), 2))), settle=settle)
        )
    scaled = canonical(sparse.diags_array(1 / learned["network_deviation"]) @ networks)
    return [Join(Product(scaled, "filled", "network")), Networks(anchors, tuple(steps))]


@dataclass(frozen=True, eq=False)
class Networks(ExcludingStep):
    """Takes the shape and the level out of the field "network", at the few vertices where it is not zero."""

    anchors: Mask
    steps: tuple[Step, ...]
    """A profile and a level, where there are any, with a row for each anchor."""

    def restricted(self, vertices: Ints) -> Self:
        kept = (self.anchors.cumsum() - 1)[vertices[self.anchors[vertices]]]
        return replace(self, anchors=self.anchors[vertices], steps=tuple(step.restricted(kept) for step in self.steps))

    def start(self, width: int) -> State:
        return {step.name: step.start(int(self.anchors.sum())) for step in self.steps}

    def resume(self, saved: State, width: int) -> State:
        return {name: fresh | saved.get(name, {}) for name, fresh in self.start(width).items()}

    def widen(self, state: State, width: int) -> None:
        """Do nothing, since an added vertex anchors no network."""

    def knowledge(self, state: State) -> Learned:
        return {key: array for step in self.steps for key, array in step.knowledge(state[step.name]).items()}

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
        found = Block(block.ticks, {"value": np.where(heard, own, np.nan), "residual_trusted": heard}, block.clock)
        if "unlearned" in block.fields:
            found = found.having(unlearned=block.fields["unlearned"][:, self.anchors])
        for step in self.steps if own.size else ():
            found = step.update(state[step.name], found.having(residual=np.where(heard, found.values, 0)))
        recent, old = (found.fields.get(f"residual_{name}", np.zeros(own.shape)) for name in ("recent", "old"))
        level, width = np.where(heard, found.values - (recent + old) / 2, 0), len(self.anchors)
        return block.having(
            network=_spread(level, self.anchors, width), network_apart=_spread(recent - old, self.anchors, width)
        )

"""Lays out `scan`'s chain: condition the residuals, adjust them, add them up by region, and search the sums."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.residuals import FURTHEST
from bytewax_graphcpd.core.arrays import Floats, Learned, Sparse, zeros_like
from bytewax_graphcpd.detectors.scan.instants import Jump, Spike
from bytewax_graphcpd.detectors.scan.network_level import network_stages
from bytewax_graphcpd.detectors.scan.regions import Scale
from bytewax_graphcpd.detectors.scan.search import Search, Test
from bytewax_graphcpd.detectors.scan.volatility import OwnVolatility, network_volatility_stages
from bytewax_graphcpd.detectors.scan.windows import EnergyRise, MeanShift
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step

ENERGY_SCALES = {Scale.VERTEX: 1, Scale.NEIGHBOURHOOD: 1, Scale.GROUP: 2, Scale.NETWORK: 2}
"""The scales that have an energy test, with its vagueness."""
# A white residual counts toward energy as at most ten deviations.
_LARGEST_SQUARE = 100.0


@dataclass(frozen=True, eq=False)
class _Squares(Step):
    """Cuts glitches short, and adds the field "energy", in which a missing reading counts as an ordinary one."""

    def update(self, state: State, block: Block) -> Block:
        values = block.values.clip(-FURTHEST, FURTHEST)
        return block.having(value=values, energy=np.where(np.isnan(values), 1, np.minimum(values**2, _LARGEST_SQUARE)))


def _with_weights(members: Sparse, weights: Floats) -> Sparse:
    return sparse.csr_array((weights, members.indices, members.indptr), shape=members.shape)


def share_explained(baseline: Baseline) -> Floats:
    """Return the share of each vertex's variance that its peers explain."""
    has_peers = baseline.has_peers and np.diff(baseline.regression.level.indptr) > 0
    return np.maximum(1 - baseline.unexplained**2, 0) * has_peers


@dataclass(frozen=True)
class Layout:
    """The stages for what has been `learned`. A fit adds to that between one part of the chain and the next."""

    baseline: Baseline
    learned: Learned
    settle: int | None

    def conditioning(self) -> list[Stage]:
        """Return the stages that measure both residuals from their references, in units of their noise."""
        level = self.baseline.conditioning("level", self.settle)
        return level + self.baseline.conditioning("value", self.settle, light=False)

    def adjusting(self) -> list[Stage]:
        """Return the stages that allow for volatility, and add the energy and the level of whole networks."""
        learned, networks = self.learned, self.learned[f"regions_{Scale.NETWORK}"]
        stages = [*network_volatility_stages(networks.shape[0], float(learned["unrest"])), _Squares()]
        if "usual_step" in learned:
            stages.append(OwnVolatility(learned["usual_step"]))
        if "network_deviation" in learned:
            stages += network_stages(networks, learned, self.baseline, self.settle)
        return stages

    def summed(self, scale: Scale) -> tuple[Sparse, str]:
        """Return the weights and the field whose product is each region's level."""
        members = self.learned[f"regions_{scale}"]
        if scale == Scale.NETWORK and "network_deviation" in self.learned:
            return canonical(sparse.diags_array(1.0 * (np.diff(members.indptr) > 0))), "network"
        # A shift of one size over a region shows best where residuals are small. No member counts more than double.
        precision = 1 / self.baseline.unexplained
        weights = np.minimum(precision / np.median(precision[~self.baseline.added]), 2)
        return members if (weights == 1).all() else _with_weights(members, weights[members.indices]), "level"

    @property
    def _scales(self) -> list[Scale]:
        return [scale for scale in Scale if f"mean_limits_{scale}" in self.learned]

    def summing(self) -> Join:
        """Return the join that adds up each region's residuals."""
        products: list[Product] = []
        # A hole disturbs a sum if the vertex's residual would have cancelled its peers', or resembled its last.
        remembered = np.where(
            np.isfinite(self.learned["jump_deviations_0"][:, 0]), self.learned["jump_persistence_0"], 0
        )
        missed = sparse.diags_array(np.maximum(share_explained(self.baseline), remembered))
        for scale in self._scales:
            weights, source = self.summed(scale)
            direct = source == "network"
            products += [
                Product(weights, source, f"level_{scale}"),
                Product(weights, "network_apart" if direct else "apart", f"apart_{scale}"),
                Product(canonical(weights.power(2) @ missed * (not direct)), "lost", f"lost_{scale}"),
            ]
            if scale in ENERGY_SCALES:
                products.append(Product(self.learned[f"regions_{scale}"], "energy", f"energy_{scale}"))
                products.append(Product(weights, source if direct else "value", f"signed_{scale}"))
        return Join(*products)

    def search(self, strictness: float) -> Search:
        """Return the step that runs every test, with scores divided by `strictness`."""
        learned, rarity = self.learned, float(self.learned.get("rarity", 1))

        def shared(test: type[Test], scale: Scale) -> tuple[int, Floats, Floats, Floats, float]:
            limits = learned[f"{test.kind}_limits_{scale}"] * strictness ** (1 / test.damping)
            deviations = learned.get(f"{test.kind}_deviations_{scale}", np.broadcast_to(1.0, limits.shape))
            tail = learned.get(f"{test.kind}_tail_{scale}", zeros_like(limits))
            return int(scale), np.where(np.isfinite(deviations), limits, np.inf), deviations, tail, rarity

        # Saved state goes by the tests' positions, so the windows stay first.
        windows: list[Test] = []
        instants: list[Test] = []
        if "spike_limits_0" in learned:
            record = learned.get("spike_record", np.full(len(learned["spike_limits_0"]), np.inf))
            instants.append(Spike(*shared(Spike, Scale.VERTEX), record))
        for scale in self._scales:
            weights, source = self.summed(scale)
            sizes = np.diff(learned[f"regions_{scale}"].indptr)
            mass = sizes / learned["network_deviation"] if source == "network" else weights.sum(axis=1)
            windows.append(MeanShift(*shared(MeanShift, scale), mass))
            if scale in ENERGY_SCALES:
                windows.append(
                    EnergyRise(*shared(EnergyRise, scale), learned[f"energy_usual_{scale}"], ENERGY_SCALES[scale])
                )
            if np.isfinite(learned[f"jump_deviations_{scale}"]).any():
                spread = learned[f"mean_deviations_{scale}"][:, 0]
                instants.append(Jump(*shared(Jump, scale), learned[f"jump_persistence_{scale}"], spread))
        return Search("search", {}, self.baseline.adapts, (*windows, *instants))

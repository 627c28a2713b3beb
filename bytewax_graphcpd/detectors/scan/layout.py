"""Lays out `scan`'s chain: condition the residuals, adjust them, add them up by region, and search the sums."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import FURTHEST, WILD
from bytewax_graphcpd.baseline.tails import Tails
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Sparse, constant, is_zero, zeros_like
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Double, Single, formula
from bytewax_graphcpd.detectors.scan.beyond_doubt import Confirmation
from bytewax_graphcpd.detectors.scan.instants import Jump, Spike
from bytewax_graphcpd.detectors.scan.network_level import network_stages
from bytewax_graphcpd.detectors.scan.regions import Scale
from bytewax_graphcpd.detectors.scan.search import Search, Test
from bytewax_graphcpd.detectors.scan.volatility import OwnVolatility, network_volatility_stages
from bytewax_graphcpd.detectors.scan.windows import EnergyRise, MeanShift
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step, Tap

ENERGY_SCALES = {Scale.VERTEX: 1, Scale.NEIGHBOURHOOD: 1, Scale.GROUP: 2, Scale.NETWORK: 2}
"""The scales that have an energy test, with its vagueness."""


@dataclass(frozen=True, eq=False)
class _Signals(Step):
    """Turns the forecast's errors into what the tests add up, all in present deviations.

    "level" is measured from midway between the two levels, and "apart" is the gap between those. "lost" is the square
    of the weight that a hole has taken, and the signal itself is the innovation.
    """

    tails: Tails

    def restricted(self, vertices: Ints) -> Self:
        return replace(self, tails=self.tails.restricted(vertices))

    def update(self, state: State, block: Block) -> Block:
        given, (level, apart, lost) = block.fields, self.tails.from_levels(block)
        if (error := given.get("stand_in_error")) is not None and not is_zero(error):
            # All the peers of a replaced input have the same error, so it adds up in full over a region.
            lost = np.maximum(lost, np.minimum(error / given["deviation"], 1))
        passed_on = {"ready", "fault", "actual", "filled", "past_incident", "network_shape", "certain", "unlearned"}
        fields = {name: given[name] for name in given.keys() & passed_on}
        return Block(block.ticks, fields, block.clock, block.revision).having(
            value=self.tails.white(block, lightly=False).clip(-FURTHEST, FURTHEST),
            level=level,
            apart=apart,
            lost=lost,
            scale=given.get("residual_scale", constant(1.0, block.values.shape)),
        )


class _Squares(Step):
    """Adds the field "energy", in which a missing reading counts as an ordinary one, and a wild one as no more."""

    def update(self, state: State, block: Block) -> Block:
        return block.having(energy=_energy(block.values))


@formula
def _energy(values: Double) -> Single:
    return where(np.isnan(values), 1.0, np.minimum(values * values, WILD**2))


def share_explained(baseline: Baseline) -> Floats:
    """Return the share of each vertex's variance that its peers explain."""
    has_peers = baseline.imputation is not None and np.diff(baseline.imputation.lines.indptr) > 0
    return np.maximum(1 - baseline.unexplained**2, 0) * has_peers


@dataclass(frozen=True)
class Layout:
    """The stages for what has been `learned`. A fit adds to that between one part of the chain and the next."""

    baseline: Baseline
    learned: Learned
    settle: int | None

    def conditioning(self) -> list[Stage]:
        """Return the stages that measure the residual and its innovation from their levels, in units of their noise."""
        tails = replace(self.baseline.tails_for(self.settle), keeps_level=False)
        confirming = (
            [
                Confirmation(
                    self.learned["doubt_bounds"],
                    self.learned["step_bounds"],
                    self.baseline.residual.deviation,
                    learns=self.baseline.adapts,
                )
            ]
            if "doubt_bounds" in self.learned
            else []
        )
        return [*self.baseline.measuring(self.settle), *confirming, _Signals(tails)]

    def adjusting(self) -> list[Stage]:
        """Return the stages that allow for volatility, and add the energy and the level of whole networks."""
        learned, networks = self.learned, self.learned[f"regions_{Scale.NETWORK}"]
        stages = [*network_volatility_stages(networks.shape[0], float(learned["common_volatility"])), _Squares()]
        if "usual_step" in learned:
            stages.append(OwnVolatility(learned["usual_step"]))
            stages.append(Tap("spread", lambda fields: fields["spread"] * fields["volatility"]))
        if "network_deviation" in learned:
            stages += network_stages(networks, learned, self.baseline, self.settle)
        return stages

    def summed(self, scale: Scale) -> tuple[Sparse, str]:
        """Return the weights and the field whose product is each region's level."""
        members = self.learned[f"regions_{scale}"]
        if self._is_direct(scale):
            return canonical(sparse.diags_array(1.0 * (np.diff(members.indptr) > 0))), "network"
        parts = self._weights[members.indices], members.indices, members.indptr
        return sparse.csr_array(parts, shape=members.shape), "level"

    def _is_direct(self, scale: Scale) -> bool:
        """Say whether its regions' levels are taken from the readings, and are at their anchors already."""
        return scale == Scale.NETWORK and "network_deviation" in self.learned

    @property
    def _weights(self) -> Floats:
        """A shift of one size over a region shows best where residuals are small. No member counts more than double."""
        precision = 1 / self.baseline.unexplained
        return np.minimum(precision / np.median(precision[~self.baseline.added]), 2)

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
        weights, missed = self._weights, np.maximum(share_explained(self.baseline), remembered)
        for scale in self._scales:
            members = self.learned[f"regions_{scale}"]
            if self._is_direct(scale):
                matrix, level, apart, signed = self.summed(scale)[0], "network", "network_apart", "network"
                products.append(Product(sparse.csr_array(members.shape), "lost", f"lost_{scale}"))
            else:
                matrix, level, apart, signed = members, "level", "apart", "value"
                products.append(Product(members, "lost", f"lost_{scale}"))
            products += [Product(matrix, level, f"level_{scale}"), Product(matrix, apart, f"apart_{scale}")]
            if scale in ENERGY_SCALES:
                products += [Product(members, "energy", f"energy_{scale}"), Product(matrix, signed, f"signed_{scale}")]
        factors = dict.fromkeys(("level", "apart", "value"), weights) | {"lost": weights**2 * missed}
        return Join(*products, kind=np.float32, factors=factors)

    def search(self, threshold_factor: float) -> Search:
        """Return the step that runs every test, with scores divided by `threshold_factor`."""
        learned, rarity = self.learned, float(self.learned.get("rarity", 1))

        def shared(test: type[Test], scale: Scale) -> tuple[int, Floats, Floats, Floats, float]:
            limits = learned[f"{test.kind}_limits_{scale}"] * threshold_factor ** (1 / test.damping)
            deviations = learned.get(f"{test.kind}_deviations_{scale}", np.broadcast_to(1.0, limits.shape))
            tail = learned.get(f"{test.kind}_tail_{scale}", zeros_like(limits))
            return int(scale), np.where(np.isfinite(deviations), limits, np.inf), deviations, tail, rarity

        windows: list[Test] = []
        instants: list[Test] = []
        if "spike_limits_0" in learned:
            record = learned.get("spike_record", np.full(len(learned["spike_limits_0"]), np.inf))
            instants.append(Spike(*shared(Spike, Scale.VERTEX), record))
        for scale in self._scales:
            windows.append(MeanShift(*shared(MeanShift, scale)))
            if scale in ENERGY_SCALES:
                windows.append(
                    EnergyRise(*shared(EnergyRise, scale), learned[f"energy_usual_{scale}"], ENERGY_SCALES[scale])
                )
            if np.isfinite(learned[f"jump_deviations_{scale}"]).any():
                spread = learned[f"mean_deviations_{scale}"][:, 0]
                instants.append(Jump(*shared(Jump, scale), learned[f"jump_persistence_{scale}"], spread))
        return Search((*windows, *instants), learns=self.baseline.adapts)

"""The default detector: regions at several scales, over several windows, for shifts and for broken relations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Sparse, widened
from bytewax_graphcpd.detectors.calibration import tail_threshold, top_scores
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, Context, Count
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.detectors.scan import budget
from bytewax_graphcpd.detectors.scan.attribution import Regions
from bytewax_graphcpd.detectors.scan.findings import Search, Test
from bytewax_graphcpd.detectors.scan.network_level import NetworkLevel
from bytewax_graphcpd.detectors.scan.noise import measure_energies, measure_means
from bytewax_graphcpd.detectors.scan.regions import Scale, scan_regions
from bytewax_graphcpd.detectors.scan.unrest import unrest_power, unrest_stages
from bytewax_graphcpd.detectors.scan.windows import MEAN_WINDOWS, EnergyRise, MeanShift
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Join, LocalChain, Product, Stage, State, Step, collected, stream

# The scales that have an energy test, and its damping.
_ENERGY_SCALES = {Scale.VERTEX: 1.0, Scale.NEIGHBOURHOOD: 1.0, Scale.GROUP: 0.25, Scale.NETWORK: 0.25}
_MEASURED = {"level", "energy", "network"}
_LARGEST_SQUARE = 100.0
_RELEASE = 0.75
# Ideal noise with a long memory needs about this share of the nominal limits, and no history earns less.
_LEAST_STRICTNESS = 0.93
_FLATTERY_TICKS = 40


@dataclass(frozen=True, eq=False)
class _Squares(Step):
    """Clipped, so that one wild reading counts for little. A missing reading counts as an ordinary one."""

    def update(self, state: State, block: Block) -> Block:
        return block.having(energy=np.where(np.isnan(block.values), 1, np.minimum(block.values**2, _LARGEST_SQUARE)))


class Scan(BaselineDetector, frozen=True, kw_only=True):
    """The default detector, for shifts and broken relations from one sensor to the whole network.

    It tests regions of several sizes over several windows. Every test is a z-score over its own limit, and all share
    one false-alarm budget.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor. "full", the default, is its level, noise, season, peers and past.
        "no-season" leaves out the season, and "plain" is only a mean and a deviation.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".
    """

    name: ClassVar[str] = "scan"
    uses_level: ClassVar[bool] = True

    hold: Count = 4
    settle: float | str = DEFAULT_SETTLE

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        history = residuals or context.simulated_residuals(interval, level=True)

        def after(stages: list[Stage]) -> Iterator[Block]:
            """Conditioning costs little beside the memory that all of its fields would take, so it is done anew."""
            random, chain = np.random.default_rng(0), LocalChain(stages, np.arange(len(context.graph)))
            return (
                chain.push(_outages_filled(piece, random)) for piece in stream(self._conditioning(context), history)
            )

        regions, communities = scan_regions(context.graph)
        learned: Learned = {f"regions_{scale}": regions[scale] for scale in Scale}
        learned["unrest"] = np.array(
            unrest_power((row for piece in after([]) for row in piece.values), len(context.graph))
        )
        if context.baseline.has_peers:
            squares = sum(
                ((regions[Scale.NETWORK] @ each.fields["used"].T) ** 2).sum(axis=1) for each in history.pieces()
            )
            learned["network_deviation"] = np.maximum(np.sqrt(squares / len(history.ticks)), 1e-3)
        adjusted = after(self._adjusting(context, learned))
        block = collected((piece.without(*piece.fields.keys() - _MEASURED) for piece in adjusted), history, "F")
        for scale, shares in budget.shares(regions, communities).items():
            members, anchors = regions[scale], np.flatnonzero(shares)
            weights, source = self._summed(context, learned, scale)
            measured = {"mean": measure_means(weights[anchors], block.fields[source])}
            if scale in _ENERGY_SCALES:
                measured["energy"] = measure_energies(members[anchors], block.fields["energy"])
            for test, arrays in measured.items():
                rates, sizes = shares[anchors] / interval, np.diff(members.indptr)[anchors]
                arrays["limits"] = budget.limits(test, rates, sizes) * arrays.pop("caution")
                learned |= {
                    f"{test}_{name}_{scale}": _on_anchors(array, anchors, members) for name, array in arrays.items()
                }
        del block
        tops = top_scores(after(self._adjusting(context, learned) + self._searching(context, learned, 1.0)))
        typical = budget.typical_limit(len(context.graph), interval)
        # No tail is taken to be much lighter than the normal's.
        surprise = tail_threshold(tops, interval, lambda scores: (scores * typical) ** 2 / 2, steepest=1.1)
        strictness = max(np.sqrt(2 * max(surprise, 0)) / typical, _LEAST_STRICTNESS)
        # Every region's noise was measured on these very ticks, which flatters a short history.
        return learned | {"strictness": np.array(strictness * (1 + _FLATTERY_TICKS / len(tops)))}

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """A region's noise was measured on the history, so regions stay. An added vertex is tested alone."""
        size = len(now.graph)
        alone: Learned = {
            name: np.median(array, axis=0) for name, array in learned.items() if name.endswith("limits_0")
        }
        alone |= {
            "mean_deviations_0": np.append(np.sqrt(MEAN_WINDOWS), np.inf),
            "mean_persistence_0": 0.0,
            "energy_deviations_0": np.median(learned["energy_deviations_0"], axis=0),
            "energy_usual_0": 1.0,
        }
        return {
            name: widened(array, size, alone.get(name, np.inf)) if array.ndim else array
            for name, array in learned.items()
        } | {f"regions_{Scale.VERTEX}": sparse.eye_array(size, format="csr")}

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        searching = self._searching(context, learned, float(learned["strictness"]))
        return self._conditioning(context) + self._adjusting(context, learned) + searching

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        reach = matrices.canonical(matrices.neighbourhoods(context.graph) + context.baseline.peers.T)
        independent = _share_explained(context.baseline) < 0.2
        scales = [learned[f"regions_{scale}"] for scale in Scale]
        regions = Regions(scales, reach, independent, _RELEASE, context.baseline.retired)
        return IncidentRules(
            self.name, _RELEASE, self.hold, 3 * self.hold, context.settle_ticks(self.settle), regions=regions
        )

    def _conditioning(self, context: Context) -> list[Stage]:
        settle = context.settle_ticks(self.settle)
        return context.baseline.conditioning("level", settle) + context.baseline.conditioning(
            "value", settle, light=False
        )

    def _adjusting(self, context: Context, learned: Learned) -> list[Stage]:
        stages = [*unrest_stages(len(context.graph), float(learned["unrest"]), ("value", "level", "apart")), _Squares()]
        if "network_deviation" in learned:
            # Peers explain away a shift that they all share, so whole networks are tested on the readings themselves.
            members = learned[f"regions_{Scale.NETWORK}"]
            scaled = matrices.canonical(sparse.diags_array(1 / learned["network_deviation"]) @ members)
            level = NetworkLevel(np.diff(members.indptr) > 0, context.settle_ticks(self.settle))
            stages += [Join(Product(scaled, "used", "network")), level]
        return stages

    def _summed(self, context: Context, learned: Learned, scale: Scale) -> tuple[Sparse, str]:
        """The weights and the field whose product is each region's level."""
        members = learned[f"regions_{scale}"]
        if scale == Scale.NETWORK and "network_deviation" in learned:
            return matrices.canonical(sparse.diags_array(1.0 * (np.diff(members.indptr) > 0))), "network"
        return _weighted(members, context.baseline), "level"

    def _searching(self, context: Context, learned: Learned, strictness: float) -> list[Stage]:
        products: list[Product] = []
        tests: list[Test] = []
        # A hole disturbs a sum if the vertex's residual would have cancelled its peers', or resembled its last.
        remembered = np.where(np.isfinite(learned["mean_deviations_0"][:, -1]), learned["mean_persistence_0"], 0)
        missed = sparse.diags_array(np.maximum(_share_explained(context.baseline), remembered))
        for scale in Scale:
            if f"mean_limits_{scale}" not in learned:
                continue
            members, (weights, source) = learned[f"regions_{scale}"], self._summed(context, learned, scale)
            sizes, direct = np.diff(members.indptr), source == "network"
            products += [
                Product(weights, source, f"level_{scale}"),
                Product(weights, "network_apart" if direct else "apart", f"apart_{scale}"),
                Product(matrices.canonical(weights.power(2) @ missed * (not direct)), "lost", f"lost_{scale}"),
            ]
            mass = sizes / learned["network_deviation"] if direct else weights.sum(axis=1)
            mean = [learned[f"mean_{name}_{scale}"] for name in ("limits", "deviations", "persistence")]
            tests.append(MeanShift(int(scale), strictness * mean[0], mean[1], mean[2], mass, sizes))
            if scale in _ENERGY_SCALES:
                products.append(Product(members, "energy", f"energy_{scale}"))
                products.append(Product(weights, source if direct else "value", f"signed_{scale}"))
                energy = [learned[f"energy_{name}_{scale}"] for name in ("limits", "deviations", "usual")]
                tests.append(
                    EnergyRise(int(scale), strictness * energy[0], energy[1], energy[2], _ENERGY_SCALES[scale])
                )
        return [Join(*products), Search(tuple(tests))]


def _outages_filled(block: Block, random: np.random.Generator) -> Block:
    """A sensor that was out for much of the history must not pass for a quiet one, so ideal noise stands in."""
    out = (block.fields["fault"] != 0) | ~block.fields["ready"]
    if out.any():
        for name in ("level", "value"):
            block.fields[name][out] = random.normal(size=np.count_nonzero(out))
    return block


def _weighted(members: Sparse, baseline: Baseline) -> Sparse:
    """A shift of one size over a region shows best where residuals are small. No member may drown the rest."""
    precision = 1 / baseline.unexplained
    return matrices.canonical(
        members @ sparse.diags_array(np.minimum(precision / np.median(precision[~baseline.added]), 2))
    )


def _share_explained(baseline: Baseline) -> Floats:
    return np.where(baseline.unexplained < 0.97, 1 - baseline.unexplained**2, 0)


def _on_anchors(array: Floats, anchors: Ints, members: Sparse) -> Floats:
    """A row for every vertex, infinite where it anchors no region."""
    full = np.full((members.shape[0], *array.shape[1:]), np.inf)
    full[anchors] = array
    return full

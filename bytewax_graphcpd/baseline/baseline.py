"""A baseline's parameters, and the stages that apply them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.health import ENDLESS, Health, Rounding
from bytewax_graphcpd.baseline.regression import Regression, residual_stages
from bytewax_graphcpd.baseline.residuals import Lighten, Noise, References
from bytewax_graphcpd.baseline.season import RemoveSeason
from bytewax_graphcpd.baseline.standardise import Differences, Standardise
from bytewax_graphcpd.baseline.tails import plain_noise
from bytewax_graphcpd.core.arrays import Floats, Learned, Mask, Sparse, widened
from bytewax_graphcpd.steps.chain import Stage

WARM_UP = 100
_SILENT_AFTER = 30
REGRESSION = ("level", "level_noise", "now", "before", "earlier")


@dataclass(frozen=True)
class Baseline:
    """Named arrays with a row per vertex, as a model file stores them. Parts that were not learned are absent."""

    arrays: Learned

    @classmethod
    def plain(cls, mean: Floats, deviation: Floats) -> "Baseline":
        """White Gaussian noise. A NaN mean is learned during a warm-up."""
        limits = {"silent_after": _SILENT_AFTER, "stuck_after": ENDLESS, "trusted_repeats": ENDLESS}
        return cls({"mean": mean, "deviation": deviation} | {name: np.full(len(mean), n) for name, n in limits.items()})

    def on_live_graph(self, retired: Mask) -> "Baseline":
        """For the vertices that the graph now has. An added one learns its level and noise, and has no peers."""
        size, deviation = len(retired), self.arrays["deviation"]
        fills = {"level_noise": 1.0, "amplitudes": 0.0, "grid": np.nan}
        fills |= {name: array[0] for name, array in Baseline.plain(np.full(1, np.nan), np.ones(1)).arrays.items()}
        # One deviation for all is a stated one.
        fills["deviation"] = deviation[0] if np.ptp(deviation) == 0 and not self.is_intricate else np.nan
        for source in ("value", "level"):
            typical = plain_noise(1, np.quantile(self.noise(source)["freedom"], 0.5, method="lower"))
            fills |= {f"{source}_{name}": array[0] for name, array in typical.items()}
        arrays = {
            name: array if name == "frequencies" else widened(array, size, fills.get(name))
            for name, array in self.arrays.items()
        }
        return Baseline(arrays | {"retired": retired, "added": np.arange(size) >= len(deviation)})

    @property
    def is_live(self) -> bool:
        return "retired" in self.arrays

    @property
    def retired(self) -> Mask:
        return self.arrays.get("retired", np.zeros(len(self.arrays["mean"]), dtype=bool))

    @property
    def added(self) -> Mask:
        return self.arrays.get("added", np.zeros(len(self.arrays["mean"]), dtype=bool))

    @property
    def is_intricate(self) -> bool:
        """Whether the network's readings were more than white noise around a level."""
        return self.is_seasonal or self.has_regression

    @property
    def is_seasonal(self) -> bool:
        return "frequencies" in self.arrays

    @property
    def has_regression(self) -> bool:
        return "now" in self.arrays

    @property
    def has_peers(self) -> bool:
        return self.has_regression and self.arrays["level"].nnz > 0

    @property
    def unexplained(self) -> Floats:
        """The share of each vertex's deviation that its peers' present values leave."""
        return self.arrays.get("level_noise", np.ones(len(self.arrays["mean"])))

    @property
    def regression(self) -> Regression:
        return Regression(*(self.arrays[name] for name in REGRESSION))

    @property
    def peers(self) -> Sparse:
        """Row i is non-zero where a change would disturb the residuals of vertex i."""
        if not self.has_regression:
            return sparse.csr_array((len(self.arrays["mean"]),) * 2)
        return abs(self.arrays["level"]) + abs(self.arrays["now"]) + abs(self.arrays["before"])

    def standardising(self) -> list[Stage]:
        """From raw readings to standardised ones, with the season and frozen values taken out."""
        arrays = self.arrays
        stages: list[Stage] = [Rounding(arrays["grid"], arrays["deviation"])] if "grid" in arrays else []
        limits = arrays["silent_after"], arrays["stuck_after"], arrays["trusted_repeats"]
        stages.append(Health(*limits, arrays.get("retired")))
        if self.is_live and self.is_intricate:
            stages.append(Differences(self.added))
        stages.append(Standardise(arrays["mean"], arrays["deviation"], WARM_UP))
        if self.is_seasonal:
            stages.append(RemoveSeason(tuple(arrays["frequencies"].tolist()), arrays["amplitudes"]))
        return stages

    def stages(self, level: bool) -> list[Stage]:
        """From raw readings to the white residual, and to the level residual too if asked."""
        return self.standardising() + residual_stages(self.regression if self.has_regression else None, level)

    def noise(self, source: str) -> dict[str, Floats]:
        """The size and tails of a residual, "value" or "level"."""
        plain = plain_noise(len(self.arrays["mean"]), freedom=np.inf)
        return {name: self.arrays.get(f"{source}_{name}", default) for name, default in plain.items()}

    def conditioning(self, source: str, settle: int | None, light: bool = True) -> list[Stage]:
        """Makes a residual close to standard normal, measured from a level that adapts within `settle` ticks.

        Without `light`, its tails stay as they are.
        """
        noise = self.noise(source)
        if not light:
            noise = plain_noise(len(noise["spread"]), np.inf) | {"deviation": noise["spread"]}
        del noise["spread"]
        return [
            Noise(source, noise.pop("deviation")),
            *([References(source, settle)] if settle else []),
            Lighten(source, **noise, separately=source == "level"),
        ]

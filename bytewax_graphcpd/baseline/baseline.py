"""A baseline's parameters, and the stages that apply them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.arrays import Floats, Learned, Sparse
from bytewax_graphcpd.baseline.tails import plain_noise
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.health import NEVER, Health, Rounding
from bytewax_graphcpd.steps.level import Standardise
from bytewax_graphcpd.steps.regression import Regression, residual_stages
from bytewax_graphcpd.steps.residuals import Lighten, Noise, References
from bytewax_graphcpd.steps.season import RemoveSeason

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
        limits = {"silent_after": _SILENT_AFTER, "stuck_after": NEVER, "trusted_repeats": NEVER}
        return cls({"mean": mean, "deviation": deviation} | {name: np.full(len(mean), n) for name, n in limits.items()})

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
        stages.append(Health(arrays["silent_after"], arrays["stuck_after"], arrays["trusted_repeats"]))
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

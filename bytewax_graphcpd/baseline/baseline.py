"""A baseline's parameters, and the stages that apply them."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.health import ENDLESS, Health, Rounding
from bytewax_graphcpd.baseline.kinds.base import carried
from bytewax_graphcpd.baseline.kinds.conversion import converting
from bytewax_graphcpd.baseline.kinds.slow import SLOW, SlowResiduals, slow_stages
from bytewax_graphcpd.baseline.noise_scale import GAUSSIAN_SCALE, KeepLevel, NoiseScale
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.baseline.regression import Regression, residual_stages
from bytewax_graphcpd.baseline.relations import Relations, peer_products
from bytewax_graphcpd.baseline.residuals import Lighten, Noise, References, plain_noise
from bytewax_graphcpd.baseline.season import RemoveSeason
from bytewax_graphcpd.baseline.standardise import WARM_UP as WARM_UP
from bytewax_graphcpd.baseline.standardise import Differences, Standardise
from bytewax_graphcpd.core.arrays import Floats, Learned, Mask, Sparse, widened
from bytewax_graphcpd.steps.chain import Block, Stage, Tap, through
from bytewax_graphcpd.steps.learner import filed_under

DEFAULT_SETTLE = 320
_SILENT_AFTER = 30
# A change of noise or of a relation is accepted after this many times `settle`. By then a shift has settled,
# and what is left is known to be more than a shift.
_PATIENCE = 2.5
_SHARED = ("frequencies", "calendar", "adapts")
REGRESSION = ("level", "level_noise", "now", "before", "earlier")


@dataclass(frozen=True)
class Baseline:
    """Named arrays, most with a row per vertex, as a model file stores them. Parts that were not learned are absent."""

    arrays: Learned

    @property
    def adapts(self) -> bool:
        """Whether it goes on learning as it runs."""
        return bool(self.arrays.get("adapts", False))

    @property
    def calendar(self) -> Calendar | None:
        """The main cycle, if there is one."""
        return Calendar.from_array(self.arrays["calendar"]) if "calendar" in self.arrays else None

    def undated(self) -> "Baseline":
        """Return it without its calendar, for readings that have no times."""
        return Baseline({name: array for name, array in self.arrays.items() if name != "calendar"})

    def rewound(self) -> "Baseline":
        """Return it with the levels and noise that suit the start of its history, and not the end."""
        arrays = {name: array for name, array in self.arrays.items() if not name.endswith("_levels")}
        usual = {name: array for name, array in arrays.items() if name.endswith(".usual")}
        return Baseline(arrays | {name.replace(".usual", ".size"): array for name, array in usual.items()})

    @classmethod
    def plain(cls, mean: Floats, deviation: Floats) -> "Baseline":
        """White Gaussian noise. A NaN mean is learned during a warm-up."""
        limits = {"silent_after": _SILENT_AFTER, "stuck_after": ENDLESS, "trusted_repeats": ENDLESS}
        return cls({"mean": mean, "deviation": deviation} | {name: np.full(len(mean), n) for name, n in limits.items()})

    def on_live_graph(self, retired: Mask) -> "Baseline":
        """For the vertices that the graph now has. An added one learns its level and noise, and has no peers."""
        size, deviation = len(retired), self.arrays["deviation"]
        fills: dict[str, Any] = {"level_noise": 1.0, "grid": np.nan, "relations.noise": 1.0}
        for source in ("value", "level"):
            fills |= {f"{source}_scale.{name}": fill for name, fill in GAUSSIAN_SCALE.items()}
        fills |= {name: array[0] for name, array in Baseline.plain(np.full(1, np.nan), np.ones(1)).arrays.items()}
        # One deviation for all is a stated one.
        fills["deviation"] = deviation[0] if np.ptp(deviation) == 0 and not self.is_intricate else np.nan
        for source in ("value", "level"):
            typical = plain_noise(1, np.quantile(self.noise(source)["freedom"], 0.5, method="lower"))
            fills |= {f"{source}_{name}": array[0] for name, array in typical.items()}
        arrays = {
            name: array if name in _SHARED else widened(array, size, fills.get(name, 0))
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
    def count_noise(self) -> Floats:
        """The least noise of each vertex that counts something rare, in its own deviations. It is 0 for any other."""
        return self.arrays.get("count_noise", np.zeros(len(self.arrays["mean"])))

    @property
    def regression(self) -> Regression:
        return Regression(*(self.arrays[name] for name in REGRESSION))

    @property
    def peers(self) -> Sparse:
        """Row i is non-zero where a change would disturb the residuals of vertex i."""
        used = (abs(self.arrays[name]) for name in ("level", "now", "before", "slow_peers") if name in self.arrays)
        return sum(used, sparse.csr_array((len(self.arrays["mean"]),) * 2))

    @property
    def slow(self) -> Mask:
        """The vertices that are tested only at their readings."""
        return self.arrays.get(f"{SLOW}.period", np.zeros(len(self.arrays["mean"]))) > 0

    def watched(self, readings: Block) -> Floats:
        """Return what is watched of raw readings, for showing: rates, unwrapped angles, and the last of slow values."""
        values = through(stages, readings).values if (stages := converting(self.arrays)) else readings.values
        if not self.slow.any():
            return values
        return np.where(self.slow, carried(values, ~np.isnan(values), np.full(len(self.slow), np.nan))[1:], values)

    def standardising(self) -> list[Stage]:
        """From raw readings to standardised ones, with the season and frozen values taken out."""
        arrays = self.arrays
        stages: list[Stage] = [Rounding(arrays["grid"], arrays["deviation"])] if "grid" in arrays else []
        limits = arrays["silent_after"], arrays["stuck_after"], arrays["trusted_repeats"]
        stages.append(Health(*limits, arrays.get("retired")))
        if "angle_turn" in arrays:
            stages.append(Tap("raw"))
        stages += [*converting(arrays), Tap("observed")]
        if self.is_live and self.is_intricate:
            stages.append(Differences(self.added))
        stages.append(Standardise(arrays["mean"], arrays["deviation"], WARM_UP))
        if "frequencies" in arrays:
            stages.append(RemoveSeason(tuple(arrays["frequencies"].tolist()), arrays["amplitudes"], self.calendar))
        return stages

    def stages(self, level: bool, settle: int | None = DEFAULT_SETTLE) -> list[Stage]:
        """From raw readings to the white residual, and to the level residual too if asked."""
        stages = self.standardising() + (slow_stages(self.arrays, settle) if self.slow.any() else [])
        if not self.has_regression:
            return [*stages, *self._profiles("value"), *residual_stages(None, level)]
        regression, known = self.regression, filed_under("relations", self.arrays)
        level = level or bool(known)
        stages += residual_stages(regression, level, peer_products(regression.level) if known else ())
        stages += self._profiles("value", "level") if level else self._profiles("value")
        if known:
            lags = np.column_stack([regression.before.diagonal(), regression.earlier.diagonal()])
            stages.append(Relations("relations", known, self.adapts, lags, _PATIENCE * (settle or DEFAULT_SETTLE)))
        return stages

    def _profiles(self, *sources: str) -> list[Stage]:
        if (calendar := self.calendar) is None:
            return []
        names = {f"{source}_profile": source for source in sources}
        steps = [Profile(name, filed_under(name, self.arrays), self.adapts, names[name], calendar) for name in names]
        # The white residual's shape is that of the readings only if nothing was regressed.
        if (shown := "level" if self.has_regression else "value") not in sources:
            return [*steps]
        return [Tap("shape", itemgetter(shown)), *steps, Tap("shape", lambda fields: fields["shape"] - fields[shown])]

    def noise(self, source: str) -> dict[str, Floats]:
        """Return the size and tails of a residual, "value" or "level"."""
        plain = plain_noise(len(self.arrays["mean"]), freedom=np.inf)
        return {name: self.arrays.get(f"{source}_{name}", default) for name, default in plain.items()}

    def conditioning(self, source: str, settle: int | None, light: bool = True) -> list[Stage]:
        """Make a residual close to standard normal, measured from a level that adapts within `settle` ticks.

        Without `light`, its tails stay as they are.
        """
        noise = self.noise(source)
        if not light:
            noise = plain_noise(len(noise["spread"]), np.inf) | {"deviation": noise["spread"]}
        del noise["spread"]
        stages: list[Stage] = [Noise(source, noise.pop("deviation"))]
        known = filed_under(name := f"{source}_scale", self.arrays)
        if settle or (known and self.adapts):
            stages.append(References(source, settle or DEFAULT_SETTLE, self.arrays.get(f"{source}_levels")))
        if known:
            patience = _PATIENCE * (settle or DEFAULT_SETTLE)
            stages.append(NoiseScale(name, known, self.adapts, source, self.calendar, patience))
        if known and self.adapts and not settle:
            stages.append(KeepLevel(source))
        stages.append(Lighten(source, **noise, separately=source == "level"))
        return [*stages, SlowResiduals(self.slow, source, bool(settle))] if self.slow.any() else stages

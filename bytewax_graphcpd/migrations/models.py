"""Turns the arrays of a model file of format 1 or 2 into today's.

Those had two residuals, "level" and "value". The one that the detector tested becomes the error of the forecast.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.imputation import Imputation
from bytewax_graphcpd.baseline.kinds.angles import Angles
from bytewax_graphcpd.baseline.kinds.conversion import Conversion
from bytewax_graphcpd.baseline.kinds.meters import Rates
from bytewax_graphcpd.baseline.kinds.on_change import Unchanged
from bytewax_graphcpd.baseline.kinds.slow import Slow
from bytewax_graphcpd.baseline.level import Level
from bytewax_graphcpd.baseline.noise import InnovationNoise, Noise
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.baseline.residuals import Innovation, Residual
from bytewax_graphcpd.baseline.screen.health import ENDLESS, Health
from bytewax_graphcpd.baseline.screen.rounding import Rounding
from bytewax_graphcpd.baseline.season import Season
from bytewax_graphcpd.baseline.standardise import is_constant
from bytewax_graphcpd.baseline.tails import Tails
from bytewax_graphcpd.core.arrays import Floats, Learned, Sparse
from bytewax_graphcpd.detectors.scan.instants import Jump
from bytewax_graphcpd.detectors.scan.regions import Scale
from bytewax_graphcpd.detectors.scan.windows import EnergyRise
from bytewax_graphcpd.migrations.regressions import peer_curves
from bytewax_graphcpd.steps.parts import filed_under

_RENAMED_IN_SCAN = {
    "strictness": "threshold_factor",
    "unrest": "common_volatility",
    "network_levels": "NetworkLevel.levels",
}


def migrated_model(version: int, old: Learned, learned: Learned) -> tuple[Learned, Learned]:
    """Return the arrays of the baseline, and those of the detector."""
    if not old or "Standardise.has_range" in old:
        return old, learned
    if "mean" not in old:
        return _with_ranges(old), learned
    is_scan = {"strictness", "regions_0"} <= learned.keys()
    baseline = _with_slow_sensors(_forecast(old, "level" if is_scan else "value"), old)
    if is_scan:
        learned = _scan(_scan_of_format_1(learned) if version == 1 else learned)
        baseline = _with_innovations(baseline, old, learned)
    return _with_ranges(baseline.stored()), learned


def _with_ranges(arrays: Learned) -> Learned:
    """Work out which sensors have a range. One that a full fit never finds stuck rests, unless it is of a kind."""
    has_range = (arrays["Health.stuck_after"] < ENDLESS) | ("Rounding.grid" not in arrays)
    has_range |= arrays.get("Rates.chosen", False) | arrays.get("Unchanged.chosen", False)
    has_range &= ~is_constant(arrays["Standardise.mean"], arrays["Standardise.deviation"])
    return arrays | {"Standardise.has_range": has_range & ~arrays.get("Angles.chosen", np.False_)}


def _forecast(old: Learned, source: str) -> Baseline:
    plain, size = Baseline.plain(old["mean"], old["deviation"]), len(old["mean"])

    def of_residual(name: str, default: float) -> Floats:
        return old.get(f"{source}_{name}", np.full(size, default))

    profile = filed_under(f"{source if 'now' in old else 'value'}_profile", old)
    noise = filed_under(f"{source}_scale", old)
    baseline = replace(
        plain,
        health=Health(old["silent_after"], old["stuck_after"], old["trusted_repeats"]),
        rounding=Rounding(old["grid"], old["deviation"]) if "grid" in old else None,
        conversion=_conversion(old),
        season=Season(old["amplitudes"], tuple(old["frequencies"].tolist())) if "frequencies" in old else None,
        profile=Profile(**profile) if profile else None,
        residual=Residual(of_residual("deviation", 1.0), old.get("count_noise", np.zeros(size))),
        level=Level(old.get(f"{source}_levels", plain.level.levels)),
        noise=Noise(**noise) if noise else None,
        tails=Tails(
            of_residual("freedom", np.inf), np.ones(size), of_residual("centre", 0.0), of_residual("gain", 1.0)
        ),
        calendar=Calendar.from_array(old["calendar"]) if "calendar" in old else None,
        adapts=bool(old.get("adapts", False)),
    )
    if "now" not in old and not ("slow_peers" in old and old["slow_peers"].nnz):
        return baseline
    imputation = Imputation(old.get("level", sparse.csr_array((size, size))), old.get("level_noise", np.ones(size)))
    return replace(baseline, imputation=imputation, peers=peer_curves(old, is_white=source == "value"))


def _conversion(old: Learned) -> Conversion:
    rates, angles = None, None
    if "meter_gap" in old:
        rates = Rates(old["meter_gap"] > 0, old["meter_gap"], old["meter_highest"])
    if "angle_turn" in old:
        angles = Angles(
            old["angle_turn"] > 0,
            *(old[name] for name in ("angle_turn", "angle_offset", "angle_groups", "value_bearing")),
        )
    return Conversion(Unchanged(old["on_change"]) if "on_change" in old else None, None, rates, angles)


def _with_slow_sensors(baseline: Baseline, old: Learned) -> Baseline:
    """Slow sensors had a level, a noise and a join of their own. The first column was for their residuals."""
    known = filed_under("level_slow", old)
    if not (known and (chosen := known["period"] > 0).any()):
        return baseline
    deviation = np.sqrt(known["variance"][:, 0] / (1 - known["persistence"][:, 0] ** 2))
    deviation = np.where(chosen, deviation, baseline.residual.deviation)
    levels = np.where(chosen[:, None], known["level"][:, :1] / deviation[:, None], baseline.level.levels)
    # Without another join to stand in for theirs, the operators after it would get other names.
    has_other_joins = baseline.peers is not None and _links_others(baseline.peers.more_errors)
    return replace(
        baseline,
        slow=Slow(chosen, known["period"] * chosen, known["longest_gap"]),
        residual=replace(baseline.residual, deviation=deviation),
        level=Level(levels),
        spare_join=old["slow_peers"] if has_other_joins and old["slow_peers"].nnz else None,
    )


def _links_others(matrix: Sparse) -> bool:
    return bool(matrix.nnz > np.count_nonzero(matrix.diagonal()))


def _with_innovations(baseline: Baseline, old: Learned, learned: Learned) -> Baseline:
    """Stand the innovations of the level residual in for the white one, where that used the past."""
    if "before" not in old or not (has_past := old["before"].diagonal() != 0).any():
        return baseline
    persistence = np.where(has_past, learned["jump_persistence_0"], 0).astype(float)
    noise = filed_under("value_scale", old)
    innovation = Innovation(persistence, np.sqrt(1 - persistence**2))
    return replace(baseline, innovation=innovation, innovation_noise=InnovationNoise(**noise) if noise else None)


def _scan(learned: Learned) -> Learned:
    return {
        _RENAMED_IN_SCAN.get(name, name.replace("network_profile.", "NetworkProfile.")): array
        for name, array in learned.items()
    }


def _scan_of_format_1(learned: Learned) -> Learned:
    """Format 1 kept the jump as the mean test's last window, and multiplied every limit by the same factor."""
    upgraded, factor = dict(learned), float(learned["strictness"])
    for scale in Scale:
        if f"mean_limits_{scale}" in learned:
            for name in ("limits", "deviations"):
                parts = np.hsplit(learned[f"mean_{name}_{scale}"], [-1])
                upgraded[f"mean_{name}_{scale}"], upgraded[f"jump_{name}_{scale}"] = parts
            upgraded[f"jump_persistence_{scale}"] = upgraded.pop(f"mean_persistence_{scale}")
        for test in (Jump, EnergyRise):
            if (name := f"{test.kind}_limits_{scale}") in upgraded:
                upgraded[name] = upgraded[name] * factor ** (1 - 1 / test.damping)
    return upgraded

"""What the model expected of each reading, noted from its own steps as they run.

Nothing is computed a second time, and no block or state changes. So a job that is watched has the same events and
snapshots as one that is not.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
from scipy.special import stdtrit

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.health import Health
from bytewax_graphcpd.baseline.kinds.slow import SLOW
from bytewax_graphcpd.baseline.noise_scale import KeepLevel
from bytewax_graphcpd.baseline.regression import FOLLOW_RATE, WILD
from bytewax_graphcpd.baseline.relations import Relations, slots_of
from bytewax_graphcpd.baseline.residuals import Lighten, Noise
from bytewax_graphcpd.baseline.standardise import Standardise
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, Mask
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.steps.chain import Block, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.learner import Learner, cut_into

FIELDS = {"reading": "<f8", "departure": "<f4", "reach": "<f4", "unused": "<f4", "weight": "<f4"}
"""What is known of each reading, and how it is stored.

In the sensor's own units are the "reading" as it is watched, its "departure" from what was expected, the band's
"reach" to either side, and the part of a wild value that went "unused" by its peers. "weight" is for `weights_among`.
"""
_IN_DEVIATIONS = "departure", "reach", "unused"
COVERAGE = 0.95
"""The share of normal readings that lie inside the band."""
# Student's t with this many degrees of freedom is Gaussian.
_GAUSSIAN = 1e6
# Sensors that only predict each other say little about their common level, so its gain is held to this.
_LARGEST_GAIN = 20

_Measure: TypeAlias = Callable[[State, Block, Ints], dict[str, Array]]
"""From a step's state, its input and its vertices, to the fields that are noted."""
_Notes: TypeAlias = dict[tuple[int, str], deque[tuple[Ints, Array]]]
"""Ticks and their values, by the first vertex of a key and the name of a field."""


@dataclass(frozen=True, eq=False)
class _Observed(Step):
    """Runs a step as it is, and notes something of its input."""

    step: Step
    measure: _Measure
    notes: _Notes
    vertices: Ints

    def restricted(self, vertices: Ints) -> Self:
        return replace(self, step=self.step.restricted(vertices), vertices=vertices)

    def start(self, width: int) -> State:
        return self.step.start(width)

    def widen(self, state: State, width: int) -> None:
        self.step.widen(state, width)

    def upgrade(self, state: State, width: int) -> State:
        return self.step.upgrade(state, width)

    def knowledge(self, state: State) -> Learned:
        return self.step.knowledge(state)

    def update(self, state: State, block: Block) -> Block:
        if not isinstance(self.step, Learner):
            return self._update(state, block)
        # What it knows holds for one period, and it would cut the block in just this way itself.
        return Block.concatenate([self._update(state, part) for _, part in cut_into(block, self.step.periods(block))])

    def _update(self, state: State, block: Block) -> Block:
        out = self.step.update(state, block)
        for name, values in self.measure(state, block, self.vertices).items():
            self.notes[int(self.vertices[0]), name].append((block.ticks, values))
        return out


@dataclass(frozen=True, eq=False, repr=False)
class ObservedModel(Model):
    """A model whose chain notes what it expects. Pass each block of its scores to `explained`, in the same process."""

    notes_by_key: _Notes = field(default_factory=lambda: defaultdict(deque))

    @classmethod
    def of(cls, model: Model) -> Self:
        """Return the same model, observed."""
        return cls(**{each.name: getattr(model, each.name) for each in fields(Model)})

    def stages(self) -> list[Stage]:
        stages, vertices = list(super().stages()), np.arange(len(self.graph))

        def observe(kind: type[Step] | tuple[type[Step], ...], measure: _Measure) -> None:
            for number, stage in enumerate(stages):
                if isinstance(stage, kind):
                    stages[number] = _Observed(stage, measure, self.notes_by_key, vertices)
                    return

        noise = next((stage for stage in stages if isinstance(stage, Noise)), None)
        observe(Health, lambda state, block, _: {"raw": block.values})
        observe(Standardise, _converted)
        observe(Relations, _weights_in_turn)
        if noise:
            usual = self.baseline.noise(noise.source)
            reach = usual["deviation"] * stdtrit(np.minimum(usual["freedom"], _GAUSSIAN), (1 + COVERAGE) / 2)
            observe((KeepLevel, Lighten), partial(_residuals, self.baseline, noise, reach))
        return stages

    def explained(self, scores: Block, vertices: Ints) -> Block:
        """Return the scores of one key's `vertices`, with the `FIELDS`. With no baseline, the reading is the score."""
        found = dict.fromkeys(FIELDS, np.full(scores.values.shape, np.nan, np.float32)) | {"reading": scores.values}
        if self.baseline.arrays:
            names = "raw", "converted", "unit", "weight", *_IN_DEVIATIONS
            noted = {name: _take(self.notes_by_key[int(vertices[0]), name], scores) for name in names}
            with np.errstate(over="ignore"):
                found = {name: (noted[name] * noted["unit"]).astype(np.float32) for name in _IN_DEVIATIONS}
            # A stuck sensor's repeats are missing by the time that readings are converted, and should still show.
            is_converted = _is_converted((self.under(scores.revision) if scores.revision else self).baseline)[vertices]
            found |= {"reading": np.where(is_converted, noted["converted"], noted["raw"]), "weight": noted["weight"]}
        return replace(scores, fields={"value": scores.values, **found})


def _is_converted(baseline: Baseline) -> Mask:
    marks = (baseline.arrays[name] > 0 for name in ("on_change", "meter_gap", "angle_turn") if name in baseline.arrays)
    return np.logical_or.reduce([np.zeros(len(baseline.arrays["mean"]), bool), *marks])


def _converted(state: State, block: Block, vertices: Ints) -> dict[str, Array]:
    return {"converted": block.values, "unit": np.broadcast_to(state["deviation"].copy(), block.values.shape)}


def _weights_in_turn(state: State, block: Block, vertices: Ints) -> dict[str, Array]:
    """Return what has been learned of one peer's weight at each tick. They change slowly, so one field holds all."""
    return {"weight": state["weights"][block.ticks % len(state["weights"])].astype(np.float32)}


def _residuals(
    baseline: Baseline, noise: Noise, reach: Floats, state: State, block: Block, vertices: Ints
) -> dict[str, Array]:
    """Return the residual that the detector tests, from its recent level, and its reach, both in deviations."""
    source, given = noise.source, block.fields
    weight = np.where(given[f"{source}_weight"] > 0, given[f"{source}_weight"], np.nan)
    residual = (given[source] - given.get(f"{source}_recent", 0)) * noise.deviation[vertices]
    reaches = reach[vertices] * given.get(f"{source}_scale", 1) / weight
    if "slow_shift" in given:
        slow, unit = baseline.slow[vertices], np.sqrt(baseline.arrays[f"{SLOW}.variance"][vertices, 0])
        own = np.where(given["slow_shift"] == 0, given["slow_white"], given["slow_shift"])
        residual = np.where(slow, own * unit, residual)
        reaches = np.where(slow, unit * stdtrit(_GAUSSIAN, (1 + COVERAGE) / 2), reaches)
    found = {"departure": np.where(np.isnan(reaches), np.nan, residual), "reach": reaches}
    if "used" in given and "reading" in given:
        found["unused"] = np.where(np.abs(given["used"]) < WILD, given["reading"] - given["used"], 0)
    return found


def _take(noted: deque[tuple[Ints, Array]], scores: Block) -> Array:
    """Remove and return what was noted for the ticks of `scores`. It is NaN for any that passed before a restart."""
    ticks = scores.ticks
    if noted and np.array_equal(noted[0][0], ticks):
        return noted.popleft()[1]
    taken = np.full(scores.values.shape, np.nan)
    while noted and noted[0][0][0] <= ticks[-1]:
        own, values = noted.popleft()
        if (cut := int(own.searchsorted(ticks[-1], side="right"))) < len(own):
            noted.appendleft((own[cut:], values[cut:]))
        _, rows, own_rows = np.intersect1d(ticks, own, return_indices=True)
        if len(rows):
            taken[rows] = values[own_rows]
    return taken


def weights_among(baseline: Baseline, involved: Ints, ticks: Ints, learned: Floats) -> Floats:
    """Return how some vertices predicted each other, from their field "weight" at these ticks. Earlier ones win."""
    fitted = baseline.arrays["level"]
    slots, weights = slots_of(fitted)[involved], fitted[involved][:, involved].toarray()
    for slot, row in zip(*np.unique(ticks % slots.shape[1], return_index=True), strict=True):
        weights += (slots[:, slot, None] == involved) * np.nan_to_num(learned[row, :, None])
    return weights


def without_each_other(
    weights: Floats, deviations: Floats, departures: Floats, unused: Floats
) -> tuple[Floats, Floats]:
    """Return the departures of an incident's sensors from what only those outside it say, and each band's widening.

    A sensor's peers predict it, so those that shift with it would otherwise drag its band along.
    """
    unit = np.nan_to_num(deviations, nan=1)
    left, sizes, right = np.linalg.svd(np.eye(len(weights)) - weights)
    inverse = right.T / np.maximum(sizes, 1 / _LARGEST_GAIN) @ left.T
    seen = (departures - np.nan_to_num(unused)) / unit
    # A missing reading was guessed to be as far from its peers as it had been lately.
    seen = np.where(np.isnan(seen), moving_average(seen, FOLLOW_RATE, np.zeros(len(unit))), seen)
    return departures + (seen @ inverse.T - seen) * unit, np.sqrt(np.maximum(inverse.diagonal(), 1))


def bridged(values: Floats, longest: float) -> Floats:
    """Fill each gap of up to `longest` values with a straight line."""
    known, every = np.flatnonzero(np.isfinite(values)), np.arange(len(values))
    if not len(known):
        return values
    gaps = np.concatenate([[np.inf], np.diff(known) - 1, [np.inf]])[known.searchsorted(every)]
    return np.where(np.isfinite(values) | (gaps <= longest), np.interp(every, known, values[known]), np.nan)

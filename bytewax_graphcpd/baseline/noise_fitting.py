"""Fits what a baseline knows of its forecast's errors: their size, level, persistence and tails."""

from dataclasses import replace

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.baseline.level import SPANS, Level
from bytewax_graphcpd.baseline.noise import InnovationNoise, Noise
from bytewax_graphcpd.baseline.residuals import Innovation, Residual
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.baseline.tails import Tails
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Learned, Mask, by_columns
from bytewax_graphcpd.incidents.departures import DEFAULT_SETTLE, SAME_LEVEL
from bytewax_graphcpd.steps.chain import Block, LocalChain, Step, untapped
from bytewax_graphcpd.steps.pipeline import collected, stream


def fit_noise(
    baseline: Baseline, errors: Block, present: Mask, count_noise: Floats, scaled: bool, whitens: bool
) -> Baseline:
    """Return a baseline with those parts. Without `scaled`, the noise is the same at all times.

    The tails are those of the innovations if the detector `whitens`, and else those of the residual.
    """
    present = present & ~np.isnan(errors.values)
    deviation = by_columns(
        present.shape, lambda some: {"deviation": _deviation(_columns(errors, some), present[:, some])}
    )
    least = np.maximum(count_noise * np.minimum(baseline.unexplained, 1), LEAST_NOISE)
    residual = Residual(np.maximum(deviation["deviation"], least), count_noise)
    baseline, vertices = replace(baseline, residual=residual), np.arange(len(baseline))
    is_fast = ~baseline.slow.chosen if baseline.slow else np.ones(len(baseline), dtype=bool)

    def measure(some: slice) -> Learned:
        own, heard, floor = _columns(errors, some), present[:, some], (least / residual.deviation)[some]
        chain = LocalChain(untapped(baseline.measuring(DEFAULT_SETTLE)), vertices[some])
        own = collected(
            (_only(chain.push(piece), "value", "operating_point", "residual") for piece in own.pieces()), own
        )
        innovation = Innovation.fitted(own, heard & own.fields["residual_trusted"] & is_fast[some])
        own, arrays = _through(innovation, own, "innovation"), innovation.stored()
        for kind in (Noise, InnovationNoise) if scaled else ():
            noise = kind.fitted(own, heard, baseline.calendar, floor / (1 if kind is Noise else innovation.deviation))
            own, arrays = _through(noise, own, f"{kind.source}_scale"), arrays | noise.stored()
        source = "innovation" if whitens else "residual"
        signal = replace(Tails.gaussian(heard.shape[1]), source=source).white(own)
        return arrays | Tails.fitted(signal, heard & own.fields[f"{source}_trusted"], gently=not whitens).stored()

    # Its steps are called for every few ticks, so they need wider chunks.
    arrays = by_columns(present.shape, measure, 2**21)
    noises = [(noise := kind.restored(arrays)) and noise.without_idle_regimes() for kind in (Noise, InnovationNoise)]
    innovation, tails = Innovation.restored(arrays), Tails.restored(arrays)
    assert innovation and tails
    baseline = replace(baseline, noise=noises[0], tails=tails)
    if innovation.persistence.any():
        baseline = replace(baseline, innovation=innovation, innovation_noise=noises[1])  # type: ignore[arg-type]
    return _at_the_end(baseline, errors) if baseline.adapts and scaled else baseline


def _only(block: Block, *beginnings: str) -> Block:
    return block.without(*(name for name in block.fields if not name.startswith(beginnings)))


def _through(step: Step, history: Block, adds: str) -> Block:
    """Return a history with the fields that a step `adds`, by the start of their names."""
    return history.having(**collected((_only(piece, adds) for piece in stream([step], history)), history).fields)


def _columns(block: Block, some: slice) -> Block:
    return replace(block, fields={name: array[:, some] for name, array in block.fields.items()})


def _deviation(errors: Block, present: Mask) -> Floats:
    """Return the root mean square of the errors that owe little to guesses, or 1 where there is nothing to measure."""
    squares = np.where(present, errors.values, 0).astype(float) ** 2
    rough = np.sqrt(squares.sum(axis=0) / np.maximum(present.sum(axis=0), 1))
    sure = present & (errors.fields["forecast_error"] <= rough / 2)
    counts = sure.sum(axis=0)
    deviation = np.where(counts >= FEWEST_ROWS, np.sqrt(squares.sum(axis=0, where=sure) / np.maximum(counts, 1)), rough)
    return np.where((present.sum(axis=0) >= FEWEST_ROWS) & (deviation > NEGLIGIBLE), deviation, 1)


def _at_the_end(baseline: Baseline, errors: Block) -> Baseline:
    """Return it with the levels that the history ends on, where those have moved."""
    chain = LocalChain([baseline.residual, baseline.level], np.arange(len(baseline)))
    for piece in errors.rows(slice(-SPANS * DEFAULT_SETTLE, None)).pieces():
        chain.push(piece)
    levels = chain.knowledge()[f"{baseline.level.name}.levels"]
    return replace(baseline, level=Level(np.where(np.abs(levels) > SAME_LEVEL, levels, 0)))

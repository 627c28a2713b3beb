"""Spreads trials over a recording, within a bounded amount of scoring, and returns the sizes that they show."""

import logging
import math

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.sensitivity.clean_run import CleanRun
from bytewax_graphcpd.model.sensitivity.deadlines import Deadline
from bytewax_graphcpd.model.sensitivity.planting import OVERHEAD, Planter, faults_at_once
from bytewax_graphcpd.model.sensitivity.search import FOUND, Search

log = logging.getLogger(__name__)

# The ticks that all trials may score in a small network, and the number of sensors at which that is halved.
_TICKS, _HALVED_AT = 300_000, 100
# A span gets enough faults for one sensor whatever that costs, and never more than the most.
_FAULTS_PER_SENSOR, _MOST_FAULTS = 40, 1000
# Faults go to this many sensors at most, and the others get the figures of those like them.
_MOST_SENSORS = 200
# The search gives up at this many times a sensor's usual range.
_HOPELESS = 10
# The places in the recording at which it is checked that a span could be measured.
_PLACES = 100


def measurable(clean: CleanRun, deadline: Deadline) -> Mask:
    """Mark the sensors that are free for such a span at times, and then mostly have a reading in it."""
    free, heard = np.zeros((2, len(clean.model.graph)))
    for start in np.linspace(0, _last_start(clean, deadline), _PLACES).astype(int).tolist():
        free += (is_free := clean.is_free(rows := clean.rows_of(start, deadline.ticks)))
        heard += is_free & clean.has_reading[rows].any(axis=0)
    return heard > FOUND * free


def smallest_found(
    clean: CleanRun, deadlines: list[Deadline], wanted: Mask, effort: float, seed: int
) -> tuple[Floats, Ints]:
    """Return sensors × deadlines of the size that is found in time, and of how many faults were planted.

    A size is NaN where it is not `wanted` or no trial speaks for it, and infinite if none would do.
    """
    model, recording, random = clean.model, clean.recording, np.random.default_rng(seed)
    devices, angles = model.baseline.devices, model.baseline.conversion.angles
    search = Search(devices.fleets if devices else np.zeros(len(wanted), np.int64), len(deadlines))
    largest = _HOPELESS * np.maximum(clean.range, clean.spread)
    largest = np.where(angles.chosen, angles.turn / 2, largest) if angles else largest
    sample = random.permutation(np.flatnonzero(wanted.any(axis=1)))[:_MOST_SENSORS]
    plan = _plan(clean, deadlines, wanted[sample].sum(axis=0), effort, random)
    most = sum(deadlines[span].ticks for _, span in plan)
    log.info(f"Planting faults in {len(plan):,} runs, of up to {most:,} ticks in all")
    planter, scorer, reached = Planter(clean), BlockScorer(model, DEFAULT_JOB, None), 0
    for number, (start, span) in enumerate(plan):
        log.debug("Planting faults: run %d of %d", number + 1, len(plan))
        for piece in recording.rows(slice(reached, reached := start)).pieces():
            scorer.push(piece)
        rows = clean.rows_of(start, deadlines[span].ticks)
        free = random.permutation(sample[(wanted[:, span] & clean.is_free(rows))[sample]])
        if len(sensors := planter.far_apart(free[search.counts[free, span].argsort(stable=True)])):
            sizes = np.minimum(search.next_sizes(sensors, span, random) * clean.spread[sensors], largest[sensors])
            signs = random.choice([-1, 1], len(sensors))
            found = planter.found(scorer.state(), rows, deadlines[span], sensors, sizes * signs)
            for sensor, size, was_found in zip(sensors, sizes / clean.spread[sensors], found, strict=True):
                search.add(sensor, span, size, was_found)
    sizes = search.sizes() * clean.spread[:, None]
    sizes[sizes > largest[:, None]] = np.inf
    return np.where(wanted & search.counts.any(axis=0), sizes, np.nan), search.counts


def _plan(
    clean: CleanRun, deadlines: list[Deadline], sensors: Ints, effort: float, random: np.random.Generator
) -> list[tuple[int, int]]:
    """Return each run's first row and the number of its deadline, in order of time.

    Runs go to the deadlines in inverse proportion to the root of their cost, as in Neyman's allocation.
    """
    roots = np.sqrt([OVERHEAD + each.ticks for each in deadlines])
    ticks, at_once, plan = _TICKS / (1 + len(clean.model.graph) / _HALVED_AT), faults_at_once(clean.model), []
    for span in np.flatnonzero(sensors).tolist():
        affordable = at_once * ticks / roots[sensors > 0].sum() / roots[span]
        faults = min(max(affordable, _FAULTS_PER_SENSOR), _FAULTS_PER_SENSOR * sensors[span], _MOST_FAULTS)
        runs = math.ceil(effort * faults / min(at_once, sensors[span]))
        starts = (np.arange(runs) + random.random(runs)) / runs * (_last_start(clean, deadlines[span]) + 1)
        plan += [(int(start), span) for start in starts]
    return sorted(plan)


def _last_start(clean: CleanRun, deadline: Deadline) -> int:
    ticks = clean.recording.ticks
    return int(ticks.searchsorted(ticks[-1] + 1 - deadline.ticks, side="right")) - 1

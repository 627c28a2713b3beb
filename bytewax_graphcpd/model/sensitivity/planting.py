"""Plants faults in a copy of a running model, and sees which are found."""

import math
from copy import deepcopy
from typing import Any

import numpy as np

from bytewax_graphcpd.baseline.kinds.base import carried
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.sensitivity.clean_run import CleanRun
from bytewax_graphcpd.model.sensitivity.deadlines import Deadline
from bytewax_graphcpd.steps.chain import Block

OVERHEAD = 40
"""Starting to score some ticks takes about as long as scoring this many."""
# At most one sensor in this many has a fault at one time, or the network as a whole would look restless.
_SENSORS_PER_FAULT = 8


def faults_at_once(model: Model) -> int:
    """Return how many faults may share a run. Under a statistic of the whole graph, any two would add up."""
    size = int((~model.baseline.is_driver).sum())
    return max(min(size // _SENSORS_PER_FAULT, math.isqrt(size)), 1) if model.rules.local else 1


class Planter:
    """Runs trials on one recording."""

    def __init__(self, clean: CleanRun) -> None:
        self._clean, model = clean, clean.model
        inputs, devices = abs(model.baseline.inputs), model.baseline.devices
        self._links = (model.graph.weights + inputs + inputs.T).tocsr()
        self._devices = devices.numbers if devices else np.arange(len(model.graph))

    def far_apart(self, candidates: Ints) -> Ints:
        """Return the first candidates that may share a run: no two are neighbours, peers or at one device."""
        chosen, links = list[int](), self._links
        while len(candidates) and len(chosen) < faults_at_once(self._clean.model):
            chosen.append(sensor := int(candidates[0]))
            is_linked = np.isin(candidates, links.indices[links.indptr[sensor] : links.indptr[sensor + 1]])
            candidates = candidates[~is_linked & (self._devices[candidates] != self._devices[sensor])]
        return np.array(chosen, np.int64)

    def found(self, state: dict[str, Any], rows: slice, deadline: Deadline, sensors: Ints, sizes: Floats) -> Mask:
        """Mark the faults that are found in time, by a model that is in `state` as the rows begin."""
        scorer, missed = BlockScorer(self._clean.model, DEFAULT_JOB, deepcopy(state)), set(sensors.tolist())
        faulty = self._planted(rows, deadline, sensors, sizes)
        # Pieces let a run end once all is found. This length balances their overhead against the ticks wasted.
        length = OVERHEAD + math.isqrt(2 * OVERHEAD * deadline.ticks)
        for start in range(0, len(faulty.ticks), length):
            missed -= set(self._clean.newly_named(scorer.push(faulty.rows(slice(start, start + length)))[1]))
            if not missed:
                break
        return ~np.isin(sensors, list(missed))

    def _planted(self, rows: slice, deadline: Deadline, sensors: Ints, sizes: Floats) -> Block:
        recording, kinds = self._clean.recording, self._clean.model.baseline.conversion
        block = recording.rows(rows)
        values, age = block.values.copy(), block.ticks - block.ticks[0] + 1
        shape = np.arange(1, deadline.ticks + 1) / deadline.ticks if deadline.is_drift else np.ones(deadline.ticks)
        for sensor, size in zip(sensors.tolist(), sizes.tolist(), strict=True):
            if kinds.unchanged and kinds.unchanged.chosen[sensor]:
                # A fault is a change, which such a sensor would report.
                reports = recording.values[: rows.stop, [sensor]]
                values[:, sensor] = carried(reports, ~np.isnan(reports), np.full(1, np.nan))[1:][rows, 0]
            # A meter's fault is in its rate, and is a rise, since a total cannot run backwards.
            added = abs(size) * shape.cumsum() if kinds.rates and kinds.rates.chosen[sensor] else size * shape
            values[:, sensor] += added[age - 1]
        return block.having(value=values)

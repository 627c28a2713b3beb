"""Fits a running job's model again, on a bounded window of its readings.

One mechanism gives a newcomer its peers, drivers and regions, finds new peers for those that have lost theirs, and
shows a short first history what it had missed. All of it is decided at fixed ticks, so a replay decides alike.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import msgspec
import numpy as np
from scipy import sparse

from bytewax_graphcpd.alignment.joining_aligner import ROLL_CALL
from bytewax_graphcpd.baseline.kinds.setting import parse_kinds
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, widened
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.core.patterns import parse_patterns, positions_of
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.detectors.contract import Detector, History
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, CLEAR, mean_of
from bytewax_graphcpd.learning.sparse_regression import unit_columns
from bytewax_graphcpd.model.making import fit_history
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

WARM_UP = 500
"""The ticks that a job first trains on, and that a sensor must have been there for before it is watched."""
# The window holds eight weeks, within these numbers of ticks, and no more cells than the last unless it is shortest.
_WEEKS, _SHORTEST, _LONGEST, _MOST_CELLS = 8, 4 * WARM_UP, 10_080, 2**22


class Renewal:
    """The window, with a column for each sensor that is there now."""

    def __init__(self, growth: Growth, model: Model, saved: dict[str, Any]) -> None:
        self._growth, self.ids = growth, saved.get("ids", list(model.graph.vertices))
        self._ticks: list[Ints] = [saved.get("ticks", np.empty(0, np.int64))]
        self._values: list[Floats] = [saved.get("values", np.empty((0, len(self.ids))))]
        known = ~np.isnan(model.baseline.units.mean) * (not growth.improves) * _LONGEST
        self._ages: Ints = saved.get("ages", np.array([known, known]))
        """For each sensor, the ticks since it came, and its readings."""
        self._fitted: list[int] = saved.get("fitted", [WARM_UP if growth.improves else _LONGEST, 0, 0])
        """The ticks in the model's history, those since it was fitted, and how many fits there have been."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        ticks, values = self._whole()
        return {"ids": self.ids, "ticks": ticks, "values": values, "ages": self._ages, "fitted": self._fitted}

    def _whole(self) -> tuple[Ints, Floats]:
        if len(self._ticks) > 1:
            self._ticks, self._values = [np.concatenate(self._ticks)], [np.concatenate(self._values)]
        return self._ticks[0], self._values[0]

    def follow(self, ids: Sequence[str]) -> None:
        """Make room for sensors that have come, and free that of those that have gone."""
        before = {name: number for number, name in enumerate(self.ids)}
        sources = np.array([before.get(name, -1) for name in ids])
        self._values = [np.where(sources < 0, np.nan, self._whole()[1][:, sources])]
        self.ids, self._ages = list(ids), np.where(sources < 0, 0, self._ages[:, sources])

    def add(self, block: Block) -> None:
        """Take in the next ticks, with a column for each of its ids."""
        self._ticks.append(block.ticks)
        self._values.append(block.values)
        has_come = np.logical_or.accumulate(heard := ~np.isnan(block.values)) | (self._ages[0] > 0)
        self._ages = self._ages + np.array([has_come.sum(axis=0), heard.sum(axis=0)])
        self._fitted[1] += len(block.ticks)

    def amend(self, ids: Sequence[str], rows: slice, gain: float = np.nan, shift: float = 0) -> None:
        """Make some sensors' readings in a span of ticks missing, or else scale and shift them."""
        ticks, values = self._whole()
        cells = slice(*ticks.searchsorted([rows.start, rows.stop])), np.flatnonzero(np.isin(self.ids, ids))
        values[cells] = values[cells] * gain + shift

    def due(self, model: Model, clock: Clock, retired: Sequence[str], astray: Mask) -> tuple[str, int] | None:
        """Trim the window. Return why to fit again and on how many ticks, if it is time. `astray` is by vertex."""
        capacity, (length, since, _) = window_length(model, clock), self._fitted
        if sum(map(len, self._ticks)) > capacity + WARM_UP:
            ticks, values = self._whole()
            self._ticks, self._values = [ticks[-capacity:].copy()], [values[-capacity:].copy()]
        count = min(sum(map(len, self._ticks)), capacity)
        # So no newcomer waits for twice its warm-up.
        if count < WARM_UP or since < WARM_UP - ROLL_CALL:
            return None
        ready = self._ready(retired)
        # A sensor that has too small a part of the history cannot be tested on held-out parts of it.
        count = min(count, int(BEYOND_CHANCE * self._ages[0, ready].min(initial=capacity)))
        ids = {name for name, is_ready in zip(self.ids, ready, strict=True) if is_ready}
        if not ids:
            return None
        if joined := sorted(ids.difference(compress(model.graph.vertices, ~np.isnan(model.baseline.units.mean)))):
            return f"{first_few(joined, 3)} joined", count
        if ((self._ages[0] < WARM_UP) & (self._ages[1] >= FEWEST_ROWS)).any():
            # The fit that takes those in will see to the rest.
            return None
        peers = {model.graph.vertices[vertex] for vertex in np.unique(model.baseline.inputs.indices)}
        if gone := sorted(peers - ({*self.ids} - {*retired})):
            return f"{first_few(gone, 3)} left", count
        if length < count and count >= min(CLEAR * length, capacity):
            return "there is more history", count
        if astray.any() and since >= _SHORTEST:
            lost = [model.graph.vertices[vertex] for vertex in np.flatnonzero(astray)]
            return f"the peers of {first_few(lost, 3)} no longer predict", min(count, _SHORTEST // 2)
        return None

    def _ready(self, retired: Sequence[str]) -> Mask:
        return (self._ages[0] >= WARM_UP) & (self._ages[1] >= FEWEST_ROWS) & ~np.isin(self.ids, retired)

    def history(self, model: Model, clock: Clock, retired: Sequence[str], count: int) -> tuple[list[str], Block]:
        """Return the sensors of the next model, those of this one first, and their last `count` ticks."""
        columns = {name: number for number, name in enumerate(self.ids) if name not in retired}
        ids = [name for name in model.graph.vertices if name in columns]
        ids += [name for name in compress(self.ids, self._ready(retired)) if name not in model.graph.index]
        ticks, values = self._whole()
        return ids, Block(ticks[-count:], {"value": values[-count:][:, [columns[name] for name in ids]]}, clock)

    def fit(self, model: Model, ids: list[str], history: Block, reason: str, astray: Mask) -> Model | None:
        """Return a model like this one for a history, or None if none can be fitted."""
        self._fitted = [len(history.ticks), 0, self._fitted[2] + 1]
        log.info(
            "Fitting again, on %s ticks of %s sensors, since %s", f"{len(history.ticks):,}", f"{len(ids):,}", reason
        )
        detector = _for_sensors(self._growth.detector or _with_settings(model), ids)
        graph = (
            Graph.from_edges([], ids)
            if self._growth.picks_peers
            else _graph_for(model.graph, ids, history.values, astray)
        )
        interval = float(model.learned["interval"])
        try:
            fitted = fit_history(
                detector, History(history, graph, not self._growth.picks_peers, history.clock, interval)
            )
        except InputError as error:
            log.warning("The job goes on with its model, since no other could be fitted: %s", error)
            return None
        return replace(fitted, excluded=model.excluded, sensor_rules=model.sensor_rules)

    def gauges(self, model: Model) -> dict[str, float]:
        """Return how many sensors are watched, how many are warming up, and how many fits there have been."""
        watched = sum(name in model.graph.index for name in self.ids)
        return {"watched_vertices": watched, "warming_vertices": len(self.ids) - watched, "fits": self._fitted[2]}


def window_length(model: Model, clock: Clock) -> int:
    """Return how many ticks a window holds."""
    weeks = _WEEKS * 7 * DAY / clock.in_seconds(clock.length) if clock.dates or clock.second else 0
    return int(max(min(weeks, _LONGEST, _MOST_CELLS // len(model.graph)), _SHORTEST))


def _with_settings(model: Model) -> Detector:
    """Return a model's detector with the settings that its baseline shows."""
    baseline, ids = model.baseline, np.array(model.graph.vertices)
    kinds = {"meter": baseline.conversion.rates, "on-change": baseline.conversion.unchanged}
    stated = [(name, kind) for kind, part in kinds.items() if part for name in ids[part.chosen].tolist()]
    settings: dict[str, Any] = {
        "drivers": tuple(ids[baseline.is_driver].tolist()),
        "holidays": baseline.calendar.holidays if baseline.calendar else (),
        "kinds": {name: "+".join(kind for other, kind in stated if other == name) for name, _ in stated},
    }
    return msgspec.structs.replace(model.detector, **settings)


def _for_sensors(detector: Any, ids: list[str]) -> BaselineDetector:
    """Leave out the settings for sensors that are not there now."""
    kinds = ((name, [word for word in kind.values() if word != "plain"]) for name, kind in parse_kinds(detector.kinds))
    kept = {
        "drivers": tuple(each for each in parse_patterns(detector.drivers) if positions_of([each], ids)),
        "kinds": {name: "+".join(words) or "plain" for name, words in kinds if positions_of([name], ids)},
    }
    return msgspec.structs.replace(detector, **kept)


def _graph_for(graph: Graph, ids: list[str], values: Floats, astray: Mask) -> Graph:
    """Return a graph's edges among `ids`. One that is new, `astray` or now without edges is linked to its likes."""
    kept = [graph.index[name] for name in ids if name in graph.index]
    weights = widened(graph.weights[kept][:, kept], len(ids))
    was_linked = widened(np.diff(graph.weights.indptr)[kept] > 0, len(ids), True)
    moves = np.diff(values, axis=0)
    own = unit_columns(
        np.nan_to_num(moves - mean_of(moves)).clip(*np.nanquantile(np.nan_to_num(moves), [0.01, 0.99], axis=0))
    )
    links, weight = sparse.lil_array(weights.shape), graph.weights.max() or 1.0
    for vertex in np.flatnonzero(
        (was_linked & (np.diff(weights.indptr) == 0)) | widened(astray[kept], len(ids))
    ).tolist():
        likeness = np.abs(own[:, vertex] @ own) * (np.arange(len(ids)) != vertex)
        links[vertex, np.argsort(-likeness, kind="stable")[: min(DEFAULT_NEIGHBOURS, len(ids) - 1)]] = weight
    places = (None if each is None else widened(each[kept], len(ids), np.nan) for each in (graph.points, graph.lat_lon))
    return Graph(tuple(ids), Graph.from_matrix(weights.maximum(links.tocsr().maximum(links.T)), ids).weights, *places)

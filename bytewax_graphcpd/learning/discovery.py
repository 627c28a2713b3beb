"""`learn` and `segment`: the graph of a history, and the times at which it changed."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

import msgspec
import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings, unknown_name
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.frames.reading import RowReader
from bytewax_graphcpd.inputs.frames.rows import Rows
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, format_of_tables, table_settings
from bytewax_graphcpd.learning import ising, tvi
from bytewax_graphcpd.learning.changes import confirmed_changes
from bytewax_graphcpd.learning.methods import DEFAULT_METHOD, METHODS, Method
from bytewax_graphcpd.learning.outliers import find_outliers

log = logging.getLogger(__name__)

_FEWEST_TICKS = 20
_MOST_TIMES, _MOST_SPINS = 200, 100
_Penalty = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


def learning_method(name: str | None, settings: Mapping[str, Any]) -> Method:
    """Return the named method with these settings, checked."""
    if (name := name or DEFAULT_METHOD) not in METHODS:
        raise unknown_name("method", name, METHODS)
    return parse_settings(METHODS[name], settings, f"{name} setting")


def _split(settings: dict[str, Any]) -> tuple[InputFormat, dict[str, Any]]:
    """Return how to read a table, and the other settings."""
    of_table = table_settings(settings)
    return format_of_tables(of_table), {name: value for name, value in settings.items() if name not in of_table}


def _read(reader: RowReader, history: Any, times: Any = None) -> Rows:
    rows = reader.read(history, times)
    for _, warning in rows.warnings:
        log.warning("%s", warning)
    return rows


def learn(
    history: Any, method: str | None = None, *, vertices: Iterable[object] | None = None, **settings: Any
) -> Graph:
    """Learn from a history which sensors belong together. A sensor that never moves gets no edge.

    :arg history: A pandas or Polars frame, or an array of ticks × vertices with NaN where a reading is missing.
    :arg method: "smoothness", the default, links sensors that read alike. "regression" links those that predict each
        other. "fgl-3sr" and "igl-3sr" are spectral methods for up to 150 and 300 sensors.
    :arg vertices: The ids of an array's columns, which are "0", "1" and so on by default, or a frame's columns to take.
    :arg settings: Those below. A number that is left out is picked from the data. Also a table's, as for `run`.
    :arg degree: For "smoothness", the mean number of neighbours.
    :arg penalty: For the spectral methods, "l21" or "l20": how graph frequencies that the signals use are penalised.
    :arg alpha: For the spectral methods, the weight of the signals' smoothness.
    :arg beta: For the spectral methods, the weight of `penalty`.
    :arg edges: For the spectral methods, how many edges to keep.
    :returns: The graph.

    >>> import numpy as np, bytewax_graphcpd as gcpd
    >>> random = np.random.default_rng(0)
    >>> history = random.normal(size=(400, 2)).repeat(2, axis=1) + random.normal(0, 0.3, (400, 4))
    >>> graph = gcpd.learn(history, "regression", vertices="abcd")
    >>> [graph.vertices[peer] for peer in graph.weights.argmax(axis=1)]
    ['b', 'a', 'd', 'c']
    """
    given, settings = _split(settings)
    chosen = learning_method(method, settings)
    rows = _read(RowReader(None, vertices, needs_times=False, given=given), history)
    chosen.check_size(len(nodes := rows.graph))
    _, values = rows.wide(by_tick=True)
    if len(values) < _FEWEST_TICKS:
        raise InputError(f"the history has {len(values)} ticks, and learning needs at least {_FEWEST_TICKS}")
    values = np.where(find_outliers(values), np.nan, values)
    usable = (np.isfinite(values).sum(axis=0) >= _FEWEST_TICKS / 2) & (np.fmax.reduce(values) > np.fmin.reduce(values))
    if usable.sum() < 2:
        raise InputError("learning needs two sensors whose readings vary")
    if not usable.all():
        first = nodes.vertices[int(usable.argmin())]
        log.warning(f"{(~usable).sum():,} sensors are constant or hardly heard, and get no edge, such as {first!r}")
    found = sparse.coo_array(chosen.weights(_centred(values[:, usable])))
    cells = tuple(np.flatnonzero(usable)[ends] for ends in found.coords)
    return Graph.from_matrix(sparse.coo_array((found.data, cells), shape=(len(nodes),) * 2), nodes.vertices)


def _centred(values: Floats) -> Floats:
    """Centre each column, and fill its holes.

    A hole gets what the whole network was doing, or it would look like a move of the sensor's own.
    """
    values, spread = values - np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    if (holes := np.isnan(values)).any():
        common = np.nansum(values / spread, axis=1) / np.maximum((~holes).sum(axis=1), 1)
        gains = common @ np.nan_to_num(values) / np.maximum(common**2 @ ~holes, 1e-300)
        values = np.where(holes, np.outer(common, gains), values)
    return values - values.mean(axis=0)


@dataclass(frozen=True)
class Segment:
    """A stretch of time in which binary sensors depend on each other in one way.

    :arg start: Its first time.
    :arg end: Its last time.
    :arg edges: (sensor, sensor, coupling). A coupling is positive where the two tend to agree, and negative where they
        tend to differ.
    """

    start: str | float
    end: str | float
    edges: list[tuple[str, str, float]]


class _SegmentSettings(msgspec.Struct, frozen=True):
    penalty: tvi.Fusion = "tvi-fl"
    fused: _Penalty | None = None
    sparse: _Penalty | None = None
    confirm: bool = True


def segment(
    history: Any, *, times: Any = None, vertices: Iterable[object] | None = None, **settings: Any
) -> list[Segment]:
    """Cut a history of binary vectors wherever the dependence between the sensors changes.

    :arg history: A pandas or Polars frame, or an array of vectors × vertices. Its values are 0 and 1, −1 and 1, or
        booleans, and NaN is a missing one.
    :arg times: Each row's time, which rows may share, or the name of the column that holds them. The default is a
        frame's own. Without any, rows are times 0, 1, 2 and so on.
    :arg vertices: The ids of an array's columns, which are "0", "1" and so on by default, or a frame's columns to take.
    :arg settings: Those below, and a table's, as for `run`.
    :arg penalty: "tvi-fl", the default, makes the couplings of a sensor jump together. "tesla" lets each jump alone.
    :arg fused: λ₁, the penalty on jumps. The default is picked by AIC.
    :arg sparse: λ₂, the penalty on edges. The default is picked by AIC.
    :arg confirm: Whether to keep only the jumps that a permutation test confirms, which is the default.
    :returns: The segments, in order of time.

    >>> import numpy as np, bytewax_graphcpd as gcpd
    >>> random = np.random.default_rng(0)
    >>> history = random.random((400, 3)) < 0.5
    >>> history[:, 0] = np.append(history[:200, 1], history[200:, 2]) ^ (random.random(400) < 0.1)
    >>> for each in gcpd.segment(history, times=np.arange(400) // 10, vertices="abc"):
    ...     print(each.start, each.end, [edge[:2] for edge in each.edges])
    0 19 [('a', 'b')]
    20 39 [('a', 'c')]
    """
    given, settings = _split(settings)
    chosen = parse_settings(_SegmentSettings, settings, "segment setting")
    rows = _read(RowReader(None, vertices, binary=True, given=given), history, times)
    if not 2 <= len(nodes := rows.graph) <= _MOST_SPINS:
        raise InputError(
            f"segment takes 2 to {_MOST_SPINS} sensors, not {len(nodes):,}: the structure detector takes more"
        )
    parsed, vectors = rows.wide(by_tick=False)
    if len(vectors) < _FEWEST_TICKS:
        raise InputError(f"there are {len(vectors)} vectors, and segment needs at least {_FEWEST_TICKS}")
    moments, moment = np.unique(np.arange(len(vectors)) if parsed is None else parsed, return_inverse=True)
    # The solver's cost grows with the times, so a long history's neighbouring times share a model.
    group = np.arange(len(moments)) * min(_MOST_TIMES, len(moments)) // len(moments)
    spins = _stacked(np.nan_to_num(vectors), group[moment])
    estimate = tvi.Problem(spins, chosen.penalty, fields=True).by_aic(chosen.fused, chosen.sparse)
    linked, jumped = estimate.couplings != 0, np.append(False, estimate.jumps.any(axis=(1, 2)))
    log.debug("Confirming the changes")
    changes = confirmed_changes(spins, linked, jumped) if chosen.confirm else np.flatnonzero(jumped).tolist()
    segments, dates = [], rows.spelling.dates
    for start, stop in pairwise([0, *changes, len(spins)]):
        first, last = moments[(group >= start) & (group < stop)][[0, -1]].tolist()
        edges = _edges(spins[start:stop].reshape(-1, len(nodes)), linked[start:stop].any(axis=0), nodes)
        segments.append(Segment(format_time(first, dates), format_time(last, dates), edges))
    return segments


def _stacked(vectors: Floats, times: Ints) -> Floats:
    """Return times × vectors × vertices, padded with missing ones."""
    order, counts = np.argsort(times, kind="stable"), np.bincount(times)
    stacked = np.zeros((len(counts), counts.max(), vectors.shape[1]))
    stacked[times[order], np.arange(len(order)) - (counts.cumsum() - counts).repeat(counts)] = vectors[order]
    return stacked


def _edges(spins: Floats, linked: Mask, nodes: Graph) -> list[tuple[str, str, float]]:
    """Refit the edges without the penalties' shrinkage, and keep those of which chance would give about half a one."""
    least, linked = -ndtri(0.5 / len(nodes) / (len(nodes) - 1)), linked | linked.T
    for needed in (least / 2, max(least, 2)):
        found, scores = ising.couplings(spins, linked)
        linked = np.abs(scores + scores.T) / 2 > needed
    pairs = np.argwhere(np.triu(linked, 1)).tolist()
    return [(nodes.vertices[a], nodes.vertices[b], round(float(found[a, b] + found[b, a]) / 2, 4)) for a, b in pairs]

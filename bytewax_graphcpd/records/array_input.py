"""Checks the arrays that a Python caller passes."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import Clock, Span, parse_time, unit_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.timestamps import Stamps


def per_vertex(given: ArrayLike | Mapping[str, float], graph: Graph, name: str) -> Floats:
    """Return a finite number for each vertex, from one number, a sequence in the graph's order, or a mapping by id."""
    if isinstance(given, Mapping):
        by_id = {str(vertex): value for vertex, value in given.items()}
        if absent := [vertex for vertex in graph.vertices if vertex not in by_id]:
            raise InputError(f"{name} has no value for vertex {absent[0]!r}")
        given = [by_id[vertex] for vertex in graph.vertices]
    try:
        return np.array(np.broadcast_to(np.asarray_chkfinite(given, dtype=np.float64), len(graph)))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one finite number, or one for each of the {len(graph)} vertices") from None


def as_readings(values: ArrayLike, graph: Graph, binary: bool = False) -> Floats:
    """Check an array of ticks × vertices. With `binary`, return its values as −1 and 1."""
    readings = np.asarray(values, dtype=np.float64)
    if readings.ndim != 2 or readings.shape[1] != len(graph):
        raise InputError(f"expected an array of ticks × {len(graph)} vertices, not one of shape {readings.shape}")
    if np.isinf(readings).any():
        row, column = np.argwhere(np.isinf(readings))[0]
        raise InputError(f"row {row} is infinite at vertex {graph.vertices[column]!r}: use NaN for a missing reading")
    return as_spins(readings) if binary else readings


def ticks_of_rows(stamps: ArrayLike, rows: int, tick: Span | Clock | None, zone: str | None) -> tuple[Clock, Ints]:
    """Return the clock of an array, inferred if there is no `tick`, and each row's tick.

    Dates without an offset are wall-clock times in `zone`.
    """
    if (given := np.asarray(stamps)).ndim != 1 or len(given) != rows:
        raise InputError(f"there are {given.size} times for {rows} rows")
    parser = Stamps(timezone=zone)
    parsed = list(map(parser.parse if zone else parse_time, given))
    times, dates = np.array([time for time, _ in parsed]), any(dated for _, dated in parsed)
    for row in range(1, rows) if parser.are_local else ():
        # When the clocks go back an hour comes twice, and only the order of the rows tells which is meant.
        if times[row] <= times[row - 1] and parsed[row][1]:
            times[row] = datetime.fromtimestamp(times[row], parser.zone).replace(fold=1).timestamp()
    if tick is None:
        clock = Clock.inferred(np.zeros(rows, dtype=np.int64), times, dates, zone)
    else:
        by_calendar = zone or (isinstance(tick, str) and tick.strip().endswith("mo"))
        clock = Clock.every(tick, unit_of(times, dates) if by_calendar else None, zone)
    ticks = clock.ticks_of(times)
    if (stuck := np.flatnonzero(np.diff(ticks) <= 0)).size:
        raise InputError(f"row {stuck[0] + 1} is not in a later tick than the row before it")
    return replace(clock, dates=dates), ticks


def is_binary(values: Floats) -> Mask:
    """Mark the values that are 0, 1, −1 or missing."""
    return np.isnan(values) | np.isin(values, (-1, 0, 1))


def as_spins(values: Floats) -> Floats:
    """Convert 0 and 1, or −1 and 1, to −1 and 1. NaN stays."""
    if not (fits := is_binary(values)).all():
        raise InputError(f"values must be 0 and 1, −1 and 1, or true and false, and one is {values[~fits][0]:g}")
    return np.where(values == 0, -1.0, values)

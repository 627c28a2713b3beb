"""Reads the spans that a user excludes, and lays them on a model's ticks and vertices."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.core.clock import Clock, epoch_units, format_time
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.patterns import positions_of
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.detectors.contract import Detector, History
from bytewax_graphcpd.graph.topology import Graph, folded_id
from bytewax_graphcpd.model.histories import FEWEST_TICKS
from bytewax_graphcpd.records.exclusions import Exclusions
from bytewax_graphcpd.records.timestamps import Stamps
from bytewax_graphcpd.records.vocabulary import look_up

Exclude: TypeAlias = str | os.PathLike[str] | Iterable[Any] | None
"""A CSV file of spans, or the spans themselves."""

_PARTS = ("start", "end", "vertices")


class TimeSpan(NamedTuple):
    """A span as it was given. Both ends are inclusive, and no vertices means all."""

    start: float
    end: float
    vertices: tuple[str, ...]
    dates: bool


class TickSpan(NamedTuple):
    """A span on a model's clock. Its vertices stay ids, since a live graph may gain them later."""

    first: int
    last: int
    vertices: tuple[str, ...] = ()
    has_patterns: bool = False


def read_spans(given: Exclude, zone: str | None, time_format: str | None = None) -> list[TimeSpan]:
    """Parse the argument `exclude`. Dates without an offset are in `zone`."""
    if given is None:
        return []
    if isinstance(given, str | os.PathLike):
        # Imported here, so that work on arrays needs the connectors, and Bytewax, only to read a file.
        from bytewax_graphcpd.connectors.incident_files import read_excluded

        known, dates = read_excluded(os.fspath(given), zone, time_format)
        return [TimeSpan(each.start, each.end, tuple(sorted(each.vertices)), dates) for each in known]
    if not isinstance(given, Iterable):
        raise InputError(f"exclude cannot be {given!r}: give a CSV file, or a list of (start, end)")
    spans, stamps = [], Stamps(time_format, zone)
    for number, span in enumerate(given, 1):
        try:
            spans.append(_parsed(span, stamps))
        except InputError as error:
            raise InputError(f"exclude, span {number}: {error}") from None
    return spans


def _parsed(span: Any, stamps: Stamps) -> TimeSpan:
    if isinstance(span, Sequence | np.ndarray) and not isinstance(span, str) and len(span) in (2, 3):
        span = dict(zip(_PARTS, span, strict=False))
    if not (isinstance(span, Mapping) and "start" in span):
        raise InputError(f"{span!r:.60} is not (start, end), (start, end, vertices) or a dict with those keys")
    if unknown := span.keys() - {*_PARTS, "id"}:
        raise unknown_name("key", str(unknown.pop()), _PARTS)
    start, dates = stamps.parse(span["start"])
    end, also_dates = (math.inf, dates) if span.get("end") is None else stamps.parse(span["end"])
    if dates != also_dates:
        raise InputError("one end is a date, and the other a number")
    if end < start:
        raise InputError("the end is before the start")
    vertices = () if span.get("vertices") is None else span["vertices"]
    if isinstance(vertices, str) or not isinstance(vertices, Iterable):
        vertices = [name for name in map(str.strip, str(vertices).split(";")) if name]
    return TimeSpan(start, end, tuple(map(str, vertices)), dates)


def among(spans: list[TimeSpan], graph: Graph) -> list[TimeSpan]:
    """Return spans without the sensors that a graph lacks."""
    known = [tuple(compress(span.vertices, look_up(span.vertices, graph) >= 0)) for span in spans]
    return [span._replace(vertices=ids) for span, ids in zip(spans, known, strict=True) if ids or not span.vertices]


def check_excludable(spans: list[TimeSpan], detector: Detector) -> None:
    """Refuse spans for a detector that could not leave them out."""
    if spans and not detector.takes_exclusions:
        raise InputError(f"exclude is for detectors of numeric readings, and {detector.name} is not one")


def on_clock(
    spans: list[TimeSpan], clock: Clock, graph: Graph, detector: Detector, live: bool = False
) -> tuple[TickSpan, ...]:
    """Check spans against a model's parts, and return the ticks that each touches."""
    check_excludable(spans, detector)
    for span in spans:
        check_times(span.start, span.dates, clock, "exclude")
        for row in np.flatnonzero(look_up(span.vertices, graph) < 0) if span.vertices else ():
            error = unknown_name("sensor", span.vertices[row], graph.vertices, "ids must be those of the graph")
            if not live:
                raise InputError(f"exclude: {error}")
            warn_once(f"exclude: {error} (its span applies if the topology adds it)")
    clock = replace(clock, early=0)
    ends = (clock.ticks_of(np.array([span.start, span.end])).tolist() for span in spans)
    return tuple(TickSpan(first, last, span.vertices) for (first, last), span in zip(ends, spans, strict=True))


def check_times(time: float, is_date: bool, clock: Clock, what: str) -> None:
    """Refuse a time of another sort than the readings have."""
    if is_date and not (clock.dates or clock.second):
        raise InputError(f"{what} has the date {format_time(time, True)}, but the readings' times are plain numbers")
    if clock.dates and not is_date and np.isnan(epoch_units(time)):
        raise InputError(f"{what} has the number {format_time(time, False)}, but the readings' times are dates")


def on_graph(spans: Sequence[TickSpan], ids: Sequence[str]) -> Exclusions:
    """Return spans with the numbers of those of their vertices that are among `ids`."""
    index = {folded_id(name): number for number, name in enumerate(ids)} if any(each.vertices for each in spans) else {}

    def numbered(span: TickSpan) -> Ints:
        found = positions_of(span.vertices, ids) if span.has_patterns else []
        return np.unique(np.array([*found, *(index.get(folded_id(name), -1) for name in span.vertices)], np.int64))

    numbers = (numbered(span) if span.vertices else None for span in spans)
    columns = (None if some is None or (some >= 0).sum() == len(ids) else some[some >= 0] for some in numbers)
    return Exclusions(np.array([span[:2] for span in spans], dtype=np.int64).reshape(-1, 2), tuple(columns))


def left_out(history: History, spans: list[TimeSpan], detector: Detector) -> tuple[History, list[str]]:
    """Return a history without the spans, and a note that says so.

    A tick with nothing left is dropped, so that it cannot pass for a quiet one. Other readings become missing, and are
    marked in the field "excluded".
    """
    if not spans:
        return history, []
    check_excludable(spans, detector)
    block = history.data
    excluded = on_graph(on_clock(spans, block.clock, history.graph, detector), history.graph.vertices)
    if (cells := excluded.cells(block.ticks, len(history.graph))) is None:
        return history, ["Excluded: nothing, since no span lies within the history"]
    values = np.where(cells, np.nan, block.values)
    kept = ~(cells.any(axis=1) & np.isnan(values).all(axis=1))
    if kept.sum() < FEWEST_TICKS:
        raise InputError(f"exclude leaves {kept.sum()} ticks of the history, and a fit needs at least {FEWEST_TICKS}")
    note = f"Excluded: {np.isfinite(block.values[cells]).sum():,} readings, in {cells.any(axis=1).sum():,} ticks"
    block = replace(block, ticks=block.ticks[kept], fields={"value": values[kept], "excluded": cells[kept]})
    return replace(history, data=block), [note]

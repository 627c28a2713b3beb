"""Readings in columns, and the record of one that could not be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, joined_rows, run_starts
from bytewax_graphcpd.core.clock import Clock, format_time
from bytewax_graphcpd.graph.shards import placeholder_number
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.array_input import as_spins, is_binary
from bytewax_graphcpd.records.vocabulary import look_up

Reason: TypeAlias = Literal["malformed", "unknown_vertex", "non_finite", "late", "future", "control"]
Status: TypeAlias = Literal["backlog", "drained", "ended", "unknown"]
"""Whether a partition has more to read now, has none for the moment, will never have more, or cannot say."""

READING = np.dtype([("tick", "<i8"), ("vertex", "<i8"), ("time", "<f8"), ("value", "<f8"), ("position", "<i8")])
NO_POSITION = -1
# Squares and sums of values up to this size cannot overflow.
LARGEST_VALUE = 1e100

UnknownIds: TypeAlias = dict[int, str]
"""Ids that a live graph may yet gain, by the negative numbers that stand for them until that is known."""


class Origin(TypedDict):
    """Where a record came from: a file and its line, or a topic's partition and the offset."""

    source: str
    position: int | None


class Rejected(TypedDict):
    """A dead letter. It is a plain dict, ready for JSON."""

    schema: int
    reason: Reason
    detail: str
    origin: Origin
    record: str | dict[str, str | float | None]
    """The text of a record that could not be read, or else the reading."""


def dead_letter(
    reason: Reason, detail: str, source: str, position: int, record: str | dict[str, str | float | None]
) -> Rejected:
    """Return the dead letter for one record."""
    origin = Origin(source=source, position=None if position == NO_POSITION else int(position))
    return Rejected(schema=1, reason=reason, detail=detail, origin=origin, record=record)


def reading_record(vertex: str, time: float, value: float, dates: bool) -> dict[str, str | float | None]:
    """Return a reading in its wire format."""
    return {"vertex": vertex, "time": format_time(time, dates), "value": None if np.isnan(value) else value}


@dataclass
class Batch:
    """What one partition of a source has just read."""

    partition: str
    vertices: Sequence[str] = ()
    times: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))
    """NaN where the record said that the value is missing."""
    positions: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    dates: bool = False
    rejected: list[Rejected] = field(default_factory=list)
    status: Status = "unknown"
    siblings: tuple[str, ...] = ()
    """Every partition of the source, so that the watermark waits for those not yet heard from."""
    records: list[Any] = field(default_factory=list)
    """In place of vertices and values, for input that is not readings: one for each time."""
    filtered: int = 0
    """How many records the user's filter has left out."""


@dataclass(frozen=True)
class Arrival:
    """A batch whose vertices and ticks are numbered, as rows of `READING`."""

    partition: str
    readings: Array
    dates: bool
    status: Status
    siblings: tuple[str, ...]
    unknown_ids: UnknownIds = field(default_factory=dict)


def locate(batch: Batch, graph: Graph, clock: Clock, live: bool = False) -> tuple[Arrival, list[Rejected]]:
    """Look up a batch's vertices and ticks. Unknown vertices add to its dead letters, unless the graph is `live`."""
    readings = np.empty(len(batch.times), dtype=READING)
    readings["vertex"] = vertices = look_up(batch.vertices, graph)
    starts = run_starts(batch.times)
    readings["tick"] = clock.ticks_of(batch.times[starts]).repeat(np.diff(starts, append=len(readings)))
    readings["time"] = batch.times
    readings["value"], readings["position"] = batch.values, batch.positions
    unknown = np.flatnonzero(vertices < 0)
    arrival = Arrival(batch.partition, readings, batch.dates, batch.status, batch.siblings)
    if live:
        names = [batch.vertices[row] for row in unknown.tolist()]
        numbers = {name: placeholder_number(name) for name in set(names)}
        readings["vertex"][unknown] = [numbers[name] for name in names]
        return replace(arrival, unknown_ids={number: name for name, number in numbers.items()}), batch.rejected
    if not len(unknown):
        return arrival, list(batch.rejected)
    rejected = _with_rejected(batch, unknown, "unknown_vertex", "vertex {vertex!r:.80} is not in the graph")
    return replace(arrival, readings=np.delete(readings, unknown)), rejected


def _with_rejected(batch: Batch, rows: Ints, reason: Reason, detail: str) -> list[Rejected]:
    """Return the batch's dead letters, and one for each of `rows`. `detail` may refer to {vertex} and {value}."""
    letters = list(batch.rejected)
    for row in rows.tolist():
        record = reading_record(batch.vertices[row], batch.times[row].item(), batch.values[row].item(), batch.dates)
        letters.append(dead_letter(reason, detail.format(**record), batch.partition, batch.positions[row], record))
    return letters


def only_binary(batch: Batch) -> Batch:
    """Return the batch with values of ±1. Any that is not binary adds to the dead letters."""
    if (fits := is_binary(batch.values)).all():
        return replace(batch, values=as_spins(batch.values))
    detail = "value {value:g} is not 0, 1, −1, true or false"
    rejected = _with_rejected(batch, np.flatnonzero(~fits), "malformed", detail)
    kept = replace(batch, times=batch.times[fits], values=as_spins(batch.values[fits]), positions=batch.positions[fits])
    return replace(kept, vertices=list(compress(batch.vertices, fits)), rejected=rejected)


def unknown_ids_among(readings: Array, known: UnknownIds) -> UnknownIds:
    """Return the unknown ids that these readings refer to."""
    return {number: known[number] for number in readings["vertex"][readings["vertex"] < 0].tolist()} if known else {}


def dead_letters_for(
    readings: Array, reason: Reason, detail: str, source: str, graph: Graph, dates: bool, unknown_ids: UnknownIds
) -> list[Rejected]:
    """Return dead letters for rows of `READING`."""
    letters = []
    for _, vertex, time, value, position in readings.tolist():
        name = unknown_ids[vertex] if vertex < 0 else graph.vertices[vertex]
        letters.append(dead_letter(reason, detail, source, position, reading_record(name, time, value, dates)))
    return letters


def joined(chunks: Sequence[Array]) -> Array:
    """Join chunks of `READING` as one."""
    return joined_rows(chunks, READING)

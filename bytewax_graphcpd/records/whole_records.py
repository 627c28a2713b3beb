"""The records that are not readings: whole graphs, messages that stations heard, and changes of a live graph."""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import format_time, parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.graph.topology import edge_weight
from bytewax_graphcpd.records.attributed import from_networkx, node_link_lists
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Rejected, dead_letter

DEFAULT_STREAM = "stream"
AddRecord: TypeAlias = Callable[[Any, int, Columns], None]
"""Adds a parsed record to a batch as [identity, content], or else its reason for rejection.

Two records with one identity are a repeat. An empty identity matches none.
"""
CHANGES = {
    "add_vertex": ("vertex",),
    "retire_vertex": ("vertex",),
    "add_edge": ("source", "target"),
    "reweight_edge": ("source", "target"),
    "remove_edge": ("source", "target"),
}
"""The actions that change a graph, each with the fields that name its vertices."""
"""Each with the fields that name its vertices."""


class Entry(NamedTuple):
    """A record in its place."""

    progress: float
    """How far its partition had got in time, which never goes back."""
    partition: str
    position: int
    time: float
    identity: str
    content: Any

    def refused(self, reason: Any, detail: str, dates: bool) -> Rejected:
        shown: dict[str, Any] = {"time": format_time(self.time, dates), "content": str(self.content)[:10_000]}
        return dead_letter(reason, detail, self.partition, self.position, shown)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, np.datetime64):
        return value.tolist()
    return value.isoformat() if isinstance(value, datetime) else str(value)


def _text(value: Any) -> str:
    return json.dumps(value, default=_plain, skipkeys=True, separators=(",", ":"))


def _field(record: Any, name: str) -> Any:
    if not isinstance(record, Mapping):
        raise InputError("not a JSON object")
    if record.get(name) is None:
        raise InputError(f"no field {name!r}")
    return record[name]


def _name(value: Any, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError(f"{what} must be a string")
    return str(value)


def add_graph(record: Any, position: int, columns: Columns) -> None:
    """Add `{"time", "graph"}` with an optional "stream", or in Python `(stream, (time, graph))`.

    The content is [stream, the graph as JSON]. Its nodes and edges are checked later, by whichever worker embeds it.
    """
    match record:
        case tuple((stream, (time, graph))):
            record = {"stream": stream, "time": time, "graph": graph}
    try:
        graph = _field(record, "graph")
        graph = from_networkx(graph) if hasattr(graph, "is_directed") else graph
        node_link_lists(graph)
        time = columns.stamps.parse(_field(record, "time"))
        stream = _name(record.get("stream", DEFAULT_STREAM), "a stream")
        columns.add_record(time, [digest(stream, time[0], text := _text(graph)), [stream, text]], position)
    except (InputError, RecursionError) as error:
        columns.reject("malformed", f"not a graph record: {error}", position, _quoted(record))


def add_message(record: Any, position: int, columns: Columns) -> None:
    """Add `{"time", "heard_by"}` with an optional "id", or in Python `(time, heard_by)`.

    Its content is the stations.
    """
    match record:
        case tuple((time, heard_by)):
            record = {"time": time, "heard_by": heard_by}
    try:
        stations = _field(record, "heard_by")
        if isinstance(stations, str | Mapping) or not isinstance(stations, Collection):
            raise InputError("'heard_by' must be a list of stations")
        names = sorted({name if type(name) is str else _name(name, "a station") for name in stations})
        time = columns.stamps.parse(_field(record, "time"))
        columns.add_record(time, ["" if record.get("id") is None else digest(record["id"], time[0]), names], position)
    except InputError as error:
        columns.reject("malformed", f"not a message: {error}", position, _quoted(record))


def _quoted(record: Any) -> str:
    try:
        return _text(record)
    except (ValueError, RecursionError):
        return "(too deeply nested to show)"


ADDERS: dict[str, AddRecord] = {"graphs": add_graph, "messages": add_message}


def raise_if_rejected(rejected: list[Rejected]) -> None:
    """Raise an error for the first dead letter, since in memory there is nowhere for one to go."""
    if rejected:
        raise InputError(f"record {rejected[0]['origin']['position']}: {rejected[0]['detail']}")


def parse_graphs(
    entries: list[Entry], parse: Callable[[str], Any], dates: bool
) -> tuple[list[tuple[str, float, Any]], list[Rejected]]:
    """Return (stream, time, graph) for each entry that `parse` accepts, and dead letters for the rest."""
    parsed, rejected = [], []
    for entry in entries:
        try:
            parsed.append((entry.content[0], entry.time, parse(entry.content[1])))
        except InputError as error:
            rejected.append(entry.refused("malformed", str(error), dates))
    return parsed, rejected


@dataclass(frozen=True)
class Change:
    """A record that is well formed. Whether the graph allows it is known only when its tick comes."""

    action: str
    vertices: list[str]
    weight: float
    text: str


def add_change(record: Any, position: int, columns: Columns) -> None:
    """Add a parsed record to a batch, or its reason for rejection."""
    text = json.dumps(record, default=str, skipkeys=True)
    try:
        change = as_change(record, text)
        columns.add_record(parse_time(_field(record, "time")), change, position)
    except InputError as error:
        columns.reject("malformed", f"not a change of the graph: {error}", position, text)


def as_change(record: Any, text: str) -> Change:
    """Check all of a record but its time."""
    if not isinstance(record, dict):
        raise InputError("not a JSON object")
    action = str(record.get("action"))
    if "action" in record and action not in CHANGES:
        raise unknown_name("action", action[:80], CHANGES)
    for name in ("action", *CHANGES.get(action, ()), *(["weight"] if action == "reweight_edge" else [])):
        _field(record, name)
    if any(type(record[name]) not in (str, int) for name in CHANGES[action]):
        raise InputError("a vertex must be a string")
    vertices = [str(record[name]) for name in CHANGES[action]]
    if len(vertices) == 1:
        return Change(action, vertices, 0.0, text)
    if vertices[0] == vertices[1]:
        raise InputError("an edge needs two vertices")
    weight = 0.0 if action == "remove_edge" else edge_weight(vertices[0], vertices[1], record.get("weight", 1))
    return Change(action, vertices, weight, text)

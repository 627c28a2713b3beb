"""The records that are not readings: whole graphs, and messages that stations heard."""

import json
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.attributed import from_networkx, node_link_lists
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Rejected, dead_letter

DEFAULT_STREAM = "stream"
AddRecord: TypeAlias = Callable[[Any, int, Columns], None]
"""Adds a parsed record to a batch as [identity, content], or else its reason for rejection.

Two records with one identity are a repeat. An empty identity matches none.
"""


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
    """`{"time", "graph"}` with an optional "stream", or in Python `(stream, (time, graph))`.

    The content is [stream, the graph as JSON]. Its nodes and edges are checked later, by whichever worker embeds it.
    """
    match record:
        case tuple((stream, (time, graph))):
            record = {"stream": stream, "time": time, "graph": graph}
    try:
        graph = _field(record, "graph")
        graph = from_networkx(graph) if hasattr(graph, "is_directed") else graph
        node_link_lists(graph)
        time, stream = (
            columns.stamps.parse(_field(record, "time")),
            _name(record.get("stream", DEFAULT_STREAM), "a stream"),
        )
        columns.add_record(time, [digest(stream, time[0], text := _text(graph)), [stream, text]], position)
    except (InputError, RecursionError) as error:
        columns.reject("malformed", f"not a graph record: {error}", position, _quoted(record))


def add_message(record: Any, position: int, columns: Columns) -> None:
    """`{"time", "heard_by"}` with an optional "id", or in Python `(time, heard_by)`. The content is the stations."""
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


def insist_on_all(rejected: list[Rejected]) -> None:
    """In memory there is nowhere for a dead letter to go."""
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

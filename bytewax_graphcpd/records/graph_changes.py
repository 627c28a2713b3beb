"""The record that changes a live graph."""

import json
from dataclasses import dataclass
from typing import Any

from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.graph.topology import edge_weight
from bytewax_graphcpd.records.columns import Columns

ACTIONS = {
    "add_vertex": ("vertex",),
    "retire_vertex": ("vertex",),
    "add_edge": ("source", "target"),
    "reweight_edge": ("source", "target"),
    "remove_edge": ("source", "target"),
}
"""Each with the fields that name its vertices."""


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
        change = _checked(record, text)
        columns.add_record(parse_time(record["time"]), change, position)
    except InputError as error:
        columns.reject("malformed", f"not a change of the graph: {error}", position, text)


def _checked(record: Any, text: str) -> Change:
    if not isinstance(record, dict):
        raise InputError("not a JSON object")
    action = str(record.get("action"))
    if "action" in record and action not in ACTIONS:
        raise unknown_name("action", action[:80], ACTIONS)
    for name in ("time", "action", *ACTIONS.get(action, ()), *(["weight"] if action == "reweight_edge" else [])):
        if record.get(name) is None:
            raise InputError(f"no field {name!r}")
    if any(type(record[name]) not in (str, int) for name in ACTIONS[action]):
        raise InputError("a vertex must be a string")
    vertices = [str(record[name]) for name in ACTIONS[action]]
    if len(vertices) == 1:
        return Change(action, vertices, 0.0, text)
    if vertices[0] == vertices[1]:
        raise InputError("an edge needs two vertices")
    weight = 0.0 if action == "remove_edge" else edge_weight(vertices[0], vertices[1], record.get("weight", 1))
    return Change(action, vertices, weight, text)

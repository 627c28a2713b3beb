"""Graphs from the points of a GeoJSON file."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.json_documents import documents_in
from bytewax_graphcpd.connectors.formats.paths import pick
from bytewax_graphcpd.connectors.graphs.graph_format import PLACE_COLUMNS, GraphFormat, refuse_unused, with_choices
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.tables.headers import plain_name
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING, as_word, is_broken

log = logging.getLogger(__name__)

ID_NAMES = ("vertex", "id", "station", "sensor", "node", "sensorid", "stationid", "tag")
_OWN_ID = "@id"
_MOST_CHOICES = 8
# Before RFC 7946 a file could name its reference system. EPSG's codes from 4000 to 4999 are those in degrees.
_IN_DEGREES = re.compile(r"CRS:?(84|83|27)|EPSG\D*([\d.]*:)?4\d{3}$", re.IGNORECASE)


def is_json(text: str) -> bool:
    """Say whether a graph file holds JSON objects."""
    return re.match(r'[\s\x1e]*(\[\s*)?\{\s*"', text) is not None


def read_points(path: str | Path, text: str, given: GraphFormat, neighbours: int) -> Graph:
    """Link each point to its nearest. Features that are no points are left out, with a warning."""
    refuse_unused(given, PLACE_COLUMNS[1:], "GeoJSON")
    try:
        documents = list(documents_in(text.replace("\x1e", " ")))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not usable GeoJSON: {error}") from None
    features = [each for document in documents for each in _features(document)]
    if not (points := [feature for feature in features if _position(feature) is not None]):
        raise InputError(f"{path}: expected GeoJSON with a Point feature for each sensor")
    if len(points) < len(features):
        log.warning(f"{path}: {len(features) - len(points):,} features are no points, and are left out")
    ids, system = _ids(path, points, given), pick(documents[0], "crs.properties.name")
    geographic = not isinstance(system, str) or _IN_DEGREES.search(system) is not None
    places = [_place(path, name, _position(feature), geographic) for name, feature in zip(ids, points, strict=True)]
    return Graph.from_coordinates(ids, places, neighbours=neighbours, geographic=geographic)


def _features(document: Any) -> list[Any]:
    found = document.get("features", [document]) if isinstance(document, dict) else document
    return found if isinstance(found, list) else []


def _position(feature: Any) -> Any:
    match feature:
        case {
            "geometry": {"type": "Point", "coordinates": position} | {"type": "MultiPoint", "coordinates": [position]}
        }:
            return position or None
    return None


def _place(path: str | Path, name: str, position: Any, geographic: bool) -> list[float]:
    """Return (latitude, longitude), which GeoJSON writes the other way round, or else (x, y)."""
    limits = (360, 90) if geographic else (math.inf, math.inf)
    pair = position[:2] if isinstance(position, list) else []
    if len(pair) < 2 or not all(
        type(x) in (int, float) and abs(x) <= limit for x, limit in zip(pair, limits, strict=True)
    ):
        expected = "[longitude, latitude] in degrees" if geographic else "two numbers"
        raise InputError(f"{path}: {name!r} is at {position!r:.80}, which is not {expected}")
    return pair[::-1] if geographic else pair


def _ids(path: str | Path, points: Sequence[dict[str, Any]], given: GraphFormat) -> list[str]:
    """Return the values of the property that is stated, that is named as ids are, or that alone tells points apart."""
    tables: list[dict[str, Any]] = [
        feature["properties"] if isinstance(feature.get("properties"), dict) else {} for feature in points
    ]
    tables = [
        table | {_OWN_ID: each["id"]} if "id" in each else table for table, each in zip(tables, points, strict=True)
    ]
    names = dict.fromkeys(name for table in tables for name in table)
    columns = {name: [_as_id(table.get(name)) for table in tables] for name in names}
    usable = [name for name, ids in columns.items() if all(ids) and len(set(ids)) == len(ids)]
    if (stated := given.id_column) is not None:
        likely = [name for name in names if name == stated] or [
            n for n in names if plain_name(n) == plain_name(str(stated))
        ]
    else:
        named = [name for word in ID_NAMES for name in usable if plain_name(name) == word and name != _OWN_ID]
        likely = named[:1] or [name for name in usable if not any(isinstance(each[name], float) for each in tables)]
    if len(likely) != 1:
        if not usable:
            raise InputError(f"{path}: its points need ids, and no property is different for each of them")
        problem = f"no property is named {stated!r}" if stated else "cannot tell which property holds the sensors' ids"
        raise with_choices(f"{path}: {problem}", [{"id_column": name} for name in (likely or usable)[:_MOST_CHOICES]])
    ids = columns[likely[0]]
    if likely[0] not in usable:
        faulty = Counter(ids).most_common(1)[0][0] if all(ids) else ""
        raise InputError(f"{path}: vertex {faulty!r} is empty or listed twice")
    if is_broken("".join(ids)):
        raise InputError(f"{path}: its ids are {ASK_FOR_ENCODING}")
    return ids


def _as_id(value: Any) -> str:
    return as_word(value) if type(value) in (str, int, float) else ""

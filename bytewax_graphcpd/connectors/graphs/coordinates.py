"""Graphs from tables of coordinates."""

import math
import re
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.numbers import Numbers
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph

_IDS = ("vertex", "id", "station", "sensor", "node", "sensorid", "stationid", "tag")
_GEOGRAPHIC = ("lat", "latitude"), ("lon", "lng", "long", "longitude")
_PLANE = ("x", "easting"), ("y", "northing")
_PART = r"(\d+(?:[.,]\d+)?)"
# The signs are "any that is no digit", so that a degree sign in another code page does no harm.
_SEXAGESIMAL = re.compile(rf"([-+NSEW])?\s*{_PART}(?:[^\d.,]+?{_PART}(?:[^\d.,]+?{_PART})?)?[^\w.,]*[º]?([NSEW])?")


def read_coordinates(path: str | Path, neighbours: int = DEFAULT_NEIGHBOURS, **settings: Any) -> Graph:
    r"""Read the places of sensors from a file, and link each to its nearest.

    :arg path: A CSV with ids, and either `lat,lon` in degrees or `x,y[,z]`.
    :arg neighbours: How many of the nearest others each is linked to.
    :arg settings: Those below.
    :arg encoding: The code page, such as "cp1252", of a file that is not UTF-8, UTF-16 or UTF-32.
    :arg decimal: The decimal mark, "." or ",", where the numbers leave it open.
    :returns: The graph.

    >>> import pathlib, tempfile
    >>> from bytewax_graphcpd.connectors import read_coordinates
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "graph.csv")
    ...     _ = path.write_text("id,x,y\na,0,0\nb,1,0\nc,5,0")
    ...     read_coordinates(path, neighbours=1)
    Graph(3 vertices, 2 edges)
    """
    expected = [name for names in (*_GEOGRAPHIC, *_PLANE, _IDS) for name in names]
    table = Table(path, expected, parse_settings(InputFormat, settings))
    geographic = all(set(names) & set(table.header) for names in _GEOGRAPHIC)
    axes = [table.position(*names) for names in (_GEOGRAPHIC if geographic else (*_PLANE, ("z",)))]
    if None in axes[:2]:
        raise table.wrong_header("an id, then lat,lon or x,y")
    columns = [axis for axis in axes if axis is not None]
    id_column = table.column(*_IDS, otherwise=0) or 0
    if id_column in columns:
        raise table.wrong_header(f"the ids first, or in a column named one of {', '.join(_IDS)}")
    numbers, points = None if geographic else table.numbers(*columns), dict[str, list[float]]()
    for row in table:
        if not row[id_column] or row[id_column] in points:
            raise table.error(f"vertex {row[id_column]!r} is empty or listed twice")
        points[row[id_column]] = [_coordinate(table, row, column, axis, numbers) for axis, column in enumerate(columns)]
    if not points:
        raise table.error("there is a header, but no vertex")
    return Graph.from_coordinates(points, list(points.values()), neighbours=neighbours, geographic=geographic)


def _coordinate(table: Table, row: list[str], column: int, axis: int, numbers: Numbers | None) -> float:
    limit = math.inf if numbers else (90, 360)[axis]
    value = numbers(row[column]) if numbers else _degrees(row[column].replace("−", "-"), ("NS", "EW")[axis])
    if not (isinstance(value, float) and math.isfinite(value) and abs(value) <= limit):
        expected = "a number" if numbers else f"degrees within ±{limit}, such as 48.855 or 48°51'18N"
        raise table.error(f"{table.header[column]} is {row[column]!r}, which is not {expected}")
    return value


def _degrees(cell: str, hemispheres: str) -> float | None:
    """Parse an angle. No angle has thousands, so a comma is a decimal mark."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if not (found := _SEXAGESIMAL.fullmatch(cell)):
            return None
    before, *parts, after = found.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    side = after or before or "+"
    is_marked = after or re.search("[°º\udcb0]", cell) or parts[1] or side in hemispheres
    if not is_marked or (before and after) or side not in f"+-{hemispheres}" or max(minutes, seconds) > 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in "-SW" else 1)

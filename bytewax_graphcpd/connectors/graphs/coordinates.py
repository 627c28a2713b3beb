"""Graphs from the places of sensors."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.connectors.graphs.geojson import ID_NAMES, is_json, read_points
from bytewax_graphcpd.connectors.graphs.graph_format import EDGE_COLUMNS, PLACE_COLUMNS, GraphFormat, refuse_unused
from bytewax_graphcpd.connectors.graphs.sheet import Sheet, words_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.tables.headers import plain_name
from bytewax_graphcpd.inputs.tables.numbers import Numbers

_GEOGRAPHIC = ("lat", "latitude"), ("lon", "lng", "long", "longitude")
_PLANE = ("x", "easting"), ("y", "northing")
_DEGREES, _METRES = ("lat_column", "lon_column"), ("x_column", "y_column")
_MOST_CHOICES = 4
_PART = r"(\d+(?:[.,]\d+)?)"
# The signs are "any that is no digit", so that a degree sign in another code page does no harm.
_SEXAGESIMAL = re.compile(rf"([-+NSEW])?\s*{_PART}(?:[^\d.,]+?{_PART}(?:[^\d.,]+?{_PART})?)?[^\w.,]*[º]?([NSEW])?")


def read_coordinates(path: str | Path, neighbours: int = DEFAULT_NEIGHBOURS, **settings: Any) -> Graph:
    r"""Read the places of sensors from a file, and link each to its nearest.

    :arg path: GeoJSON points, or a table with ids and either `lat,lon` in degrees or `x,y[,z]`.
    :arg neighbours: How many of the nearest others each is linked to.
    :arg settings: Those below. A column is given by its name, or by its number from 1.
    :arg id_column: The column, or the GeoJSON property, of the ids.
    :arg lat_column: The column of latitudes, in degrees.
    :arg lon_column: The column of longitudes, in degrees.
    :arg x_column: In place of those, one column of places on a plane.
    :arg y_column: The other such column.
    :arg graph_header: Whether the first row is a header, where the rows leave it open.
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
    given = parse_settings(GraphFormat, settings)
    refuse_unused(given, (*EDGE_COLUMNS, "matrix_ids", "matrix_holds"), "coordinates")
    if is_json(text := read_text(path, given.encoding)):
        return read_points(path, text, given, neighbours)
    stated = [plain_name(str(column)) for name in PLACE_COLUMNS if (column := getattr(given, name)) is not None]
    expected = {name for names in (*_GEOGRAPHIC, *_PLANE, ID_NAMES, stated) for name in names if not name.isdecimal()}
    sheet = Sheet(path, text, given, expected)
    id_column = sheet.setting("id_column")
    id_column = (sheet.position(*ID_NAMES) or 0) if id_column is None else id_column
    columns, geographic = _axes(sheet, id_column)
    if id_column in columns:
        others = [{"id_column": sheet.label(n)} for n in range(len(sheet.names)) if n not in columns]
        raise sheet.wrong_header(
            f"the ids first, or in a column named one of {', '.join(ID_NAMES)}", others[:_MOST_CHOICES]
        )
    table = sheet.table()
    table.column(otherwise=id_column)
    names = [plain_name(sheet.names[n]) if sheet.has_header else f"column {n + 1}" for n in columns]
    numbers, points = None if geographic else table.numbers(*columns), dict[str, list[float]]()
    for row in table:
        if not row[id_column] or row[id_column] in points:
            raise table.error(f"vertex {row[id_column]!r} is empty or listed twice")
        points[row[id_column]] = [
            _coordinate(table, row[n], names[axis], axis, numbers) for axis, n in enumerate(columns)
        ]
    if not points:
        raise table.error("there is a header, but no vertex")
    return Graph.from_coordinates(points, list(points.values()), neighbours=neighbours, geographic=geographic)


def _axes(sheet: Sheet, id_column: int) -> tuple[list[int], bool]:
    """Return the columns of the coordinates and whether they are degrees, or ask for them."""
    degrees, metres = ([sheet.setting(name) for name in names] for names in (_DEGREES, _METRES))
    if degrees != [None, None] and metres != [None, None]:
        raise InputError("give lat_column and lon_column, or x_column and y_column, not both")
    named = [sheet.position(*names) for names in _GEOGRAPHIC], [sheet.position(*names) for names in _PLANE]
    worded = [each[0] if len(each := _with_word(sheet, names)) == 1 else None for names in _GEOGRAPHIC]
    for stated, other, found in (degrees, metres, named[0]), (metres, degrees, named[1]), (degrees, metres, worded):
        first, second = (usual if column is None else column for column, usual in zip(stated, found, strict=True))
        if other == [None, None] and first is not None and second is not None and first != second:
            height = None if stated is degrees else sheet.position("z")
            columns = [first, second] if height is None or height in (first, second) else [first, second, height]
            return columns, stated is degrees
    raise sheet.wrong_header("an id, then lat,lon or x,y", _likely_axes(sheet, id_column))


def _with_word(sheet: Sheet, words: tuple[str, ...]) -> list[int]:
    return [n for n, name in enumerate(sheet.names) if sheet.has_header and set(words).intersection(words_of(name))]


def _likely_axes(sheet: Sheet, id_column: int) -> Iterator[dict[str, object]]:
    """Yield the settings by which two columns could be places on a plane, or degrees in either order."""
    numeric = [column for column in sheet.numeric if column != id_column]
    fractional = [column for column in numeric if not all(row[column].isdecimal() for row in sheet.below)]
    worded = [found[0] for names in _PLANE if (found := _with_word(sheet, names))]
    if not (pair := next((each[:2] for each in (worded, fractional, numeric) if len(each) > 1), None)):
        return
    plane = dict[str, object](zip(_METRES, map(sheet.label, pair), strict=True))
    if pair == worded:
        yield plane
    for lat, lon in [pair[::-1]] if pair == worded else [pair, pair[::-1]]:
        angles = [(_degrees(row[lat], "NS") or 0, _degrees(row[lon], "EW") or 0) for row in sheet.below]
        if all(abs(north) <= 90 and abs(east) <= 360 for north, east in angles):
            yield {"lat_column": sheet.label(lat), "lon_column": sheet.label(lon)}
    if pair != worded:
        yield plane


def _coordinate(table: Table, cell: str, name: str, axis: int, numbers: Numbers | None) -> float:
    limit = math.inf if numbers else (90, 360)[axis]
    value = numbers(cell) if numbers else _degrees(cell.replace("−", "-"), ("NS", "EW")[axis])
    if not (isinstance(value, float) and math.isfinite(value) and abs(value) <= limit):
        expected = "a number" if numbers else f"degrees within ±{limit}, such as 48.855 or 48°51'18N"
        raise table.error(f"{name} is {cell!r}, which is not {expected}")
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

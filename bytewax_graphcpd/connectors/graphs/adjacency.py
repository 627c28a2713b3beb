"""Graphs from adjacency matrices in CSV."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES, SEPARATORS, rows_of
from bytewax_graphcpd.connectors.formats.spreadsheets import from_text
from bytewax_graphcpd.connectors.graphs.distances import from_distances
from bytewax_graphcpd.connectors.graphs.graph_format import (
    FROM_COLUMNS,
    FROM_ZERO,
    GraphFormat,
    refuse_unused,
    with_choices,
)
from bytewax_graphcpd.connectors.graphs.sheet import is_number
from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError, first_few, warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.graph.topology import Graph, edge_weight
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING, is_broken, listed
from bytewax_graphcpd.inputs.tables.numbers import Numbers

_MOST_SHOWN = 4
# A table no wider than this may be a list of edges that happens to be square.
_EDGE_WIDTH = 3
_CORNER = 30


def read_adjacency(
    name: str, text: str, given: GraphFormat, neighbours: int, columns: Callable[[], Iterable[str]]
) -> Graph | None:
    """Read a matrix with ids along the top and the side, along the top alone, or with none.

    Return None for other text. `columns` gives the ids of the readings' columns, or nothing if those are not known.
    """
    lines, is_stated = (
        [line for line in text.split("\n") if not line.startswith("```")],
        given.matrix_ids is not None or given.matrix_holds is not None,
    )
    for separator in reversed(SEPARATORS):
        filled = [line for line in lines if line.strip(f"{separator} \r")] if separator in text else []
        # A long list of edges should not be cut into cells only to find that it is not square.
        may_be_square = filled and len(filled) < filled[-1].count(separator) + 2 * MOST_TITLE_LINES
        rows = [cells for _, cells in rows_of(filled, separator)] if may_be_square else []
        if rows and not any(row[-1] for row in rows):
            rows = [row[:-1] for row in rows]
        if not rows or len(rows[-1]) < 2 or not (found := _square(rows, is_stated)):
            continue
        ids, cells = found
        if is_broken("".join(ids or ())):
            raise InputError(f"{name}: its ids are {ASK_FOR_ENCODING}")
        numbers, labels = Numbers.inferred(chain(*cells), separator, given, name), ids or range(len(cells))
        try:
            weights = np.nan_to_num([numbers.column(row) for row in cells], posinf=-1)
        except ValueError:
            weights = np.full((len(cells),) * 2, -1.0)
        # A short edge list without a header is square too.
        may_be_edges = not is_stated and weights.diagonal().any() and (weights != weights.T).any()
        if not ids and (weights.min() < 0 or may_be_edges):
            return None
        for a, b in np.argwhere(weights < 0).tolist():
            try:
                edge_weight(labels[a], labels[b], numbers(cells[a][b]) or 0)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if ids:
            refuse_unused(given, ["matrix_ids"], f"{name}, which has ids of its own")
        vertices = list(map(from_text, ids)) if ids else _supplied_ids(name, len(cells), given, columns)
        return _graph(name, weights, vertices, given, neighbours)
    return None


def _graph(name: str, cells: Floats, vertices: list[str], given: GraphFormat, neighbours: int) -> Graph:
    graph = Graph.from_matrix(cells, vertices)
    if given.matrix_holds == "distances":
        edges = ((vertices[a], vertices[b], cells[a, b]) for a, b in np.argwhere(cells).tolist())
        return from_distances(edges, neighbours, name, vertices)
    is_full = np.count_nonzero(cells) == cells.size - len(cells) and not cells.diagonal().any()
    if given.matrix_holds is None and is_full and len(cells) > 2 and cells.max() > 1:
        flag = set_flag("matrix_holds", "distances")
        warn_once(f"{name} is read as weights, and links every pair. If it holds distances, give {flag}")
    return graph


def _supplied_ids(name: str, count: int, given: GraphFormat, columns: Callable[[], Iterable[str]]) -> list[str]:
    """Return the ids of a matrix that has none. They count from 0 only if that fits the readings."""
    numbers = list(map(str, range(count)))
    if given.matrix_ids == FROM_ZERO:
        return numbers
    ids = list(columns()) if given.matrix_ids in (None, FROM_COLUMNS) else listed(given.matrix_ids)
    if given.matrix_ids is None:
        if len(ids) == count and set(ids) != set(numbers):
            problem = f"{name} has no ids, and the readings' columns are {first_few(ids, _MOST_SHOWN)}"
            fitting = [FROM_COLUMNS, FROM_ZERO] if set(ids) & set(numbers) else [FROM_COLUMNS]
            raise with_choices(f"{problem}, which may be its order", [{"matrix_ids": word} for word in fitting])
        if ids and set(ids).isdisjoint(numbers):
            warn_once(f"{name} has no ids, so they are 0 to {count - 1}: list others with --set matrix_ids=A,B,…")
        return numbers
    if not ids:
        raise InputError(f"matrix_ids={FROM_COLUMNS} needs a file of readings with a column for each: list the ids")
    if len(ids) != count:
        raise InputError(f"{name} has {count:,} rows, and matrix_ids gives {len(ids):,}: {first_few(ids, _MOST_SHOWN)}")
    return ids


def _square(rows: list[list[str]], is_stated: bool) -> tuple[list[str] | None, list[list[str]]] | None:
    """Return the ids and the cells. Any rows above them must be titles, or this is the end of a list of edges."""
    width = len(rows[-1])
    if len(rows) < width or any(len(row) != width for row in rows[1 - width :]):
        return None

    def are_titles(above: list[list[str]]) -> bool:
        return not any(len(row) == width and all(row) and is_number(row[-1]) for row in above)

    header, side = rows[-width], {row[0]: row[1:] for row in rows[1 - width :]}
    ids = header[1 - width :]
    has_corner = len(header) < width or not isinstance(Numbers()(header[0]), float)
    if has_corner and width > 2 and len(side) == width - 1 and set(ids) == set(side):
        return (ids, [side[name] for name in ids]) if are_titles(rows[:-width]) else None
    cells, above = rows[-width:], rows[-width - 1] if len(rows) > width else []
    if len(header) != width:
        return None
    # Only a corner is judged, since a matrix may have millions of cells.
    number = Numbers(".")
    corner = [[number(cell) or 0 for cell in row[:_CORNER]] for row in cells[:_CORNER]]
    diagonal = [number(row[n]) or 0 for n, row in enumerate(cells)]
    is_symmetric = width > 2 and corner == list(map(list, zip(*corner, strict=True)))
    if width <= _EDGE_WIDTH and not (is_stated or is_symmetric or len(set(diagonal)) == 1):
        return None
    if len(above) == width == len(set(above)) and all(above):
        # Numbers there may just as well be the first edge of a list.
        is_plain = not any(diagonal) or is_stated or not all(map(is_number, above)) or is_symmetric
        is_numeric = not any(isinstance(Numbers(",")(row[0]), str) for row in cells)
        # NumPy writes a header as a comment.
        ids = [above[0].removeprefix("# "), *above[1:]]
        return (ids, cells) if is_plain and is_numeric and are_titles(rows[: -width - 1]) else None
    return None if any(len(row) == width and sum(map(bool, row)) > 1 for row in rows[:-width]) else (None, cells)

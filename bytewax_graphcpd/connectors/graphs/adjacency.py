"""Graphs from adjacency matrices in CSV."""

from itertools import chain

import numpy as np

from bytewax_graphcpd.connectors.formats.dialect import SEPARATORS, rows_of
from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.numbers import Numbers
from bytewax_graphcpd.connectors.formats.spreadsheets import from_text
from bytewax_graphcpd.connectors.formats.text import ASK_FOR_ENCODING, is_broken
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph, edge_weight


def read_adjacency(name: str, text: str, given: InputFormat) -> Graph | None:
    """Read a matrix with ids along the top and the side, along the top alone, or with none.

    Return None for other text.
    """
    lines = text.split("\n")
    for separator in reversed(SEPARATORS):
        rows = [cells for _, cells in rows_of(lines, separator)] if separator in text else []
        if rows and not any(row[-1] for row in rows):
            rows = [row[:-1] for row in rows]
        if not rows or len(rows[-1]) < 2 or not (found := _square(rows)):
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
        if not ids and (weights.min() < 0 or (weights.diagonal().any() and (weights != weights.T).any())):
            return None
        for a, b in np.argwhere(weights < 0).tolist():
            try:
                edge_weight(labels[a], labels[b], numbers(cells[a][b]) or 0)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return Graph.from_matrix(weights, ids and map(from_text, ids))
    return None


def _square(rows: list[list[str]]) -> tuple[list[str] | None, list[list[str]]] | None:
    """Return the ids and the cells. Any rows above them are titles."""
    width = len(rows[-1])
    if len(rows) < width or any(len(row) != width for row in rows[1 - width :]):
        return None
    header, side = rows[-width], {row[0]: row[1:] for row in rows[1 - width :]}
    ids = header[1 - width :]
    has_corner = len(header) < width or not isinstance(Numbers()(header[0]), float)
    if has_corner and width > 2 and len(side) == width - 1 and set(ids) == set(side):
        return ids, [side[name] for name in ids]
    if len(header) != width:
        return None
    above = rows[-width - 1] if len(rows) > width else []
    if len(above) == width == len(set(above)) and all(above):
        # Whole numbers there may just as well be the first edge of a list.
        has_no_loops = all(row[n] in ("0", "0.0", "") for n, row in enumerate(rows[-width:]))
        is_plain = has_no_loops or not all(map(str.isdecimal, above))
        is_numeric = not any(isinstance(Numbers(",")(row[0]), str) for row in rows[-width:])
        return (above, rows[-width:]) if is_plain and is_numeric else None
    return (None, rows) if len(rows) == width else None

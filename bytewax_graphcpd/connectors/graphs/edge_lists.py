"""Graphs from tables that have a row for each edge."""

import math
import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

from bytewax_graphcpd.connectors.formats.spreadsheets import from_text
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.graphs.distances import from_distances
from bytewax_graphcpd.connectors.graphs.graph_format import NO_COLUMN, GraphFormat
from bytewax_graphcpd.connectors.graphs.sheet import Sheet, words_of
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.graph.topology import Graph, edge_weight

SOURCES, TARGETS = ("source", "from", "src", "node1"), ("target", "to", "dst", "node2")
_DISTANCES = {"distance", "dist", "length", "cost", "km", "miles", "metres", "meters"}
_WITH_UNIT = re.compile(r"([^\w\s.,+-]?)\s*\d[\d.,]*\s*([^\d.,]*)")
_MOST_CHOICES, _MOST_COMPARED = 4, 30
_NO_ID = "-"
"""What a row of units has under the ids."""
_EXPECTED = "source,target and optionally weight or distance, or else a square adjacency matrix"


def named_ends(sheet: Sheet) -> tuple[int, int] | None:
    """Return the columns of the edges' ends, if the settings or the header say which they are."""
    source, target = sheet.setting("source_column"), sheet.setting("target_column")
    source = sheet.position(*SOURCES) if source is None else source
    target = sheet.position(*TARGETS) if target is None else target
    if source is not None and target is not None:
        if source == target:
            raise InputError(f"{sheet.path}: source_column and target_column cannot be the same column")
        return source, target
    pairs = [pair for pair in sheet.opposites if source in (None, pair[0]) and target in (None, pair[1])]
    return pairs[0] if len(pairs) == 1 else None


def _likely_ends(sheet: Sheet) -> list[tuple[int, int]]:
    """Return the pairs of columns that share ids, with those that share the most first."""
    if not sheet.has_header:
        return [(0, 1)] if len(sheet.names) > 1 else []
    columns = [{row[n] for row in sheet.below} - {""} for n in range(min(len(sheet.names), _MOST_COMPARED))]
    shared = {(a, b): len(columns[a] & columns[b]) for a, b in combinations(range(len(columns)), 2)}
    most = max(shared.values(), default=0)
    likely = [pair for pair in sorted(shared, key=lambda pair: -shared[pair]) if 2 * shared[pair] >= most]
    return sheet.opposites or likely


def read_edge_list(sheet: Sheet, given: GraphFormat, neighbours: int) -> Graph:
    """Read the edges, or ask what the columns are."""
    is_unweighted = given.weight_column == NO_COLUMN
    weight, distance = None if is_unweighted else sheet.setting("weight_column"), sheet.setting("distance_column")
    if given.weight_column is not None and distance is not None:
        raise InputError("give weight_column or distance_column, not both")
    is_stated = is_unweighted or weight is not None or distance is not None
    if not (ends := named_ends(sheet)):
        if sheet.has_header is not False or given.source_column or given.target_column or len(sheet.names) < 2:
            choices = (
                {"source_column": sheet.label(pair[0]), "target_column": sheet.label(pair[1]), **measure}
                for pair in _likely_ends(sheet)[:_MOST_CHOICES]
                for measure in ([] if is_stated or sheet.has_header else _measures(sheet, pair)) or [{}]
            )
            raise sheet.wrong_header(_EXPECTED, choices)
        ends = 0, 1
    if not is_stated:
        weight, distance = _found_measure(sheet, ends)
    table = sheet.table()
    for column in ends:
        table.column(otherwise=column)
    if distance is None:
        return Graph.from_edges(_edges(table, *ends, weight, None))
    return from_distances(_edges(table, *ends, distance, _unit(sheet, distance)), neighbours, sheet.path)


def _measures(sheet: Sheet, ends: tuple[int, int]) -> list[dict[str, object]]:
    """Return the settings that could say what the other numbers of a row are."""
    others = [sheet.label(column) for column in sheet.numeric if column not in ends][:_MOST_CHOICES]
    choices: list[dict[str, object]] = [
        {name: each} for each in others for name in ("distance_column", "weight_column")
    ]
    return [*choices, {"weight_column": NO_COLUMN}] if choices else []


def _found_measure(sheet: Sheet, ends: tuple[int, int]) -> tuple[int | None, int | None]:
    """Return the column of weights, and that of distances, of which there is at most one."""
    if (weight := sheet.position("weight")) is not None:
        return weight, None
    others = [n for n in range(len(sheet.names)) if n not in ends and (n in sheet.numeric or _is_length(sheet, n))]
    if not others:
        return None, None
    if not sheet.has_header:
        problem = f"expected a header to say whether column {others[0] + 1} holds distances or weights"
        raise sheet.ask(problem, _measures(sheet, ends))
    named = [column for column in others if _is_length(sheet, column)]
    links = [row for row in sheet.below if row[ends[1]] not in ("", _NO_ID)]
    if distances := [column for column in named if all(row[column][:1] not in ("", "-") for row in links)]:
        if len(distances) > 1:
            warn_once(
                f"{sheet.path}: the distances are in {sheet.names[distances[0]]!r}, unless distance_column is set"
            )
        return None, distances[0]
    flags = " or ".join(set_flag(name, sheet.label(others[0])) for name in ("weight_column", "distance_column"))
    warn_once(
        f"{sheet.path}: all edges weigh the same. To use a column such as {sheet.names[others[0]]!r}, give {flags}"
    )
    return None, None


def _is_length(sheet: Sheet, column: int) -> bool:
    is_named = sheet.has_header and _DISTANCES.intersection(words_of(sheet.names[column]))
    return bool(is_named) and any(re.match(r"\W?\s*\d", row[column]) for row in sheet.below)


def _unit(sheet: Sheet, column: int) -> str:
    """Return the unit that the first of a column's cells have. A cell with another is then no number."""
    return next((found[1] or found[2] for row in sheet.below[:2] if (found := _WITH_UNIT.fullmatch(row[column]))), "")


def _edges(
    table: Table, source: int, target: int, measure: int | None, unit: str | None
) -> Iterator[tuple[str, str, float]]:
    """Yield the edges with their weights, or if there is a `unit`, which may be empty, with their distances."""
    row, numbers = None, table.numbers(measure)
    for row in table:
        if row[0].lower() in ("total", "sum") and not (row[target] and 0 in (source, target)):
            raise table.error(f"{row[0]!r} looks like a row of totals: remove it")
        if not row[source]:
            raise table.error("the source is empty")
        if row[source] == row[target] == _NO_ID:
            continue
        cell: Any = row[measure] if measure is not None else ""
        if unit is not None:
            amount = numbers(cell.removesuffix(unit).removeprefix(unit)) if row[target] else math.inf
            if not (isinstance(amount, float) and amount >= 0):
                edge = f"edge {row[source]!r} to {row[target]!r} has distance {cell!r}"
                raise table.error(f"{edge}: give a number, zero or more, or {set_flag('weight_column', NO_COLUMN)}")
        else:
            if numbers.mark or "," in cell:
                cell = cell if (number := numbers(cell)) is None else number
            try:
                amount = edge_weight(row[source], row[target], 1 if cell == "" else cell)
            except InputError as error:
                raise table.error(str(error)) from None
        yield from_text(row[source]), from_text(row[target] or row[source]), amount
    if row is None:
        raise table.error("there is a header, but no edge")

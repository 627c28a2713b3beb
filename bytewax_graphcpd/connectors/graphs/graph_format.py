"""What a user can say about a graph file that does not speak for itself."""

from collections.abc import Iterable, Mapping
from typing import Literal

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.input_format import InputFormat

NO_COLUMN = "none"
FROM_COLUMNS, FROM_ZERO = "columns", "numbers"
"""The words for `matrix_ids` that are no list of ids."""


class GraphFormat(InputFormat, frozen=True, kw_only=True):
    """The settings for reading a graph, which `read_graph` and `read_coordinates` describe.

    A column is given by its name, or by its number from 1.
    """

    graph_header: bool | None = None
    source_column: str | int | None = None
    target_column: str | int | None = None
    weight_column: str | int | None = None
    distance_column: str | int | None = None
    id_column: str | int | None = None
    lat_column: str | int | None = None
    lon_column: str | int | None = None
    x_column: str | int | None = None
    y_column: str | int | None = None
    matrix_ids: str | list[str | int] | None = None
    matrix_holds: Literal["weights", "distances"] | None = None


EDGE_COLUMNS = "source_column", "target_column", "weight_column", "distance_column"
PLACE_COLUMNS = "id_column", "lat_column", "lon_column", "x_column", "y_column"


def refuse_unused(given: GraphFormat, names: Iterable[str], what: str) -> None:
    """Refuse a setting that a kind of file would leave without effect."""
    if name := next((name for name in names if getattr(given, name) is not None), None):
        raise InputError(f"{name} does not apply to {what}")


def with_choices(problem: str, choices: Iterable[Mapping[str, object]]) -> InputError:
    """Return an error that ends with the flags of each likely reading."""
    readings = (" ".join(set_flag(name, value) for name, value in choice.items()) for choice in choices)
    return InputError(f"{problem}: give {' or '.join(readings)}")

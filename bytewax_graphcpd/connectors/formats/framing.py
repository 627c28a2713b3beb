"""What binary formats share, such as Confluent's framing: a zero byte, the id of a schema, and the data."""

from collections.abc import Sequence
from typing import Any, Protocol

from bytewax_graphcpd.connectors.formats.paths import Parsed

HEADER = 5
FILTERED: Any = object()
"""What is read from a record of a type that the user has not asked for."""


class Schema(Protocol):
    """Reads binary records, and raises ValueError for one that it cannot."""

    def read(self, record: bytes) -> Any:
        """Return a record as dicts and lists, or `FILTERED`."""

    def read_all(self, records: Sequence[bytes]) -> Parsed:
        """Return a batch of records, in order."""


def have_prefix(records: Sequence[bytes], prefix: bytes) -> bool:
    """Say whether every record begins so. All that sort between two that do must do so too."""
    return min(records).startswith(prefix) and max(records).startswith(prefix)

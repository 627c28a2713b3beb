"""What the runners ask of a detector whose records are whole graphs or messages."""

from typing import Any, NamedTuple, Protocol

from bytewax_graphcpd.alignment.message_windows import Admitted
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.records.whole_records import Entry
from bytewax_graphcpd.steps.chain import Block


class Point(NamedTuple):
    """A graph, embedded as a vector."""

    stream: str
    time: float
    dates: bool
    vector: Floats
    outlier: float


class GraphScoring(Protocol):
    """Scores streams of graphs."""

    fingerprint: str
    """A hash of all that saved state depends on."""

    def embed(self, entries: list[Entry], dates: bool) -> tuple[list[Point], list[Rejected]]:
        """Turn graphs into points. This needs no state, so any worker can do it."""

    def score(self, state: dict[str, Any], point: Point, job: str) -> tuple[dict[str, Any], Event | None]:
        """Advance the `state` of a point's stream, which starts empty. Return its scores, and any alarm."""


class MessageScoring(Protocol):
    """Turns messages into the blocks that the detector's stages start from."""

    def shares(self, admitted: Admitted, sharding: Sharding) -> dict[str, Array]:
        """Divide messages among the keys. Every key gets a share, if only an empty one, when a window closes."""

    def count(
        self, tallies: dict[int, Ints], share: Array, closed: list[int], members: Ints, clock: Clock
    ) -> list[Block]:
        """Add a share to the `tallies` of the key that has these `members`, and return its windows that `closed`."""

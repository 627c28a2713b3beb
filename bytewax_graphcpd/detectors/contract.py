"""The contract that every detector keeps: it says what it reads, and it fits, runs and stores itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, TypeAlias

import msgspec
import numpy as np

from bytewax_graphcpd.alignment.message_windows import Admitted
from bytewax_graphcpd.baseline.baseline import NO_BASELINE, Baseline
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, zeros_like
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.calibration import white_noise
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.incidents.departures import DEFAULT_SETTLE as DEFAULT_SETTLE
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.learning.sparse_regression import MOST_VERTICES
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.records.whole_records import Entry
from bytewax_graphcpd.steps.chain import Block, Stage
from bytewax_graphcpd.steps.trial import try_out

Positive: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1e300)]
Probability: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1)]
Count: TypeAlias = Annotated[int, msgspec.Meta(ge=1)]
Reads: TypeAlias = Literal["readings", "binary", "graphs", "messages"]

UNREACHABLE = 1e200
"""The limit of a retired vertex. Unlike infinity, it can be interpolated."""
_SHORTEST_SETTLE = 50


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


@dataclass(frozen=True)
class Context:
    """What a detector sits on."""

    graph: Graph
    baseline: Baseline
    clock: Clock | None

    @property
    def active(self) -> Graph:
        """The graph without its retired vertices."""
        return subgraph(self.graph, ~self.baseline.retired)

    def for_every_vertex(self, rows: Floats, fill: float) -> Floats:
        """Expand a row for each active vertex to one for every vertex, with `fill` at the retired ones."""
        full = np.full((len(self.graph), *rows.shape[1:]), fill)
        full[~self.baseline.retired] = rows
        return full

    def settle_ticks(self, settle: float | str) -> int | None:
        """Return after how many ticks a lasting shift is the new normal. "never" keeps the fitted level."""
        if settle == "never":
            return None
        ticks = round(Clock.count_on(self.clock, settle, "settle"))
        if ticks < _SHORTEST_SETTLE:
            raise InputError(f"settle must be at least {_SHORTEST_SETTLE} ticks, and {settle!r} is {ticks}")
        return ticks

    def ideal(self) -> "Context":
        """Return the same graph under white Gaussian noise of unit variance."""
        return replace(self, baseline=Baseline.plain(np.zeros(len(self.graph)), np.ones(len(self.graph))))

    def simulated_residuals(self, interval: float) -> Block:
        """Return the errors of the `ideal` context's forecast."""
        noise = white_noise(len(self.graph), interval)
        none = dict.fromkeys(("fault", "forecast", "forecast_error"), zeros_like(noise.values))
        return noise.having(ready=np.broadcast_to(True, noise.values.shape), actual=noise.values, **none)


@dataclass(frozen=True)
class History:
    """What a detector is fitted to."""

    data: Any
    """A `Block` of readings, the list that `parse_graphs` returns, or `Admitted` messages."""
    graph: Graph
    has_edges: bool
    """If not, `graph` only names the vertices, and the detector learns the edges."""
    clock: Clock | None
    interval: float
    """The mean number of ticks, or of graphs, that was asked for between false incidents."""


@dataclass(frozen=True)
class FitResult:
    """The parts of a model that a fit yields."""

    graph: Graph
    learned: Learned
    notes: Sequence[str]
    warnings: Sequence[str]
    baseline: Baseline = NO_BASELINE


class Detector(msgspec.Struct, frozen=True, kw_only=True):
    """A method of detection, with its settings as fields.

    Pass an instance of a subclass to `fit` or `configure`, which check the settings. To write one of your own,
    subclass `CustomDetector`. The fields and `name` are public, and the methods here are not.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    """

    name: ClassVar[str]
    """What jobs, model files and events call it."""
    reads: ClassVar[Reads] = "readings"
    """Its kind of record, by which a reader and an aligner are picked."""
    scores_vertices: ClassVar[bool] = True
    """Whether it scores the vertices of one graph at each tick. Ticks and reports apply only if so."""
    closes_incidents: ClassVar[bool] = True
    """If not, each of its alarms is a moment, and no "close" event follows."""
    follows_topology: ClassVar[bool] = False
    """Whether it can run on a live graph, and so has a `follow`."""
    takes_exclusions: ClassVar[bool] = False
    """Whether it can leave out spans that a user has excluded."""

    hold: Count = 10

    @property
    def learns(self) -> bool:
        """Whether a model of numeric readings that it fits goes on learning."""
        return False

    def check_size(self, vertices: int) -> None:
        """Refuse a graph that it cannot handle, before any time goes into reading a history."""

    def check_size_without_graph(self, sensors: int) -> None:
        """Refuse more sensors than it can learn the edges among."""
        if sensors > MOST_VERTICES:
            raise InputError(
                f"the input has over {MOST_VERTICES:,} sensors, the limit on vertices when no graph is given: "
                "give a graph"
            )

    def graph_for(self, graph: Graph, sensors: Sequence[str]) -> Graph:
        """Return the graph to fit on, from one that a user gave and the ids that the input has."""
        return graph

    def driver_patterns(self) -> list[str]:
        """Return the ids and patterns of its drivers, whose values may be words."""
        return []

    def parse(self, text: str) -> Any:
        """Decode one graph of a stream, or raise `InputError`. Only a detector that reads graphs is asked."""
        raise NotImplementedError

    def fit(self, history: History) -> FitResult:
        """Learn what is normal, and set thresholds."""
        raise NotImplementedError

    def configure(self, context: Context, interval: float) -> Learned:
        """Set thresholds for the white noise that the context's baseline states."""
        raise InputError(f"{self.name} must learn from a history, and takes no sigma")

    def scorer(self, context: Context, learned: Learned) -> GraphScoring | MessageScoring:
        """Return what scores its records. Only a detector that reads graphs or messages is asked."""
        raise NotImplementedError

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        """Return the chain from aligned blocks to scores that flag at 1, with their "direction" and "onset"."""
        raise NotImplementedError

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        """Say how its scores become incidents."""
        raise NotImplementedError

    def expectation(self, context: Context, learned: Learned) -> Expectation:
        """Say what its sensors should have read, from the fields that its stages tap."""
        return Expectation()

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """Adapt what was learned `before` to a live graph as it is `now`."""
        raise NotImplementedError

    def asked_for(self, context: Context, learned: Learned, interval: float) -> Learned:
        """Adapt what was learned to another false-alarm interval. By default, the budget finds the new threshold."""
        if not context.baseline.adapts:
            raise InputError(f"the threshold of a {self.name} that does not learn is fixed when its model is made")
        return learned

    def stored_settings(self) -> dict[str, Any]:
        """Return the settings that a model file keeps beside the learned arrays."""
        return msgspec.to_builtins(self)

    def check_stored(self, context: Context, learned: Learned) -> None:
        """Score one empty tick, so that a damaged model file fails when it is loaded and not in mid-job."""
        try_out(self.stages(context, learned), len(context.graph))

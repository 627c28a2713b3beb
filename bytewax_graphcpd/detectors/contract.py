"""What every detector provides."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal, TypeAlias

import msgspec
import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.arrays import Floats, Learned
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.calibration import white_noise
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Stage, through

Positive: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1e300)]
Probability: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1)]
Count: TypeAlias = Annotated[int, msgspec.Meta(ge=1)]
Reads: TypeAlias = Literal["readings", "binary", "graphs", "messages"]
WHOLE_RECORDS = "graphs", "messages"

DEFAULT_SETTLE = 320
UNREACHABLE = 1e200
"""The limit of a retired vertex. Unlike infinity, it can be interpolated."""
_SHORTEST_SETTLE = 50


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
        """From a row for each active vertex."""
        full = np.full((len(self.graph), *rows.shape[1:]), fill)
        full[~self.baseline.retired] = rows
        return full

    def settle_ticks(self, settle: float | str) -> int | None:
        """After how many ticks a lasting shift is the new normal. "never" keeps the fitted level."""
        if settle == "never":
            return None
        ticks = round(Clock.count_on(self.clock, settle, "settle"))
        if ticks < _SHORTEST_SETTLE:
            raise InputError(f"settle must be at least {_SHORTEST_SETTLE} ticks, and {settle!r} is {ticks}")
        return ticks

    def ideal(self) -> "Context":
        """The same graph under white Gaussian noise of unit variance."""
        return replace(self, baseline=Baseline.plain(np.zeros(len(self.graph)), np.ones(len(self.graph))))

    def simulated_residuals(self, interval: float, level: bool = False) -> Block:
        """The residuals of the `ideal` context."""
        return through(self.ideal().baseline.stages(level), white_noise(len(self.graph), interval))


class Detector(msgspec.Struct, frozen=True, kw_only=True):
    """A detector's fields are its settings. It turns a baseline's residuals into scores that flag at 1."""

    name: ClassVar[str]
    reads: ClassVar[Reads] = "readings"
    uses_baseline: ClassVar[bool] = True
    uses_level: ClassVar[bool] = False
    """Whether it needs the level residual beside the white one."""

    hold: Count = 10
    """Calm ticks after which a vertex leaves its incident."""

    def check_size(self, vertices: int) -> None:
        """Refuse a graph that it cannot handle, before any time goes into reading a history."""

    def fit(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        """Limits for a false incident every `interval` ticks, from held-out residuals or else for white noise."""
        raise NotImplementedError

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """What `fit` learned `before`, adapted to a live graph as it is `now`."""
        raise NotImplementedError

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        """From residuals to scores, with their "direction" and "onset"."""
        raise NotImplementedError

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        """How its scores become incidents."""
        raise NotImplementedError

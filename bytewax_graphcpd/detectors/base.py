"""What every detector provides."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, TypeAlias

import msgspec

from bytewax_graphcpd.arrays import Array, Floats
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Stage

Learned: TypeAlias = dict[str, Array]
Positive: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1e300)]
Probability: TypeAlias = Annotated[float, msgspec.Meta(gt=0, lt=1)]


class Detector(msgspec.Struct, frozen=True, kw_only=True):
    """A detector's fields are its settings. It turns centred readings of unit variance into a statistic."""

    name: ClassVar[str]

    alpha: Probability | None = None
    """The chance of any flag at one tick under white Gaussian noise, in place of the false-alarm interval."""
    hold: Annotated[int, msgspec.Meta(ge=1)] = 10
    """Calm ticks after which a vertex leaves its incident."""

    @property
    def local(self) -> bool:
        """Whether each vertex is a test of its own, and not a share of one test on the whole graph."""
        return True

    @property
    def level_rate(self) -> float:
        """How fast the level moves that stands in for a missing reading."""
        return 0.01

    @property
    def steps_up(self) -> bool:
        """Whether limits follow Benjamini and Hochberg, and not Bonferroni."""
        return False

    def stages(self, graph: Graph) -> list[Stage]:
        """The stages from standardised readings to the statistic."""
        raise NotImplementedError

    def limits(self, graph: Graph, levels: Sequence[float]) -> Floats:
        """Vertices × levels: what |statistic| exceeds with each probability under unit white noise."""
        raise NotImplementedError

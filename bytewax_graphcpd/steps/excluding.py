"""The base of the steps that must know which readings a user has excluded."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.records.exclusions import Exclusions
from bytewax_graphcpd.steps.chain import Block, Step


@dataclass(frozen=True, eq=False)
class ExcludingStep(Step):
    """A step that sees raw readings, or would learn from missing ones. A model hands it the `excluded` spans."""

    excluded: Exclusions | None = field(default=None, kw_only=True)

    def restricted(self, vertices: Ints) -> Self:
        return replace(super().restricted(vertices), excluded=self._excluded_among(vertices))

    def _excluded_among(self, vertices: Ints) -> Exclusions | None:
        return self.excluded and self.excluded.restricted(vertices)

    def _readings(self, block: Block) -> tuple[Floats, Mask | None]:
        """Return the readings that count, and where they were excluded, if anywhere."""
        cells = self.excluded.cells(block.ticks, block.values.shape[1]) if self.excluded else None
        return block.values if cells is None else np.where(cells, np.nan, block.values), cells

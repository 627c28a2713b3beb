"""The best that any test has found at each vertex and tick, kept in the fields of a block.

A live finding is "value", "direction", "onset" and "scale", and "fresh" if the last few ticks show it by
themselves. "own" is the signed score of the vertex alone. A change that has ended lingers in long windows.
That is an echo: "echo", "echo_end" and "echo_scale". It raises no alarm, but it explains weaker findings around it.
"""

from dataclasses import dataclass, replace

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.steps.chain import Block, PerVertex, State, Step

_DETAILS = {
    "direction": np.int8,
    "onset": np.int64,
    "scale": np.int8,
    "fresh": bool,
    "echo": np.float32,
    "echo_end": np.int64,
    "echo_scale": np.int8,
}
# Twice the log-likelihood ratio by which "it began and has ended" must beat "it goes on".
_ENDED = 8.0


@dataclass(frozen=True, eq=False)
class Search(Step):
    """Runs tests, which write into the findings, and passes on nothing else but faults."""

    tests: tuple["Test", ...]

    def restricted(self, vertices: Ints) -> "Search":
        return Search(tuple(test.restricted(vertices) for test in self.tests))

    def widen(self, state: State, width: int) -> None:
        for number, test in enumerate(self.tests):
            test.widen(state.get(str(number), {}))

    def update(self, state: State, block: Block) -> Block:
        found = {name: np.zeros(block.values.shape, kind) for name, kind in _DETAILS.items()}
        found["own"] = np.zeros(block.values.shape, np.float32)
        found["value"] = np.where(block.fields["ready"], 0.0, np.nan)
        for number, test in enumerate(self.tests):
            test.examine(state.setdefault(str(number), {}), block, found)
        return replace(block, fields=found | {"fault": block.fields["fault"]})


@dataclass(frozen=True, eq=False)
class Test(PerVertex):
    """One statistic of the regions of one scale."""

    def examine(self, state: State, block: Block, found: dict[str, Array]) -> None:
        """Improve on `found` where it can."""
        raise NotImplementedError

    def widen(self, state: State) -> None:
        """Make room for the regions of added vertices."""
        raise NotImplementedError


def offer(found: dict[str, Array], field: str, cells: tuple[Ints, Ints], scores: Floats, **details: Array) -> None:
    """Write scores and their details into the cells where they beat what is there."""
    better = scores > found[field][cells]
    cells = cells[0][better], cells[1][better]
    for name, values in (details | {field: scores}).items():
        found[name][cells] = values[better]


def likeliest_age(sums: Floats, within: Ints) -> Ints:
    """How many ticks ago a rise began, at most `within`. Rows hold the sums over the last 1, 2, 3 … ticks."""
    ages = np.arange(1, sums.shape[1] + 1)
    return np.where(ages <= within[:, None], sums / np.sqrt(ages), -np.inf).argmax(axis=1) + 1


def ticks_since_end(sums: Floats, age: Ints, unit: Floats) -> Ints:
    """How many ticks ago a rise of that `age` ended, or 0 if it goes on. `unit` scales sum ÷ √ticks to a z."""
    lasted = age[:, None] - np.arange(1, sums.shape[1] + 1)
    whole = np.take_along_axis(sums, age[:, None] - 1, 1)
    gain = np.where(lasted > 0, np.maximum(whole - sums, 0) ** 2 / np.maximum(lasted, 1), 0) - whole**2 / age[:, None]
    return np.where(gain.max(axis=1, initial=0) * unit**2 > _ENDED, gain.argmax(axis=1) + 1, 0)

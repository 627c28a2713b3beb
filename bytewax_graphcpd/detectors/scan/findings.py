"""The best that any test has found at each vertex and tick, kept in the fields of a block.

A current finding is "value", "direction", "onset" and "scale", and "fresh" if the last few ticks show it by
themselves. "own" is the signed score of the vertex alone. A change that has ended lingers in long windows.
That is an echo: "echo", "echo_end" and "echo_scale". It raises no alarm, but it explains weaker findings around it.
"""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, constant
from bytewax_graphcpd.incidents.departures import DECISIVE
from bytewax_graphcpd.steps.chain import Block

Found: TypeAlias = dict[str, Array]
Cells: TypeAlias = tuple[Ints, Ints]

_DETAILS: dict[str, Any] = {
    "direction": np.int8,
    "onset": np.int64,
    "scale": np.int8,
    "fresh": np.bool_,
    "own": np.float32,
    "echo": np.float32,
    "echo_end": np.int64,
    "echo_scale": np.int8,
}


@lru_cache(maxsize=16)
def _no_details(shape: tuple[int, ...]) -> Found:
    return {name: constant(kind(0), shape) for name, kind in _DETAILS.items()}


def nothing_found(block: Block) -> Found:
    """Return empty findings for a block. A vertex that is still warming up has no score."""
    return _no_details(block.values.shape) | {"value": np.where(block.fields["ready"], 0.0, np.nan)}


def with_details(found: Found) -> Found:
    """Make the findings' details writable. Most blocks have none, and spend no memory on them."""
    if not found["own"].flags.writeable:
        found |= {name: np.zeros(found["value"].shape, kind) for name, kind in _DETAILS.items()}
    return found


def offer(found: Found, field: str, cells: Cells, scores: Floats, **details: Array) -> None:
    """Write scores and their details into the cells where they beat what is there."""
    better = scores > found[field][cells]
    cells = cells[0][better], cells[1][better]
    for name, values in (details | {field: scores}).items():
        found[name][cells] = values[better]


def likeliest_age(sums: Floats, within: Ints) -> Ints:
    """Return how many ticks ago a rise began, at most `within`. Rows hold the sums over the last 1, 2, 3 … ticks."""
    ages = np.arange(1, sums.shape[1] + 1)
    return np.where(ages <= within[:, None], sums / np.sqrt(ages), -np.inf).argmax(axis=1) + 1


def ticks_since_end(sums: Floats, age: Ints, unit: Floats) -> Ints:
    """Return how many ticks ago a rise of that `age` ended, or 0 if it goes on. `unit` scales sum ÷ √ticks to a z."""
    lasted = age[:, None] - np.arange(1, sums.shape[1] + 1)
    whole = np.take_along_axis(sums, age[:, None] - 1, 1)
    gain = np.where(lasted > 0, np.maximum(whole - sums, 0) ** 2 / np.maximum(lasted, 1), 0) - whole**2 / age[:, None]
    return np.where(gain.max(axis=1, initial=0) * unit**2 > 2 * DECISIVE, gain.argmax(axis=1) + 1, 0)

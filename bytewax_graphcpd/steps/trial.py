"""Tries a chain on one empty tick, before any job depends on it."""

from collections.abc import Sequence

import numpy as np

from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.compiling import uncompiled
from bytewax_graphcpd.steps.chain import Block, Gather, LocalChain, Stage, State, untapped

_MOST_VERTICES = 10_000


def try_out(stages: Sequence[Stage], size: int) -> float:
    """Run a chain for `size` vertices, and return about how many bytes its state takes."""
    vertices = np.arange(size)
    if not any(isinstance(stage, Gather) for stage in stages):
        # The state of a whole large graph would take gigabytes, and an array that is cut short lacks the last rows.
        vertices = vertices[-_MOST_VERTICES:]
    chain = LocalChain(untapped(stages), vertices)
    # NumPy says which shapes do not fit, and one tick is not worth compiling for.
    with uncompiled():
        chain.push(Block(np.zeros(1, dtype=np.int64), {"value": np.full((1, len(vertices)), np.nan)}, Clock()))
    return _bytes_in(chain.states) * size / len(vertices)


def _bytes_in(state: State) -> int:
    return sum(_bytes_in(each) if isinstance(each, dict) else getattr(each, "nbytes", 0) for each in state.values())

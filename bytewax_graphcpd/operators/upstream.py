"""What the steps that feed a stream say about the order of its items."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from bytewax.dataflow import Stream
from bytewax.inputs import FixedPartitionedSource

# Bytewax runs a stateful step key by key within each batch, and the other two take items as they come.
_INTERLEAVING = {"stateful_batch", "merge", "redistribute"}


class Upstream:
    """The steps behind a stream. Ask only once the dataflow runs: it is whole then, and its sources can be reached."""

    def __init__(self, stream: Stream[Any]) -> None:
        self._stream = stream

    @cached_property
    def interleaves(self) -> bool:
        """Whether the items come in an order of Bytewax's making, and not in that of one partition of one source."""
        return any(type(step).__name__ in _INTERLEAVING for step in self._steps) or self.partitions != 1

    @cached_property
    def partitions(self) -> int:
        """How many partitions the sources list. One that runs on every worker lists none."""
        sources = (getattr(step, "source", None) for step in self._steps)
        return sum(len(source.list_parts()) for source in sources if isinstance(source, FixedPartitionedSource))

    @cached_property
    def _steps(self) -> list[Any]:
        steps = _core_steps(self._stream.flow().substeps)
        makers = {stream: step for step in steps for stream in _streams(step, step.dwn_names)}
        found, wanted = {}, [self._stream.stream_id]
        while wanted:
            if (step := makers[wanted.pop()]).step_id not in found:
                found[step.step_id] = step
                wanted += _streams(step, step.ups_names)
        return list(found.values())


def _core_steps(steps: Iterable[Any]) -> Iterator[Any]:
    """Yield the steps that Bytewax runs, of which all others are made."""
    for step in steps:
        yield from [step] if getattr(step, "core", False) else _core_steps(step.substeps)


def _streams(step: Any, ports: list[str]) -> list[str]:
    return [stream for port in ports for stream in getattr(step, port).stream_ids.values()]

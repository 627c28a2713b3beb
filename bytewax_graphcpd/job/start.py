"""A source that marks the start of a dataflow."""

from typing import Any

from bytewax.inputs import DynamicSource, StatelessSourcePartition

from bytewax_graphcpd.connectors.file_sink import Prompt


class Once(StatelessSourcePartition[Any]):
    """Yields its items, and ends."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    def next_batch(self) -> list[Any]:
        items, self._items = self._items, []
        if not items:
            raise StopIteration
        return items


class Start(DynamicSource[tuple[str, Prompt]]):
    """Yields the item that opens the job's files."""

    has_come = False
    """Whether Bytewax has built the dataflow, which it does once all hosts have connected."""

    def build(self, step_id: str, worker_index: int, worker_count: int) -> Once:
        self.has_come = True
        return Once([("", Prompt.OPEN)])

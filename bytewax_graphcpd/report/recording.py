"""Keeps a run's readings, scores and events for its report."""

import tempfile
import threading
from typing import Any

import numpy as np
from bytewax.outputs import DynamicSink, StatelessSinkPartition

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.steps.chain import Block

MOST_VERTICES = 100_000


class Track:
    """Ticks × vertices in a temporary file, so that a long run costs no memory."""

    def __init__(self, width: int, kind: str) -> None:
        self._row = np.dtype([("tick", "<i8"), ("values", kind, (width,))])
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def add(self, block: Block) -> None:
        """Append a block. A vertex that a live graph has gained is left out."""
        rows = np.empty(len(block.ticks), self._row)
        with np.errstate(over="ignore"):
            rows["tick"], rows["values"] = block.ticks, block.values[:, : rows["values"].shape[1]]
        self._file.write(rows.tobytes())

    def finish(self) -> Array:
        """Close the file, and return rows of "tick" and "values"."""
        with self._file as file:
            file.flush()
            return np.memmap(file, self._row, "r") if file.tell() else np.empty(0, self._row)


class Recording(DynamicSink[tuple[str, Any]], StatelessSinkPartition[tuple[str, Any]]):
    """A sink for ("readings", block), ("scores", block) and ("events", event), where a block has every vertex."""

    def __init__(self, model: Model, instead: str = "use --scores") -> None:
        if not model.detector.scores_vertices:
            raise InputError(f"a report shows sensors, and {model.detector.name} has none: {instead}")
        if len(model.graph) > MOST_VERTICES:
            raise InputError(f"a report takes up to {MOST_VERTICES:,} sensors, not {len(model.graph):,}: {instead}")
        self.model, self.clock = model, model.clock or Clock()
        self.tracks = {"readings": Track(len(model.graph), "<f8"), "scores": Track(len(model.graph), "<f4")}
        self.events: list[Event] = []
        self._lock = threading.Lock()

    def build(self, step_id: str, worker_index: int, worker_count: int) -> "Recording":
        return self

    def write_batch(self, items: list[tuple[str, Any]]) -> None:
        with self._lock:
            for kind, item in items:
                if kind == "events":
                    self.events.append(item)
                else:
                    self.tracks[kind].add(item)
                    self.clock = item.clock

"""The in-memory runner: a model over one piece of input after another, with the results that the dataflow gives."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bytewax_graphcpd.alignment.message_windows import MessageWindows
from bytewax_graphcpd.alignment.sequencer import Sequencer, in_memory
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import GraphScoring, MessageScoring
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.inputs.frames.times import Spelling
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.records.whole_records import Entry, raise_if_rejected
from bytewax_graphcpd.steps.chain import Block

DEFAULT_JOB = "graphcpd"
_MESSAGES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Scored:
    """What one piece of input came to."""

    model: Model
    scores: Floats
    events: list[Event] = field(default_factory=list)
    block: Block | None = None
    """The scores of the ticks, if there are any, and the fields that the chain has tapped."""
    points: list[tuple[str, float]] = field(default_factory=list)
    """For whole graphs, each row's stream and time."""
    spelling: Spelling = Spelling()  # noqa: RUF009
    library: str | None = None
    """Whose frame the input was."""


class Runner(Protocol):
    """Runs a model on its kind of record."""

    def push(self, data: Any, times: Any, vertices: Iterable[object] | None, is_last: bool) -> Scored:
        """Score the next piece of input. If it raises `InputError`, it has changed nothing."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""


def nothing_scored(model: Model) -> Scored:
    """Return the outcome of input that closes no tick."""
    return Scored(model, np.empty((0, len(model.graph))))


class _RecordRunner:
    """Reads whole records, and remembers enough of them to drop repeats."""

    def __init__(self, model: Model, job: str, saved: dict[str, Any] | None) -> None:
        self._model, self._job = model, job
        self._read: dict[str, Any] = saved["read"] if saved else {"count": 0, "order": None}

    def _entries(self, data: Any, times: Any, vertices: Any) -> tuple[list[Entry], bool, dict[str, Any]]:
        """Return the records, whether their times are dates, and what to remember if they are accepted."""
        if times is not None or vertices is not None:
            raise InputError(f"{self._model.detector.name} takes no times and no vertices: its records carry their own")
        is_one = isinstance(data, dict) or hasattr(data, "is_directed")
        records, order = [data] if is_one else list(data), Sequencer(1, 0, deepcopy(self._read["order"]))
        entries, dates = in_memory(records, self._model.detector.reads, order, self._read["count"])
        return entries, dates, {"count": self._read["count"] + len(records), "order": order.state()}


class GraphRunner(_RecordRunner):
    """The `Runner` of whole graphs."""

    def __init__(self, model: Model, job: str, saved: dict[str, Any] | None) -> None:
        super().__init__(model, job, saved)
        self._scorer: GraphScoring = model.scorer()
        self._streams: dict[str, dict[str, Any]] = saved["streams"] if saved else {}

    def state(self) -> dict[str, Any]:
        return {"read": self._read, "streams": self._streams}

    def push(self, data: Any, times: Any, vertices: Iterable[object] | None, is_last: bool) -> Scored:
        entries, dates, read = self._entries(data, times, vertices)
        points, rejected = self._scorer.embed(entries, dates)
        raise_if_rejected(rejected)
        self._read = read
        judged = [self._scorer.score(self._streams.setdefault(each.stream, {}), each, self._job) for each in points]
        scores = np.array([(each["change"], each["outlier"]) for each, _ in judged], dtype=float).reshape(-1, 2)
        events, labels = [event for _, event in judged if event], [(each.stream, each.time) for each in points]
        return Scored(self._model, scores, events, points=labels, spelling=Spelling(dates))


class MessageRunner(_RecordRunner):
    """The `Runner` of messages."""

    def __init__(self, model: Model, job: str, saved: dict[str, Any] | None) -> None:
        super().__init__(model, job, saved)
        self._scorer: MessageScoring = model.scorer()
        self._sharding, self._blocks = Sharding(model.graph, 1), BlockScorer(model, job, saved and saved["blocks"])
        self._windows: dict[str, Any] | None = saved and saved["windows"]
        self._tallies: dict[int, Ints] = saved["tallies"] if saved else {}

    def state(self) -> dict[str, Any]:
        return {"read": self._read, "windows": self._windows, "tallies": self._tallies, "blocks": self._blocks.state()}

    def push(self, data: Any, times: Any, vertices: Iterable[object] | None, is_last: bool) -> Scored:
        entries, dates, read = self._entries(data, times, vertices)
        clock, tallies, blocks = replace(self._model.clock_for(None), dates=dates), dict(self._tallies), []
        windows = MessageWindows(self._model.graph.index, clock, None, self._windows)
        for start in range(0, max(len(entries), 1), _MESSAGES_AT_ONCE):
            stop = start + _MESSAGES_AT_ONCE
            admitted = windows.push(entries[start:stop], dates, is_last and stop >= len(entries))
            raise_if_rejected(admitted.rejected)
            for key, share in self._scorer.shares(admitted, self._sharding).items():
                blocks += self._scorer.count(tallies, share, admitted.closed, self._sharding.members[key], clock)
        self._read, self._windows, self._tallies = read, windows.state(), tallies
        if not blocks:
            return replace(nothing_scored(self._model), spelling=Spelling(dates))
        scores, events = self._blocks.push(Block.concatenate(blocks))
        return Scored(self._model, scores.values, events, scores, spelling=Spelling(dates))

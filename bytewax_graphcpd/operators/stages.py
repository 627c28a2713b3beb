"""Runs a chain of stages on a sharded stream. Stages between two exchanges fuse into one operator."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.migrations.blocks import migrated_blocks
from bytewax_graphcpd.migrations.states import states_by_name
from bytewax_graphcpd.model.sharded.exchanges import Message, Posted
from bytewax_graphcpd.model.sharded.rendezvous import Rendezvous, by_revision
from bytewax_graphcpd.model.sharded.stretches import Stretch, stretches_of
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.steps.chain import Block, LocalChain
from bytewax_graphcpd.steps.pipeline import Pipeline

_POLL_SECONDS = 0.002

_Stretches: TypeAlias = Callable[[Revision | None], list[Stretch]]


class _StretchLogic(KeyLogic[Message, Block]):
    """Completes an exchange, then runs the stages after it. Large blocks go on while the worker does other work."""

    def __init__(self, stretches: _Stretches, number: int, key: str, saved: Any) -> None:
        self._stretches, self._number, self._key = stretches, number, key
        senders, waiting = stretches(None)[number][0].senders(key), saved and saved.get("queues")
        if saved and "waiting" in saved:
            waiting = migrated_blocks(saved["waiting"], key, senders, self._widths)
        self._states = saved and saved["steps"]
        self._waiting: Rendezvous[Block] = Rendezvous(senders, waiting)
        self._chain: LocalChain | None = None
        self._revision: Revision | None = None
        self._pipeline = Pipeline(saved.get("unsent", ()) if saved else ())

    def _widths(self, sender: str, block: Block) -> dict[str, set[int]]:
        return self._stretches(block.revision)[self._number][0].widths(sender, self._key)

    def receive(self, payloads: list[Message]) -> list[Block]:
        arrivals: list[tuple[str, Block]] = []
        for sender, block in payloads:
            if sender is not None:
                arrivals.append((sender, block))
                continue
            if arrivals or self._waiting.holds_any:
                self._complete(self._waiting.exchange(arrivals, through=block.ticks[0] - 1))
                arrivals = []
            self._pipeline.put(self._chain_under(block.revision), block)
        if arrivals:
            self._complete(self._waiting.exchange(arrivals))
        return self._pipeline.take()

    def _complete(self, sent: dict[str, list[Block]]) -> None:
        for revision, parts in by_revision(sent):
            exchange, chain = self._stretches(revision)[self._number][0], self._chain_under(revision)
            for block in exchange.assemble(self._key, parts):
                self._pipeline.put(chain, block)

    def _chain_under(self, revision: Revision | None) -> LocalChain:
        if self._chain is None or revision is not self._revision:
            self._pipeline.finished()
            exchange, stages = self._stretches(revision)[self._number]
            vertices = exchange.vertices(self._key)
            self._chain = LocalChain(stages, vertices, states_by_name(self._states, stages, vertices))
            self._states, self._revision = self._chain.states, revision
            if revision:
                self._chain.widen(len(vertices))
        return self._chain

    def next_timeout(self) -> float | None:
        return time.monotonic() + _POLL_SECONDS if self._pipeline else None

    def flush(self, at_end: bool) -> list[Block]:
        return self._pipeline.take(wait=at_end)

    def state(self) -> Any:
        unsent = self._pipeline.finished()
        return {"queues": self._waiting.queues, "steps": self._states} | ({"unsent": unsent} if unsent else {})


def _post(stretches: _Stretches, number: int, items: list[tuple[str, Block]]) -> Posted:
    rounds: defaultdict[tuple[bytes, int], dict[str, Block]] = defaultdict(dict)
    for key, block in items:
        rounds[block.ticks.tobytes(), id(block.revision)][key] = block
    # Each key's blocks ascend, and so stay in order.
    firsts = [(next(iter(blocks.values())), blocks) for blocks in rounds.values()]
    for first, blocks in sorted(firsts, key=lambda pair: pair[0].ticks[0]):
        yield from stretches(first.revision)[number][0].post_together(blocks)


@operator
def run_stages(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, stages: Any, scatter: bool = True
) -> KeyedStream[Block]:
    """Run a list of `stages`, or on a live graph those that a function gives for each revision.

    After a `Gather`, `scatter` returns the columns to their own keys.
    """
    live, unrevised = callable(stages), Revision.of()
    first = stretches_of(stages(unrevised) if live else stages, sharding, scatter, live)

    def stretches(revision: Revision | None) -> list[Stretch]:
        if revision is None or revision is unrevised:
            return first
        return revision.derived(
            stretches, lambda: stretches_of(stages(revision), sharding.under(revision), scatter, live)
        )

    for number in range(len(first)):
        posted = op.flat_map_batch(f"send_{number}", up, partial(_post, stretches, number))
        up = per_key(f"compute_{number}", posted, sharding.fingerprint, _StretchLogic, stretches, number)
    return up

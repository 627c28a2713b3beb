"""Runs a chain of stages on a sharded stream. Stages between two exchanges fuse into one operator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.arrays import Ints
from bytewax_graphcpd.graph.routes import Routes
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.rendezvous import Rendezvous, place
from bytewax_graphcpd.operators.snapshots import KeyLogic, Snapshot, addressed
from bytewax_graphcpd.steps.chain import Block, Gather, Join, LocalChain, Stage

WHOLE = "whole-graph"

_Message: TypeAlias = tuple[str, Block]
"""A sender's key, and what it sends."""
_Posted: TypeAlias = Iterator[tuple[str, tuple[str, _Message]]]


class _Exchange:
    """How blocks reach the key that runs a stretch of the chain. In this plainest one, each stays on its key."""

    def __init__(self, sharding: Sharding) -> None:
        self.sharding = sharding

    def post(self, item: tuple[str, Block]) -> _Posted:
        yield addressed(item[0], item)

    def senders(self, key: str) -> Sequence[str]:
        return [key]

    def vertices(self, key: str) -> Ints:
        return self.sharding.members[key]

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Block | None:
        return Block.concatenate(parts[key])


class _JoinExchange(_Exchange):
    """Each key also gets the values that its rows of a matrix need."""

    def __init__(self, sharding: Sharding, join: Join, routes: Routes) -> None:
        super().__init__(sharding)
        self._join, self._routes = join, routes

    def post(self, item: tuple[str, Block]) -> _Posted:
        key, block = item
        yield addressed(key, item)
        source = self._join.source
        for receiver, columns in self._routes.sends[key].items():
            yield addressed(
                receiver, (key, Block(block.ticks, {source: block.fields[source][:, columns]}, block.clock))
            )

    def senders(self, key: str) -> Sequence[str]:
        return list(self._routes.plan(key)[1])

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Block | None:
        if not parts[key]:
            return None
        own, source = Block.concatenate(parts[key]), self._join.source
        matrix, places = self._routes.plan(key)
        inputs = np.zeros((len(own.ticks), matrix.shape[1]), order="F")
        for sender, blocks in (parts | {key: [own]}).items():
            place(inputs, own.ticks, places[sender], blocks, source)
        return replace(self._join, matrix=matrix).apply(own, inputs)


class _GatherExchange(_Exchange):
    """One key gets everything."""

    def post(self, item: tuple[str, Block]) -> _Posted:
        yield addressed(WHOLE, item)

    def senders(self, key: str) -> Sequence[str]:
        return self.sharding.keys

    def vertices(self, key: str) -> Ints:
        return np.arange(len(self.sharding.graph))

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Block | None:
        blocks = [block for sent in parts.values() for block in sent]
        ticks = np.unique(np.concatenate([block.ticks for block in blocks]))
        fields = {}
        for name, sample in blocks[0].fields.items():
            shape = (len(ticks), len(self.sharding.graph), *sample.shape[2:])
            fields[name] = np.full(shape, np.nan if sample.dtype.kind == "f" else 0, dtype=sample.dtype)
            for sender, sent in parts.items():
                place(fields[name], ticks, self.sharding.members[sender], sent, name)
        return Block(ticks, fields, blocks[-1].clock)


class _StretchLogic(KeyLogic[_Message, Block]):
    """Completes an exchange, then runs the stages that follow it."""

    def __init__(self, exchange: _Exchange, stages: Sequence[Stage], snapshot: Snapshot | None) -> None:
        self._exchange, self._stages = exchange, stages
        super().__init__(exchange.sharding.fingerprint, snapshot)

    def begin(self, key: str, saved: Any) -> None:
        self._waiting: Rendezvous[Block] = Rendezvous(self._exchange.senders(key), saved and saved["waiting"])
        self._chain = LocalChain(self._stages, self._exchange.vertices(key), saved and saved["steps"])
        self._assemble = partial(self._exchange.assemble, key)

    def receive(self, payloads: list[_Message]) -> list[Block]:
        parts = self._waiting.exchange(payloads)
        block = self._assemble(parts) if parts else None
        return [] if block is None else [self._chain.push(piece) for piece in block.pieces()]

    def state(self) -> Any:
        return {"waiting": self._waiting.queues, "steps": self._chain.states}


def _stretches(stages: Sequence[Stage], sharding: Sharding) -> list[tuple[_Exchange, list[Stage]]]:
    """Cut a chain wherever values must move between keys."""
    stretches: list[tuple[_Exchange, list[Stage]]] = [(_Exchange(sharding), [])]
    routes: dict[int, Routes] = {}
    for position, stage in enumerate(stages):
        if isinstance(stage, Gather) and len(sharding.keys) > 1:
            stretches.append((_GatherExchange(sharding), list(stages[position + 1 :])))
            break
        if isinstance(stage, Join):
            if id(stage.matrix) not in routes:
                routes[id(stage.matrix)] = Routes(stage.matrix, sharding)
            if routes[id(stage.matrix)].crosses_keys:
                stretches.append((_JoinExchange(sharding, stage, routes[id(stage.matrix)]), []))
                continue
        stretches[-1][1].append(stage)
    return stretches if stretches[0][1] else stretches[1:]


@operator
def run_stages(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, stages: Sequence[Stage], scatter: bool = True
) -> KeyedStream[Block]:
    """Run `stages`. After a `Gather`, `scatter` returns the columns to their own keys."""

    def split(item: tuple[str, Block]) -> Iterator[tuple[str, Block]]:
        return ((key, item[1].columns(vertices)) for key, vertices in sharding.members.items())

    for number, (exchange, fused) in enumerate(_stretches(stages, sharding)):
        posted = op.flat_map(f"send_{number}", up, exchange.post)
        up = op.stateful_batch(f"compute_{number}", posted, partial(_StretchLogic, exchange, fused))
        if scatter and isinstance(exchange, _GatherExchange):
            up = op.flat_map("scatter", up, split)
    return up

"""Runs a chain of stages on a sharded stream. Stages between two exchanges fuse into one operator."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.core.arrays import Ints, Learned, groups
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.routes import Routes
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.rendezvous import Rendezvous, by_revision, place
from bytewax_graphcpd.operators.snapshots import KeyLogic, addressed, per_key
from bytewax_graphcpd.steps.chain import Block, Gather, Join, LocalChain, Stage, Step, with_state

# From this many vertices, a key's arithmetic is bound by the cache. Up to this many, its messages cost more than that.
_WIDE, _NARROW = 2000, 100

_Message: TypeAlias = tuple[str | None, Block]
"""A sender's key and what it sends, or None and a block whose exchange is complete."""
_Posted: TypeAlias = Iterator[tuple[str, tuple[str, _Message]]]


class _Exchange:
    """How blocks reach the key that runs a stretch of the chain. In this plainest one, each stays on its key."""

    def __init__(self, sharding: Sharding) -> None:
        self.sharding = sharding

    def post(self, item: tuple[str, Block]) -> _Posted:
        yield addressed(item[0], item)

    def post_together(self, blocks: dict[str, Block]) -> _Posted:
        """Post the blocks that several keys have for the same ticks."""
        return (message for item in blocks.items() for message in self.post(item))

    def receivers(self) -> Sequence[str]:
        return self.sharding.keys

    def senders(self, key: str) -> Sequence[str]:
        return [key]

    def vertices(self, key: str) -> Ints:
        return self.sharding.members[key]

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Iterator[Block]:
        """Put the senders' parts together, in pieces that compute well."""
        return Block.concatenate(parts[key]).pieces()


class _JoinExchange(_Exchange):
    """Each key also gets the values that its rows of a matrix need."""

    def __init__(self, sharding: Sharding, join: Join, routes: Routes) -> None:
        super().__init__(sharding)
        self._join, self._routes = join, routes

    def post(self, item: tuple[str, Block]) -> _Posted:
        key, block = item
        yield addressed(key, item)
        wanted = replace(block, fields={source: block.fields[source] for source in self._join.sources})
        for receiver, columns in self._routes.sends[key].items():
            yield addressed(receiver, (key, wanted.columns(columns)))

    def post_together(self, blocks: dict[str, Block]) -> _Posted:
        """Where narrow keys are all at hand, multiply at once, and send a message for each key, not each edge."""
        keys = self.sharding.keys
        if len(blocks) < len(keys) or len(self.sharding.owner) > _NARROW * len(keys):
            return super().post_together(blocks)
        owns, (order, inverse, spans) = [blocks[key] for key in keys], self.sharding.side_by_side
        inputs = {
            name: np.concatenate([own.fields[name] for own in owns], axis=1)[:, inverse] for name in self._join.sources
        }
        products = self._join.products_of(inputs, (len(owns[0].ticks), len(order)))
        joined = [own.having() for own in owns]
        for name, product in products.items():
            by_key = product.T[order].T
            for block, span in zip(joined, spans, strict=True):
                block.fields[name] = by_key[:, span]
        return (addressed(key, (None, block)) for key, block in zip(keys, joined, strict=True))

    def senders(self, key: str) -> Sequence[str]:
        return list(self._routes.plan(key)[1])

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Iterator[Block]:
        if not parts[key]:
            return
        matrices, places = self._routes.plan(key)
        # Joining up a wide key's blocks would only push them out of the processor's cache.
        blocks = parts[key] if len(self.vertices(key)) >= _WIDE else [Block.concatenate(parts[key])]
        borders = {sender: [Block.concatenate(sent)] for sender, sent in parts.items() if sent and sender != key}
        for own in (piece for block in blocks for piece in block.pieces()):
            inputs = {source: np.zeros((len(own.ticks), places[key].stop), order="F") for source in self._join.sources}
            for sender, sent in (borders | {key: [own]}).items():
                place(inputs, own.ticks, places[sender], sent)
            yield self._join.using(matrices).apply(own, inputs)


class _Regroup(_Exchange):
    """Moves vertices from the keys that hold them to other keys."""

    def __init__(self, sharding: Sharding, before: dict[str, Ints], after: dict[str, Ints]) -> None:
        super().__init__(sharding)
        self._after = after
        holders, holder, column = list(before), np.empty_like(sharding.owner), np.empty_like(sharding.owner)
        for number, vertices in enumerate(before.values()):
            holder[vertices], column[vertices] = number, np.arange(len(vertices))
        self._sends: dict[str, dict[str, Ints]] = {key: {} for key in before}
        self._places: dict[str, dict[str, Ints]] = {key: {} for key in after}
        for receiver, vertices in after.items():
            for number, positions in groups(holder[vertices]):
                self._sends[holders[number]][receiver] = column[vertices[positions]]
                self._places[receiver][holders[number]] = positions

    def post(self, item: tuple[str, Block]) -> _Posted:
        key, block = item
        return (addressed(receiver, (key, block.columns(columns))) for receiver, columns in self._sends[key].items())

    def receivers(self) -> Sequence[str]:
        return list(self._after)

    def senders(self, key: str) -> Sequence[str]:
        return list(self._places[key])

    def vertices(self, key: str) -> Ints:
        return self._after[key]

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Iterator[Block]:
        blocks = [block for sent in parts.values() for block in sent]
        ticks = np.unique(np.concatenate([block.ticks for block in blocks]))
        # Blocks that waited in an older snapshot may lack the tapped fields.
        samples = [(name, like) for name, like in blocks[0].fields.items() if all(name in b.fields for b in blocks)]
        shape = len(ticks), len(self._after[key])
        fields = {name: np.full(shape, np.nan if like.dtype.kind == "f" else 0, like.dtype) for name, like in samples}
        for sender, sent in parts.items():
            place(fields, ticks, self._places[key][sender], sent)
        return replace(blocks[-1], ticks=ticks, fields=fields).pieces()


_Stretch: TypeAlias = tuple[_Exchange, list[Stage]]
_Stretches: TypeAlias = Callable[[Revision | None], list[_Stretch]]


class _StretchLogic(KeyLogic[_Message, Block]):
    """Completes an exchange, then runs the stages that follow it."""

    def __init__(self, stretches: _Stretches, number: int, key: str, saved: Any) -> None:
        self._stretches, self._number, self._key, self._states = stretches, number, key, saved and saved["steps"]
        senders = self._stretches(None)[self._number][0].senders(key)
        self._waiting: Rendezvous[Block] = Rendezvous(senders, saved and saved["waiting"])
        self._chain: LocalChain | None = None
        self._revision: Revision | None = None

    def receive(self, payloads: list[_Message]) -> list[Block]:
        out: list[Block] = []
        arrivals: list[tuple[str, Block]] = []
        for sender, block in payloads:
            if sender is not None:
                arrivals.append((sender, block))
                continue
            if arrivals or self._waiting.holds_any:
                out += self._complete(self._waiting.exchange(arrivals, through=block.ticks[0] - 1))
                arrivals = []
            out.append(self._chain_under(block.revision).push(block))
        return out + self._complete(self._waiting.exchange(arrivals)) if arrivals else out

    def _complete(self, sent: dict[str, list[Block]]) -> list[Block]:
        out: list[Block] = []
        for revision, parts in by_revision(sent):
            exchange = self._stretches(revision)[self._number][0]
            out += map(self._chain_under(revision).push, exchange.assemble(self._key, parts))
        return out

    def _chain_under(self, revision: Revision | None) -> LocalChain:
        if self._chain is None or revision is not self._revision:
            exchange, stages = self._stretches(revision)[self._number]
            self._chain = LocalChain(stages, exchange.vertices(self._key), self._states)
            self._states, self._revision = self._chain.states, revision
            if revision:
                self._chain.widen(len(exchange.vertices(self._key)))
        return self._chain

    def state(self) -> Any:
        return {"waiting": self._waiting.queues, "steps": self._states}


def _cut(stages: Sequence[Stage], sharding: Sharding, scatter: bool, live: bool) -> list[_Stretch]:
    """Cut a chain wherever values must move between keys, or on a `live` graph, wherever they ever might."""
    stretches: list[_Stretch] = [(_Exchange(sharding), [])]
    routes: dict[tuple[int, ...], Routes] = {}
    for position, stage in enumerate(stages):
        if isinstance(stage, Gather) and len(sharding.keys) > 1:
            labels = np.zeros_like(sharding.owner) if stage.groups is None else stage.groups
            gathered = {f"group-{label}": vertices for label, vertices in groups(labels)}
            stretches.append((_Regroup(sharding, sharding.members, gathered), list(stages[position + 1 :])))
            if scatter:
                stretches.append((_Regroup(sharding, gathered, sharding.members), []))
            break
        if isinstance(stage, Join):
            if (same := tuple(stage.matrices)) not in routes:
                routes[same] = Routes(stage.matrices, sharding, everyone=live)
            if routes[same].crosses_keys:
                stretches.append((_JoinExchange(sharding, stage, routes[same]), []))
                continue
        stretches[-1][1].append(stage)
    return stretches if stretches[0][1] else stretches[1:]


def knowledge_in(stages: Sequence[Stage], sharding: Sharding, saved: dict[tuple[int, str], Any]) -> Learned | None:
    """Put together what a chain has learned, from the state `saved` for each stretch and key. None if one has none."""
    parts: dict[str, list[tuple[Ints, Any]]] = {}
    for number, (exchange, stretch) in enumerate(_cut(stages, sharding, scatter=True, live=False)):
        for key in exchange.receivers():
            if (states := saved.get((number, key), {}).get("steps")) is None:
                return None
            vertices = exchange.vertices(key)
            for stage, state in zip(with_state(stretch), states, strict=True):
                if isinstance(stage, Step):
                    step = stage.restricted(vertices)
                    for name, rows in step.knowledge(step.upgrade(state, len(vertices))).items():
                        parts.setdefault(name, []).append((step.known_vertices(vertices), rows))
    whole = {name: map(np.concatenate, zip(*each, strict=True)) for name, each in parts.items()}
    return {name: rows[np.argsort(vertices)] for name, (vertices, rows) in whole.items()}


def _post(stretches: _Stretches, number: int, items: list[tuple[str, Block]]) -> _Posted:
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
    first = _cut(stages(unrevised) if live else stages, sharding, scatter, live)

    def stretches(revision: Revision | None) -> list[_Stretch]:
        if revision is None or revision is unrevised:
            return first
        return revision.derived(stretches, lambda: _cut(stages(revision), sharding.under(revision), scatter, live))

    for number in range(len(first)):
        posted = op.flat_map_batch(f"send_{number}", up, partial(_post, stretches, number))
        up = per_key(f"compute_{number}", posted, sharding.fingerprint, _StretchLogic, stretches, number)
    return up

"""The ways in which blocks move between keys, from one stretch of a chain to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, groups
from bytewax_graphcpd.graph.routes import Routes
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.model.sharded.rendezvous import place
from bytewax_graphcpd.steps.chain import Block, Join, columns_of

# From this many vertices, a key's arithmetic is bound by the cache. Up to this many, its messages cost more than that.
_WIDE, _NARROW = 2000, 100

Message: TypeAlias = tuple[str | None, Block]
"""A sender's key and what it sends, or None and a block whose exchange is complete."""
_Border: TypeAlias = tuple[Sequence[str], Ints | slice, Block]
"""Some of a join's sources, their columns among its inputs, and a block that has them."""
Posted: TypeAlias = Iterator[tuple[str, tuple[str, Message]]]
V = TypeVar("V")


def addressed(key: str, payload: V) -> tuple[str, tuple[str, V]]:
    """Return an item for the logic of `key`, which Bytewax would not tell its own key."""
    return key, (key, payload)


class Exchange:
    """How blocks reach the key that runs a stretch of the chain. In this plainest one, each stays on its key."""

    def __init__(self, sharding: Sharding) -> None:
        self.sharding = sharding

    def post(self, item: tuple[str, Block]) -> Posted:
        yield addressed(item[0], item)

    def post_together(self, blocks: dict[str, Block]) -> Posted:
        """Post the blocks that several keys have for the same ticks."""
        return (message for item in blocks.items() for message in self.post(item))

    def receivers(self) -> Sequence[str]:
        return self.sharding.keys

    def senders(self, key: str) -> Sequence[str]:
        return [key]

    def vertices(self, key: str) -> Ints:
        return self.sharding.members[key]

    def widths(self, sender: str, key: str) -> dict[str, set[int]]:
        """Return the counts of columns that a key accepts of each field from another, unless whole blocks come."""
        return {}

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Iterator[Block]:
        """Put the senders' parts together, in pieces that compute well."""
        return Block.concatenate(parts[key]).pieces()


class JoinExchange(Exchange):
    """Each key also gets the values that its rows of a matrix need."""

    def __init__(self, sharding: Sharding, join: Join, routes: Routes) -> None:
        super().__init__(sharding)
        self._join, self._routes = join, routes
        self._joins: dict[str, Join] = {}
        self._used: dict[tuple[str, str], dict[str, Ints]] = {}

    def _used_by_source(self, sender: str, receiver: str) -> dict[str, Ints]:
        """Return for each source which of the columns on a route it needs. A sum over the network needs them all."""
        if (sender, receiver) not in self._used:
            self._used[sender, receiver] = {
                source: self._routes.used(
                    sender, receiver, (id(m) for m, name, _ in self._join.products if name == source)
                )
                for source in self._join.sources
            }
        return self._used[sender, receiver]

    def _is_thinned(self, sender: str, receiver: str) -> bool:
        """Tell whether a route is wide enough for each source to send only what it needs."""
        return len(self._join.sources) > 1 and len(self._routes.sends[sender][receiver]) > _NARROW

    def post(self, item: tuple[str, Block]) -> Posted:
        key, block = item
        yield addressed(key, item)
        wanted = replace(block, fields={source: block.fields[source] for source in self._join.sources})
        for receiver, columns in self._routes.sends[key].items():
            if self._is_thinned(key, receiver):
                used = self._used_by_source(key, receiver)
                sent = replace(
                    block, fields={name: columns_of(block.fields[name], columns[used[name]]) for name in used}
                )
            else:
                sent = wanted.columns(columns)
            yield addressed(receiver, (key, sent))

    def post_together(self, blocks: dict[str, Block]) -> Posted:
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
        return list(self._routes.plan(key).places)

    def widths(self, sender: str, key: str) -> dict[str, set[int]]:
        whole, is_thinned = len(self._routes.sends[sender][key]), self._is_thinned(sender, key)
        return {
            name: {whole, len(used) if is_thinned else whole}
            for name, used in self._used_by_source(sender, key).items()
        }

    def assemble(self, key: str, parts: dict[str, list[Block]]) -> Iterator[Block]:
        if not parts[key]:
            return
        matrices, needed, places = self._routes.plan(key)
        if key not in self._joins:
            self._joins[key] = self._join.using(matrices, needed)
        # Joining up a wide key's blocks would only push them out of the processor's cache.
        blocks = parts[key] if len(self.vertices(key)) >= _WIDE else [Block.concatenate(parts[key])]
        borders = [
            border
            for sender, sent in parts.items()
            if sent and sender != key
            for border in self._borders(sender, key, sent, places[sender])
        ]
        for own in (piece for block in blocks for piece in block.pieces()):
            shape, fields = (len(own.ticks), places[key].stop), own.fields
            inputs = {
                source: np.empty(shape, np.result_type(fields[source], self._join.kind))
                for source in self._join.sources
            }
            for source, array in inputs.items():
                array[:, : places[key].start], array[:, places[key]] = 0, fields[source]
            for sources, columns, sent in borders:
                place({source: inputs[source] for source in sources}, own.ticks, columns, [sent])
            yield self._joins[key].apply(own, inputs)

    def _borders(self, sender: str, key: str, sent: list[Block], span: slice) -> Iterator[_Border]:
        if not self._is_thinned(sender, key):
            yield self._join.sources, span, Block.concatenate(sent)
            return
        for source, used in self._used_by_source(sender, key).items():
            # What waited in a snapshot of format 1 has every column.
            arrays = [
                each if each.shape[1] == len(used) else each[:, used] for each in (b.fields[source] for b in sent)
            ]
            ticks = np.concatenate([block.ticks for block in sent])
            columns = span if len(used) == span.stop - span.start else span.start + used
            yield [source], columns, Block(ticks, {source: np.concatenate(arrays)}, sent[0].clock)


class Regroup(Exchange):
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

    def post(self, item: tuple[str, Block]) -> Posted:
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

"""Runs a chain of stages on a sharded stream. Stages between two exchanges fuse into one operator."""

from collections import defaultdict
from collections.abc import Callable, Sequence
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
from bytewax_graphcpd.migrations.blocks import migrated_blocks
from bytewax_graphcpd.migrations.states import states_by_name
from bytewax_graphcpd.operators.exchanges import Exchange, JoinExchange, Message, Posted, Regroup
from bytewax_graphcpd.operators.rendezvous import Rendezvous, by_revision
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.steps.chain import Block, Gather, Join, LocalChain, Stage, named_steps

_Stretch: TypeAlias = tuple[Exchange, list[Stage]]
_Stretches: TypeAlias = Callable[[Revision | None], list[_Stretch]]


class _StretchLogic(KeyLogic[Message, Block]):
    """Completes an exchange, then runs the stages that follow it."""

    def __init__(self, stretches: _Stretches, number: int, key: str, saved: Any) -> None:
        self._stretches, self._number, self._key = stretches, number, key
        senders, waiting = stretches(None)[number][0].senders(key), saved and saved.get("queues")
        if saved and "waiting" in saved:
            waiting = migrated_blocks(saved["waiting"], key, senders, self._widths)
        self._states = saved and saved["steps"]
        self._waiting: Rendezvous[Block] = Rendezvous(senders, waiting)
        self._chain: LocalChain | None = None
        self._revision: Revision | None = None

    def _widths(self, sender: str, block: Block) -> dict[str, set[int]]:
        return self._stretches(block.revision)[self._number][0].widths(sender, self._key)

    def receive(self, payloads: list[Message]) -> list[Block]:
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
            vertices = exchange.vertices(self._key)
            self._chain = LocalChain(stages, vertices, states_by_name(self._states, stages, vertices))
            self._states, self._revision = self._chain.states, revision
            if revision:
                self._chain.widen(len(vertices))
        return self._chain

    def state(self) -> Any:
        return {"queues": self._waiting.queues, "steps": self._states}


def _cut(stages: Sequence[Stage], sharding: Sharding, scatter: bool, live: bool) -> list[_Stretch]:
    """Cut a chain wherever values must move between keys, or on a `live` graph, wherever they ever might."""
    stretches: list[_Stretch] = [(Exchange(sharding), [])]
    routes: dict[tuple[int, ...], Routes] = {}
    for position, stage in enumerate(stages):
        if isinstance(stage, Gather) and len(sharding.keys) > 1:
            labels = np.zeros_like(sharding.owner) if stage.groups is None else stage.groups
            gathered = {f"group-{label}": vertices for label, vertices in groups(labels)}
            stretches.append((Regroup(sharding, sharding.members, gathered), list(stages[position + 1 :])))
            if scatter:
                stretches.append((Regroup(sharding, gathered, sharding.members), []))
            break
        if isinstance(stage, Join):
            if (same := tuple(stage.matrices)) not in routes:
                routes[same] = Routes(stage.matrices, sharding, everyone=live)
            if routes[same].crosses_keys:
                stretches.append((JoinExchange(sharding, stage, routes[same]), []))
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
            states = states_by_name(states, stretch, vertices := exchange.vertices(key))
            for name, whole_step in named_steps(stretch).items():
                step = whole_step.restricted(vertices)
                for array, rows in step.knowledge(step.resume(states.get(name, {}), len(vertices))).items():
                    parts.setdefault(array, []).append((step.known_vertices(vertices), rows))
    whole = {name: map(np.concatenate, zip(*each, strict=True)) for name, each in parts.items()}
    return {name: rows[np.argsort(vertices)] for name, (vertices, rows) in whole.items()}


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
    first = _cut(stages(unrevised) if live else stages, sharding, scatter, live)

    def stretches(revision: Revision | None) -> list[_Stretch]:
        if revision is None or revision is unrevised:
            return first
        return revision.derived(stretches, lambda: _cut(stages(revision), sharding.under(revision), scatter, live))

    for number in range(len(first)):
        posted = op.flat_map_batch(f"send_{number}", up, partial(_post, stretches, number))
        up = per_key(f"compute_{number}", posted, sharding.fingerprint, _StretchLogic, stretches, number)
    return up

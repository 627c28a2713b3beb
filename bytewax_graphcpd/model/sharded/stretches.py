"""Cuts a chain into the stretches that run between exchanges, and gathers what their keys have learned."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Learned, groups
from bytewax_graphcpd.graph.routes import Routes
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.migrations.states import states_by_name
from bytewax_graphcpd.model.sharded.exchanges import Exchange, JoinExchange, Regroup
from bytewax_graphcpd.steps.chain import Gather, Join, Stage, named_steps

Stretch: TypeAlias = tuple[Exchange, list[Stage]]


def stretches_of(stages: Sequence[Stage], sharding: Sharding, scatter: bool, live: bool) -> list[Stretch]:
    """Cut a chain wherever values must move between keys, or on a `live` graph, wherever they ever might."""
    stretches: list[Stretch] = [(Exchange(sharding), [])]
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
    for number, (exchange, stretch) in enumerate(stretches_of(stages, sharding, scatter=True, live=False)):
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

"""Small attributed graphs: the calls between services that one request sets off."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_KINDS = ["api", "cache", "database", "queue"]
_SHARES = {False: [0.35, 0.4, 0.15, 0.1], True: [0.3, 0.1, 0.5, 0.1]}


def call_graphs(seed: int, count: int, change_at: int, stream: str = "checkout") -> Iterator[dict[str, Any]]:
    """Yield graph records. From `change_at` on, most calls miss the cache and go to the database, which is slower."""
    random = np.random.default_rng(seed)
    for time in range(count):
        kinds = ["gateway", *random.choice(_KINDS, 2 + random.poisson(4), p=_SHARES[time >= change_at]).tolist()]
        edges = []
        for number, kind in enumerate(kinds[1:], 1):
            callers = [earlier for earlier in range(number) if kinds[earlier] in ("gateway", "api")]
            taken = random.lognormal(2.8 if kind == "database" else 1.5, 0.4)
            edges.append({"source": int(random.choice(callers)), "target": number, "ms": round(taken, 1)})
        nodes = [{"id": number, "kind": kind} for number, kind in enumerate(kinds)]
        yield {"time": time, "stream": stream, "graph": {"directed": True, "nodes": nodes, "edges": edges}}

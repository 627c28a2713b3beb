"""A model's chain and its incidents together, on blocks that hold every vertex."""

from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.migrations.incidents import migrated_incidents
from bytewax_graphcpd.migrations.states import states_by_name
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.steps.chain import TAPPED, Block, LocalChain
from bytewax_graphcpd.steps.pipeline import pushed


class BlockScorer:
    """Scores blocks, and follows their incidents."""

    def __init__(self, model: Model, job: str, saved: dict[str, Any] | None, revision: Revision | None = None) -> None:
        """With a `revision`, the graph is live, and that is how it stands."""
        saved = saved or {}
        incidents = migrated_incidents(saved["incidents"]) if saved.get("incidents") else None
        self.tracker = IncidentTracker(model.graph, model.rules, job, incidents, judged=True)
        self._build(model, revision, saved.get("steps"))

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {"steps": self.chain.states, "incidents": self.tracker.state()}

    def follow(self, model: Model, revision: Revision | None) -> None:
        """Go on with a model whose chain has the same shape, such as one with other exclusions."""
        self._build(model, revision, self.chain.states)

    def _build(self, model: Model, revision: Revision | None, steps: Any) -> None:
        self.model = model if revision is None else model.under(revision)
        self._vertices, stages = np.arange(len(self.model.graph)), self.model.stages()
        self.chain = LocalChain(stages, self._vertices, steps and states_by_name(steps, stages, self._vertices))
        if revision:
            self.chain.widen(len(self._vertices))
        self.tracker.follow(self.model.graph, self.model.rules)

    def noise(self) -> Floats:
        """Return each forecast's usual error as it has been learned, in the sensor's own deviations."""
        baseline, learned = self.model.baseline, self.chain.states.get("Noise")
        return baseline.residual.deviation * (
            learned["size"] / baseline.noise.usual if learned and baseline.noise else 1
        )

    def push(self, block: Block, unlearned: Mask | None = None) -> tuple[Block, list[Event]]:
        """Return the scores of the next ticks with their tapped fields, and the events.

        Nothing is learned at the vertices that are `unlearned`.
        """
        if unlearned is not None:
            block = block.having(unlearned=np.broadcast_to(unlearned, block.values.shape))
        fields, events, start = {}, [], 0
        for piece in pushed(self.chain, block.pieces()):
            rows = slice(start, start := start + len(piece.ticks))
            events += self.tracker.push(Flags.of(piece, self._vertices, self.model.rules.release))
            for name in piece.fields.keys() & {"value", *TAPPED}:
                if name not in fields:
                    fields[name] = np.empty(block.values.shape, float if name == "value" else piece.fields[name].dtype)
                fields[name][rows] = piece.fields[name]
        return replace(block, fields=fields), events

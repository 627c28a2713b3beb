"""A supervisor that also says how it stands, for a job's console."""

import json
from typing import Any

from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.schedule import Order
from bytewax_graphcpd.model.supervision.supervisor import Outcome, Supervisor
from bytewax_graphcpd.steps.chain import Block


class ReportingSupervisor(Supervisor):
    """Nothing that it adds changes the state or the events."""

    def __init__(self, model: Model, *arguments: Any, **options: Any) -> None:
        super().__init__(model, *arguments, **options)
        self._told_graph: Graph = model.graph
        self._told_in_force: list[dict[str, Any]] = []
        self._undecided = list(self._schedule.waiting)

    def add(self, orders: list[Order]) -> None:
        super().add(orders)
        self._undecided += orders

    def push(self, blocks: list[Block]) -> Outcome:
        """Where sensors may join, add the readings as the field "raw", since the model lacks the newest."""
        outcome = super().push(blocks)
        if self._succession.renewal:
            sources, source = iter(blocks), None
            for number, scored in enumerate(outcome.blocks):
                while source is None or not len(source.ticks):
                    source = next(sources)
                count = len(scored.ticks)
                outcome.blocks[number], source = (
                    scored.having(raw=source.values[:count]),
                    source.rows(slice(count, None)),
                )
        return outcome

    def changes(self) -> list[tuple[str, Any]]:
        """Return what is new since the last call: a "model", what is "in force", and each "decision" on a control."""
        changes: list[tuple[str, Any]] = []
        if (model := self._succession.model).graph is not self._told_graph:
            self._told_graph = model.graph
            changes.append(("model", model))
        if self._journal.in_force != self._told_in_force:
            self._told_in_force = self._journal.in_force
            changes.append(("in force", self._told_in_force))
        if len(self._undecided) > len(self._schedule.waiting):
            waiting = set(map(id, self._schedule.waiting))
            changes += [("decision", self._decision(each)) for each in self._undecided if id(each) not in waiting]
            self._undecided = list(self._schedule.waiting)
        return changes

    def _decision(self, order: Order) -> dict[str, Any]:
        control, (_, refusal) = order.control, self._journal.applied.get(order.key, (None, None))
        name = str(json.loads(control.text).get("id"))
        return {"id": name, "action": control.action, "incident": control.incident, "refusal": refusal}

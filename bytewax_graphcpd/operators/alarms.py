"""The `incidents` operator. Raised scores, and the readings for evidence, go to the one key that follows incidents."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import Flags
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.tracker import IncidentTracker
from bytewax_graphcpd.migrations.incidents import migrated_flags, migrated_incidents
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.model.sharded.rendezvous import Rendezvous, by_revision
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, pick
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.steps.chain import Block
from bytewax_graphcpd.steps.threshold import Onset

_Rules: TypeAlias = Callable[[Revision | None], IncidentRules]


class _TrackerLogic(KeyLogic[tuple[str, Flags], Tagged]):
    def __init__(self, sharding: Sharding, rules: _Rules, job: str, key: str, saved: Any) -> None:
        self._sharding, self._rules = sharding, rules
        self._waiting: Rendezvous[Flags] = Rendezvous(self._sharding.keys, saved and saved["waiting"])
        for queue in self._waiting.queues.values():
            queue[:] = [replace(flags, raised=migrated_flags(flags.raised)) for flags in queue]
        for sender, tapped in (saved or {}).get("tapped", {}).items():
            queue = self._waiting.queues[sender]
            queue[:] = [replace(flags, tapped=fields) for flags, fields in zip(queue, tapped, strict=True)]
        self._tracker = IncidentTracker(
            sharding.graph, rules(None), job, saved and migrated_incidents(saved["incidents"])
        )
        self._revision: Revision | None = None
        self._gauges = Gauges(key)

    def receive(self, payloads: list[tuple[str, Flags]]) -> list[Tagged]:
        events = []
        for revision, parts in by_revision(self._waiting.exchange(payloads)):
            if revision is not self._revision:
                self._tracker.follow(self._sharding.under(revision).graph, self._rules(revision))
                self._revision = revision
            events += self._tracker.push(Flags.combine(parts, self._sharding.under(revision).members))
        return [
            ("events", [(event["incident"], event) for event in events]),
            *self._gauges.changes(self._tracker.gauges),
        ]

    def state(self) -> Any:
        tapped = {sender: [flags.tapped for flags in queue] for sender, queue in self._waiting.queues.items()}
        return {"waiting": self._waiting.queues, "tapped": tapped, "incidents": self._tracker.state()}


@operator
def track(step_id: str, up: KeyedStream[Block], sharding: Sharding, rules: Any, job: str) -> Stream[Tagged]:
    """Return the streams "events" and "gauges", from scores that already carry their onsets. `rules` go by revision."""
    release = rules(None).release

    def flags(item: tuple[str, Block]) -> tuple[str, tuple[str, tuple[str, Flags]]]:
        key, block = item
        return addressed("incidents", (key, Flags.of(block, sharding.under(block.revision).members[key], release)))

    followed = per_key("follow", op.map("flags", up, flags), sharding.fingerprint, _TrackerLogic, sharding, rules, job)
    return op.key_rm("followed", followed)


@operator
def incidents(
    step_id: str,
    up: KeyedStream[Block],
    sharding: Sharding,
    *,
    detector: str = "custom",
    release: float = 0.5,
    hold: int = 10,
    job: str | None = None,
) -> KeyedStream[Event]:
    """Group flagged vertices into incidents, and report each as it opens, changes and closes.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Scores from `threshold`.
    :arg sharding: The `Sharding` that `align` was given.
    :arg detector: The name that the events carry.
    :arg release: A vertex enters an incident at a score of 1, and is calm below this score.
    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg job: A name that goes into the ids of events, to tell jobs apart. The default is this step's full id.
    :returns: Events, keyed by incident.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 0)), ("a", (1, 9)), ("a", (2, 0))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> scores = gop.threshold("score", blocks, sharding, limit=4)
    >>> op.output("out", gop.incidents("incidents", scores, sharding, hold=1), TestingSink(out))
    >>> run_main(flow)
    >>> [(event["state"], event["time"]) for _, event in out]
    [('open', 1), ('close', 2)]
    """
    rules = IncidentRules(detector, release, hold)
    scores = run_stages("onsets", up, sharding, [Onset(release)])
    return pick("events", track("track", scores, sharding, lambda _: rules, job or step_id))

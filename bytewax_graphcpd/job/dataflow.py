"""Builds a job's dataflow."""

from pathlib import Path
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream
from bytewax.outputs import Sink
from msgspec.structs import replace

from bytewax_graphcpd import connectors
from bytewax_graphcpd.connectors import JsonLinesSink
from bytewax_graphcpd.connectors.file_sink import LineSink
from bytewax_graphcpd.connectors.kafka.topic import is_kafka
from bytewax_graphcpd.connectors.naps import Naps
from bytewax_graphcpd.connectors.scores import expected_sink, graph_scores_sink, scores_sink
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.patterns import parse_patterns
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.sensor_rules import parse_rules
from bytewax_graphcpd.job.graphs import given_graph
from bytewax_graphcpd.job.notifying import Notifications
from bytewax_graphcpd.job.peers import Hosts, broadcast
from bytewax_graphcpd.job.receivers import check_receiver_names
from bytewax_graphcpd.job.sources import kafka_settings, open_source
from bytewax_graphcpd.job.spec import Job, load_job
from bytewax_graphcpd.job.start import Start
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.supervising import supervision_of
from bytewax_graphcpd.job.training import prepare_model, with_exclusions
from bytewax_graphcpd.job.viewing import Pages
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.operators import detect
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.steps.chain import Gather


def job_flow(path: str | Path | None = None, **keys: Any) -> Dataflow:
    r"""Build the dataflow of a job, for `python -m bytewax.run`.

    Workers, processes and recovery are then up to that runner's own flags.

    :arg path: A job file. Without one, the keywords are the whole job.
    :arg keys: A job file's keys, such as `input` or `model`, which override the file's. The manual's reference lists
        them.
    :returns: The dataflow. Its model has been loaded or trained already.

    >>> import json, pathlib, tempfile
    >>> from bytewax.testing import run_main
    >>> from bytewax_graphcpd.job import job_flow
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     edges, readings, events = (pathlib.Path(folder, name) for name in ("edges.csv", "in.csv", "out"))
    ...     _ = edges.write_text("source,target\na,b")
    ...     _ = readings.write_text("time,a,b\n" + "".join(f"{t},0,{9 * (t >= 150)}\n" for t in range(160)))
    ...     run_main(job_flow(input=readings, graph=edges, output=events, detector="gfss", sigma=1))
    ...     json.loads(events.read_text().splitlines()[0])["time"]
    150
    """
    job = load_job(path, keys)
    if job.state:
        raise InputError("state is kept by `graphcpd run`: under Bytewax's runner, use its own recovery flags")
    if job.report:
        raise InputError("a report is written by `graphcpd run` or `graphcpd report`, not under Bytewax's runner")
    if job.view is not None:
        raise InputError("the view is served by `graphcpd run`, not under Bytewax's runner")
    # The runner's flags make any cluster.
    job = replace(job, hosts=[], process_id=0)
    ends = Endpoints(job)
    model = with_exclusions(job, prepare_model(job, ends.source, given_graph(job)))
    return build_flow(job, ends, model, Sharding(model.graph, job.shards), Summary())


class Endpoints:
    """A job's sources and sinks. Opening them checks them, before any time goes into training."""

    def __init__(self, job: Job) -> None:
        def sink(address: str) -> Sink[Any]:
            return (
                connectors.KafkaEventSink(address, **kafka_settings(job))
                if is_kafka(address)
                else JsonLinesSink(address)
            )

        self.source, self.topology = open_source(job), None
        self.pages = Pages(job, self.source)
        self.notifications = Notifications(job, self.source)
        if job.topology:
            ends = not self.source.is_unbounded
            self.topology = connectors.TopologySource(
                job.topology, until_end=ends, skip_deleted=job.skip_deleted, **kafka_settings(job)
            )
        self.controls = None
        if job.control:
            ends = self.source.is_at_hand or (not self.source.is_unbounded and job.processes > 1)
            self.controls = connectors.ControlSource(
                job.control, until_end=ends, timezone=job.timezone, **kafka_settings(job)
            )
        if self.controls and self.controls.is_unbounded and not self.source.is_unbounded:
            self.controls.end_with(self.source)
        if job.notify:
            check_receiver_names(
                job, (name for rule in parse_rules(job.rule) for name in parse_patterns(rule.notify or ()))
            )
        self.output, self.dead_letters = sink(job.output), sink(job.dead_letters) if job.dead_letters else None
        self.start, self.naps, self.shares_memory = Start(), Naps(), False

    def share_memory(self, backlogs: Any, last_news: Any) -> None:
        """Keep in step with the job's other processes, which are all on this host."""
        self.source.pace_with(backlogs)
        self.naps, self.shares_memory = Naps(last_news), True

    def remember_origins(self, state: Path) -> None:
        """Keep in the state folder where the job began in its topics. Call this before the job's state is begun."""
        from bytewax_graphcpd.connectors.kafka.event_sink import remember_origin
        from bytewax_graphcpd.connectors.kafka.topic_source import remember_start

        remember_start(self.source, state / "kafka-input.json", resumes=(state / "job.json").exists())
        remember_origin(self.output, state / "kafka-output.json")
        remember_origin(self.dead_letters, state / "kafka-dead-letters.json")

    def stop(self) -> None:
        """End the sources where they are."""
        for source in filter(None, (self.source, self.topology, self.controls)):
            source.stop()


def _scored(gauge: tuple[str, Any]) -> bool:
    return gauge[0] == "scored"


def build_flow(job: Job, ends: Endpoints, model: Model, sharding: Sharding, summary: Summary) -> Dataflow:
    """Build a job's dataflow. The ids of its steps are part of saved state."""
    flow = Dataflow("graphcpd")
    for source in filter(None, (ends.source, ends.topology, ends.controls)):
        source.wait_by(ends.naps)
    start = op.input("start", flow, ends.start)

    def output(step_id: str, up: Stream[Any], sink: Sink[Any]) -> None:
        op.output(step_id, op.merge(f"open_{step_id}", start, up) if isinstance(sink, LineSink) else up, sink)

    supervision = supervision_of(job, model, len(sharding.keys))
    readings = op.input("readings", flow, ends.source)
    found = detect(
        "detect",
        readings,
        model,
        shards=sharding,
        job=job.name,
        topology=op.input("topology", flow, ends.topology) if ends.topology else None,
        controls=op.input("controls", flow, ends.controls) if ends.controls else None,
        rules=job.rule,
        supervision=supervision,
        **job.timing,
        # Our sources say when they have ended. Any other end is a stop, and its half-filled ticks stay open.
        close_at_end=False,
    )
    events = ends.notifications.add_to(readings, found.alarms, model)
    output("alarms", events, ends.output)
    if ends.dead_letters:
        output("dead_letters", found.rejected, ends.dead_letters)

    def gathered(name: str, blocks: Stream[Any]) -> Stream[Any]:
        if supervision and supervision.growth:
            return blocks
        gather = [Gather()]
        return run_stages(f"all_{name}", blocks, sharding, (lambda _: gather) if job.topology else gather, False)

    if job.scores and not model.detector.scores_vertices:
        output("scores", found.scores, graph_scores_sink(job.scores))
    elif job.scores:
        output("scores", gathered("scores", found.scores), scores_sink(job.scores, model.graph))
    if job.expected:
        output("expected", gathered("expected", found.forecasts), expected_sink(job.expected, model))
    ends.pages.take_from(model, found, events, gathered)
    op.output("summary", op.merge("outcomes", found.counts, found.gauges, found.rejected, events), summary)
    if len(job.hosts) > 1:
        # A process that holds no shard has no watermark of its own from which to tell the lag.
        broadcast("scored", op.filter("only_scored", found.gauges, _scored), job, summary.note)
        if not ends.shares_memory:
            Hosts(job, ends.source, ends.naps, sharding.fingerprint, ends.stop).add_to(flow)
    return flow

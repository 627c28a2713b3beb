"""Builds and runs a job's dataflow."""

from datetime import timedelta
from pathlib import Path
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.outputs import Sink
from bytewax.run import cli_main

from bytewax_graphcpd.connectors import FileSource, JsonLinesSink, KafkaSink, KafkaSource
from bytewax_graphcpd.connectors.kafka_topic import is_kafka
from bytewax_graphcpd.connectors.scores import scores_sink
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.job.spec import Job, load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import prepare_model
from bytewax_graphcpd.operators import detect
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.steps.chain import Gather

# Bytewax holds a source back only between epochs, so this also bounds what is in flight between workers.
_EPOCH = timedelta(seconds=1)


def job_flow(path: str | Path | None = None, **keys: Any) -> Dataflow:
    """The dataflow of a job file, for `python -m bytewax.run`. Keywords are a job file's keys, and override it."""
    return build_flow(load_job(path, keys), Summary())


def open_source(job: Job) -> ReadingSource:
    """The job's input."""
    return KafkaSource(job.inputs[0], until_end=job.until_end) if is_kafka(job.inputs[0]) else FileSource(job.inputs)


def _open_sink(address: str) -> Sink[Any]:
    return KafkaSink(address) if is_kafka(address) else JsonLinesSink(address)


def build_flow(job: Job, summary: Summary) -> Dataflow:
    """Check every end of the job, prepare its model, and wire them up."""
    source = open_source(job)
    output = _open_sink(job.output)
    dead_letters = _open_sink(job.dead_letters) if job.dead_letters else None
    model = prepare_model(job, source)
    scores = scores_sink(job.scores, model.graph) if job.scores else None

    flow = Dataflow("graphcpd")
    found = detect(
        "detect",
        op.input("readings", flow, source),
        model,
        shards=job.shards,
        job=job.name,
        lateness=job.lateness,
        idle_timeout=job.idle_timeout,
        once_per_tick=job.once_per_tick,
        # Our sources say when they have ended. Any other end is a stop, and its half-filled ticks stay open.
        close_at_end=False,
    )
    op.output("alarms", found.alarms, output)
    if dead_letters:
        op.output("dead_letters", found.rejected, dead_letters)
    if scores:
        op.output("scores", run_stages("all_scores", found.scores, found.sharding, [Gather()], scatter=False), scores)
    op.output("summary", op.merge("outcomes", found.counts, found.rejected, found.alarms), summary)
    return flow


def execute(flow: Dataflow, workers: int) -> None:
    """Run a dataflow to its end."""
    cli_main(flow, workers_per_process=workers, epoch_interval=_EPOCH)

"""Opens a job's input."""

from typing import Any

from bytewax_graphcpd import connectors
from bytewax_graphcpd.connectors import FileSource
from bytewax_graphcpd.connectors.kafka.properties import resolve_options
from bytewax_graphcpd.connectors.kafka.topic import is_kafka
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.job.spec import Job, check_keys_apply


def kafka_settings(job: Job) -> dict[str, Any]:
    """Return the keywords that each of a job's Kafka connectors takes."""
    return {"options": resolve_options(job.kafka), "client": job.client}


def open_source(job: Job, reads: str | None = None) -> ReadingSource:
    """Open the job's input, for the kind of record that its detector takes unless another is given."""
    check_keys_apply(job, reads := reads or job.reads)
    shared: dict[str, Any] = {"reads": reads, **{name: getattr(job, name) for name in InputFormat.__struct_fields__}}
    shared["modes"] = job.sensors_with_words
    if not is_kafka(job.inputs[0]):
        return FileSource(job.inputs, **shared)
    shared |= kafka_settings(job) | {"group": job.group or (job.name if job.state else None)}
    shared |= {"start": job.start, "until_end": job.until_end, "skip_deleted": job.skip_deleted}
    return connectors.KafkaSource(job.inputs, **shared)

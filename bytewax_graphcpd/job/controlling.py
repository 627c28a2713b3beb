"""Writes controls to a job's file or topic, and lists those that are in force."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.control_source import ControlSource
from bytewax_graphcpd.connectors.kafka.properties import resolve_options
from bytewax_graphcpd.connectors.kafka.topic import Topic, is_kafka
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.core.clock import NEVER, format_time, parse_span, parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.sources import kafka_settings
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.state import read_manifest
from bytewax_graphcpd.model.supervision.schedule import JOURNAL, Journal, Order
from bytewax_graphcpd.records.controls import FORMAT, Control, parse_control


def write_control(job: Job, fields: dict[str, Any]) -> dict[str, Any]:
    """Check a control, add it to the job's file or topic, and return it as it was written."""
    given = {name: _as_number(value) if name in ("time", "start", "end") else value for name, value in fields.items()}
    record = {"format": FORMAT} | {name: value for name, value in given.items() if value not in (None, [])}
    record |= {"id": uuid.uuid4().hex[:12], "issued": format_time(int(time.time()), dates=True)}
    parse_control(record, job.timezone)
    if is_kafka(address := _address(job)):
        from bytewax_graphcpd.connectors.kafka.topic_sink import TopicWriter  # Slow to import.

        # One key keeps them in order.
        with closing(TopicWriter(Topic.at(address, resolve_options(job.kafka)), job.client)) as writer:
            writer.send([("control", record, None)])
        return record
    try:
        with Path(address).open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            file.write(b"\n" * (file.read(1) not in (b"", b"\n")) + json.dumps(record).encode() + b"\n")
    except OSError as error:
        raise InputError(f"cannot write {address}: {error.strerror}") from None
    return record


def _as_number(value: Any) -> Any:
    if value is None or (parsed := parse_time(value))[1]:
        return value
    return format_time(*parsed)


def _address(job: Job) -> str:
    if not job.control:
        raise InputError("there is nowhere for controls: give --control a file or topic, or --job a job that has one")
    return job.control


def controls_in_force(job: Job) -> Iterator[dict[str, Any]]:
    """Yield records with a "status". With state, that is the job's own word, and else what the records show."""
    orders, rejected = [], []
    options = {"timezone": job.timezone} | kafka_settings(job)
    with read_through(ControlSource(_address(job), until_end=True, **options), keep=False) as batches:  # type: ignore[arg-type]
        for batch in filter(None, batches):
            orders += [
                Order(batch.partition, *each) for each in zip(batch.positions.tolist(), batch.records, strict=True)
            ]
            rejected += batch.rejected
    yield from ({"status": "refused", "why": each["detail"], "record": each["record"]} for each in rejected)
    if not job.state:
        yield from (
            {"status": "written"} | json.loads(each.text) for each in _standing([each.control for each in orders])
        )
        return
    read_manifest(Path(job.state))
    journal = Journal(Path(job.state) / JOURNAL)
    for order in orders:
        tick, refusal = journal.applied.get(order.key, (NEVER, None))
        if refusal or tick == NEVER:
            status = {"status": "refused", "why": refusal} if refusal else {"status": "waiting"}
            yield status | json.loads(order.control.text)
    yield from ({"status": "in force"} | each for each in journal.in_force)


def _standing(controls: list[Control]) -> list[Control]:
    """Return those that last, less the ones that a later record undoes or whose date is past."""
    undone_by = {"silence": "unsilence", "retire": "replace", "budget": "budget"}
    standing: list[Control] = []
    for control in controls:
        standing = [
            each
            for each in standing
            if undone_by.get(each.action) != control.action
            or each.incident != control.incident
            or not ({*each.vertices} <= {*control.vertices} or control.vertices == ["*"])
        ]
        standing += [control] * (control.action in (*undone_by, "false", "confirm") and not _is_past(control))
    return standing


def _is_past(control: Control) -> bool:
    if control.action != "silence" or not isinstance(control.span, str):
        return control.dates and control.end is not None and control.end < time.time()
    issued = json.loads(control.text).get("issued") if control.start is None else None
    start = control.start if control.dates else issued and parse_time(issued)[0]
    return bool(start and start + parse_span(control.span, "duration")[0] < time.time())

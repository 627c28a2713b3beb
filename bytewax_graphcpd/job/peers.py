"""What the processes of a cluster tell each other. It travels in the dataflow, and so needs no port of its own."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream
from bytewax.inputs import DynamicSource, StatelessSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.naps import ALWAYS_DUE, Naps
from bytewax_graphcpd.connectors.source import Backlogs, ReadingSource
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.start import Once


def broadcast(step_id: str, up: Stream[Any], job: Job, hear: Callable[[Any], None]) -> None:
    """Pass each item to `hear` in every process of the job."""
    count = len(job.hosts)
    copies = op.flat_map(f"{step_id}_copies", up, lambda item: [(str(number), item) for number in range(count)])
    # The count is in the id, so that a job resumed with fewer processes finds no snapshots for those it lacks.
    op.output(f"{step_id}_to_{count}", copies, _Inbox(job.process_id, hear))


class _Inbox(FixedPartitionedSink[Any, None], StatefulSinkPartition[Any, None]):
    """Each process offers one partition, which is the only way to address a process in Bytewax."""

    def __init__(self, process_id: int, hear: Callable[[Any], None]) -> None:
        self._process_id, self._hear = process_id, hear

    def list_parts(self) -> list[str]:
        return [str(self._process_id)]

    def part_fn(self, item_key: str) -> int:
        return int(item_key)

    def build_part(self, step_id: str, for_part: str, resume_state: None) -> "_Inbox":
        return self

    @fatal()
    def write_batch(self, values: list[Any]) -> None:
        for value in values:
            self._hear(value)

    def snapshot(self) -> None:
        return None


class _Bulletin(NamedTuple):
    host: str
    shards: str
    """Their fingerprint."""
    backlogs: Backlogs
    is_stopped: bool


class Hosts(DynamicSource[_Bulletin], StatelessSourcePartition[_Bulletin]):
    """Keeps the hosts of a job in step: they read at one pace, stop together, and must agree on the shards."""

    def __init__(self, job: Job, source: ReadingSource, naps: Naps, shards: str, stop: Callable[[], None]) -> None:
        self._job, self._source, self._naps, self._shards, self._stop = job, source, naps, shards, stop
        self._host = job.hosts[job.process_id]
        self._unended = set(source.list_parts())
        self._sent: _Bulletin | None = None
        source.await_other_hosts()

    def add_to(self, flow: Dataflow) -> None:
        """Have this host send a bulletin whenever it has news, and hear those of all."""
        broadcast("bulletins", op.input("hosts", flow, self), self._job, self._hear)

    def build(self, step_id: str, worker_index: int, worker_count: int) -> StatelessSourcePartition[_Bulletin]:
        return Once([]) if worker_index % self._job.workers else self

    def next_batch(self) -> list[_Bulletin]:
        if self._sent and (self._sent.is_stopped or not self._unended):
            raise StopIteration
        bulletin = _Bulletin(self._host, self._shards, self._source.backlogs_here(), self._source.is_stopped)
        if bulletin == self._sent:
            self._naps.idle(self, is_drained=False)
            return []
        self._sent = bulletin
        return [bulletin]

    def next_awake(self) -> datetime:
        return ALWAYS_DUE

    def _hear(self, bulletin: _Bulletin) -> None:
        if bulletin.shards != self._shards:
            raise InputError(
                f"the host {bulletin.host} has other vertices or shards than {self._host}. Give every host the same "
                "model and --shards, have pymetis on all of them or on none, and start with empty state folders"
            )
        self._naps.wake()
        self._unended -= {name for name, oldest in bulletin.backlogs.items() if oldest is None}
        if bulletin.is_stopped:
            self._stop()
        elif bulletin.host != self._host:
            self._source.hear_of(bulletin.backlogs)

"""Runs a job: in one process or several, with its state, until its input ends or a signal stops it."""

import gc
import logging
import math
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import msgspec
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from bytewax_graphcpd.connectors.failures import FailureHandler, handled_by
from bytewax_graphcpd.connectors.file_sink import check_writable
from bytewax_graphcpd.core.allocator import keep_freed_memory
from bytewax_graphcpd.core.clock import parse_span
from bytewax_graphcpd.core.compiling import WORTH_COMPILING
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.threads import sharing_cores
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.dataflow import Endpoints, build_flow
from bytewax_graphcpd.job.graphs import given_graph
from bytewax_graphcpd.job.learned import handed_over
from bytewax_graphcpd.job.panics import explaining_panics, unstored
from bytewax_graphcpd.job.placement import place
from bytewax_graphcpd.job.plugins import import_plugins
from bytewax_graphcpd.job.rejections import watching_rejections
from bytewax_graphcpd.job.signals import STOP_SIGNALS, stopping
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.state import StateFolder, read_manifest, watches_new_sensors
from bytewax_graphcpd.job.stored_snapshots import CHUNKS
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.supervising import growth_for
from bytewax_graphcpd.job.training import prepare_model, with_exclusions
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.renewal import window_length
from bytewax_graphcpd.operators.snapshots import Keeping, keeping
from bytewax_graphcpd.steps.trial import try_out

log = logging.getLogger(__name__)

# Snapshots take about a tenth of a slow disk's time, unless a crash would then cost more than these seconds of work.
_SNAPSHOT_BYTES_A_SECOND, _LONGEST_EPOCH = 5e6, 120
# A process that finds an earlier one not yet listening waits a whole second to try again.
_HEAD_START = 0.1
# A host that has gone silent would hold up a stop for ever. Kubernetes allows 30 seconds by default.
_SECONDS_FOR_HOSTS_TO_STOP = 20


def run_job(job: Job, summary: Summary, on_failure: FailureHandler, on_ready: Callable[[], None]) -> bool:
    """Run a job to its end.

    `on_failure` must end the process, and be picklable, since other processes of the job use it too.

    `on_ready` is called when any training is over. Returns whether a signal stopped the job.
    """
    if job.report:
        if job.processes > 1 or job.hosts:
            raise InputError("a report needs the whole job in one process: use `graphcpd report` beside a cluster")
        check_writable(Path(job.report))
    ends = Endpoints(job)
    with _metrics(job, 0, summary, ends), ends.pages:
        _lead(job, ends, summary, on_failure, on_ready)
    return ends.source.is_stopped


def _metrics(job: Job, offset: int, summary: Summary, ends: Endpoints) -> AbstractContextManager[None]:
    if job.metrics is None:
        return nullcontext()
    from bytewax_graphcpd.job.metrics import serving  # Slow to import.

    return serving(job.metrics, offset, summary, ends.source)


def _lead(
    job: Job, ends: Endpoints, summary: Summary, on_failure: FailureHandler, on_ready: Callable[[], None]
) -> None:
    context = multiprocessing.get_context("spawn")
    pace = context.RawArray("d", [math.inf] * len(ends.source.list_parts())), context.RawValue("d")
    state = StateFolder(job.state) if job.state else None
    # They import what they need while this one makes the model.
    others = []
    for _ in range(1, job.processes):
        ours, theirs = context.Pipe()
        arguments = job.plugins, pace, on_failure, theirs
        others.append((context.Process(target=_other_process, args=arguments, daemon=True), ours))
        others[-1][0].start()
        theirs.close()
    if state:
        ends.remember_origins(Path(str(job.state)))
        model, sharding = state.resume_or_begin(job, partial(_begin, job, ends))
        state.gain(job, partial(growth_for, job, model, shards=len(sharding.keys)), handed_over)
    else:
        model, sharding = _begin(job, ends, given_graph(job))
    model = with_exclusions(job, model)
    ends.pages.check(model)
    on_ready()
    if spans_hosts := len(job.hosts) > 1:
        log.info("Connecting to %s", ", ".join(job.hosts[: job.process_id] + job.hosts[job.process_id + 1 :]))
    else:
        ends.share_memory(*pace)
    if job.processes > 1:
        job = msgspec.structs.replace(job, hosts=_loopback_addresses(job.processes))
    for number, (_, connection) in enumerate(others, 1):
        with _blaming_the_other_process():
            connection.send((msgspec.structs.replace(job, process_id=number), model, sharding))
    for _, connection in others:
        with _blaming_the_other_process():
            connection.recv()

    def stop_all() -> None:
        ends.stop()
        # Not by a signal, which on Windows would kill them.
        for _, connection in others:
            with suppress(OSError):
                connection.send("stop")

    patience = _SECONDS_FOR_HOSTS_TO_STOP if spans_hosts else None
    with stopping(stop_all, lambda: ends.start.has_come or not spans_hosts, patience):
        _run(job, ends, model, sharding, summary, on_failure)
        for process, connection in others:
            with _blaming_the_other_process():
                summary.add(connection.recv())
            process.join()


def _begin(job: Job, ends: Endpoints, graph: Graph | None) -> tuple[Model, Sharding]:
    model = prepare_model(job, ends.source, graph)
    # Bytewax gives the first partition to the first process.
    if job.processes > 1 and (pipes := set(ends.source.partitions_kept) - {min(ends.source.list_parts())}):
        raise InputError(
            f"the pipe {min(pipes)} was read to make the model, and another process would miss those records: "
            "give --model, or leave out --processes"
        )
    is_whole = job.watches_new_sensors and job.shards == "auto"
    sharding = Sharding(model.graph, 1) if is_whole else place(job, model.graph, ends.source)
    growth_for(job, model, job.watches_new_sensors, len(sharding.keys))  # A slip must not be written into the state.
    return model, sharding


@contextmanager
def _blaming_the_other_process() -> Iterator[None]:
    try:
        yield
    except (EOFError, ConnectionError):
        raise ChildProcessError("another process of the job failed") from None


def _other_process(
    plugins: str | list[str], pace: tuple[Any, Any], on_failure: FailureHandler, leader: Connection
) -> None:
    # A terminal's Ctrl-C reaches every process, and the first one passes it on.
    for number in set(STOP_SIGNALS) - {signal.SIGTERM}:
        signal.signal(number, signal.SIG_IGN)
    # The model can be unpickled only once its detector's class exists here.
    import_plugins(plugins)
    try:
        job, model, sharding = leader.recv()
    except (EOFError, ConnectionError):  # The first process has ended, and has said why.
        return
    ends, summary = Endpoints(job), Summary()
    if job.state:
        ends.remember_origins(Path(job.state))
    ends.share_memory(*pace)
    signal.signal(signal.SIGTERM, lambda *_: ends.stop())
    threading.Thread(target=_obey, args=(leader, ends), daemon=True).start()
    with explaining_panics(job.state, on_failure), _metrics(job, job.process_id, summary, ends):
        leader.send("ready")
        time.sleep(_HEAD_START * job.process_id)
        _run(job, ends, model, sharding, summary, on_failure)
    leader.send(summary)


def _obey(leader: Connection, ends: Endpoints) -> None:
    """Stop when the first process says so, and never outlive it."""
    with suppress(EOFError, OSError):
        while leader.recv():
            ends.stop()
    os._exit(1)


def _run(
    job: Job, ends: Endpoints, model: Model, sharding: Sharding, summary: Summary, on_failure: FailureHandler
) -> None:
    """Run one process of the cluster that the job's `hosts` and `process_id` describe."""
    if len(model.graph) >= WORTH_COMPILING:
        keep_freed_memory()
    epoch = _epoch(job, model, ends)
    with keeping(_keeping(job, epoch, on_failure)):
        flow = build_flow(job, ends, model, sharding, summary)
    cluster = {"process_id": job.process_id, "addresses": job.hosts} if len(job.hosts) > 1 else {}
    if cluster:
        _keep_stdout_for_events()
    # A full collection would otherwise walk every imported module and the model, in the middle of a tick.
    gc.freeze()
    most_rejected = 1 if cluster or ends.source.is_at_hand else job.most_rejected
    with handled_by(on_failure), watching_rejections(summary, ends.source, most_rejected, on_failure):
        stored = RecoveryConfig(Path(job.state) / "snapshots") if job.state else None
        recovery = {"epoch_interval": epoch, "recovery_config": stored}
        with ends.notifications.sending(summary.receivers, ends.pages.url), sharing_cores(job.processes * job.workers):
            cli_main(flow, workers_per_process=job.workers, **recovery, **cluster)
    ends.pages.write_report(summary)


def _keeping(job: Job, epoch: timedelta, on_failure: FailureHandler) -> Keeping:
    def fail(error: Exception) -> None:
        on_failure(unstored(str(job.state), error.strerror) if isinstance(error, OSError) else error)

    if not job.state:
        return Keeping(is_kept=False)
    return Keeping(True, Path(job.state) / CHUNKS if _keeps_chunks(job) else None, epoch.total_seconds(), fail)


def _keeps_chunks(job: Job) -> bool:
    """Across hosts, a key may resume on another, and only Bytewax brings its snapshot there."""
    return bool(job.state and read_manifest(Path(job.state))["job"].get("hosts", 0) < 2)


def _epoch(job: Job, model: Model, ends: Endpoints) -> timedelta:
    """Return the length of Bytewax's epochs.

    A snapshot is taken at each epoch, so a large state makes them longer.

    Bytewax holds a source back only between epochs, so this also bounds what is in flight between workers.
    """
    if job.snapshot_every is not None:
        return timedelta(seconds=parse_span(job.snapshot_every, "snapshot_every")[0])
    has_chain = ends.source.reads in ("readings", "binary")
    stored = try_out(model.stages(), len(model.graph)) if job.state and has_chain else 0
    if job.state and watches_new_sensors(read_manifest(Path(job.state))):
        stored += 8 * len(model.graph) * window_length(model, model.clock_for(job.tick))
    seconds = max(1, stored / _SNAPSHOT_BYTES_A_SECOND)
    return timedelta(seconds=min(seconds, _LONGEST_EPOCH) if _keeps_chunks(job) else seconds)


def _keep_stdout_for_events() -> None:
    """Send all other output to standard error.

    While a cluster connects, Bytewax's runtime prints its retries to standard output.
    """
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(sys.stderr.fileno(), 1)


def _loopback_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]

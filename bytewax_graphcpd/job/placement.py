"""Chooses a job's shards, so that its workers share the detection and few readings cross between them."""

import logging
import math
import time

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.kafka.topic import is_kafka
from bytewax_graphcpd.connectors.source import ReadingSource, read_through
from bytewax_graphcpd.core.arrays import Ints, Mask
from bytewax_graphcpd.graph.shards import AUTO_SHARD_SIZE, Sharding, balanced, partition
from bytewax_graphcpd.graph.topology import Graph, subgraph
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.records.vocabulary import look_up

log = logging.getLogger(__name__)

# With fewer vertices, a shard's exchanges cost more than its arithmetic.
_SMALLEST_SHARD = 1000
_SAMPLED_TICKS, _SECONDS_TO_WAIT = 4, 2
# Beyond these, a cut of our own gains more in the joins than it loses by readings that cross.
_MOST_IMBALANCE, _MOST_CUT = 1.2, 0.1


def place(job: Job, graph: Graph, source: ReadingSource) -> Sharding:
    """Return the shards for a job that begins.

    With `shards=auto` and several processes, each worker gets some: the region that it reads, if it reads one.
    """
    workers = job.processes * job.workers
    if job.shards == "auto" and workers == 1 and len(job.hosts) < 2:
        return Sharding(graph, 1)
    if job.shards != "auto" or job.processes == 1 or len(graph) < _SMALLEST_SHARD * workers:
        return balanced(Sharding(graph, job.shards))
    each = math.ceil(len(graph) / workers / AUTO_SHARD_SIZE)
    # Bytewax deals out a source's partitions in the order of their names.
    readers = {name: number % workers for number, name in enumerate(sorted(source.list_parts()))}
    # What this process took from a pipe, no other could read.
    can_sample = source.reads in ("readings", "binary") and (source.is_at_hand or is_kafka(job.inputs[0]))
    regions = _regions(graph, source, readers, workers) if can_sample and len(readers) >= workers else None
    if regions is None:
        owner = partition(graph, workers * each)
    else:
        log.info("Each worker scores the region of the graph that it reads")
        owner = np.empty_like(regions)
        for worker in range(workers):
            owner[regions == worker] = worker + workers * partition(subgraph(graph, regions == worker), each)
    return balanced(Sharding(graph, owner), homes=readers)


def _regions(graph: Graph, source: ReadingSource, readers: dict[str, int], workers: int) -> Ints | None:
    """Return the worker that reads each vertex, or None if their shares are uneven or have many edges between them."""
    is_read = _sample(graph, source, readers, workers)
    # A vertex that has not reported goes with its neighbours.
    around = sparse.csr_array(graph.weights.astype(bool), dtype=np.int32) @ is_read
    regions = np.where(is_read.any(axis=1), is_read.argmax(axis=1), around.argmax(axis=1))
    sizes, edges = np.bincount(regions, minlength=workers), graph.weights.tocoo()
    is_even = sizes.min() > 0 and sizes.max() <= _MOST_IMBALANCE * sizes.mean()
    is_compact = np.count_nonzero(regions[edges.row] != regions[edges.col]) <= _MOST_CUT * edges.nnz
    return regions if is_even and is_compact else None


def _sample(graph: Graph, source: ReadingSource, readers: dict[str, int], workers: int) -> Mask:
    """Return vertices × workers: whose partitions have the vertex among their first readings."""
    is_read, unheard, count = np.zeros((len(graph), workers), dtype=bool), set(readers), 0
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    with read_through(source, keep=True) as batches:
        for batch in batches:
            if batch is not None:
                vertices = look_up(batch.vertices, graph)
                is_read[vertices[vertices >= 0], readers[batch.partition]] = True
                count += len(vertices) + len(batch.rejected) + batch.filtered
                unheard.discard(batch.partition)
            has_enough = not unheard and count >= _SAMPLED_TICKS * len(graph)
            if has_enough or (batch is None and time.monotonic() > deadline):
                break
    return is_read

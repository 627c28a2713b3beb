"""The graph that a job is given."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bytewax_graphcpd.connectors import FileSource, read_coordinates, read_graph
from bytewax_graphcpd.connectors.graphs import epanet
from bytewax_graphcpd.connectors.graphs.edges import read_graph_file
from bytewax_graphcpd.connectors.graphs.graph_format import GraphFormat
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.job.history import warn_of_near_duplicates
from bytewax_graphcpd.job.spec import Job


def given_graph(job: Job) -> Graph | None:
    """Return the graph from the job's edges or coordinates, if it has either.

    It does not depend on the input, unless it is a matrix with no ids.
    """
    if job.graph:
        places = epanet.read_places(job.sensors, job) if job.sensors else None
        graph = read_graph_file(job.graph, job, places, job.neighbours, partial(_columns_of_readings, job))
        warn_of_near_duplicates(graph, job.graph)
        return graph
    settings = {name: getattr(job, name) for name in GraphFormat.__struct_fields__}
    return read_coordinates(job.coordinates, job.neighbours, **settings) if job.coordinates else None


def _columns_of_readings(job: Job) -> list[str]:
    """Return the ids of a wide file's columns, in their order, or none if the input is no such file."""
    if len(job.inputs) > 1 or not Path(job.inputs[0]).is_file() or job.reads not in ("readings", "binary"):
        return []
    settings = {name: getattr(job, name) for name in InputFormat.__struct_fields__}
    settings["modes"] = job.sensors_with_words
    with read_through(FileSource(job.inputs, reads=job.reads, **settings), keep=False) as batches:
        batch = next((batch for batch in batches if batch and len(batch.times)), None)
    if batch is None:
        return []
    # Only a row that has every sensor shows their order.
    rows, sizes = np.unique(batch.positions, return_counts=True)
    ids = [batch.vertices[row] for row in np.flatnonzero(batch.positions == rows[sizes.argmax()]).tolist()]
    return ids if len(ids) == len(set(batch.vertices)) else []


def with_sensors_placed(job: Job, given: Graph | None, heard: Callable[[], Graph]) -> Graph | None:
    """Return the job's graph, with its sensors placed.

    On a water network with no list of sensors, the graph is that of the ones that are `heard`.
    """
    if not (job.graph and epanet.is_network(job.graph)) or job.sensors:
        return given
    return read_graph(job.graph, sensors=heard().vertices, neighbours=job.neighbours, encoding=job.encoding)

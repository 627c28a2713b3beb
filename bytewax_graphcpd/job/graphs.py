"""The graph that a job is given."""

from collections.abc import Callable

from bytewax_graphcpd.connectors import read_coordinates, read_graph
from bytewax_graphcpd.connectors.graphs import epanet
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.history import warn_of_near_duplicates
from bytewax_graphcpd.job.spec import Job


def given_graph(job: Job) -> Graph | None:
    """Return the graph from the job's edges or coordinates, if it has either. It does not depend on the input."""
    settings = {"encoding": job.encoding, "decimal": job.decimal}
    if job.graph:
        places = epanet.read_places(job.sensors, job) if job.sensors else None
        graph = read_graph(job.graph, sensors=places, neighbours=job.neighbours, **settings)
        warn_of_near_duplicates(graph, job.graph)
        return graph
    return read_coordinates(job.coordinates, job.neighbours, **settings) if job.coordinates else None


def with_sensors_placed(job: Job, given: Graph | None, heard: Callable[[], Graph]) -> Graph | None:
    """Return the job's graph, with its sensors placed.

    On a water network with no list of sensors, the graph is that of the ones that are `heard`.
    """
    if not (job.graph and epanet.is_network(job.graph)) or job.sensors:
        return given
    return read_graph(job.graph, sensors=heard().vertices, neighbours=job.neighbours, encoding=job.encoding)

"""Says when and where a network of sensors changed.

This module works on arrays. `bytewax_graphcpd.operators` has the Bytewax operators,
and `bytewax_graphcpd.connectors` the sources, sinks and file readers.
"""

from bytewax_graphcpd.core.errors import DeliveryError, InputError
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.learning.discovery import Segment, learn, segment
from bytewax_graphcpd.model.making import configure, fit
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.runner import Result, run
from bytewax_graphcpd.model.storage import load_model, save_model

__all__ = [
    "DeliveryError",
    "Event",
    "Graph",
    "InputError",
    "Model",
    "Result",
    "Segment",
    "Sharding",
    "configure",
    "fit",
    "learn",
    "load_model",
    "run",
    "save_model",
    "segment",
]

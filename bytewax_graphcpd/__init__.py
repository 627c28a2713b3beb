"""Says when and where a network of sensors changed.

This module works on arrays and data frames. `bytewax_graphcpd.operators` has the Bytewax operators,
and `bytewax_graphcpd.connectors` the sources, sinks and file readers.
"""

from typing import TYPE_CHECKING

from bytewax_graphcpd.core.lazy import on_use

if TYPE_CHECKING:
    from bytewax_graphcpd.core.errors import DeliveryError, InputError
    from bytewax_graphcpd.detectors.contract import Detector
    from bytewax_graphcpd.detectors.custom import CustomDetector
    from bytewax_graphcpd.detectors.cusum.consensus_cusum import ConsensusCusum
    from bytewax_graphcpd.detectors.cusum.graph_cusum import GraphCusum
    from bytewax_graphcpd.detectors.gfss.dagfss import Dagfss
    from bytewax_graphcpd.detectors.gfss.gfss import Agfss, Gfss
    from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
    from bytewax_graphcpd.detectors.reception.reception import Reception
    from bytewax_graphcpd.detectors.registry import register_detector
    from bytewax_graphcpd.detectors.scan.scan import Scan
    from bytewax_graphcpd.detectors.structure.structure import Structure
    from bytewax_graphcpd.graph.shards import Sharding
    from bytewax_graphcpd.graph.topology import Graph
    from bytewax_graphcpd.incidents.events import Event
    from bytewax_graphcpd.interactive.monitor import Monitor, run
    from bytewax_graphcpd.interactive.result import Result
    from bytewax_graphcpd.learning.discovery import Segment, learn, segment
    from bytewax_graphcpd.model.making import configure, fit
    from bytewax_graphcpd.model.model import Model
    from bytewax_graphcpd.model.storage import load_model, save_model
else:
    __getattr__, __dir__ = on_use(
        __name__,
        {
            "core.errors": ["DeliveryError", "InputError"],
            "detectors.contract": ["Detector"],
            "detectors.custom": ["CustomDetector"],
            "detectors.cusum.consensus_cusum": ["ConsensusCusum"],
            "detectors.cusum.graph_cusum": ["GraphCusum"],
            "detectors.gfss.dagfss": ["Dagfss"],
            "detectors.gfss.gfss": ["Agfss", "Gfss"],
            "detectors.graph_stream.graph_stream": ["GraphStream"],
            "detectors.reception.reception": ["Reception"],
            "detectors.registry": ["register_detector"],
            "detectors.scan.scan": ["Scan"],
            "detectors.structure.structure": ["Structure"],
            "graph.shards": ["Sharding"],
            "graph.topology": ["Graph"],
            "incidents.events": ["Event"],
            "interactive.monitor": ["Monitor", "run"],
            "interactive.result": ["Result"],
            "learning.discovery": ["Segment", "learn", "segment"],
            "model.making": ["configure", "fit"],
            "model.model": ["Model"],
            "model.storage": ["load_model", "save_model"],
        },
    )

__all__ = [
    "Agfss",
    "ConsensusCusum",
    "CustomDetector",
    "Dagfss",
    "DeliveryError",
    "Detector",
    "Event",
    "Gfss",
    "Graph",
    "GraphCusum",
    "GraphStream",
    "InputError",
    "Model",
    "Monitor",
    "Reception",
    "Result",
    "Scan",
    "Segment",
    "Sharding",
    "Structure",
    "configure",
    "fit",
    "learn",
    "load_model",
    "register_detector",
    "run",
    "save_model",
    "segment",
]

"""Sources, sinks and readers of graph files."""

from typing import TYPE_CHECKING

from bytewax_graphcpd.core.lazy import on_use

if TYPE_CHECKING:
    from bytewax_graphcpd.connectors.control_source import ControlSource
    from bytewax_graphcpd.connectors.file_sink import JsonLinesSink
    from bytewax_graphcpd.connectors.file_source import FileSource
    from bytewax_graphcpd.connectors.graphs.coordinates import read_coordinates
    from bytewax_graphcpd.connectors.graphs.edges import read_graph
    from bytewax_graphcpd.connectors.kafka.event_sink import KafkaEventSink
    from bytewax_graphcpd.connectors.kafka.topic_sink import KafkaSink
    from bytewax_graphcpd.connectors.kafka.topic_source import KafkaSource
    from bytewax_graphcpd.connectors.notify.sink import NotifySink
    from bytewax_graphcpd.connectors.topology_source import TopologySource
else:
    __getattr__, __dir__ = on_use(
        __name__,
        {
            "control_source": ["ControlSource"],
            "file_sink": ["JsonLinesSink"],
            "file_source": ["FileSource"],
            "graphs.coordinates": ["read_coordinates"],
            "graphs.edges": ["read_graph"],
            "kafka.event_sink": ["KafkaEventSink"],
            "kafka.topic_sink": ["KafkaSink"],
            "kafka.topic_source": ["KafkaSource"],
            "notify.sink": ["NotifySink"],
            "topology_source": ["TopologySource"],
        },
    )

__all__ = [
    "ControlSource",
    "FileSource",
    "JsonLinesSink",
    "KafkaEventSink",
    "KafkaSink",
    "KafkaSource",
    "NotifySink",
    "TopologySource",
    "read_coordinates",
    "read_graph",
]

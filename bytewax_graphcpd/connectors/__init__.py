"""Sources, sinks and readers of graph files."""

from bytewax_graphcpd.connectors.file_sink import JsonLinesSink
from bytewax_graphcpd.connectors.file_source import FileSource
from bytewax_graphcpd.connectors.graphs.coordinates import read_coordinates
from bytewax_graphcpd.connectors.graphs.edges import read_graph
from bytewax_graphcpd.connectors.kafka.event_sink import KafkaEventSink
from bytewax_graphcpd.connectors.kafka.topic_sink import KafkaSink
from bytewax_graphcpd.connectors.kafka.topic_source import KafkaSource
from bytewax_graphcpd.connectors.notify.sink import NotifySink
from bytewax_graphcpd.connectors.topology_source import TopologySource

__all__ = [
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

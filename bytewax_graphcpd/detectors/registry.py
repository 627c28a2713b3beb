"""The detectors by name."""

from collections.abc import Mapping
from typing import Any

from bytewax_graphcpd.core.settings import parse_settings, unknown_name
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.detectors.cusum.consensus_cusum import ConsensusCusum
from bytewax_graphcpd.detectors.cusum.graph_cusum import GraphCusum
from bytewax_graphcpd.detectors.gfss.agfss import Agfss
from bytewax_graphcpd.detectors.gfss.dagfss import Dagfss
from bytewax_graphcpd.detectors.gfss.gfss import Gfss
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.detectors.scan.scan import Scan
from bytewax_graphcpd.detectors.structure.structure import Structure

DETECTORS: dict[str, type[Detector]] = {
    detector.name: detector for detector in (Scan, Dagfss, Agfss, Gfss, GraphCusum, ConsensusCusum)
}
"""Those that sit on a baseline of readings."""
ALL_DETECTORS: dict[str, type[Detector]] = DETECTORS | {each.name: each for each in (GraphStream, Reception, Structure)}
DEFAULT_DETECTOR = "scan"


def detector_named(name: str) -> type[Detector]:
    if name not in ALL_DETECTORS:
        raise unknown_name("detector", name, ALL_DETECTORS)
    return ALL_DETECTORS[name]


def make_detector(name: str, settings: Mapping[str, Any]) -> Detector:
    """The named detector with these settings, checked."""
    return parse_settings(detector_named(name), settings, kind=f"{name} setting")

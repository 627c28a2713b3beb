"""Bytewax operators: `import bytewax_graphcpd.operators as gop`."""

from bytewax_graphcpd.core.errors import needing_bytewax

with needing_bytewax():
    from bytewax_graphcpd.operators.alarms import incidents
    from bytewax_graphcpd.operators.alignment import AlignOut, align
    from bytewax_graphcpd.operators.detection import DetectOut, detect
    from bytewax_graphcpd.operators.signals import (
        arma,
        by_vertex,
        cusum,
        dual_ewma,
        ewma,
        join,
        neighbourhood_sum,
        threshold,
    )
    from bytewax_graphcpd.operators.stalling import stalls

__all__ = [
    "AlignOut",
    "DetectOut",
    "align",
    "arma",
    "by_vertex",
    "cusum",
    "detect",
    "dual_ewma",
    "ewma",
    "incidents",
    "join",
    "neighbourhood_sum",
    "stalls",
    "threshold",
]

"""The recording of a run in memory, which is made only when its report is wanted."""

import numpy as np

from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.model.runner import Scored
from bytewax_graphcpd.report.content import recording_of
from bytewax_graphcpd.report.expectation import ObservedModel
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.report.sensor_recording import check_size
from bytewax_graphcpd.steps.chain import LocalChain


def recording_from(scored: Scored) -> Recording:
    """Return the recording of a result. Its readings go through the model again, from its start, for the bands."""
    check_size(scored.model, "a report", "use scores_frame()")
    recording, model = recording_of(scored.model), ObservedModel.of(scored.model)
    if scored.block is not None:
        vertices, start = np.arange(len(model.graph)), 0
        chain = LocalChain(model.stages() if model.baseline.arrays else [], vertices)
        for piece in scored.block.pieces():
            again = chain.push(piece).values
            scores = scored.scores[start : (start := start + len(piece.ticks))]
            # A monitor's later update came from a model that had moved on, so its scores do not come out again.
            recording.is_as_fitted |= not np.array_equal(again, scores, equal_nan=True)
            recording.add([model.explained(piece.having(value=scores), vertices)])
    graphs = [
        {"time": format_time(time, scored.spelling.dates), "stream": stream, "change": change, "outlier": outlier}
        for (stream, time), (change, outlier) in zip(
            scored.points, scored.scores[: len(scored.points)].tolist(), strict=True
        )
    ]
    recording.add(graphs, scored.events)
    return recording

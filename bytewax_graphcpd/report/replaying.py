"""The recording of a run in memory, which is made only when its report is wanted."""

from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.model.runner import Scored
from bytewax_graphcpd.report.content import recording_of
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.report.sensor_recording import check_size


def recording_from(scored: Scored) -> Recording:
    """Return the recording of a result."""
    check_size(scored.model, "a report", "use scores_frame()")
    recording = recording_of(scored.model)
    if scored.block is not None:
        recording.add(list(scored.block.pieces()))
    graphs = [
        {"time": format_time(time, scored.spelling.dates), "stream": stream, "change": change, "outlier": outlier}
        for (stream, time), (change, outlier) in zip(
            scored.points, scored.scores[: len(scored.points)].tolist(), strict=True
        )
    ]
    recording.add(graphs, scored.events)
    return recording

"""Scores, forecasts and incidents as frames of pandas or Polars."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats
from bytewax_graphcpd.core.clock import Clock, parse_time
from bytewax_graphcpd.core.extras import frame_library
from bytewax_graphcpd.core.zones import utc_offsets
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.band import band_of, check_has_forecast, forecast_sensors
from bytewax_graphcpd.model.runner import Scored
from bytewax_graphcpd.steps.chain import Block


def scores_frame(scored: Scored, library: str | None) -> Any:
    """Return a row of scores for each tick, or for each graph."""
    module, times = _library(scored, library), np.array([time for _, time in scored.points], dtype=np.float64)
    names = list(scored.model.graph.vertices) if scored.model.detector.scores_vertices else ["change", "outlier"]
    times = times if scored.block is None else _starts(scored.block)
    streams = None if scored.model.detector.scores_vertices else [stream for stream, _ in scored.points]
    column = _time_column(module, times, scored)
    if module.__name__ == "pandas":
        frame = module.DataFrame(scored.scores, module.Index(column, name="time"), names)
        return frame if streams is None else frame.assign(stream=streams)[["stream", *names]]
    labels = [column.alias("_time" if "time" in names else "time")]
    labels += [] if streams is None else [module.Series("stream", streams, module.String)]
    return module.DataFrame(labels).hstack(module.DataFrame(scored.scores, names, orient="row").fill_nan(None))


def _starts(block: Block) -> Floats:
    times = np.array(list(map(block.clock.start_of, block.ticks.tolist())), dtype=np.float64)
    return times / (block.clock.second or 1) if block.clock.dates else times


def expected_frame(scored: Scored, library: str | None) -> Any:
    """Return a row for each tick and sensor, with its reading and its band."""
    check_has_forecast(model := scored.model)
    module, vertices = _library(scored, library), forecast_sensors(model)
    block = scored.block or Block(np.empty(0, np.int64), {"value": scored.scores}, Clock())
    names = np.tile(np.array(model.graph.vertices, object)[vertices], len(block.ticks))
    columns = {"time": _time_column(module, _starts(block).repeat(len(vertices)), scored)}
    columns["vertex"] = names if module.__name__ == "pandas" else module.Series(names.tolist(), dtype=str)
    frame = module.DataFrame(
        columns | {name: each.ravel() for name, each in band_of(model, block, vertices)._asdict().items()}
    )
    return frame if module.__name__ == "pandas" else frame.fill_nan(None)


def incidents_frame(scored: Scored, library: str | None) -> Any:
    """Return a row for each incident, in the order of their first events."""
    module = _library(scored, library)
    last: dict[str, Event] = {event["incident"]: event for event in scored.events}
    when = {(event["incident"], event["state"]): event["time"] for event in scored.events}

    def times(stamps: Sequence[object]) -> Any:
        parsed = [np.nan if stamp is None else parse_time(stamp)[0] for stamp in stamps]
        return _time_column(module, np.array(parsed, dtype=np.float64), scored)

    def field(name: str, polars_type: Any = None) -> Any:
        cells = [event.get(name) for event in last.values()]
        return module.Series(cells, dtype=polars_type or str) if module.__name__ == "polars" else cells

    return module.DataFrame(
        {
            "incident": field("incident"),
            "type": field("type"),
            "onset": times([event["onset"] for event in last.values()]),
            "opened": times([when.get((incident, "open")) for incident in last]),
            "closed": times([when.get((incident, "close")) for incident in last]),
            "peak": field("peak"),
            "direction": field("direction"),
            "score": field("score", float),
            "vertices": field("vertices", list[str]),
            "merged_into": field("merged_into"),
            "kind": field("kind"),
            "summary": field("summary"),
            "severity": field("severity"),
            "reason": field("reason"),
        }
        | ({"devices": field("devices", list[str])} if scored.model.baseline.devices else {})
    )


def _library(scored: Scored, name: str | None) -> Any:
    return frame_library(name, scored.library)


def _time_column(module: Any, times: Floats, scored: Scored) -> Any:
    """Return times as the input had them: numbers, dates of the wall clock, or dates in a zone. NaN is missing."""
    is_pandas, spelling, is_missing = module.__name__ == "pandas", scored.spelling, np.isnan(times)
    if not spelling.dates:
        is_whole = not (np.nan_to_num(times) % 1).any()
        if not is_pandas:
            return module.Series(times).fill_nan(None).cast(int if is_whole else float)
        return times.astype(np.int64) if is_whole and not is_missing.any() else times
    own_zone, times = scored.model.clock.zone if scored.model.clock else None, np.nan_to_num(times)
    shown = times + utc_offsets(own_zone, times) if spelling.are_naive else times
    dates: Array = np.round(shown * 1e6).astype(np.int64).astype("datetime64[us]")
    dates[is_missing] = np.datetime64("NaT")
    column, zone = module.DatetimeIndex(dates) if is_pandas else module.Series(dates), spelling.zone or "UTC"
    if spelling.are_naive:
        return column
    if is_pandas:
        return column.tz_localize("UTC").tz_convert(zone)
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

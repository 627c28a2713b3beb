"""Scores and forecasts as CSV."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.file_sink import LineSink
from bytewax_graphcpd.connectors.formats.spreadsheets import as_text
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.model.band import Band, band_of, forecast_sensors
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.steps.chain import Block


def _row(cells: list[Any]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def expected_sink(path: str | Path, model: Model) -> LineSink:
    """Return a sink for tapped blocks that hold every vertex. It writes a row for each tick and sensor."""
    vertices = forecast_sensors(model)
    names = [_row([as_text(model.graph.vertices[vertex])]) for vertex in vertices.tolist()]
    template = ",%.10g" * len(Band._fields)

    def render(block: Block) -> bytes:
        table = np.stack(band_of(model, block, vertices), axis=-1).tolist()
        lines = (
            f"{time},{name}{(template % tuple(cells)).replace('nan', '')}\n"
            for time, row in zip(map(block.clock.time_of, block.ticks.tolist()), table, strict=True)
            for name, cells in zip(names, row, strict=True)
        )
        return "".join(lines).encode()

    return LineSink(path, render, _row(["time", "vertex", *Band._fields]).encode() + b"\n")


def scores_sink(path: str | Path, graph: Graph) -> LineSink:
    """Return a sink for blocks that hold every vertex. One that a live graph gains has no column."""
    template = ",%.7g" * len(graph)

    def render(block: Block) -> bytes:
        rows = zip(block.ticks.tolist(), block.values[:, : len(graph)].tolist(), strict=True)
        lines = (f"{block.clock.time_of(tick)}{template % tuple(row)}\n" for tick, row in rows)
        return "".join(lines).replace("nan", "").encode()

    return LineSink(path, render, _row(["time", *map(as_text, graph.vertices)]).encode() + b"\n")


def graph_scores_sink(path: str | Path) -> LineSink:
    """Return a sink for the scores of `graph-stream`."""

    def render(scores: dict[str, Any]) -> bytes:
        change = "" if scores["change"] is None else f"{scores['change']:.7g}"
        line = _row([scores["time"], as_text(scores["stream"]), change, f"{scores['outlier']:.7g}"])
        return line.encode(errors="replace") + b"\n"

    return LineSink(path, render, b"time,stream,change,outlier\n")

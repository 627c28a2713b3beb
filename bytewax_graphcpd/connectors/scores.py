"""Scores as a wide CSV."""

import csv
import io
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.file_sink import LineSink
from bytewax_graphcpd.connectors.formats.spreadsheets import as_text
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block


def scores_sink(path: str | Path, graph: Graph) -> LineSink:
    """Return a sink for blocks that hold every vertex. One that a live graph gains has no column."""
    header = io.StringIO()
    csv.writer(header).writerow(["time", *map(as_text, graph.vertices)])
    template = ",%.7g" * len(graph)

    def render(block: Block) -> bytes:
        rows = zip(block.ticks.tolist(), block.values[:, : len(graph)].tolist(), strict=True)
        lines = (f"{block.clock.time_of(tick)}{template % tuple(row)}\n" for tick, row in rows)
        return "".join(lines).replace("nan", "").encode()

    return LineSink(path, render, header.getvalue().removesuffix("\r\n").encode() + b"\n")


def graph_scores_sink(path: str | Path) -> LineSink:
    """Return a sink for the scores of `graph-stream`."""

    def render(scores: dict[str, Any]) -> bytes:
        line, change = io.StringIO(), "" if scores["change"] is None else f"{scores['change']:.7g}"
        csv.writer(line).writerow([scores["time"], as_text(scores["stream"]), change, f"{scores['outlier']:.7g}"])
        return line.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n"

    return LineSink(path, render, b"time,stream,change,outlier\n")

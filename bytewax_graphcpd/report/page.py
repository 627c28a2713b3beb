"""Writes the page, with its data, its scripts and Plotly inside it."""

import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.report.content import chart_of, fixed_content, news_of
from bytewax_graphcpd.report.recording import Recording

_SCRIPTS = "drawing.js", "network.js", "heat.js", "incidents.js", "page.js"


def as_json(content: Any) -> str:
    """Return JSON with no "<" left in it, so that a user's text cannot end the element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def page_with(content: dict[str, Any]) -> str:
    """Return the page around its content."""
    from plotly.offline import get_plotlyjs  # Slow to import, and only needed here.

    def own(name: str) -> str:
        return (files(__package__) / name).read_text("utf-8")

    parts = {"content": as_json(content), "plotly": get_plotlyjs(), "script": "\n".join(map(own, _SCRIPTS))}
    return Template(own("page.html")).substitute(parts, connect="'self'" if content["live"] else "'none'")


def page_of(recording: Recording, summary: str) -> str:
    """Return the report of a recording."""
    news = news_of(recording, summary)
    charts = {incident["id"]: chart_of(recording, incident["id"]) for incident in news["incidents"]}
    return page_with(fixed_content(recording) | {"news": news, "charts": charts})


def write_report(recording: Recording, summary: str, path: Path) -> None:
    """Write the report of a recording."""
    try:
        path.write_text(page_of(recording, summary), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None

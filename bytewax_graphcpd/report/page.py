"""Writes the page, with its data, its script and Plotly inside it."""

import json
from importlib.resources import files
from pathlib import Path
from string import Template

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.report.content import content_of
from bytewax_graphcpd.report.recording import Recording


def page_of(recording: Recording, summary: str) -> str:
    """Return the report of a recording."""
    from plotly.offline import get_plotlyjs  # Slow to import, and only needed here.

    own = files(__package__)
    # With no "<" left in it, a user's text cannot end the element that holds it.
    content = json.dumps(content_of(recording, summary), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    parts = {"content": content, "plotly": get_plotlyjs(), "script": (own / "page.js").read_text("utf-8")}
    return Template((own / "page.html").read_text("utf-8")).substitute(parts)


def write_report(recording: Recording, summary: str, path: Path) -> None:
    """Write the report of a recording."""
    try:
        path.write_text(page_of(recording, summary), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None

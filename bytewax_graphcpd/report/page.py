"""Puts the console's markup, styles, scripts and content together as one page."""

import html
from importlib.resources import files
from string import Template
from typing import Any

from bytewax_graphcpd.report.content import as_json

_STYLES = "theme", "layout", "parts"
# They share one scope, and each uses those before it when it loads.
_SCRIPTS = (
    *("basics", "times", "words", "source", "address", "drawing", "gestures", "span"),
    *("map", "heat", "chart", "traces", "search", "actions", "incident_list", "incident_page", "sensor_page"),
    *("detail", "status", "main"),
)


def page_with(content: dict[str, Any], summary: str, packs: list[str] | None = None) -> str:
    """Return the page around its content. A report also has `packs`, and may then make no request."""

    def own(*names: str) -> str:
        return "\n".join((files(__package__) / "console" / name).read_text("utf-8") for name in names)

    return Template(own("page.html")).substitute(
        content=as_json(content).decode(),
        summary=html.escape(summary),
        packs="".join(f'<script type="text/plain" class="pack">{pack}</script>\n' for pack in packs or ()),
        style=own(*(f"{name}.css" for name in _STYLES)),
        script=own(*(f"{name}.js" for name in _SCRIPTS)),
        connect="'self'" if packs is None else "'none'",
    )

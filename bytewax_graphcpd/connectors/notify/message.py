"""An event in words for a person."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.core.errors import InputError

WITHOUT_SENSORS = "stalled", "test"
# Chat messages and pages are cut at a few thousand characters.
_MOST_NAMED, _LONGEST_TITLE, _LONGEST_LINE = 20, 150, 500
# What some chat takes for a mention, a tag, a link, a template, emphasis, a heading or a list. An underscore within a
# word is none of those, and is in many names.
_MARKUP = re.compile(r"[<>@*`~|\\]|(?<![^\W_])_|_(?![^\W_])|\](?=\()|:(?=//)|\{(?=\{)|^[#+-]")
_TO_FULL_WIDTH = ord("＠") - ord("@")


class Origin(NamedTuple):
    """The job that notifications come from, and the address of its view."""

    job: str
    view_url: str | None = None

    def link(self, incident: str) -> str | None:
        """Return the address of an incident in the view."""
        return self.view_url and f"{self.view_url}#incident={quote(incident, safe='', errors='replace')}"


def parse_view_url(url: str | None) -> str | None:
    """Check the public address of a view, and escape what would end a link in a message."""
    if url is None:
        return None
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound or "#" in url or "@" in parts.netloc:
        raise InputError("view_url goes into messages: give an http:// or https:// address with no login and no #")
    return quote(url, safe="%/?:&=+,;[]", errors="replace")


class Message(NamedTuple):
    """Plain text, in single lines. The details that matter least come last, where a service may cut them off."""

    title: str
    summary: str
    link: str | None
    details: list[str]

    def without_markup(self) -> "Message":
        """Put full-width twins in place of the characters that a chat would obey. No escape works in every chat."""
        title, summary, *details = (
            _MARKUP.sub(lambda found: chr(ord(found[0]) + _TO_FULL_WIDTH), line)
            for line in (self.title, self.summary, *self.details)
        )
        return Message(title, summary, self.link, details)

    @property
    def body(self) -> list[str]:
        """The lines below the title."""
        return [self.summary, *([self.link] if self.link else []), *self.details]


def as_message(notice: Notice, origin: Origin) -> Message:
    """Return what a person is told of an event."""
    event: Mapping[str, Any] = notice.event
    details = [f"Severity: {event['severity']}"] if "severity" in event else []
    if labels := event.get("labels"):
        details.append(f"Labels: {', '.join(f'{name}={value}' for name, value in labels.items())}")
    merged = f", which goes on as {event['merged_into']}" if "merged_into" in event else ""
    details.append(f"Incident: {event['incident']}{merged}")
    if event["type"] in WITHOUT_SENSORS:
        subject = event["type"]
    else:
        others = len(event["vertices"]) - 1
        subject = event["peak"] + (f" and {others:,} more" if others else "")
        details += [f"Sensors: {sensors_of(event)}", *evidence_of(event)]
    title = _line(f"{_status(notice)} in {origin.job}: {subject}", _LONGEST_TITLE)
    return Message(title, _line(summary_of(event)), origin.link(event["incident"]), list(map(_line, details)))


def _status(notice: Notice) -> str:
    event = notice.event
    if event["state"] == "close":
        return f"Closed as {event['reason']}" if "reason" in event else "Closed"
    severity = event.get("severity", "warning")
    has_risen = notice.label_sets[0].get("severity", severity) != severity
    return f"Now {severity}" if has_risen else severity.capitalize()


def _line(text: str, longest: int = _LONGEST_LINE) -> str:
    """Spell out control characters, so that a name can begin no line and no mail header of its own."""
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[: longest + 1]).strip()
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def summary_of(event: Mapping[str, Any]) -> str:
    """Return the event's summary, or make one if it has none."""
    count = len(event["vertices"])
    who = f"{count:,} sensors near {event['peak']} are" if count > 1 else f"{event['peak']} is"
    what = {"up": "high", "down": "low"}.get(event["direction"], event["type"])
    return event.get("summary") or f"{who} {what} since {event['onset']}"


def sensors_of(event: Mapping[str, Any]) -> str:
    """Name the first of the event's sensors, and count the rest."""
    rest = len(event["vertices"]) - _MOST_NAMED
    return ", ".join(event["vertices"][:_MOST_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")


def evidence_of(event: Mapping[str, Any]) -> list[str]:
    """Return a line for each of the strongest sensors, with what it reads and what was expected."""
    lines = []
    for item in event.get("evidence") or ():
        observed, expected = item.get("observed"), item.get("expected")
        reads = "has no reading" if observed is None else f"reads {observed}"
        lines.append(f"{item['vertex']} {reads}" + ("" if expected is None else f", expected {expected}"))
    return lines

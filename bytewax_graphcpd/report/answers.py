"""Answers what a live page asks of its job."""

import json
import math
import secrets
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from bytewax_graphcpd.core.errors import EXPECTED, InputError
from bytewax_graphcpd.report.access import RefusalError
from bytewax_graphcpd.report.content import About, fixed_content, network_of, news_of
from bytewax_graphcpd.report.page import page_with
from bytewax_graphcpd.report.recording import Recording

Query = dict[str, list[str]]
WriteControl = Callable[[dict[str, Any]], dict[str, Any]]
"""Adds a control to the job's file or topic, and returns it as it was written."""

# These bound what one request can cost.
_MOST_SENSORS, _MOST_POINTS, _MOST_CELLS = 32, 3000, 4_000_000
_ACTIONS = "silence", "unsilence", "accept", "confirm", "false"
_FIELDS = "action", "incident", "vertices", "duration", "comment"


class Answers:
    """Each of the methods in `PATHS` returns plain data for a query."""

    PATHS = "news", "network", "heat", "traces", "study"

    def __init__(self, recording: Recording, about: About, write_control: WriteControl | None = None) -> None:
        self._recording, self._about, self.write_control = recording, about, write_control
        self._run, self.has_ended = secrets.token_hex(8), False

    def page(self, acting: dict[str, object]) -> str:
        """Return the console. `acting` says what it takes to act."""
        own = {"run": self._run, "acting": acting if self.write_control else None}
        own |= {"megabytes": self._recording.store.most_bytes / 1e6}  # type: ignore[dict-item]
        return page_with(fixed_content(self._recording, self._about) | own, self._about.summary())

    def news(self, query: Query) -> Any:
        """Return how the job stands, with the incidents that have changed since `version`."""
        version = int(_number(query, "version", -1))
        return {"run": self._run, "hasEnded": self.has_ended} | news_of(self._recording, self._about, version)

    def network(self, query: Query) -> Any:
        """Return the sensors."""
        return network_of(self._recording)

    def heat(self, query: Query) -> Any:
        """Return the heat map between `from` and `to`, in steps of `step`."""
        (first, last), step, recording = _span(query), _number(query, "step", 0), self._recording
        with recording.lock:
            start, end = recording.extent or (0, 0)
            shortest = (min(last, end) - max(first, start)) * len(recording.roster.index) / _MOST_CELLS
            heat, numbering = recording.heat(first, last, max(step, shortest, 0)), recording.roster.numbering
        return heat.plain() | {"numbering": numbering}

    def traces(self, query: Query) -> Any:
        """Return the readings of each `sensor` between `from` and `to`."""
        if len(names := query.get("sensor", [])) > _MOST_SENSORS:
            raise RefusalError(HTTPStatus.BAD_REQUEST, f"Ask for at most {_MOST_SENSORS} sensors at once")
        span, found = _span(query), []
        for name in names:  # One at a time, so that a long span neither fills the memory nor holds up the job.
            with self._recording.lock:
                found += self._recording.traces([name], *span, _MOST_POINTS)
        return found

    def study(self, query: Query) -> Any:
        """Return what the readings show of an `incident`."""
        with self._recording.lock:
            life = self._recording.lives.by_id.get(query.get("incident", [""])[0])
            return self._recording.study(life) if life else {}

    def control(self, body: bytes) -> Any:
        """Write a control, and return it as it was written."""
        assert self.write_control
        try:
            fields = json.loads(body)
        except (ValueError, RecursionError):
            fields = None
        if not (isinstance(fields, dict) and fields.get("action") in _ACTIONS and fields.keys() <= set(_FIELDS)):
            wanted = f"a JSON object of {', '.join(_FIELDS)}, whose action is one of {', '.join(_ACTIONS)}"
            raise RefusalError(HTTPStatus.BAD_REQUEST, f"A control must be {wanted}")
        try:
            return self.write_control(fields | {"by": "console"})
        except EXPECTED as error:
            status = HTTPStatus.BAD_REQUEST if isinstance(error, InputError) else HTTPStatus.BAD_GATEWAY
            raise RefusalError(status, str(error)) from None


def _span(query: Query) -> tuple[float, float]:
    return _number(query, "from", -math.inf), _number(query, "to", math.inf)


def _number(query: Query, name: str, default: float) -> float:
    if name not in query:
        return default
    try:
        if math.isfinite(number := float(query[name][0])):
            return number
    except ValueError:
        pass
    raise RefusalError(HTTPStatus.BAD_REQUEST, f"{name} must be a number")

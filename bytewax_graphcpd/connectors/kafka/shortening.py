"""Shortens an event or a dead letter that a topic will not take, since it would stop the job at every restart."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any

from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.incidents.ranking import strongest_first

_EVENT, _DEAD_LETTER = {"incident", "vertices", "peak"}, {"reason", "detail", "record"}
# Most events are smaller than the first size. Dead letters come in floods, and their quotes are within the second.
_USUAL_EVENT, _USUAL_DEAD_LETTER = 2**10, 2**16


def may_be_too_large(record: Any, size: int) -> bool:
    """Say whether a record of `size` bytes is an event or a dead letter, and unusually large for one."""
    if size <= _USUAL_EVENT or not isinstance(record, dict):
        return False
    return record.keys() >= _EVENT or (record.keys() >= _DEAD_LETTER and size > _USUAL_DEAD_LETTER)


def shortened(record: dict[str, Any], limit: int) -> bytes | None:
    """Encode as much of an event or a dead letter as fits in `limit` bytes, or return None if too little does."""
    if record.keys() >= _EVENT:
        ranked = strongest_first(record["vertices"], record["peak"])
        return _largest_that_fits(lambda count: _naming(record, ranked[:count]), len(ranked), limit)
    return _largest_that_fits(lambda length: _quoting(record, length), limit, limit)


def _largest_that_fits(version: Callable[[int], Any], most: int, limit: int) -> bytes | None:
    count = bisect_right(range(1, most + 1), limit, key=lambda count: len(encode(version(count))))
    return encode(version(count)) if count else None


def _naming(event: dict[str, Any], vertices: list[str]) -> dict[str, Any]:
    """Return the event with only these vertices, the edges between them, and the full counts."""
    short = event | {"vertices": sorted(vertices), "vertex_count": len(event["vertices"])}
    if "edges" in event:
        named = set(vertices)
        short |= {"edges": list(filter(named.issuperset, event["edges"])), "edge_count": len(event["edges"])}
    return short


def _quoting(letter: dict[str, Any], length: int) -> dict[str, Any]:
    """Return the dead letter with each text that came from the input cut to a length."""

    def cut(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: cut(each) for name, each in value.items()}
        return value[:length] if isinstance(value, str) else value

    return letter | {"detail": cut(letter["detail"]), "record": cut(letter["record"])}

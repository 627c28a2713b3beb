"""Makes a stencil from a sample record, in JSON or in line protocol. A record that suits none raises ValueError."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import parse_json
from bytewax_graphcpd.connectors.formats.fields import Fields, Plan
from bytewax_graphcpd.connectors.formats.line_batches import read_stamps
from bytewax_graphcpd.connectors.formats.paths import ABSENT, pick
from bytewax_graphcpd.connectors.formats.stencils.stencil import Blank, Role, Stencil
from bytewax_graphcpd.records.columns import clean_times
from bytewax_graphcpd.records.timestamps import Stamps

_PRINTABLE = frozenset(range(ord(" "), 256))
_TEXT = bytes(_PRINTABLE - set(b'"'))
_INTEGER = b"-0123456789"
_NUMBER = _INTEGER + b"+.eE"
_NUMBER_OR_NULL, _WORD = _NUMBER + b"null", _NUMBER + b"nulltruefalse"
# A series with "#" in it might be a comment.
_SERIES = bytes(_PRINTABLE - set(b" #"))

# A string or a bare word, and the colon after it if it is a name.
_TOKEN = re.compile(rb'("(?:[^"\\]|\\.)*+"|[^][{},:"\x00- ]++)(\s*+:)?')
_POINT = re.compile(rb'(?P<series>(?:\\.|[^\\ ])++) (?P<fields>[^\\" ]++) (?P<time>-?[0-9]++)[\r\n\0]++')
_FIELD = re.compile(rb"(?P<name>[^,=]++)=(?:(?P<number>[-0-9][-+.0-9eE]*+)(?P<suffix>[iu]?)|[^,]++)")


def json_stencil(sample: bytes, plan: Plan, fields: Fields, stamps: Stamps) -> Stencil:
    """Make the stencil of one object, with the byte that ends it, which is read by that `plan`."""
    tokens, numbers = [token for token in _TOKEN.finditer(sample) if not token[2]], count()
    # With each value replaced by its token's number, a path leads to the token.
    outline = parse_json(_TOKEN.sub(lambda token: token[0] if token[2] else b"%d" % next(numbers), sample[:-1]))
    series = {number for path in (*plan.series, *fields.conditions) for number in _leaves(pick(outline, path))}
    time, values = pick(outline, plan.time), list(_values(outline, plan))
    if not (values and all(isinstance(number, int) for number in [time, *values])):
        raise ValueError("a time or a value is absent, or holds more than one")
    roles = dict.fromkeys(series, Role.SERIES) | {time: Role.TIME} | dict.fromkeys(values, Role.VALUE)
    if len(roles) < len(series) + 1 + len(values):
        raise ValueError("a field has two roles")
    blanks = [_blank(token, roles.get(number, Role.NOTHING)) for number, token in enumerate(tokens)]
    return Stencil(sample, blanks, np.argsort(np.argsort(values)), partial(clean_times, stamps))


def _leaves(outline: Any) -> list[int]:
    if isinstance(outline, dict | list):
        return [leaf for part in (outline.values() if isinstance(outline, dict) else outline) for leaf in _leaves(part)]
    return [] if outline is ABSENT else [outline]


def _values(outline: Any, plan: Plan) -> Iterator[Any]:
    """Yield what a record has for its values, in the order of `Fields.readings`."""
    for path in plan.values:
        if (found := pick(outline, path)) is not ABSENT:
            yield from found.values() if isinstance(found, dict) else [found]


def _blank(token: re.Match[bytes], role: Role) -> Blank:
    start, stop = token.span()
    if not token[0].startswith(b'"'):
        return Blank(start, stop, role, _NUMBER_OR_NULL if role == Role.VALUE else _WORD)
    if role == Role.VALUE:
        return Blank(start + 1, stop - 1, role, _NUMBER)
    return Blank(start + 1, stop - 1, role, _TEXT, is_quoted=True)


def point_stencil(sample: bytes, fields: Fields) -> Stencil:
    """Make the stencil of one point of line protocol, with the byte that ends it. Booleans must stay as they are."""
    if not (point := _POINT.fullmatch(sample)):
        raise ValueError("it is not one plain point")
    numbers = [field for field in _FIELD.finditer(sample, *point.span("fields")) if field["number"]]
    outline = {"fields": {field["name"].decode(): number for number, field in enumerate(numbers)}}
    if not (values := list(_values(outline, fields.metric_plan))) or len(set(values)) < len(values):
        raise ValueError("it has no value, or one twice")
    blanks = [Blank(*point.span("series"), Role.SERIES, _SERIES)]
    for number, field in enumerate(numbers):
        role = Role.VALUE if number in values else Role.NOTHING
        blanks.append(Blank(*field.span("number"), role, _INTEGER if field["suffix"] else _NUMBER))
    blanks.append(Blank(*point.span("time"), Role.TIME, _INTEGER))
    return Stencil(sample, blanks, np.argsort(np.argsort(values)), read_stamps)

"""InfluxDB's line protocol, whose points are read as Telegraf's metrics are."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from bytewax_graphcpd.connectors.formats.fields import TIMESTAMP, Fields
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING
from bytewax_graphcpd.records.columns import Columns, UnixTime

TRUTHS = dict.fromkeys(["t", "T", "true", "True", "TRUE"], True)
TRUTHS |= dict.fromkeys(["f", "F", "false", "False", "FALSE"], False)

# As in InfluxDB's own parser, a backslash before any other character stands for itself.
_NAME, _KEY = r"(?:\\[, =]|[^, \n])++", r"(?:\\[, =]|[^, =\n])++"
_TAG = re.compile(rf",({_KEY})=({_NAME})")
_SERIES = re.compile(rf"({_NAME})((?:,{_KEY}={_NAME})*+)")
_VALUE = r'"(?:[^"\\]|\\[\s\S])*+"|[^,\s"]++'
_FIELD = re.compile(rf"({_KEY})=({_VALUE}),?")
_POINT = re.compile(
    rf"(?P<series>{_NAME}(?:,{_KEY}={_NAME})*+) +(?P<fields>{_KEY}=(?:{_VALUE})(?:,{_KEY}=(?:{_VALUE}))*+)"
    r"(?: +(?P<time>-?[0-9]{1,19}))?[ \t\r]*(?:\n|\Z)"
)
# `influx_inspect export` puts statements that make the database above the points.
_SKIPPED = re.compile(r"(?:\s|#.*|CREATE (?:DATABASE|RETENTION POLICY) [^=\n]*$)*+", re.MULTILINE)
_BEGINNING = re.compile(rb"(?:\xef\xbb\xbf|\s|#.*)*+[^{[](?:\\ |[^ \n])*+ +(?:\\ |[^ =\n])++=")
_NUMBER = re.compile(r"([-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf(?:inity)?))(?-i:[iu])?", re.I)
_ESCAPED, _ESCAPED_IN_TEXT = re.compile(r"\\([, =])"), re.compile(r'\\(["\\])')
_FORM = "MEASUREMENT[,TAG=VALUE…] FIELD=VALUE[,…] TIME"


class _Quoted(str):
    """A field that was written as text, unlike one that is a damaged number."""


def begins_with_a_point(record: bytes) -> bool:
    """Say whether a Kafka record is meant as line protocol."""
    return _BEGINNING.match(record) is not None


def are_points(lines: Sequence[bytes]) -> bool:
    """Say whether a file's first lines are line protocol: most of those that are no comments must be."""
    texts = (line.decode(errors="replace") for line in lines)
    verdicts = [
        _POINT.match(text.lstrip()) is not None and begins_with_a_point(text.encode())
        for text in texts
        if not _SKIPPED.fullmatch(text)
    ]
    return 2 * sum(verdicts) > len(verdicts)


def unescaped(name: str) -> str:
    """Return a name or a tag's value without its escapes."""
    return _ESCAPED.sub(r"\1", name) if "\\" in name else name


def parse_series(text: str) -> dict[str, Any]:
    """Parse a measurement and its tags, or raise ValueError."""
    if not (found := _SERIES.fullmatch(text)):
        raise ValueError(f"not line protocol, which is {_FORM}")
    pairs = _TAG.findall(found[2])
    if len(tags := {unescaped(name): unescaped(value) for name, value in pairs}) < len(pairs):
        raise ValueError("not line protocol: it has a tag twice")
    return {"name": unescaped(found[1]), "tags": tags}


def _value(text: str) -> Any:
    if text.startswith('"'):
        return _Quoted(_ESCAPED_IN_TEXT.sub(r"\1", text[1:-1]))
    if found := _NUMBER.fullmatch(text):
        # An integer may be an id, of more digits than a float holds.
        with suppress(ValueError):
            return int(found[1]) if text[-1] in "iu" else float(found[1])
        return float(found[1])
    if text not in TRUTHS:
        raise ValueError(f"not line protocol: {text!r:.60} is no number, boolean or quoted text")
    return TRUTHS[text]


def _time(text: str) -> float:
    """Return a timestamp, whose size shows its precision. One that fits none is a counter."""
    if (unit := float(epoch_units(float(text)))) != unit:
        return int(text)
    whole, part = divmod(int(text), int(unit))
    return UnixTime(whole + part / unit)


def _points(text: str) -> Iterator[tuple[str, re.Match[str] | None]]:
    """Yield each line that is no comment, and its parts if it is a point. Quoted text may hold line ends."""
    start = 0
    while (skipped := _SKIPPED.match(text, start)) and (start := skipped.end()) < len(text):
        found = _POINT.match(text, start)
        end = found.end() if found else text.find("\n", start) + 1 or len(text)
        yield text[start:end].rstrip(), found
        start = end


def warn_of_skipped(field: str) -> None:
    """Say that a field is left out for holding text or booleans."""
    warn_once(f"the field {field!r:.60} is left out where it holds text, true or false")


def add_points(record: bytes, fields: Fields, envelope: dict[str, Any], position: int, columns: Columns) -> None:
    """Add the readings in a record's lines. A bad line costs only itself."""
    try:
        text = record.decode("utf-8-sig")
    except UnicodeError:
        raise ValueError(f"not line protocol, since it is {ASK_FOR_ENCODING}") from None
    for line, found in _points(text):
        try:
            if not found:
                raise ValueError(f"not line protocol, which is {_FORM}")
            values = {unescaped(name): _value(value) for name, value in _FIELD.findall(found["fields"])}
            metric = parse_series(found["series"]) | {"fields": values}
            metric["timestamp"] = found["time"] and _time(found["time"])
            if not (fields.passes(envelope | metric) and _keep_numbers(metric, fields, columns.is_binary)):
                columns.filtered += 1
            elif found["time"] or fields.time:
                fields.add(metric, envelope, position, line.encode(), columns)
            else:
                raise ValueError(f"it has no timestamp: from Kafka, give {set_flag('time_field', TIMESTAMP)}")
        except ValueError as error:
            columns.reject("malformed", str(error), position, line)


def _keep_numbers(metric: dict[str, Any], fields: Fields, is_binary: bool) -> bool:
    """Take text and booleans out of a metric's values, unless paths pick those. Say whether any value is left."""
    if fields.metric_plan.values != ("fields",):
        return True
    values = metric["fields"]
    for name, value in list(values.items()):
        is_wanted = f"fields.{name}" in fields.paths
        if is_wanted or isinstance(value, _Quoted) or (isinstance(value, bool) and not is_binary):
            # A path finds a name with dots first, so a field can leave the values and still serve an id or `where`.
            metric[f"fields.{name}"] = values.pop(name)
            if not is_wanted:
                warn_of_skipped(name)
    return bool(values)

"""The answers of Prometheus's query API, in JSON: whole, or only their list of series."""

from typing import Any

from bytewax_graphcpd.connectors.formats.fields import Fields, as_number
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.input_format import as_word
from bytewax_graphcpd.records.columns import Columns

_NAME = "__name__"
_NAME_PATH = f"metric.{_NAME}"
# Prometheus keeps milliseconds in 64 bits.
_LATEST = 2**63 / 1000


def is_prometheus(parsed: Any) -> bool:
    """Say whether a parsed record is an answer, its data, a list of series or one series."""
    match parsed:
        case {"data": {"resultType": _}} | {"resultType": _, "result": _} | {"status": "error", "errorType": _}:
            return True
        case [dict() as first, *_]:
            return "metric" in first and is_prometheus(first)
        case {"metric": dict()}:
            is_ours = "time" in parsed
            return not is_ours and any(isinstance(parsed.get(name), list) for name in ("values", "value", "histograms"))
    return False


def _series_in(parsed: Any) -> list[Any]:
    if isinstance(parsed, list):
        return parsed
    if parsed.get("status") == "error":
        raise ValueError(f"Prometheus answered with an error: {parsed.get('error')!s:.200}")
    if warnings := parsed.get("warnings"):
        warn_once(f"Prometheus warned about its answer: {warnings!s:.300}")
    if "metric" in parsed:
        return [parsed]
    data = parsed if "resultType" in parsed else parsed["data"]
    if data["resultType"] not in ("matrix", "vector") or not isinstance(data.get("result"), list):
        raise ValueError(f"the result of this Prometheus query is a {data['resultType']!s:.20}, which has no series")
    if not data["result"]:
        raise ValueError("this Prometheus query found no series")
    return data["result"]


def add_series(parsed: Any, fields: Fields, position: int, columns: Columns) -> None:
    """Add the samples of each series, in order of time. A bad series or sample costs only itself."""
    start, taken = columns.count, dict[str, set[Any]]()
    for series in _series_in(parsed):
        try:
            if not (isinstance(series, dict) and isinstance(series.get("metric"), dict)):
                raise ValueError("not a Prometheus series, which has labels under 'metric'")
            if not fields.passes(series):
                columns.filtered += 1
                continue
            vertex, samples = _vertex(series, fields), _samples(series)
            times = {time for time, _ in samples}
            if not times.isdisjoint(before := taken.setdefault(vertex, set())):
                raise ValueError(f"two series are {vertex!r:.80} at once: {_how_to_part(series, fields)}")
            before |= times
        except ValueError as error:
            columns.reject("malformed", str(error), position, series)
            continue
        # NaN is how a query says that it has no value, as for 0 / 0.
        values = [None if value == "NaN" else as_number(value) for _, value in samples]
        columns.add_series(vertex, [time for time, _ in samples], values, position)
        if "histograms" in series:
            columns.reject("malformed", "its histograms are no readings", position, series)
    columns.sort_from(start)


def _vertex(series: dict[str, Any], fields: Fields) -> str:
    # To Prometheus, an empty label is the same as none.
    labels = {name: value for name, value in series["metric"].items() if value not in ("", None)}
    name = as_word(labels.pop(_NAME)) if _NAME in labels else None
    if not fields.vertex:
        return fields.series_id(name or (None if labels else "value"), labels, None)
    vertex = fields.stated_id(series)
    fields.claim(vertex, name or "", _NAME_PATH)
    return vertex


def _how_to_part(series: dict[str, Any], fields: Fields) -> str:
    if not fields.vertex:
        return "it is listed twice"
    paths = [f"metric.{label}" for label in sorted(series["metric"]) if label != _NAME]
    return f"pick one with where, or give {set_flag('vertex_field', ','.join(paths))}"


def _samples(series: dict[str, Any]) -> list[Any]:
    samples = series.get("values", [series["value"]] if "value" in series else None)
    if samples is None and series.keys() & {"histogram", "histograms"}:
        raise ValueError("it is a histogram: query histogram_quantile or histogram_avg of it")
    if not (isinstance(samples, list) and all(map(_is_sample, samples))):
        raise ValueError("not a Prometheus series, whose samples are [TIME, VALUE]")
    return samples


def _is_sample(sample: Any) -> bool:
    is_pair = isinstance(sample, list) and len(sample) == 2
    return is_pair and type(sample[0]) in (int, float) and abs(sample[0]) < _LATEST

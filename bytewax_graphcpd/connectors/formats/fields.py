"""Which fields of a parsed record hold its time, its ids and its values, and how they make readings."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from bytewax_graphcpd.connectors.formats.input_format import InputFormat, as_word, listed
from bytewax_graphcpd.connectors.formats.paths import ABSENT, Absent, pick
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.records.columns import NO_ID, Columns

KEY, TIMESTAMP = "@key", "@timestamp"
# Tags that never repeat must not fill the memory.
_MOST_OWNERS = 2**21


def is_telegraf(record: Any) -> bool:
    """Say whether a record is one of Telegraf's metrics, or a batch of them."""
    match record:
        case {"fields": dict(), "timestamp": _} | {"metrics": [{"fields": dict()}, *_]}:
            return True
    return False


def as_number(value: Any) -> Any:
    """Turn a quoted number into a float, and leave anything else as it is."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _required(value: Any, path: str) -> Any:
    if value is ABSENT or value is None:
        raise ValueError(f"no field {path!r}")
    return value


def _id(value: Any) -> str:
    if type(value) is str and (word := value.strip()):
        return word  # The usual case, which a job meets for each of its sensors as it starts.
    if isinstance(value, dict | list | bool) or not (word := as_word(value)):
        raise ValueError(f"{value!r:.60} cannot be the id of a vertex")
    return word


class Plan(NamedTuple):
    """The paths to the parts of one kind of record."""

    time: str
    series: tuple[str, ...]
    """What tells one source of values from another: the parts of its id, after the name if it is a metric."""
    values: tuple[str, ...]
    labels: tuple[str | None, ...]
    """What each path of `values` adds to the id, if it leads to one number."""
    is_metric: bool


class Fields:
    """Picks readings out of parsed records. An id is its fields' values, and then its value's name, joined by dots."""

    def __init__(self, given: InputFormat) -> None:
        self.time, self.vertex, self.values = given.time_field, listed(given.vertex_field), listed(given.value_field)
        self.conditions, self._is_mapped = given.conditions(), given.is_mapped
        self.paths = {*filter(None, [self.time]), *self.vertex, *self.values, *self.conditions}
        self.metric_plan = self._plan("timestamp", ["name", *(self.vertex or ["tags"])], "fields", is_metric=True)
        self._plans = {
            (has_values, has_vertex): self._plain_plan(has_values, has_vertex)
            for has_values in (False, True)
            for has_vertex in (False, True)
        }
        self._owners: dict[str, object] = {}

    @property
    def names(self) -> set[str]:
        """The names along the paths that a record with one reading is read by."""
        plan = self._plans[False, False]
        steps = (step for path in (*self.paths, plan.time, *plan.series, *plan.values) for step in path.split("."))
        return {step for step in steps if step.isidentifier()}

    def _plain_plan(self, has_values: bool, has_vertex: bool) -> Plan:
        value = "values" if has_values else "value"
        needs_vertex = has_vertex or (self.values or [value]) == ["value"]
        return self._plan("time", self.vertex or (["vertex"] if needs_vertex else []), value, is_metric=False)

    def _plan(self, time: str, series: list[str], value: str, is_metric: bool) -> Plan:
        paths = tuple(dict.fromkeys(self.values or [value]))
        ends = [path.rpartition(".")[2] for path in paths]
        labels = tuple(end if ends.count(end) == 1 else path for end, path in zip(ends, paths, strict=True))
        is_named = len(self.values) > 1 or not series
        return Plan(self.time or time, tuple(series), paths, labels if is_named else (None,), is_metric)

    def plan(self, record: dict[str, Any]) -> Plan:
        """Return the plan by which a record is read."""
        return self.metric_plan if is_telegraf(record) else self._plans["values" in record, "vertex" in record]

    def signature(self, record: dict[str, Any]) -> tuple[tuple[str, type], ...]:
        """Return the fields that decide a record's plan, each with the type that keeps it so: Absent, dict or object.

        Raises ValueError if that cannot be said so simply.
        """
        kinds: dict[str, type] = {name: dict if name in record else Absent for name in ("fields", "metrics")}
        if any(name in record and not isinstance(record[name], dict) for name in kinds):
            raise ValueError("it resembles Telegraf's records")
        if is_telegraf(record):
            if "metrics" in record:
                raise ValueError("it is both a metric and a batch of them")
            # With no setting, a record that has a time is first tried as one of our own.
            kinds |= {"timestamp": object} if self._is_mapped else {"timestamp": object, "time": Absent}
            return tuple(kinds.items())
        decides = {"timestamp": "fields" in record, "values": not self.values, "vertex": not self.vertex}
        kinds |= {name: object if name in record else Absent for name, matters in decides.items() if matters}
        return tuple(kinds.items())

    def passes(self, record: dict[str, Any]) -> bool:
        """Say whether `where` lets a record through."""
        return all(as_word(pick(record, path)) in passing for path, passing in self.conditions.items())

    def add(self, parsed: Any, envelope: dict[str, Any], position: int, record: bytes, columns: Columns) -> None:
        """Add the readings of one parsed record, or of a list. Their own fields hide those of the `envelope`."""
        parsed = parsed.get("metrics", parsed) if is_telegraf(parsed) else parsed
        for item in parsed if isinstance(parsed, list) and parsed else [parsed]:
            try:
                if not isinstance(item, dict):
                    raise ValueError("not a JSON object")
                if not self.passes(fields := envelope | item):
                    columns.filtered += 1
                    continue
                plan = self.plan(fields)
                stamp = _required(pick(fields, plan.time), plan.time)
                if not (readings := self.readings(plan, fields)):
                    raise ValueError(f"no field {' or '.join(map(repr, self.values or ['value']))}")
            except ValueError as error:
                columns.reject("malformed", str(error), position, record)
            else:
                columns.add(stamp, readings, position, record)

    def readings(self, plan: Plan, record: dict[str, Any]) -> list[tuple[str, Any]]:
        """Return a record's values with their ids, or raise ValueError."""
        found: list[tuple[str, str | None, Any]] = []
        for path, label in zip(plan.values, plan.labels, strict=True):
            if isinstance(value := pick(record, path), dict):
                found += ((path, str(name), each) for name, each in value.items())
            elif value is not ABSENT:
                found.append((path, label, value))
        labels = [label for _, label, _ in found]
        if len(plan.values) > 1 and len(uses := Counter(labels)) < len(labels):
            labels = [label if uses[label] == 1 else f"{path}.{label}" for path, label, _ in found]
        ids = self.ids(plan, [pick(record, path) for path in plan.series], labels)
        return [(name, as_number(value)) for name, (_, _, value) in zip(ids, found, strict=True)]

    def ids(self, plan: Plan, series: Sequence[Any], labels: Iterable[str | None]) -> list[str]:
        """Return the id of each of a record's values, from what it has at `plan.series`. Raises ValueError."""
        if plan.is_metric and not self.vertex:
            name, tags = _id(_required(series[0], "name")), series[1] if isinstance(series[1], dict) else {}
            return [self.series_id(name, tags, label) for label in labels]
        start = 1 if plan.is_metric else 0
        parts = list(map(_id, map(_required, series[start:], plan.series[start:])))
        ids = [".".join(parts if label is None else [*parts, label]) for label in labels]
        if not all(map(str.strip, ids)):
            raise ValueError(NO_ID)
        if plan.is_metric and isinstance(series[0], str):
            for each in ids:
                self.claim(each, series[0], "name")
        return ids

    def stated_id(self, record: dict[str, Any]) -> str:
        """Return the id that `vertex_field` makes of a record, or raise ValueError."""
        return ".".join(_id(_required(pick(record, path), path)) for path in self.vertex)

    def series_id(self, name: str | None, tags: dict[str, Any], label: str | None) -> str:
        """Return the id of a metric's series: its name, its tags' values in the order of their names, and the label.

        If another series has that id, as `room=1` and `rack=1` would, the tags' names are spelled out.
        """
        words = {tag: _id(tags[tag]) for tag in sorted(tags)}
        usual = ".".join(part for part in (name, *words.values(), label) if part is not None)
        if self._owner(usual, series := hash((name, *words.items(), label))) == series:
            return usual
        warn_once("series with different tags would share an id, so the later one's id has NAME=VALUE for each tag")
        spelled = ",".join(f"{tag}={word}" for tag, word in words.items())
        return f"{name or ''}{{{spelled}}}{label or ''}"

    def claim(self, vertex: str, metric: str, path: str) -> None:
        """Raise ValueError if an id that `vertex_field` made already stands for another metric, named at `path`."""
        if (owner := self._owner(vertex, metric)) != metric:
            one, both = set_flag("where", f"{path}={owner}"), set_flag("vertex_field", ",".join([path, *self.vertex]))
            raise ValueError(
                f"{vertex!r:.80} would stand for both {owner!r:.60} and {metric!r:.60}: give {one} or {both}"
            )

    def _owner(self, vertex: str, claimant: object) -> object:
        if len(self._owners) > _MOST_OWNERS:
            self._owners.clear()
        return self._owners.setdefault(vertex, claimant)

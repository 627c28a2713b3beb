"""Which fields of a parsed record hold its time, its ids and its values, and how they make readings."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from bytewax_graphcpd.connectors.formats.nesting import as_one_reading, is_senml, items_along, resolved_senml, values_in
from bytewax_graphcpd.connectors.formats.paths import ABSENT, Absent, pick
from bytewax_graphcpd.connectors.formats.proposals import advice_for
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.column_names import (
    ID_WORDS,
    PLACE_WORDS,
    QUANTITY_WORDS,
    are_types_of_one_value,
    words_of,
)
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, as_word, listed
from bytewax_graphcpd.inputs.tables.quality import (
    NO_QUALITY,
    USUAL_SPELLINGS,
    Quality,
    names_quality,
    stated_quality,
)
from bytewax_graphcpd.records.columns import NO_ID, Columns

KEY, TIMESTAMP = "@key", "@timestamp"
# Tags that never repeat must not fill the memory.
_MOST_OWNERS, _MOST_SHAPES = 2**21, 1000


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


class _AbsentError(ValueError):
    """A record itself lacks a field, which other settings may find."""


def _required(value: Any, path: str) -> Any:
    if value is ABSENT or value is None:
        raise (ValueError if path.startswith("@") else _AbsentError)(f"no field {path!r}")
    return value


def _id(value: Any) -> str:
    if type(value) is str and (word := value.strip()):
        return word  # The usual case, which a job meets for each of its sensors as it starts.
    if isinstance(value, dict | list | bool) or not (word := as_word(value)):
        raise ValueError(f"{value!r:.60} cannot be the id of a vertex")
    return word


def _tells_sensors_apart(name: str, kind: type, has_id: bool) -> bool:
    """Say whether a field is plainly named as a quantity, or as a device in a record that has no other id."""
    first, *rest = words_of(name) or [""]
    if kind is str and first in QUANTITY_WORDS and rest in ([], ["name"], ["type"]):
        return True
    return kind in (str, int) and not has_id and first in PLACE_WORDS and {*rest} <= {*ID_WORDS, "name"}


class Plan(NamedTuple):
    """The paths to the parts of one kind of record."""

    time: str
    series: tuple[str, ...]
    """What tells one source of values from another: any name of a metric, the parts of its id, `guards` and `marks`."""
    values: tuple[str, ...]
    labels: tuple[str | None, ...]
    """What each path of `values` adds to the id, if it leads to one number."""
    is_metric: bool
    guards: tuple[str, ...] = ()
    """Fields that name a device or a quantity, and so must not vary under one id."""
    marks: tuple[str, ...] = ()
    """Fields that say whether the values are good."""
    unseen: tuple[str, ...] = ()
    """Where a record of another kind would have such a field."""

    def marks_in(self, series: Sequence[Any]) -> Iterable[tuple[str, Any]]:
        """Return the path and the content of each of the `marks`, from what a record has at `series`."""
        return zip(self.marks, series[len(series) - len(self.marks) :], strict=True)


class Fields:
    """Picks readings out of parsed records. An id is its fields' values, and then its value's name, joined by dots."""

    def __init__(self, given: InputFormat, is_known: Callable[[str], bool] = lambda _: False) -> None:
        """`is_known` says whether an id has had a number in a batch that did not come through `add`."""
        self.time, self.vertex, self.values = given.time_field, listed(given.vertex_field), listed(given.value_field)
        self.conditions, self._is_mapped = given.conditions(), given.is_mapped
        self.paths = {*filter(None, [self.time]), *self.vertex, *self.values, *self.conditions}
        self._marks, self._has_quality = stated_quality(given), given.quality != NO_QUALITY
        self.paths |= self._marks.keys()
        self.ignored = {name.casefold() for name in listed(given.ignore)}
        self._nested = [path for path in (*self.values, *sorted(self.paths)) if "." in path]
        self._object = (self.values or ["values"])[0]
        self._is_known, self._numeric, self._qualities = is_known, set[str](), dict[str, Quality]()
        self._checked: dict[object, Plan] = {}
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
        is_named = (len(self.values) > 1 and not are_types_of_one_value(ends)) or not series
        marks, unnamed = tuple(self._marks), (None,) * len(paths)
        return Plan(self.time or time, (*series, *marks), paths, labels if is_named else unnamed, is_metric, (), marks)

    def plan(self, record: dict[str, Any]) -> Plan:
        """Return the plan by which a record is read."""
        if is_telegraf(record):
            return self.metric_plan
        plan = self._plans["values" in record, "vertex" in record]
        above = self._beside(plan)
        siblings = pick(record, above[:-1]) if above else record
        shape = tuple((name, type(value)) for name, value in siblings.items()) if isinstance(siblings, dict) else ()
        if (key := (plan, shape)) not in self._checked:
            if len(self._checked) > _MOST_SHAPES:
                self._checked.clear()
            self._checked[key] = self._with_checks(plan, above, shape)
        return self._checked[key]

    @staticmethod
    def _beside(plan: Plan) -> str:
        """Return how the paths of the fields beside the values begin."""
        return "".join(plan.values[0].rpartition(".")[:2])

    def _with_checks(self, plan: Plan, above: str, shape: Sequence[tuple[str, type]]) -> Plan:
        """Add to a plan the guards and the marks among the fields beside its values, which have this `shape`."""
        taken, own = {plan.time, *plan.series, *plan.values}, plan.series[: len(plan.series) - len(plan.marks)]
        spare = [(str(name), kind) for name, kind in shape if f"{above}{name}" not in taken]
        spare = [(name, kind) for name, kind in spare if not self.is_ignored(name, above[:-1])]
        guards = tuple(above + name for name, kind in spare if _tells_sensors_apart(name, kind, has_id=bool(own)))
        marks, unseen = plan.marks, plan.unseen
        if self._has_quality and not marks:
            kinds = {above + str(name): kind for name, kind in shape}
            of_one = kinds.get(plan.values[0]) is not dict and plan.labels[1:2] in ((), (None,))
            marks = tuple(above + name for name, kind in spare if kind is not float and names_quality(name, of_one))
            paths = (above + name for name in USUAL_SPELLINGS if names_quality(name, of_one))
            unseen = tuple(path for path in paths if path not in {*kinds, *taken, *self.conditions})
        return plan._replace(series=(*own, *guards, *marks), guards=guards, marks=marks, unseen=unseen)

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
        wholes = resolved_senml(parsed) if (is_pack := is_senml(parsed)) else parsed
        for whole in wholes if isinstance(wholes, list) and wholes else [wholes]:
            if not isinstance(whole, dict):
                columns.reject("malformed", "not a JSON object", position, record)
                continue
            items, seen = self.items_of(envelope | whole), set[tuple[str, str]]()
            columns.filtered += items == []
            for item in [envelope | whole] if items is None else items:
                try:
                    self._add_item(item, whole, seen, is_pack or items is not None, position, record, columns)
                except ValueError as error:
                    columns.reject("malformed", str(error), position, record)

    def items_of(self, record: dict[str, Any]) -> list[dict[str, Any]] | None:
        """Return a record for each item of the lists that the stated paths lead through, if they meet any."""
        return items_along(record, self._nested) if self._nested else None

    def _add_item(
        self,
        item: dict[str, Any],
        whole: dict[str, Any],
        seen: set[tuple[str, str]],
        is_listed: bool,
        position: int,
        record: bytes,
        columns: Columns,
    ) -> None:
        """Add one item of a `whole` record, whose earlier items have had the ids and times that are `seen`."""
        if not self.passes(item):
            columns.filtered += 1
            return
        plan = self.plan(item)
        try:
            stamp, readings = _required(pick(item, plan.time), plan.time), self.readings(plan, item)
            if not (readings or (self.ignored and any(pick(item, path) is not ABSENT for path in plan.values))):
                raise _AbsentError(f"no field {' or '.join(map(repr, self.values or ['value']))}")
        except _AbsentError as error:
            raise ValueError(f"{error}: {self.advice(whole)}") from None
        if is_listed:
            if twice := next((name for name, _ in readings if (name, str(stamp)) in seen), None):
                raise ValueError(
                    f"{twice!r:.60} comes twice in one record, at one time: add what tells them apart to vertex_field"
                )
            seen.update((name, str(stamp)) for name, _ in readings)
        is_among_others = is_listed or any(isinstance(pick(item, path), dict) for path in plan.values)
        columns.add(stamp, self.of_sensors(readings, columns) if is_among_others else readings, position, record)

    def advice(self, record: Any) -> str:
        """Say which settings may read a record that lacks a field."""
        return advice_for(record, {"time_field": self.time, "vertex_field": self.vertex, "value_field": self.values})

    def of_sensors(self, readings: list[tuple[str, Any]], columns: Columns) -> list[tuple[str, Any]]:
        """Leave out, as filtered, the text and the booleans under ids that have never had a number.

        They are what a table has in a column of text. A stray word of a sensor's is still a dead letter.
        """
        if len(self._numeric) > _MOST_OWNERS:
            self._numeric.clear()
        kept = []
        for name, value in readings:
            if columns.takes(name, value):
                self._numeric.add(name)
            elif isinstance(value, str | bool) and not (name in self._numeric or self._is_known(name)):
                warn_once("text and booleans beside numbers are not read, and are counted as filtered out")
                columns.filtered += 1
                continue
            kept.append((name, value))
        return kept

    def readings(self, plan: Plan, record: dict[str, Any]) -> list[tuple[str, Any]]:
        """Return a record's values with their ids, or raise ValueError. One that is marked as bad is None."""
        found: list[tuple[str, str | None, Any]] = []
        for path, label in zip(plan.values, plan.labels, strict=True):
            if not isinstance(value := pick(record, path), dict):
                found += [] if value is ABSENT else [(path, label, value)]
            elif "IsSystem" in value and (state := as_one_reading(value)):
                found.append((path, label, state[0]))
            else:
                found += (
                    (path, name, None if any(map(self._is_bad, marks, marks.values())) else each)
                    for name, each, marks in values_in(value)
                    if not self.is_ignored(name, path)
                )
        labels = [label for _, label, _ in found]
        if len(plan.values) > 1 and len(uses := Counter(labels)) < len(labels):
            if labels[0] is None:
                found = [next((each for each in found if each[2] is not None), found[0])]
            labels = [label if label is None or uses[label] == 1 else f"{path}.{label}" for path, label, _ in found]
        series = [pick(record, path) for path in plan.series]
        is_bad = any([self._is_bad(path, mark) for path, mark in plan.marks_in(series)])  # noqa: C419
        ids = self.ids(plan, series, labels)
        return [(name, None if is_bad else as_number(value)) for name, (_, _, value) in zip(ids, found, strict=True)]

    def is_ignored(self, name: str, path: str) -> bool:
        """Say whether `ignore` names a value in the object at a path: by its name, its last part or its whole path."""
        spellings = name, name.rpartition(".")[2], name.partition(".")[0], f"{path}.{name}"
        return bool(self.ignored) and not self.ignored.isdisjoint(map(str.casefold, spellings))

    def _quality(self, path: str) -> Quality:
        if path not in self._qualities:
            self._qualities[path] = Quality(path, self._marks.get(path, ()), is_stated=path in self._marks)
        return self._qualities[path]

    def _is_bad(self, path: str, mark: Any) -> bool:
        return self._has_quality and mark is not ABSENT and self._quality(path).is_bad(mark)

    def plain_id(self, plan: Plan, series: Sequence[Any], label: str | None) -> str:
        """Do `ids` for a value that may be taken as it is whenever this series has it, or raise ValueError."""
        for path, mark in plan.marks_in(series):
            if self._is_bad(path, mark) or (mark is not ABSENT and self._quality(path).verdict(mark) is False):
                raise ValueError("a reading may be bad")
        if label is not None and self.ignored and not self.values[1:] and self.is_ignored(label, self._object):
            raise ValueError("a value is ignored")
        return self.ids(plan, series, [label])[0]

    def ids(self, plan: Plan, series: Sequence[Any], labels: Iterable[str | None]) -> list[str]:
        """Return the id of each of a record's values, from what it has at `plan.series`. Raises ValueError."""
        if plan.is_metric and not self.vertex:
            name, tags = _id(_required(series[0], "name")), series[1] if isinstance(series[1], dict) else {}
            return [self.series_id(name, tags, label) for label in labels]
        own = slice(int(plan.is_metric), len(series) - len(plan.guards) - len(plan.marks))
        parts = list(map(_id, map(_required, series[own], plan.series[own])))
        ids = [".".join(parts if label is None else [*parts, label]) for label in labels]
        if not all(map(str.strip, ids)):
            raise ValueError(NO_ID)
        if plan.is_metric and isinstance(series[0], str):
            for each in ids:
                self.claim(each, series[0], "name")
        for path, word in zip(plan.guards, series[own.stop :], strict=False):
            for each in ids if word not in (None, ABSENT) else ():
                self._guard(each, as_word(word), path, plan.series[own])
        return ids

    def _guard(self, vertex: str, word: str, path: str, parts: Sequence[str]) -> None:
        """Raise ValueError if an id has come with another word at `path`."""
        if (owner := self._owner(f"{path}\0{vertex}", word)) != word:
            both, neither = set_flag("vertex_field", [*parts, path]), set_flag("ignore", path)
            raise ValueError(
                f"{vertex!r:.60} would stand for both {owner!r:.40} and {word!r:.40}: give {both}, "
                f"or if they are one sensor, {neither}"
            )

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

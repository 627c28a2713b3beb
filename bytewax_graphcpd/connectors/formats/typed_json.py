"""Compiles the paths that are wanted into msgspec decoders, which skip the rest of each JSON record."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, Literal, TypeAlias

import msgspec

from bytewax_graphcpd.connectors.formats.fields import KEY, TIMESTAMP, Fields, Plan, is_telegraf
from bytewax_graphcpd.connectors.formats.paths import ABSENT, Absent, Parsed, pick, pick_all
from bytewax_graphcpd.core.arrays import Ints

_Packing: TypeAlias = Literal["single", "list", "metrics"]
"""Whether a record is one object, a list of them, or a batch of Telegraf's."""
_NO_TAGS = msgspec.Raw(b"{}")
_WORD, _NUMBER = str | int | float, float | None
# An object with more values than this is a frame, whose names seldom stay the same.
_MOST_NAMES = 64
_MOST_SHAPES = 256


class JsonShapes:
    """Decodes batches of JSON records that are shaped like their first. Any other batch raises ValueError."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._shapes: dict[object, _Shape] = {}

    def decode(self, first: Any, records: Sequence[bytes] | bytes, positions: Ints) -> tuple[Plan, Parsed, Ints]:
        """Return the plan of some records or lines, their objects, and the position of each. `first` is parsed."""
        packing, sample = _unpacked(first)
        if not isinstance(sample, dict):
            raise ValueError("not a JSON object")
        if not (text := records if isinstance(records, bytes) else b"".join(records)).isascii():
            text.decode()  # msgspec does not check the text that it skips.
        signature, plan = self._fields.signature(sample), self._fields.plan(sample)
        values = pick(sample, plan.values[0]) if len(plan.values) == 1 else None
        names = tuple(values) if isinstance(values, dict) and len(values) <= _MOST_NAMES else ()
        # A metric's name costs less to check than to copy. Under a filter, other names are to be expected.
        name = sample.get("name") if plan.is_metric and not self._fields.conditions else None
        name = name if isinstance(name, str) else None
        if len(self._shapes) > _MOST_SHAPES:
            self._shapes.clear()

        def decoded(is_strict: bool) -> tuple[Plan, Parsed, Ints]:
            if (key := (packing, signature, plan, tuple(sample), is_strict and (name, names))) not in self._shapes:
                self._shapes[key] = self._shape(packing, sample, plan, names if is_strict else None, name)
            return self._shapes[key].decode(records, positions)

        with suppress(msgspec.ValidationError):
            return decoded(is_strict=True)
        return decoded(is_strict=False)

    def _shape(
        self, packing: _Packing, sample: dict[str, Any], plan: Plan, names: tuple[str, ...] | None, name: str | None
    ) -> "_Shape":
        """Compile a shape that takes any types, or given the `names` of the values, one that takes the usual ones.

        The second is quicker, since msgspec checks the types, and the values need no dict.
        """
        fields, kinds, closed = self._fields, dict(self._fields.signature(sample)), None
        others = {plan.time, *plan.series, *fields.conditions}
        if names and not any(path.startswith(plan.values[0]) for path in others):
            closed = plan.values[0]
            plan = plan._replace(values=tuple(f"{closed}.{each}" for each in names), labels=names)
        types: dict[str, Any] = dict.fromkeys([*others, *plan.values], Any)
        if names is not None:
            types |= dict.fromkeys({plan.time, *plan.series} - {*plan.marks}, _WORD)
            types |= {"name": Literal[name]} if name else {}
            # Where each of several paths may be absent, only a look at the columns can tell which are there.
            types |= {path: _NUMBER for path in plan.values if path not in others and (closed or len(plan.values) == 1)}
        types |= dict.fromkeys(plan.unseen, Absent)
        if plan.is_metric and not fields.vertex:
            types["tags"] = Any if "tags" in fields.paths else msgspec.Raw
        for path in list(types):
            if (root := path.partition(".")[0]) in (KEY, TIMESTAMP):
                types |= {path: Any, root: Any}
        return _Shape(packing, plan, sample, types, kinds, closed)


class _Shape:
    """One compiled decoder."""

    def __init__(
        self,
        packing: _Packing,
        plan: Plan,
        sample: dict[str, Any],
        types: dict[str, Any],
        kinds: dict[str, type],
        closed: str | None,
    ) -> None:
        """Compile the paths of `types`. `kinds` is a signature, and the object at `closed` may hold nothing else."""
        self._packing, self._plan, self._types, self._closed = packing, plan, types, closed
        self._routes: dict[str, tuple[Callable[[list[Any]], list[Any]], str | None]] = {}
        self._checked: set[str] = set()
        self._is_closed = closed is None
        root: Any = self._struct(sample, {path: path for path in types}, "", "each", kinds)
        if packing == "metrics":
            root = msgspec.defstruct("Metrics", [("metrics", list[root]), ("time", Absent, ABSENT)], gc=False)
        self._decoder = msgspec.json.Decoder(list[root] if packing == "list" else root)

    def _struct(self, sample: Any, paths: dict[str, str], above: str, route: str, kinds: dict[str, type]) -> Any:
        """Return the type of the object at the path `above`. `paths` maps what is left of each path to all of it."""
        below: dict[str, dict[str | None, str]] = defaultdict(dict, {name: {} for name in kinds})
        is_closed = above == f"{self._closed}."
        self._is_closed |= is_closed
        for path, whole in paths.items():
            step, dot, rest = path.partition(".")
            if not dot or (isinstance(sample, dict) and path in sample):
                below[path][None] = whole
                kinds = kinds | {path: object} if dot or is_closed else kinds
            else:
                below[step][rest] = whole
                # A name that holds the dots would hide this path.
                below[path], kinds = below[path], kinds | {path: Absent}
        fields, names = [], {}
        for number, (name, rests) in enumerate(below.items()):
            names[attribute := f"field{number}"] = name
            member = self._member(pick(sample, name), rests, above + name, f"{route}.{attribute}", kinds.get(name))
            fields.append((attribute, *member))
        options: dict[str, Any] = {"kw_only": True, "frozen": True, "gc": False, "forbid_unknown_fields": is_closed}
        return msgspec.defstruct("Payload", fields, rename=names, **options)

    def _member(
        self, sample: Any, rests: dict[str | None, str], path: str, route: str, kind: type | None
    ) -> tuple[Any, Any]:
        """Return the type and the default of a field, at which paths end or from which their `rests` go on."""
        default = msgspec.NODEFAULT if kind in (dict, object) else ABSENT
        if rests and None not in rests and kind is not Absent and isinstance(sample, dict | Absent):
            inner = self._struct(sample, {str(rest): whole for rest, whole in rests.items()}, f"{path}.", route, {})
            is_needed = default is not ABSENT or any(each.required for each in msgspec.structs.fields(inner))
            return inner, msgspec.NODEFAULT if is_needed else inner()
        # A comprehension is three times as quick as `attrgetter`. The route holds none of the user's text.
        getter = eval(f"lambda objects: [{route} for each in objects]")
        self._routes |= {whole: (getter, rest) for rest, whole in rests.items()}
        if kind in (dict, Absent):
            return kind, default
        if list(rests) != [None] or (annotation := self._types[rests[None]]) is Any:
            return Any, default
        self._checked.add(rests[None])
        return annotation, _NO_TAGS if annotation is msgspec.Raw else default

    def decode(self, records: Sequence[bytes] | bytes, positions: Ints) -> tuple[Plan, Parsed, Ints]:
        if not self._is_closed:
            raise msgspec.ValidationError("the values lie where their names cannot be fixed")
        decoder = self._decoder
        objects = decoder.decode_lines(records) if isinstance(records, bytes) else list(map(decoder.decode, records))
        if len(objects) != len(positions):
            raise ValueError("a line is not one record")
        if self._packing != "single":
            lists = objects if self._packing == "list" else [each.metrics for each in objects]
            if not all(lists):
                raise ValueError("a record is empty")
            objects, positions = list(chain.from_iterable(lists)), positions.repeat(list(map(len, lists)))
        return self._plan, Parsed(objects, self._pick, checked=self._checked), positions

    def _pick(self, objects: list[Any], path: str) -> list[Any]:
        getter, rest = self._routes[path]
        return getter(objects) if rest is None else pick_all(getter(objects), rest)


def _unpacked(parsed: Any) -> tuple[_Packing, Any]:
    """Return how a parsed record is packed, and its first object."""
    if isinstance(parsed, list) and parsed:
        return "list", parsed[0]
    if is_telegraf(parsed) and isinstance(metrics := parsed.get("metrics"), list) and metrics:
        return "metrics", metrics[0]
    return "single", parsed

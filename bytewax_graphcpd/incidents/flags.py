"""The few scores of a block that can matter to an incident."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints, cells_of, has_any, is_zero, joined_rows
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.incidents.events import Kind
from bytewax_graphcpd.incidents.faults import REPORTED_AS, diagnosed
from bytewax_graphcpd.steps.chain import TAPPED, Block

KINDS: tuple[Kind, ...] = get_args(Kind)
FLAG = np.dtype(
    [
        ("tick", "<i8"),
        ("vertex", "<i8"),
        ("score", "<f8"),
        ("onset", "<i8"),
        ("up", "?"),
        ("kind", "i1"),
        ("scale", "i1"),
        ("echo", "?"),
        ("fresh", "?"),
        ("cause", "<i4"),
        ("own", "<f4"),
        ("diagnosis", "i1"),
        ("code", "<f8"),
    ]
)
"""The "onset" of an echo is its last tick. Flags that share a "cause" other than 0 belong to one incident.

Where the rules have partners, its bits name edges instead.
"""


@dataclass(frozen=True)
class Flags:
    """The scores at or above the release level and the faults, in order of tick, and every tick that was looked at."""

    ticks: Ints
    raised: Array
    clock: Clock
    revision: Revision | None = None
    tapped: dict[str, Array] = field(default_factory=dict)
    """Ticks × the sender's vertices, for the evidence of events."""

    @classmethod
    def of(cls, block: Block, vertices: Ints, release: float) -> "Flags":
        """From a block of scores for `vertices`."""
        fields = block.fields
        tapped: dict[str, Array] = {name: fields[name] for name in TAPPED if name in fields}
        is_high = block.values >= release
        if not has_any(is_high) and all(is_zero(fields[name]) for name in ("echo", "fault") if name in fields):
            return cls(block.ticks, np.zeros(0, FLAG), block.clock, block.revision, tapped)
        cells = cells_of(is_high)
        raised = _flags_at(cells, block, vertices)
        raised["score"], raised["up"] = block.values[cells], fields.get("direction", block.values)[cells] >= 0
        for name in fields.keys() & {"onset", "scale", "fresh", "own", "cause"}:
            raised[name] = fields[name][cells]
        parts = [raised]
        if "echo" in fields:
            cells = cells_of(fields["echo"] >= release)
            parts.append(echoes := _flags_at(cells, block, vertices))
            echoes["echo"], echoes["score"] = True, fields["echo"][cells]
            echoes["onset"], echoes["scale"] = fields["echo_end"][cells], fields["echo_scale"][cells]
        if "fault" in fields and fields["fault"].any():
            cells = cells_of(fields["fault"] != 0)
            faults, (diagnoses, runs) = _flags_at(cells, block, vertices), diagnosed(fields["fault"][cells])
            types = np.array([KINDS.index(kind) for kind, _ in REPORTED_AS.values()])
            faults["kind"], faults["diagnosis"] = types[diagnoses], diagnoses
            faults["score"], faults["onset"] = 1, faults["tick"] + 1 - runs
            faults["code"] = fields["code"][cells] if "code" in fields else 0
            if "expected" in fields:
                faults["up"] = (fields["observed"][cells] > fields["expected"][cells]) & (faults["kind"] == 0)
            parts.append(faults)
        raised = _in_order(joined_rows(parts, FLAG)) if len(parts) > 1 else raised
        return cls(block.ticks, raised, block.clock, block.revision, tapped)

    def rows(self, which: slice) -> "Flags":
        """Return some of the ticks, at least one."""
        ticks = self.ticks[which]
        start, stop = np.searchsorted(self.raised["tick"], [ticks[0], ticks[-1] + 1])
        tapped = {name: array[which] for name, array in self.tapped.items()}
        return Flags(ticks, self.raised[start:stop], self.clock, self.revision, tapped)

    @staticmethod
    def combine(sent: Mapping[str, Sequence["Flags"]], members: Mapping[str, Ints]) -> "Flags":
        """Join the flags of keys that have these `members`, in an order that does not depend on the keys."""
        parts = [part for each in sent.values() for part in each]
        if len(parts) == len(members) == 1:
            return parts[0]
        raised = joined_rows([part.raised for part in parts], FLAG)
        ticks = np.unique(np.concatenate([part.ticks for part in parts]))
        shape = len(ticks), sum(map(len, members.values()))
        kinds = {name: array.dtype for part in parts for name, array in part.tapped.items()}
        tapped, stop = {name: np.empty(shape, kind) for name, kind in kinds.items()}, 0
        for key, own in members.items():
            columns, each = slice(stop, stop := stop + len(own)), sent.get(key, ())
            for name, whole in tapped.items():
                if sum(len(part.ticks) for part in each if name in part.tapped) < len(ticks):
                    whole[:, columns] = np.nan
                for part in (part for part in each if name in part.tapped):
                    whole[ticks.searchsorted(part.ticks), columns] = part.tapped[name]
        if len(members) > 1:
            # Taking columns is several times faster than putting them.
            places = np.empty(stop, np.int64)
            places[np.concatenate(list(members.values()))] = np.arange(stop)
            tapped = {name: whole.take(places, axis=1) for name, whole in tapped.items()}
        return Flags(ticks, _in_order(raised), parts[-1].clock, parts[-1].revision, tapped)


def _flags_at(cells: tuple[Ints, ...], block: Block, vertices: Ints) -> Array:
    flags = np.zeros(len(cells[0]), dtype=FLAG)
    flags["tick"], flags["vertex"] = block.ticks[cells[0]], vertices[cells[1]]
    return flags


def _in_order(flags: Array) -> Array:
    steps = np.diff(flags["tick"])
    if ((steps > 0) | ((steps == 0) & (np.diff(flags["vertex"]) >= 0))).all():
        return flags
    return flags.take(np.lexsort((flags["vertex"], flags["tick"])))

"""Turns the blocks that waited at a join in a snapshot of format 1 or 2 into those that today's join takes.

Those ticks are scored, but what was expected of them is not known, since their season was not kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bytewax_graphcpd.baseline.deviations import UNKNOWN
from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.incidents.faults import Diagnosis, fault_of
from bytewax_graphcpd.steps.chain import TAPPED, Block

_AS_INPUTS = {
    "departure": "value",
    "input_error": "error",
    "departure 1": "before",
    "input_error 1": "before_error",
    "departure 2": "earlier",
    "input_error 2": "earlier_error",
}
_IN_SCAN = {"scale": "noise", "actual": "reading", "filled": "used"}


def migrated_blocks(
    saved: dict[str, list[Block]], key: str, senders: Sequence[str], widths: Callable[[str, Block], dict[str, set[int]]]
) -> dict[str, list[Block]]:
    """Return a queue for each sender. `widths` gives, for each field that one sends, the counts of columns that fit."""
    queues: dict[str, list[Block]] = {}
    unsure: list[int] = []
    for sender in senders:
        queues[sender] = []
        for block in saved.get(sender, ()):
            if sender == key or not (wanted := widths(sender, block)):
                queues[sender].append(replace(block, fields=_carried(block.fields)))
                continue
            given = block.fields | {
                new: block.fields[was] for new, was in (_AS_INPUTS | _IN_SCAN).items() if was in block.fields
            }
            fields = {name: given[name] for name in wanted if name in given and given[name].shape[1] in wanted[name]}
            unsure += block.ticks.tolist() if "departure" in wanted.keys() - fields.keys() else []
            none = {name: np.zeros((len(block.ticks), min(counts))) for name, counts in wanted.items()}
            queues[sender].append(replace(block, fields=none | fields))
    for block in queues.get(key, ()) if unsure else ():
        block.fields["error"] = block.fields["error"] + UNKNOWN * np.isin(block.ticks, unsure)[:, None]
    return queues


def _carried(old: dict[str, Array]) -> dict[str, Array]:
    """Return a key's own fields. Which they were shows how far along the chain it had come."""
    like = next(iter(old.values()))
    if (runs := old.get("fault")) is not None:
        # It was the count of silent ticks, or less that of repeats.
        old = old | {
            "fault": fault_of(np.where(runs > 0, Diagnosis.SILENT, Diagnosis.STUCK), np.abs(runs).astype(int))
            * (runs != 0)
        }
    unknown, none = np.full(like.shape, np.nan), np.zeros(like.shape)
    if "apart" in old:
        renamed = {new: old[was] for new, was in _IN_SCAN.items() if was in old}
        return old | renamed | {"spread": unknown.astype(np.float32)}
    if "actual" in old:
        kept = {name: old[name] for name in old.keys() & {"ready", "fault", "absent", *TAPPED}}
        kept |= {"value": old["actual"], "actual": old["actual"], "forecast": unknown, "stale": none > 0}
        if "before" not in old:
            vetting = {"idle": none > 0, "zero": none, "mean_level": none}
            return kept | vetting | {"departure": old["value"], "error": old["error"]}
        del kept["absent"]
        return kept | {new: old[was] for new, was in _AS_INPUTS.items()} | {"error": none, "outside": unknown}
    if "cosine" in old:
        return old | {"as_read": old["value"]}
    if "latest" in old:
        held = {"departure": old["latest"], "input_error": old["lacking"], "actual": old["value"], "outside": unknown}
        return {"error": none} | old | held | {"forecast": unknown, "stale": none > 0}
    return old

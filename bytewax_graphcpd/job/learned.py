"""Takes what a job has learned out of its state folder: as a model, or for the same job to go on under supervision."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.budget import Budget
from bytewax_graphcpd.incidents.slow.slow_test import SlowTest
from bytewax_graphcpd.incidents.slow.stretches import as_learned
from bytewax_graphcpd.job.state import read_manifest, saved_model, watches_new_sensors
from bytewax_graphcpd.job.stored_snapshots import last_snapshots
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.model.sharded.stretches import knowledge_in
from bytewax_graphcpd.model.storage import model_from_bytes, model_to_bytes

log = logging.getLogger(__name__)

_STRETCH = re.compile(r"graphcpd\.detect\.score\.compute_(\d+)\b")


def learned_model(folder: Path) -> Model:
    """Return a job's model as of its last whole snapshot. The job may be running, and its state is not changed."""
    job = (manifest := read_manifest(folder))["job"]
    if job.get("hosts", 0) > 1:
        raise InputError(f"the state in {folder} is one of several hosts', and holds only a part of what was learned")
    if job.get("topology") and not watches_new_sensors(manifest):
        raise InputError(
            f"the job in {folder} follows a live topology, and a model cannot be made of its state: "
            "that takes a job which began with new_sensors=watch"
        )
    model, sharding = saved_model(folder)
    if not model.baseline.adapts:
        raise InputError(f"the job in {folder} does not learn as it runs, so its model is {folder / 'model.npz'}")
    supervised, stretches, trackers = last_snapshots(folder, "supervise", "score", "incidents")
    known, saved = None, _only(supervised).get("supervisor") or _only(trackers)
    if supervised and saved["clock"]:
        model = model_from_bytes(saved["model"]) if saved["model"] else model
        model = model.asked_for(interval) if (interval := saved["orders"]["interval"]) else model
        known = BlockScorer(model, "", saved).chain.knowledge()
    elif trackers and not supervised:
        known = knowledge_in(model.stages(), sharding, _by_stretch(stretches))
    if known is None:
        raise InputError(f"the job in {folder} has no snapshot of a scored tick yet: let it run for longer")
    return _knowing(model, known, saved["incidents"])


def _knowing(model: Model, known: Learned, incidents: dict[str, Any]) -> Model:
    budget = Budget(**incidents["budget"])
    if (rules := model.rules.slow) and (saved := incidents.get("slow")):
        known |= as_learned(SlowTest(rules, saved).knowledge(budget.ticks))
    learned = model.knowing(known, budget.excess_at(model.rules.share, budget.ticks))
    note = f"Learned since: from {budget.ticks:,} ticks that a job watched"
    return replace(learned, notes=(*model.notes, note), muted_through=None)


def handed_over(folder: Path) -> dict[str, Any] | None:
    """Return a supervisor's state from that of a job which has run without one, or None if none is needed."""
    supervised, stretches, trackers, aligners = last_snapshots(folder, "supervise", "score", "incidents", "align.close")
    if supervised or not trackers:
        return None
    model, sharding = saved_model(folder)
    tracker, revisions = _only(trackers), _only(aligners).get("revisions")
    has_unsent = any("unsent" in each for each in stretches.values())
    if len(sharding.keys) == 1 and not has_unsent:
        revision = revisions and revisions[0][1]
        return {"steps": _only(stretches)["steps"], "incidents": tracker["incidents"], "revision": revision}
    queues = [tracker["waiting"], *(each.get("queues") or each.get("waiting") or {} for each in stretches.values())]
    known = None if revisions else knowledge_in(model.stages(), sharding, _by_stretch(stretches))
    if known is None or has_unsent or any(any(each.values()) for each in queues):
        raise InputError(
            f"the state in {folder} cannot gain controls while its steps are at different ticks or follow a topology: "
            "run it as it was and stop it cleanly, or start afresh from `graphcpd fit --from-state`"
        )
    log.warning("One key takes over from the shards. It has all that they have learned, and its windows begin afresh")
    own = replace(model.knowing(known, 0), muted_through=model.muted_through)
    return {"model": model_to_bytes(own), "incidents": tracker["incidents"]}


def _only(states: dict[tuple[str, str], Any]) -> dict[str, Any]:
    return next(iter(states.values()), {})


def _by_stretch(states: dict[tuple[str, str], Any]) -> dict[tuple[int, str], Any]:
    return {(int(found[1]), key): state for (step, key), state in states.items() if (found := _STRETCH.match(step))}

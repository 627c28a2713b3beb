"""Makes a model of what a job has learned, from the snapshots in its state folder."""

import io
import pickle
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.incidents.budget import Budget
from bytewax_graphcpd.incidents.slow.slow_test import SlowTest
from bytewax_graphcpd.incidents.slow.stretches import as_learned
from bytewax_graphcpd.job.state import read_manifest, saved_model
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.operators import snapshots
from bytewax_graphcpd.operators.stages import knowledge_in

_STRETCH, _TRACKER = re.compile(r"graphcpd\.detect\.score\.compute_(\d+)\b"), "graphcpd.detect.incidents.follow"
# The epoch from which Bytewax would resume: the least that the last execution's workers have all reached.
_RESUME_EPOCH = """
    SELECT CASE WHEN COUNT(worker_frontier) = worker_count THEN MIN(worker_frontier) ELSE resume_epoch END
    FROM exs LEFT JOIN fronts USING (ex_num) WHERE ex_num = (SELECT MAX(ex_num) FROM exs)
"""
# SQLite takes the other columns from the row that has the maximum.
_LAST_SNAPSHOTS = """
    SELECT step_id, state_key, ser_change, MAX(snap_epoch) FROM snaps
    WHERE snap_epoch < ? AND (step_id LIKE 'graphcpd.detect.score.%' OR step_id LIKE 'graphcpd.detect.incidents.%')
    GROUP BY step_id, state_key
"""


def learned_model(folder: Path) -> Model:
    """Return a job's model as of its last whole snapshot. The job may be running, and its state is not changed."""
    job = read_manifest(folder)["job"]
    if job.get("hosts", 0) > 1:
        raise InputError(f"the state in {folder} is one of several hosts', and holds only a part of what was learned")
    if job.get("topology"):
        raise InputError(f"the job in {folder} follows a live topology, and a model cannot be made of its state")
    model, sharding = saved_model(folder)
    if not model.baseline.adapts:
        raise InputError(f"the job in {folder} does not learn as it runs, so its model is {folder / 'model.npz'}")
    saved = _last_snapshots(folder / "snapshots" / "part-0.sqlite3")
    stretches = {(int(found[1]), key): state for (step, key), state in saved.items() if (found := _STRETCH.match(step))}
    tracker = next((state for (step, _), state in saved.items() if step.startswith(_TRACKER)), None)
    if tracker is None or (known := knowledge_in(model.stages(), sharding, stretches)) is None:
        raise InputError(f"the job in {folder} has no snapshot of a scored tick yet: let it run for longer")
    budget = Budget(**tracker["incidents"]["budget"])
    if (rules := model.rules.slow) and (saved := tracker["incidents"].get("slow")):
        known |= as_learned(SlowTest(rules, saved).knowledge(budget.ticks))
    learned = model.knowing(known, budget.excess_at(model.rules.share, budget.ticks))
    note = f"Learned since: from {budget.ticks:,} ticks that a job watched"
    return replace(learned, notes=(*model.notes, note), muted_through=None)


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Refuse every class, so that reading a folder runs nothing from it. Snapshots have only built-in types."""
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def _last_snapshots(path: Path) -> dict[tuple[str, str], Any]:
    """Return the state of each step and key that scores or follows incidents."""
    # A job that has stopped leaves no write-ahead log, and even a reader would create one unless told not to look.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
            # One transaction, since a running job deletes old snapshots as it goes.
            database.execute("BEGIN")
            rows = database.execute(_LAST_SNAPSHOTS, database.execute(_RESUME_EPOCH).fetchone()).fetchall()
        found = {(step, key): _PlainData(io.BytesIO(data)).load() for step, key, data, _ in rows if data}
    except (sqlite3.Error, pickle.UnpicklingError, EOFError) as error:
        raise InputError(f"cannot read the snapshots in {path}: {error}") from None
    for snapshot in found.values():
        check_format("the recovery state", snapshot["format"], snapshots.FORMAT)
    return {place: snapshots.thaw(snapshot["state"]) for place, snapshot in found.items()}

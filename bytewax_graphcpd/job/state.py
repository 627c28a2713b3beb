"""The folder in which a job keeps what it needs to resume: its model, its shards, and Bytewax's snapshots."""

import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.core.arrays import Ints, digest
from bytewax_graphcpd.core.errors import InputError, check_format, damaged
from bytewax_graphcpd.graph.shards import Sharding, balanced
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.graphs import given_graph
from bytewax_graphcpd.job.locks import lock
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.stored_snapshots import CHUNKS, check_snapshots
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import content_digest, load_model, save_model

log = logging.getLogger(__name__)

FORMAT = 3
_SETTINGS = ("name", "detector", "false_alarm_every", "train", "sigma", "tick", "shards")


def _describe(job: Job, graph: Graph | None) -> dict[str, Any]:
    """Return all that saved state depends on. Files count by their content, and brokers may move."""
    return {
        "input": sorted(map(_without_brokers, job.inputs)),
        "topology": job.topology and _without_brokers(job.topology),
        "model": job.model and content_digest(job.model),
        "graph": graph and digest(graph.vertices, graph.weights.indices.astype("<i8"), graph.weights.data.round(9)),
        "hosts": len(job.hosts),
        **{name: _as_number(getattr(job, name)) for name in _SETTINGS},
        **{name: _as_number(value) for name, value in job.set.items()},
        **({} if job.adapt is None else {"adapt": job.adapt}),
    }


def _without_brokers(address: str) -> str:
    return address.rsplit("/", 1)[-1] if "://" in address else address


def _as_number(value: Any) -> Any:
    """Turn text into a number where it is one, since a flag's "500" is a job file's 500."""
    try:
        return float(value)
    except (TypeError, ValueError):
        # A job file may have dates, which JSON has not.
        return msgspec.to_builtins(value)


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return what a state folder says of itself. Under "job" is all that its state depends on."""
    manifest = folder / "job.json"
    try:
        saved = json.loads(manifest.read_bytes())
        version, _ = saved["format"], saved["job"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no job's state: give the folder that `graphcpd run --state` had") from None
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{manifest} is not a job's state: give --state a folder of its own") from None
    check_format(f"the state in {folder}", version, FORMAT)
    return saved


def watches_new_sensors(manifest: dict[str, Any]) -> bool:
    """Say whether unknown ids join the job of this manifest."""
    return manifest.get("new_sensors") == "watch"


def saved_model(folder: Path) -> tuple[Model, Sharding]:
    """Return the model and the shards that the job of a state folder began with."""
    manifest, model = read_manifest(folder), load_model(folder / "model.npz")
    owner = _owners(folder)
    sharding = Sharding(model.graph, "vertex" if manifest["job"].get("shards") == "vertex" else owner)
    # A folder that does not say so has its state under the plain keys.
    return model, balanced(sharding, manifest.get("homes")) if manifest.get("spread") else sharding


def _owners(folder: Path) -> Ints:
    """Return each vertex's shard."""
    try:
        return np.load(path := folder / "shards.npy", allow_pickle=False)
    except (EOFError, OSError, ValueError) as error:
        raise damaged(path, getattr(error, "strerror", error)) from None


class StateFolder:
    """A job's state on disk.

    Held by one job at a time.
    """

    def __init__(self, path: str) -> None:
        self._folder = Path(path)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock = lock(self._folder / "lock")
        except BlockingIOError:
            raise InputError(f"another job is using the state in {path}") from None
        except OSError as error:
            raise InputError(f"cannot keep state in {path}: {error.strerror}") from None

    def resume_or_begin(
        self, job: Job, begin: Callable[[Graph | None], tuple[Model, Sharding]]
    ) -> tuple[Model, Sharding]:
        """Return what the job began with, so that it neither trains again nor depends on how a graph is cut here."""
        graph = given_graph(job)
        manifest, described = self._folder / "job.json", _describe(job, graph)
        if manifest.exists():
            self._check(described, graph)
            check_snapshots(self._folder, job.process_id)
        else:
            model, sharding = begin(graph)
            save_model(model, self._folder / "model.npz")
            np.save(self._folder / "shards.npy", sharding.owner)
            self._create_snapshots(job)
            # The manifest comes last, so a folder that has one is whole.
            content = {"format": FORMAT, "job": described, "spread": True, "homes": sharding.homes}
            self._write(content | _abilities(job, job.watches_new_sensors))
            del model, sharding
        del graph  # Either may be large, and the next line loads them again.
        return saved_model(self._folder)

    def gain(self, job: Job, check: Callable[[bool], object], hand_over: Callable[[Path], object]) -> None:
        """Note that a job takes controls, new sensors or a topology from now on, unless a callable raises."""
        manifest, what = read_manifest(self._folder), f"the state in {self._folder}"
        watched, topology = watches_new_sensors(manifest), job.topology and _without_brokers(job.topology)
        watches = job.new_sensors == "watch" if job.new_sensors else watched
        if watched > watches:
            raise InputError(f"{what} has watched new sensors, and cannot go back to rejecting them")
        if watches > watched and manifest["job"].get("topology"):
            raise InputError(f"{what} has followed a topology without new_sensors=watch, and cannot gain that")
        check(watches)
        gained = _abilities(job, watches) | ({"job": manifest["job"] | {"topology": topology}} if topology else {})
        if manifest | gained == manifest:
            return
        if gained.get("supervised") and not manifest.get("supervised"):
            if len(job.hosts) > 1:
                raise InputError(f"{what} is one of several hosts', and cannot gain controls")
            hand_over(self._folder)
            gained["hands_over"] = True
        self._write(manifest | gained | {"format": FORMAT})

    def _write(self, manifest: dict[str, Any]) -> None:
        (unfinished := self._folder / "job.partial").write_text(json.dumps(manifest, indent=2))
        unfinished.replace(self._folder / "job.json")

    def _check(self, now: dict[str, Any], graph: Graph | None) -> None:
        before = (manifest := read_manifest(self._folder))["job"]
        # Some graph files were misread when state had format 1, so its hash cannot show that a file has changed.
        may_differ = manifest["format"] == 1 and before.get("graph") not in (None, now["graph"])
        if may_differ and graph and load_model(self._folder / "model.npz").graph.fingerprint == graph.fingerprint:
            log.warning(
                f"the state in {self._folder} has other edges than the graph's file gives now, and goes on with its "
                "own: give --state an empty folder to start afresh with the file's"
            )
            now = now | {"graph": before["graph"]}
        # With one shard, a live graph's chain has the same operators.
        gains_topology = now["topology"] and not before.get("topology")
        if gains_topology and not _owners(self._folder).any():
            before = before | {"topology": now["topology"]}
        differences = [
            f"another {name}"
            if name in ("model", "graph")
            else f"{name} {_shown(before.get(name))}, not {_shown(now.get(name))}"
            for name in before | now
            if before.get(name) != now.get(name)
        ]
        if differences:
            raise InputError(
                f"the state in {self._folder} was saved with {'; '.join(differences)}. "
                "Go back to that to resume, or give --state an empty folder to start afresh"
            )

    def _create_snapshots(self, job: Job) -> None:
        """Create Bytewax's recovery partitions. Across hosts, each keeps one."""
        from bytewax.recovery import init_db_dir  # The rest of this module works without Bytewax.

        folder = self._folder / "snapshots"
        for each in (folder, self._folder / CHUNKS):
            shutil.rmtree(each, ignore_errors=True)
        folder.mkdir()
        init_db_dir(folder, max(1, len(job.hosts)))
        for other in set(range(len(job.hosts))) - {job.process_id}:
            (folder / f"part-{other}.sqlite3").unlink()


def _abilities(job: Job, watches: bool) -> dict[str, Any]:
    """Return what the manifest says of a supervised job, which stays so."""
    return {"supervised": True, "new_sensors": "watch" if watches else "reject"} if job.control or watches else {}


def _shown(value: Any) -> str:
    return "unset" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)

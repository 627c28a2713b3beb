"""Models on disk: a NumPy .npz of plain arrays with a JSON header. Loading one executes nothing."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.arrays import Array, Learned, Sparse, digest_of
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.detectors.registry import REGISTRY, make_detector
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.migrations.models import migrated_model
from bytewax_graphcpd.model.model import Model

FORMAT = 3
_KIND = "bytewax-graphcpd model"
_CSR = ("data", "indices", "indptr")
_PLACES = ("points", "lat_lon")


def save_model(model: Model, path: str | Path) -> None:
    """Write a model to a file. A reader sees the old file or the new one, never half of one.

    :arg model: The model. A detector of your own must have been registered.
    :arg path: Where to write it. The file is a NumPy .npz, whatever its name.
    :returns: None.

    >>> import os, tempfile, networkx as nx, bytewax_graphcpd as gcpd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gcpd.save_model(gcpd.configure(nx.path_graph(3), "gfss", sigma=1), f"{folder}/model.npz")
    ...     os.listdir(folder)
    ['model.npz']
    """
    unfinished, arrays = Path(f"{path}.partial"), _arrays_of(model)
    try:
        with unfinished.open("wb") as file:
            np.savez(file, **arrays)
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def model_to_bytes(model: Model) -> bytes:
    """Return the content of a model's file."""
    np.savez(file := io.BytesIO(), **_arrays_of(model))
    return file.getvalue()


def model_from_bytes(content: bytes) -> Model:
    """Undo `model_to_bytes`, of this or any earlier version."""
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    check_format("the model in the job's state", (header := json.loads(arrays["header"].tobytes()))["format"], FORMAT)
    return _assemble(header, arrays)


def _arrays_of(model: Model) -> dict[str, Any]:
    name, class_name = model.detector.name, type(model.detector).__qualname__
    if name not in REGISTRY or REGISTRY[name].__qualname__ != class_name:
        raise InputError(f"a model of {class_name} could not be loaded: give it a name of its own, and register it")
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "detector": name,
        "settings": model.detector.stored_settings(),
        "clock": model.clock and asdict(model.clock),
        "vertices": model.graph.vertices,
        "notes": model.notes,
        "warnings": model.warnings,
        "muted_through": model.muted_through,
        "modes": model.sensors_with_words,
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    graph = {name: array for name in ("weights", *_PLACES) if (array := getattr(model.graph, name)) is not None}
    sections = {"graph": graph, "baseline": model.baseline.stored(), "detector": model.learned}
    for section, named in sections.items():
        for name, array in named.items():
            parts = {f"/{part}": getattr(array, part) for part in _CSR} if sparse.issparse(array) else {"": array}
            arrays |= {f"{section}/{name}{part}": content for part, content in parts.items()}
    return arrays


def load_model(path: str | Path) -> Model:
    """Read a model that this or any earlier version saved. Nothing in the file is run or imported.

    :arg path: The file. If it holds a detector of your own, register that first.
    :returns: The model.

    >>> import tempfile, networkx as nx, bytewax_graphcpd as gcpd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gcpd.save_model(gcpd.configure(nx.path_graph(3), "gfss", sigma=1), f"{folder}/model.npz")
    ...     gcpd.load_model(f"{folder}/model.npz")
    Model(gfss on Graph(3 vertices, 2 edges))
    """
    with _opened(path) as (header, archive):
        return _assemble(header, dict(archive))


def detector_in(path: str | Path) -> str:
    """Return the name of a model's detector, without loading the rest."""
    with _opened(path) as (header, _):
        return header["detector"]


def zone_in(path: str | Path) -> str | None:
    """Return a model's time zone, without loading the rest."""
    with _opened(path) as (header, _):
        return (header["clock"] or {}).get("zone")


def modes_in(path: str | Path) -> list[str]:
    """Return the ids of a model's sensors whose values may be words, without loading the rest."""
    with _opened(path) as (header, _):
        return header.get("modes", [])


def content_digest(path: str | Path) -> str:
    """Return a hash of what a model file holds, whenever it was written."""
    with _opened(path) as (_, archive):
        return digest_of(archive[name] for name in sorted(archive))


@contextmanager
def _opened(path: str | Path) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["kind"] != _KIND:
                raise ValueError("its header is of another kind")
            check_format("it", header["format"], FORMAT)
            yield header, archive
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a model from `graphcpd fit`, or it is damaged ({error})") from None


def _assemble(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    size = len(header["vertices"])

    def matrix(key: str) -> Sparse:
        found = sparse.csr_array(tuple(arrays[f"{key}/{part}"] for part in _CSR), shape=(size, size))
        # SciPy's products trust the indices, and would read out of bounds.
        found.check_format(full_check=True)
        return found

    def section(name: str) -> Learned:
        keys = dict.fromkeys("/".join(key.split("/")[:2]) for key in arrays if key.startswith(f"{name}/"))
        return {key.split("/")[1]: arrays[key] if key in arrays else matrix(key) for key in keys}

    places = {name: arrays[f"graph/{name}"].reshape(size, 2) for name in _PLACES if f"graph/{name}" in arrays}
    detector = make_detector(header["detector"], header["settings"])
    baseline, learned = migrated_model(header["format"], section("baseline"), section("detector"))
    model = Model(
        Graph(tuple(header["vertices"]), matrix("graph/weights"), **places),
        detector,
        Baseline.restored(baseline),
        learned,
        header["clock"] and Clock(**{"second": 1.0 if header["clock"]["dates"] else None} | header["clock"]),
        tuple(header["notes"]),
        tuple(header["warnings"]),
        header["muted_through"] and int(header["muted_through"]),
    )
    model.detector.check_stored(model.context, model.learned)
    return model

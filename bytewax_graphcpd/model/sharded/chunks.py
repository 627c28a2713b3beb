"""Keeps a key's large arrays in files beside Bytewax's snapshots, each piece named by a hash of its content.

So a snapshot writes only the pieces that are new, and most of those can be written before it, while the key works on.
That is the pre-copy of live migration (Clark and others 2005).
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread, get_ident
from typing import Any, TypeVar

import numpy as np
from xxhash import xxh3_128_hexdigest

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.errors import damaged
from bytewax_graphcpd.model.sharded.freezing import freeze, thaw

V = TypeVar("V")

# A smaller array stays in the snapshot. A chunk is whole rows, of about the second size unless one row is more.
_LEAST_BYTES, _CHUNK_BYTES = 2**18, 2**20
# A disk takes several times as much from a few writers as from one.
_WRITERS = 4
# Bytewax has stored a key's last snapshot before it asks for the next. The one before is for whoever is reading it.
_SNAPSHOTS_KEPT = 3


class ChunkStore:
    """The folder of one key."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._written = folder, set[str]()
        self._needed = deque[set[str]](maxlen=_SNAPSHOTS_KEPT)
        self._ahead: Thread | None = None
        self._is_due = Event()

    def thaw(self, frozen: Any) -> Any:
        """Return the state that `freeze` was given, and go on from its files."""
        state = thaw(frozen, self._read)
        self._needed.append(self._written.copy())
        return state

    def freeze(self, state: Any) -> Any:
        """Return a state as plain data, once all the chunks that it names are on the disk."""
        if self._ahead:
            self._is_due.set()
            self._ahead.join()
            self._is_due.clear()
        frozen, arrays = _taken_apart(state)
        names = iter(self._each(self._write, [chunk for chunks, _ in arrays for chunk in chunks]))
        for chunks, own in arrays:
            own += [next(names) for _ in chunks]
        self._needed.append({name for _, own in arrays for name in own})
        if self._written:
            self._tidy()
        return frozen

    @property
    def is_writing(self) -> bool:
        """Whether `write_ahead` is still at work."""
        return bool(self._ahead and self._ahead.is_alive())

    def write_ahead(self, state: Any) -> None:
        """Begin to write a state's chunks in the background. It may change meanwhile."""

        def write(chunk: Array) -> None:
            # The snapshot reports a failure, if it has the same.
            with suppress(OSError):
                if not self._is_due.is_set() and xxh3_128_hexdigest(chunk.data) not in self._written:
                    self._write(chunk.copy())

        if chunks := [chunk for chunks, _ in _taken_apart(state)[1] for chunk in chunks]:
            self._ahead = Thread(target=self._each, args=(write, chunks), daemon=True)
            self._ahead.start()

    @staticmethod
    def _each(work: Callable[[Array], V], chunks: list[Array]) -> list[V]:
        with ThreadPoolExecutor(_WRITERS, "graphcpd-snapshot") as pool:
            return list(pool.map(work, chunks))

    def _write(self, chunk: Array) -> str:
        if (name := xxh3_128_hexdigest(chunk.data)) not in self._written:
            self._folder.mkdir(parents=True, exist_ok=True)
            with (unfinished := self._folder / f"{get_ident()}.partial").open("wb") as file:
                file.write(chunk.data)
                file.flush()
                os.fsync(file.fileno())
                _uncache(file.fileno())
            unfinished.replace(self._folder / name)
            self._written.add(name)
        return name

    def _read(self, names: Sequence[str], content: Array) -> None:
        start = 0
        for name in names:
            try:
                with (path := self._folder / name).open("rb") as file:
                    chunk = content[start : start + os.fstat(file.fileno()).st_size]
                    start += file.readinto(chunk.data)
                    _uncache(file.fileno())
            except OSError as error:
                raise damaged(path, error.strerror) from None
            if xxh3_128_hexdigest(chunk.data) != name:
                raise damaged(path, "its content has changed")
            self._written.add(name)

    def _tidy(self) -> None:
        """Make the new files' names last, and delete the files that no snapshot needs."""
        for folder in (self._folder, *self._folder.parents[:2]) if os.name == "posix" else ():
            handle = os.open(folder, os.O_RDONLY)
            # Some file systems cannot.
            with suppress(OSError):
                os.fsync(handle)
            os.close(handle)
        self._written = set[str]().union(*self._needed)
        for path in self._folder.iterdir():
            if path.name not in self._written:
                # On Windows, someone may be reading it.
                with suppress(OSError):
                    path.unlink()


def _taken_apart(state: Any) -> tuple[Any, list[tuple[list[Array], list[str]]]]:
    """Freeze a state. Return too each large array's chunks, and the list in it that is to get their names."""
    arrays: list[tuple[list[Array], list[str]]] = []

    def set_aside(array: Array) -> list[str] | None:
        if array.nbytes < _LEAST_BYTES:
            return None
        content, row = np.ascontiguousarray(array).reshape(-1).view(np.uint8), array.shape[-1] * array.itemsize
        size = row * max(_CHUNK_BYTES // row, 1)
        arrays.append(([content[start : start + size] for start in range(0, len(content), size)], []))
        return arrays[-1][1]

    return freeze(state, set_aside), arrays


def _uncache(handle: int) -> None:
    """Give back the memory that holds a file, which nobody will read soon."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(handle, 0, 0, os.POSIX_FADV_DONTNEED)

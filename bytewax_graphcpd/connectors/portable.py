"""Ways to read files and pipes that also work on Windows."""

import os
import queue
import select
import threading
from collections.abc import Iterator
from typing import IO

_seeking = threading.Lock()
# Bytes asked for in one read, and how many reads may be made ahead before the writer has to wait.
_PIECE, _MOST_PIECES = 2**22, 8
# A writer in full flow sends more within this many seconds.
_LULL = 0.002


def read_at(file: IO[bytes], offset: int, size: int) -> bytes:
    """Read from a place in a file, from any thread."""
    if hasattr(os, "pread"):
        return os.pread(file.fileno(), size, offset)
    with _seeking:
        file.seek(offset)
        return file.read(size)


class PipeTap:
    """Reads a pipe without waiting for it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._has_ended = stream, False
        self._pumped: queue.Queue[bytes | OSError] | None = None

    def next_piece(self, seconds: float | None = None) -> bytes | None:
        """Return the next bytes: None if none come in time, and empty at the end."""
        piece = b"" if self._has_ended else self._read(seconds)
        self._has_ended = piece == b""
        return piece

    def ready(self, enough: int) -> bytes | None:
        """Return what has come: None if nothing has, and empty at the end."""
        chunk = bytearray()
        while len(chunk) < enough and (piece := self.next_piece(_LULL if chunk else 0)):
            chunk += piece
        return bytes(chunk) if chunk or self._has_ended else None

    def rest(self) -> Iterator[bytes]:
        """Yield all that is left, waiting until the pipe has ended."""
        while piece := self.next_piece():
            yield piece

    def _read(self, seconds: float | None) -> bytes | None:
        if self._pumped is None:
            try:
                is_ready = select.select([self._stream], [], [], seconds)[0]
            except OSError:
                # On Windows, `select` takes only sockets, so a thread does the waiting.
                self._pumped = queue.Queue(_MOST_PIECES)
                threading.Thread(target=self._pump, args=(self._pumped,), daemon=True).start()
            else:
                return os.read(self._stream.fileno(), _PIECE) if is_ready else None
        try:
            piece = self._pumped.get(timeout=seconds)
        except queue.Empty:
            return None
        if isinstance(piece, OSError):
            raise piece
        return piece

    def _pump(self, pieces: queue.Queue[bytes | OSError]) -> None:
        try:
            while piece := os.read(self._stream.fileno(), _PIECE):
                pieces.put(piece)
            pieces.put(b"")
        except OSError as error:
            pieces.put(error)

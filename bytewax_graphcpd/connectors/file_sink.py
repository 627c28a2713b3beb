"""Lines to a file or standard output."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any, TypeAlias

from bytewax_graphcpd.connectors.bases import FixedPartitionedSink, StatefulSinkPartition
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.core.errors import InputError

log = logging.getLogger(__name__)

# A file is recognised by this many bytes before the snapshot's place: several records, with their ids and times.
_TAIL = 4096

_Saved: TypeAlias = dict[str, Any]
_Render: TypeAlias = Callable[[Any], bytes]


class Prompt(Enum):
    """A value that a `LineSink` does not write."""

    OPEN = "open"
    """Bytewax builds a sink only at its first item, so this has the file replaced even if no record ever comes."""


def check_writable(path: Path) -> None:
    """Fail now, and not once there is something to write."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or not writable")


class LineSink(FixedPartitionedSink[Any, _Saved]):
    """Writes `header`, then `render` of each item's value.

    A fresh start replaces the file. On resuming, it cuts what followed the snapshot, or adds to any other file.
    """

    def __init__(self, path: str | Path, render: _Render, header: bytes = b"") -> None:
        self._path, self._render, self._header = str(path), render, header
        if self._path != "-":
            check_writable(Path(path))

    def list_parts(self) -> list[str]:
        return ["file"]

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: _Saved | None) -> "_Stream":
        path = Path(self._path)
        if self._path != "-" and (path.is_file() or not path.exists()):
            return _File(path, self._render, self._header, resume_state)
        stream = _Stream(_StandardOutput() if self._path == "-" else path.open("ab"), self._render)
        stream.write(self._header)
        return stream


@contextmanager
def _naming(file: Any) -> Iterator[None]:
    """Say which file could not be written. A reader that has closed its pipe needs no word."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        failure = OSError(f"cannot write {file.name}: {error.strerror}. Make room for it, and run the job again")
        failure.errno = error.errno
        raise failure from None


class _StandardOutput:
    """Takes bytes even in a notebook, whose standard output takes only text. It is never closed."""

    name = "the standard output"

    def write(self, lines: bytes) -> None:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.flush()  # What the program has printed comes first.
            sys.stdout.buffer.write(lines)
        else:
            sys.stdout.write(lines.decode(errors="replace"))

    def flush(self) -> None:
        sys.stdout.flush()

    def close(self) -> None:
        pass


class _Stream(StatefulSinkPartition[Any, _Saved]):
    """An output that cannot be cut back, such as a pipe."""

    def __init__(self, file: Any, render: _Render) -> None:
        self._file, self._render = file, render

    def write(self, lines: bytes) -> None:
        with _naming(self._file):
            self._file.write(lines)
            self._file.flush()

    @fatal()
    def write_batch(self, values: list[Any]) -> None:
        self.write(b"".join([self._render(value) for value in values if value is not Prompt.OPEN]))

    def snapshot(self) -> _Saved:
        return {"format": 1, "bytes": 0}

    def close(self) -> None:
        # Every write was flushed, so only one that has raised already can fail here, and Bytewax aborts on a second.
        with suppress(OSError):
            self._file.close()


class _File(_Stream):
    """A regular file."""

    def __init__(self, path: Path, render: _Render, header: bytes, saved: _Saved | None) -> None:
        super().__init__(path.open("a+b"), render)
        self._path, self._header = str(path.resolve()), header
        if saved is None or self._continues(saved):
            self._file.truncate(saved["bytes"] if saved else 0)
        elif self._size():
            self._add_to_another()
        if not self._size():
            self.write(header)

    def _continues(self, saved: _Saved) -> bool:
        """Say whether this is the file of the snapshot, though it may have been moved."""
        end = saved["bytes"]
        if end > self._size():
            return False
        if "tail" not in saved:
            # The first release saved only the length, and so does a stream.
            return self._before(end, 1) == b"\n"
        # With no record to go by, every file would match.
        return saved["tail"] == self._tail(end) and (end > len(self._header) or saved["path"] == self._path)

    def _add_to_another(self) -> None:
        if self._before(len(self._header), len(self._header)) != self._header:
            self.close()
            raise InputError(f"{self._path} has other columns than the job resumes with: remove it, or name a new file")
        log.warning("%s is not the file that the job last wrote, so its lines are kept and new ones added", self._path)
        if self._before(self._size(), 1) != b"\n":
            self.write(b"\n")

    def _size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def _before(self, end: int, most: int) -> bytes:
        return self._file.read(end - self._file.seek(max(0, end - most)))

    def _tail(self, end: int) -> str:
        return hashlib.sha256(self._before(end, _TAIL)).hexdigest()

    @fatal()
    def snapshot(self) -> _Saved:
        with _naming(self._file):
            os.fsync(self._file.fileno())
        return {"format": 1, "bytes": (end := self._size()), "tail": self._tail(end), "path": self._path}


class JsonLinesSink(LineSink):
    """A sink that writes the values of a keyed stream, such as alarms or dead letters, as JSON Lines.

    The first record replaces the file, unless the dataflow resumes. Bytewax does not start a sink before that, so in a
    dataflow of your own, a run with no record leaves the file as it was.

    :arg path: The file, or "-" for standard output.
    """

    def __init__(self, path: str | Path) -> None:
        super().__init__(path, lambda record: encode(record) + b"\n")

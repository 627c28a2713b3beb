"""Lines to a file or standard output."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.core.errors import InputError


def check_writable(path: Path) -> None:
    """Fail now, and not once there is something to write."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or not writable")


class LineSink(FixedPartitionedSink[Any, dict[str, int]]):
    """Writes `header`, then `render` of each item's value. On resuming, it first cuts what followed the snapshot."""

    def __init__(self, path: str | Path, render: Callable[[Any], bytes], header: bytes = b"") -> None:
        self._path, self._render, self._header = str(path), render, header
        if self._path != "-":
            check_writable(Path(path))

    def list_parts(self) -> list[str]:
        return ["file"]

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: dict[str, int] | None) -> "_Lines":
        return _Lines(self._path, self._render, self._header, resume_state["bytes"] if resume_state else 0)


class _Lines(StatefulSinkPartition[Any, dict[str, int]]):
    def __init__(self, path: str, render: Callable[[Any], bytes], header: bytes, keep: int) -> None:
        self._render, self._is_stdout = render, path == "-"
        self._file = sys.stdout.buffer if self._is_stdout else Path(path).open("ab")  # noqa: SIM115
        self._on_disk = not self._is_stdout and Path(path).is_file()
        if self._on_disk:
            # A file that was rotated away meanwhile starts afresh.
            keep = self._file.seek(self._file.truncate(min(keep, self._file.tell())))
        if not keep:
            self._file.write(header)
            self._file.flush()

    @fatal()
    def write_batch(self, values: list[Any]) -> None:
        self._file.write(b"".join(map(self._render, values)))
        self._file.flush()

    @fatal()
    def snapshot(self) -> dict[str, int]:
        if self._on_disk:
            os.fsync(self._file.fileno())
        return {"format": 1, "bytes": self._file.tell() if self._on_disk else 0}

    def close(self) -> None:
        # Every write was flushed, so only one that has raised already can fail here, and Bytewax aborts on a second.
        if not self._is_stdout:
            with suppress(OSError):
                self._file.close()


class JsonLinesSink(LineSink):
    """A sink that writes the values of a keyed stream, such as alarms or dead letters, as JSON Lines.

    :arg path: The file, or "-" for standard output.
    """

    def __init__(self, path: str | Path) -> None:
        super().__init__(path, lambda record: encode(record) + b"\n")

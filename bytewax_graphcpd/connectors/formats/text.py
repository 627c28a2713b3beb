"""A user's text file as UTF-8 lines, however it was saved. Any other form goes through a temporary file."""

import codecs
import gzip
import io
import os
import re
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

from bytewax_graphcpd.connectors.formats.archives import unpacked
from bytewax_graphcpd.connectors.formats.json_documents import DOCUMENT, as_lines, is_document
from bytewax_graphcpd.connectors.formats.workbooks import is_workbook, may_be_workbook, sheet_as_csv
from bytewax_graphcpd.connectors.portable import read_at
from bytewax_graphcpd.core.errors import InputError

LONGEST_LINE = 2**27

_PIECE, _HEAD = 2**20, 2**16
_GZIP = b"\x1f\x8b"
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|[^\n]*\0")


def open_for_reading(path: str | Path) -> BinaryIO:
    """Open a user's file, which may be within a zip, or say why not."""
    try:
        return Path(path).open("rb")
    except OSError as error:
        if member := unpacked(Path(path)):
            return member
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def needs_conversion(head: bytes) -> bool:
    """Say whether a stream that begins so must be read whole."""
    if may_be_workbook(head):
        return True
    return bool(head.startswith(_GZIP) or _wide_encoding(head) or _has_bare_returns(head) or DOCUMENT.match(head))


def too_long(name: str, line: int | None = None) -> InputError:
    """Return the error for a line that is too long."""
    where = name if line is None else f"{name}, line {line}"
    return InputError(f"{where}: a line is longer than the limit of {LONGEST_LINE >> 20} MiB for a record")


def check_is_text(name: str, head: bytes) -> None:
    """Refuse a file that begins as binary data do."""
    if _FOREIGN.match(head[:_HEAD].lstrip()):
        raise InputError(
            f"{name} is an archive, a workbook that is damaged, or other binary data: unpack it, or save it as CSV"
        )


def spooled(pieces: Iterable[bytes]) -> IO[bytes]:
    """Write the pieces to a file with no name, which a crash cannot leave behind."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    file.writelines(pieces)
    file.flush()
    return file


class Text:
    """A text file, or a `sheet` of a workbook, as UTF-8 bytes.

    Can be read at any offset, from any thread. `encoding` applies only if the file is not UTF-8 or marked.
    """

    def __init__(
        self, name: str | Path, encoding: str | None = None, file: IO[bytes] | None = None, sheet: str | None = None
    ) -> None:
        self.name, self.conversions = str(name), list[str]()
        self._use(file or open_for_reading(name))
        try:
            if not self._file.seekable():
                self._use(spooled(_pieces(self._file)))
            if self._head().startswith(_GZIP):
                self._convert("gzip", _pieces(gzip.GzipFile(fileobj=self._rewound(), mode="rb")))
            if is_workbook(self._head()):
                sheet, rows = sheet_as_csv(self.name, self._rewound(), sheet)
                self._convert(f"sheet {sheet!r} of a workbook", rows)
            code = _wide_encoding(self._head()) or (encoding if encoding and not self._is_utf8() else None)
            if code or _has_bare_returns(self._head()):
                self._convert(code or "CR line ends", self._recoded(code))
            if is_document(self._head()) and (lines := as_lines(self.name, self._rewound().read())):
                self._convert("a JSON document", lines)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file: {error}") from None
        except UnicodeError as error:
            raise InputError(f"{name} is not in the encoding {code}: {error}") from None
        check_is_text(self.name, self._head())

    def _use(self, file: IO[bytes]) -> None:
        self._file = file
        weakref.finalize(self, file.close)

    def _convert(self, what: str, pieces: Iterable[bytes]) -> None:
        before = self._file
        self._use(spooled(pieces))
        before.close()
        self.conversions.append(what)

    def rewrite(self, what: str, change: Callable[["Text"], Iterable[bytes]]) -> None:
        """Put what `change` makes of it in its place."""
        self._convert(what, change(self))

    def _head(self) -> bytes:
        return self.bytes_at(0, _HEAD)

    def _rewound(self) -> IO[bytes]:
        self._file.seek(0)
        return self._file

    def _is_utf8(self) -> bool:
        try:
            for _ in codecs.iterdecode(_pieces(self._rewound()), "utf-8"):
                pass
        except UnicodeError:
            return False
        return True

    def _recoded(self, code: str | None) -> Iterator[bytes]:
        lines = io.TextIOWrapper(self._rewound(), code or "utf-8", "strict" if code else "surrogateescape")
        while piece := lines.read(_PIECE):
            yield piece.encode(errors="surrogateescape")

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def bytes_at(self, offset: int, size: int) -> bytes:
        return read_at(self._file, offset, size)

    def line_after(self, offset: int) -> int:
        """Return where the next line begins, or the end of the file."""
        reached, size = offset, 2**12
        while piece := self.bytes_at(reached, size):
            if (end := piece.find(b"\n")) >= 0:
                return reached + end + 1
            reached, size = reached + len(piece), min(4 * size, _PIECE)
            if reached - offset > LONGEST_LINE:
                raise too_long(self.name)
        return reached

    def lines_at(self, offset: int, size: int) -> bytes:
        """Read at least `size` bytes, up to the end of a line."""
        return self.bytes_at(offset, self.line_after(offset + size) - offset)

    def chunks(self, offset: int, size: int) -> Iterator[bytes]:
        while chunk := self.lines_at(offset, size):
            offset += len(chunk)
            yield chunk

    def whole(self) -> bytes:
        return self._rewound().read().removeprefix(codecs.BOM_UTF8)


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """Read the whole of a file.

    Bytes that are not UTF-8 stay as surrogates, since they may be where nothing is read.
    """
    return Text(path, encoding).whole().decode(errors="surrogateescape")


def _pieces(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(partial(file.read, _PIECE), b"")


def _wide_encoding(head: bytes) -> str | None:
    if marked := next((code for mark, code in _MARKED.items() if head.startswith(mark)), None):
        return marked
    unmarked = {"utf-16-le": rb"([^\0]\0){2}", "utf-16-be": rb"(\0[^\0]){2}"}
    return next((code for code, pattern in unmarked.items() if re.match(pattern, head)), None)


def _has_bare_returns(head: bytes) -> bool:
    return head[:_HEAD].count(b"\r") > 2 * head[:_HEAD].count(b"\n") + 1

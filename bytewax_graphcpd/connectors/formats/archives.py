"""A zip as a folder: the file a.csv in data.zip has the path data.zip/a.csv."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, cast

from bytewax_graphcpd.core.errors import InputError

# A workbook is a zip too, and has one of these.
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}


def members_of(path: Path) -> list[str] | None:
    """Return the names of the files in a zip, or None if the path is no zip, or is a workbook."""
    if not _is_zip(path):
        return None
    with _explaining(path):
        names = sorted(_archive(path.absolute(), path.stat().st_mtime_ns)[1])
    return None if _OF_A_WORKBOOK.intersection(names) else names


def unpacked(path: Path) -> BinaryIO | None:
    """Return a temporary file with what a path within a zip holds, or None if it leads into no zip."""
    if (outer := next(filter(_is_zip, path.parents), None)) is None:
        return None
    with _explaining(outer):
        archive, members = _archive(outer.absolute(), outer.stat().st_mtime_ns)
        if (name := path.relative_to(outer).as_posix()) not in members:
            raise InputError(f"cannot read {path}: the zip has no such file")
        with archive.open(members[name]) as member:
            shutil.copyfileobj(member, file := tempfile.TemporaryFile())  # noqa: SIM115
    file.seek(0)
    return cast(BinaryIO, file)


def _is_zip(path: Path) -> bool:
    # One that is cut short is left to be refused as a damaged workbook or archive.
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(2) == b"PK" and zipfile.is_zipfile(file)
    return False


@lru_cache(maxsize=1)
def _archive(path: Path, modified: int) -> tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]:
    """Return a zip and its files by their paths. Reading its list again for each of thousands would take minutes."""
    archive = zipfile.ZipFile(path)
    return archive, {Path(each.filename.lstrip("/")).as_posix(): each for each in archive.filelist if not each.is_dir()}


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    # It raises RuntimeError for a password, and for a compression that it lacks.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"cannot read the zip {path} ({error}): unpack it, and give its folder") from None

"""The files of a folder or a pattern, and what their paths say about the sensors in them."""

import glob
import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.archives import members_of
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.errors import InputError, first_few, warn_once
from bytewax_graphcpd.inputs.tables.column_names import GENERIC_NAMES, names_a_place, plain_name
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, listed
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary, distinct_ids

log = logging.getLogger(__name__)

FILE = "@file"
"""In `vertex_field`, the file's name."""
_SUFFIXES = "csv tsv txt dat rdb json jsonl ndjson lp parquet pq xlsx xlsm xlsb xls ods"
_DATA = re.compile(rf"[^.]*(\.gz)?|.*\.({_SUFFIXES.replace(' ', '|')})(\.gz)?", re.IGNORECASE)
_TIME_KEYS = ("year", "month", "day", "hour", "week", "date", "dt", "ds")
_DATE = re.compile(r"[-_ ]?(?<!\d)(19|20)\d\d([-_]?(0[1-9]|1[0-2])([-_]?[0-3]\d([-_T ]?\d\d){0,3})?)?(?!\d)")
_PART = re.compile(r"(part|data|chunk)[-_.]?\d+.*|[0-9a-f]{32}.*")
_COMPARED = 20_000
# Each file stays open, and a job needs this many descriptors for other things.
_SPARE_DESCRIPTORS = 256


def files_of(path: str) -> list[str]:
    """Return the files that a path stands for: itself, those in a folder or a zip, or those that match a pattern."""
    if (names := _names_below(Path(path))) is not None:
        # Writers of data sets begin their own files' names so, and Excel its lock files'.
        below = [Path(path, name) for name in names if not re.search(r"(^|/)(\.|~\$|_[^=/]*(/|$))", name)]
        if skipped := [each.name for each in below if not _DATA.fullmatch(each.name)]:
            warn_once(f"{path}: files of other kinds are not read: {first_few(skipped, 3)}")
        if not (files := [str(each) for each in below if _DATA.fullmatch(each.name)]):
            raise InputError(f"the folder {path} has no files of readings")
        return files
    if path == "-" or Path(path).exists() or not re.search(r"[*?[]", path):
        return [path]
    if not (matches := sorted(glob.glob(path, recursive=True))):  # noqa: PTH207
        raise InputError(f"cannot read {path}: no file matches it")
    return list(dict.fromkeys(file for match in matches for file in files_of(match)))


def _names_below(path: Path) -> list[str] | None:
    if not path.is_dir():
        return members_of(path)
    return [each.relative_to(path).as_posix() for each in sorted(path.rglob("*")) if each.is_file()]


def allow_open_files(count: int) -> None:
    """Raise the process's limit on open files, as far as it may, if so many would pass it."""
    with suppress(ImportError, ValueError, OSError):
        import resource  # Only Unix has it.

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 < soft < (wanted := 2 * count + _SPARE_DESCRIPTORS):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard))


def keys_of(path: str) -> dict[str, str]:
    """Return the columns that a file's folders hold, as Hive writes them: vertex=a/."""
    pairs = (part.partition("=") for part in Path(path).parent.parts)
    return {unquote(key).casefold(): unquote(value) for key, equals, value in pairs if key and equals}


def passes(path: str, given: InputFormat) -> bool:
    """Say whether a file's folders pass the filter."""
    keys = keys_of(path)
    return all(
        keys[name.casefold()] in passing for name, passing in given.conditions().items() if name.casefold() in keys
    )


def for_contents(path: str, given: InputFormat) -> InputFormat:
    """Return the settings without what they say of the file's path."""
    keys = {*keys_of(path), FILE}
    changes: dict[str, Any] = {}
    for setting in ("vertex_field", "ignore"):
        names = listed(getattr(given, setting))
        if (own := [name for name in names if name.casefold() not in keys]) != names:
            changes[setting] = own
    if keys.intersection(map(str.casefold, conditions := given.conditions())):
        changes["where"] = {name: sorted(each) for name, each in conditions.items() if name.casefold() not in keys}
    return msgspec.structs.replace(given, **changes) if changes else given


@dataclass(frozen=True)
class Glimpse:
    """Enough of a file to tell whether its sensors are another file's."""

    ids: frozenset[str]
    is_wide: bool
    first: float
    last: float
    head: Batch

    @classmethod
    def of(cls, head: Batch, times: Any, is_wide: bool) -> "Glimpse":
        """Build one from a file's first readings, and a sample of all its times."""
        rows, names = slice(_COMPARED), head.vertices
        names = Coded(names.vocabulary, names.codes[rows].copy()) if isinstance(names, Coded) else names[rows]
        few = Batch("", names, head.times[rows].copy(), head.values[rows].copy())
        return cls(
            frozenset(distinct_ids(head.vertices)), is_wide, times.min(initial=np.inf), times.max(initial=-np.inf), few
        )

    def differs_from(self, other: "Glimpse") -> bool | None:
        """Say whether the two mostly have different values for one id and time, or None if they share too few."""
        ours, theirs = (
            {
                (name, time): value
                for name, time, value in zip(head.vertices, head.times, head.values, strict=False)
                if value == value
            }
            for head in (self.head, other.head)
        )
        shared = ours.keys() & theirs.keys()
        if len(shared) <= min(len(ours), len(theirs)) / 10:
            return None
        return 2 * sum(ours[key] != theirs[key] for key in shared) > len(shared)

    def overlaps(self, other: "Glimpse") -> bool:
        """Say whether the two share over half of the shorter one's span."""
        shared = min(self.last, other.last) - max(self.first, other.first)
        return shared > min(self.last - self.first, other.last - other.first) / 2


@dataclass(frozen=True)
class Label:
    """What a file's path adds to the ids in it."""

    text: str
    is_whole_id: bool

    def id_of(self, name: str) -> str:
        return self.text if self.is_whole_id else f"{self.text}.{name}"


def _clash(files: Mapping[str, Glimpse], labels: Mapping[str, str], together: set[str]) -> tuple[str, str] | None:
    """Return two files that would put different sensors under one id."""
    groups: dict[tuple[str, str], list[str]] = {}
    for path, file in sorted(files.items(), key=lambda item: item[1].first):
        for name in sorted(file.ids)[:20]:
            groups.setdefault((labels[path], name), []).append(path)
    for one, other in dict.fromkeys(pair for paths in groups.values() for pair in pairwise(paths)):
        if files[one].overlaps(files[other]):
            differs = files[one].differs_from(files[other])
            if differs or (
                differs is None and files[one].is_wide and (one in together or keys_of(one) != keys_of(other))
            ):
                return one, other
    return None


def _stems(paths: list[str], with_dates: bool) -> dict[str, str]:
    """Return the part of each path that the others do not share, without suffixes, keys or the numbers of parts."""
    root = os.path.commonpath([Path(path).absolute().parent for path in paths])
    stems = {}
    for path in paths:
        *folders, name = Path(path).absolute().relative_to(root).parts
        parts = [*(each for each in folders if "=" not in each), Path(name.removesuffix(".gz")).stem]
        stems[path] = [
            each if with_dates else _DATE.sub("", each).strip("-_ ") for each in parts if not _PART.fullmatch(each)
        ]
    shared = set.intersection(*map(set, stems.values())) if len(paths) > 1 else set()
    return {path: ".".join(part for part in parts if part and part not in shared) for path, parts in stems.items()}


def labels_of(files: Mapping[str, Glimpse], together: set[str], given: InputFormat) -> dict[str, Label]:
    """Return what each path must add to its file's ids, so that no two sensors share one.

    `together` has the files that came from a folder or a pattern.
    """
    keys, ignored = {path: keys_of(path) for path in files}, {name.casefold() for name in listed(given.ignore)}
    known = [key for key in dict.fromkeys(key for each in keys.values() for key in each) if key not in ignored]
    varying = [key for key in known if key not in _TIME_KEYS and len({each.get(key) for each in keys.values()}) > 1]
    is_generic = {
        path: [plain_name(name) in GENERIC_NAMES for name in file.ids] == [True] for path, file in files.items()
    }

    def texts(chosen: list[str], with_dates: bool = False) -> dict[str, str]:
        stems = _stems(list(files), with_dates) if FILE in chosen else {}
        parts = {path: keys[path] | {FILE: stems.get(path, "")} for path in files}
        return {path: ".".join(filter(None, map(parts[path].get, chosen))) for path in files}

    stated = [name.casefold() for name in listed(given.vertex_field)]
    if chosen := [name for name in stated if name in known or name == FILE]:
        labels = texts(chosen, with_dates=not all(texts(chosen).values()))
    else:
        if all(file.is_wide for file in files.values()):
            is_sure = bool(together) or all(is_generic.values())
            chosen = [key for key in known if names_a_place(key) and (is_sure or key in varying)]
        labels = texts(chosen)
        chosen_sets = [*([*chosen, key] for key in varying), [*chosen, *varying], [*chosen, *varying, FILE]]
        options = [(each, False) for each in chosen_sets] + [(chosen_sets[-1], True)]
        if FILE not in ignored and (clash := _clash(files, labels, together)):
            tried = (texts(list(dict.fromkeys(each)), with_dates) for each, with_dates in options)
            labels = next((each for each in tried if not _clash(files, each, together)), labels)
            if labels[clash[0]] != labels[clash[1]]:
                log.info(
                    "%s and %s have the same ids over the same time, so their paths become part of the ids", *clash
                )
            elif files[clash[0]].differs_from(files[clash[1]]):
                warn_once(f"{clash[0]} and {clash[1]} have different values for one id and time, which are averaged")
    alone = {
        path: file.is_wide and len(file.ids) == 1 and (is_generic[path] or chosen not in ([], [FILE]))
        for path, file in files.items()
    }
    return {
        path: Label(text, alone[path] and (is_generic[path] or all(alone.values())))
        for path, text in labels.items()
        if text
    }


class Labelled(Reader):
    """Adds a file's label to its ids."""

    def __init__(self, reader: Reader, label: Label) -> None:
        self._reader, self._label, self._vocabulary = reader, label, Vocabulary()

    @property
    def stamps(self) -> Any:  # type: ignore[override]
        return self._reader.stamps

    def read(self) -> Batch:
        batch = self._reader.read()
        names = batch.vertices
        if not isinstance(names, Coded):
            names = Coded(own := Vocabulary(), own.code(list(names)))
        codes = self._vocabulary.code([self._label.id_of(str(name)) for name in names.vocabulary.ids])
        return replace(batch, vertices=Coded(self._vocabulary, codes[names.codes]))

    def position(self) -> dict[str, Any]:
        return self._reader.position()

    def close(self) -> None:
        self._reader.close()

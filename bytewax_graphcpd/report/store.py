"""The readings, forecasts and scores that the console can look up, in files to which ticks are appended."""

import json
import logging
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import check_format

log = logging.getLogger(__name__)

FORMAT = 1
# A store that is full drops its oldest segment, which is about this share of it.
_SEGMENT_SHARE = 1 / 16
# The columns that a segment keeps free for sensors that join.
_FEWEST_SPARE, _MOST_SPARE = 16, 1024


class Rows(NamedTuple):
    """Some ticks of some sensors. Each field is ticks × sensors, with NaN for what is not known."""

    times: Floats
    ticks: Ints
    fields: dict[str, Floats]

    def take(self, rows: Ints | slice, columns: Any = slice(None)) -> "Rows":
        """Return some of the ticks, and some of the sensors."""
        return Rows(
            self.times[rows], self.ticks[rows], {name: of[rows][:, columns] for name, of in self.fields.items()}
        )

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """Return successive ticks as one."""
        fields = {name: np.concatenate([part.fields[name] for part in parts]) for name in parts[0].fields}
        times, ticks = (np.concatenate([part[axis] for part in parts]) for axis in (0, 1))
        return Rows(times, ticks, fields)


class Segment:
    """Successive ticks with the same columns: rows of a fixed size in `N.rows`, and their layout in `N.json`.

    Without a path, the rows are in a temporary file, which goes when the process does.
    """

    def __init__(self, path: Path | None, ids: list[str], width: int, kinds: dict[str, str], clock: Clock) -> None:
        self.path, self.ids, self.width, self.kinds, self.clock = path, ids, width, kinds, clock
        self.index = {name: column for column, name in enumerate(ids)}
        cells = [(name, kind, (width,)) for name, kind in kinds.items()]
        self.row = np.dtype([("time", "<f8"), ("tick", "<i8"), *cells])
        self._file = path.open("a+b", buffering=0) if path else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # A crash may have left a part of a row.
        self.cut(self._file.seek(0, 2) // self.row.itemsize)

    @classmethod
    def load(cls, path: Path) -> "Segment":
        """Open one that an earlier run left."""
        layout = json.loads(path.with_suffix(".json").read_bytes())
        check_format(f"the store of readings in {path.parent}", layout["format"], FORMAT)
        return cls(path, layout["ids"], layout["width"], layout["fields"], Clock(**layout["clock"]))

    @property
    def size(self) -> int:
        return self.count * self.row.itemsize

    def rows(self) -> Array:
        """Return its rows, which are read from the disk only where they are used."""
        if not self.count:
            return np.empty(0, self.row)
        return np.asarray(np.memmap(self._file, self.row, "r", shape=(self.count,)))

    def between(self, first: float, last: float) -> Array:
        """Return the rows from one time to another, with both ends."""
        if last < self.first or first > self.last:
            return np.empty(0, self.row)
        rows = self.rows()
        return rows[rows["time"].searchsorted(first) : rows["time"].searchsorted(last, side="right")]

    def cut(self, count: int) -> None:
        """Keep only the first rows."""
        self._file.truncate(count * self.row.itemsize)
        self.count = count
        times = self.rows()["time"]
        self.first: float = float(times[0]) if count else np.inf
        self.last: float = float(times[-1]) if count else -np.inf

    def admit(self, ids: list[str]) -> None:
        """Give free columns to further sensors, and write the layout."""
        self.index |= {name: column for column, name in enumerate(ids, len(self.ids))}
        self.ids += ids
        if self.path:
            layout = {"format": FORMAT, "ids": self.ids, "width": self.width, "fields": self.kinds}
            (unfinished := self.path.with_suffix(".partial")).write_text(
                json.dumps(layout | {"clock": asdict(self.clock)})
            )
            unfinished.replace(self.path.with_suffix(".json"))

    def append(self, rows: Array) -> None:
        """Add rows at the end."""
        self._file.seek(self.size)
        unwritten = rows.view(np.uint8).data
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError:
            self.cut(self.count)
            raise
        self.count += len(rows)
        self.first, self.last = min(self.first, float(rows["time"][0])), float(rows["time"][-1])

    def delete(self) -> None:
        """Remove its files."""
        self._file.close()
        for path in (self.path, self.path.with_suffix(".json")) if self.path else ():
            path.unlink(missing_ok=True)


class Store:
    """Keeps the latest ticks within `most_bytes`, or all of them. With a `folder`, they outlive a restart."""

    def __init__(self, folder: Path | None = None, most_bytes: float = np.inf) -> None:
        self._folder, self.most_bytes = folder, most_bytes
        self.segments: list[Segment] = []
        self._mapped: tuple[Sequence[str], Segment, Ints | slice] | None = None
        """The last ids that were added, with their segment and their columns in it."""
        self._spare = _FEWEST_SPARE
        for path in sorted(folder.glob("*.rows")) if folder else ():
            try:
                self.segments.append(Segment.load(path))
            except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, LookupError, TypeError):
                log.warning("%s is damaged, so the view goes without its readings", path)
                path.unlink()

    @property
    def count(self) -> int:
        """Its ticks."""
        return sum(segment.count for segment in self.segments)

    @property
    def extent(self) -> tuple[float, float] | None:
        """The times of its first and its last tick, if it has any."""
        filled = [segment for segment in self.segments if segment.count]
        return (filled[0].first, filled[-1].last) if filled else None

    def add(
        self, times: Floats, ticks: Ints, ids: Sequence[str], fields: Mapping[str, Array], clock: Clock, may_grow: bool
    ) -> None:
        """Append ticks. They replace any that are no earlier, as after a crash, when a job scores some again."""
        self._forget_from(times[0])
        kinds, start = {name: field.dtype.newbyteorder("<").str for name, field in fields.items()}, 0
        while start < len(times):
            segment, columns = self._room_for(ids, kinds, clock, may_grow)
            free = (self.most_bytes * _SEGMENT_SHARE - segment.size) / segment.row.itemsize
            some = slice(start, start := start + int(np.clip(np.ceil(free), 1, len(times) - start)))
            rows = np.empty(len(times[some]), segment.row)
            rows["time"], rows["tick"] = times[some], ticks[some]
            for name, field in fields.items():
                if len(ids) < segment.width:
                    rows[name] = np.nan
                rows[name][:, columns] = field[some]
            segment.append(rows)

    def _forget_from(self, time: float) -> None:
        while self.segments and self.segments[-1].first >= time:
            self.segments.pop().delete()
        if self.segments and (last := self.segments[-1]).last >= time:
            last.cut(int(last.rows()["time"].searchsorted(time)))

    def _room_for(
        self, ids: Sequence[str], kinds: dict[str, str], clock: Clock, may_grow: bool
    ) -> tuple[Segment, Ints | slice]:
        """Return the segment to append to, and the columns of some sensors in it."""
        last = self.segments[-1] if self.segments else None
        if last and (last.kinds, last.clock) == (kinds, clock) and last.size < self.most_bytes * _SEGMENT_SHARE:
            if self._mapped and self._mapped[0] is ids and self._mapped[1] is last:
                return last, self._mapped[2]
            if len(new := [name for name in ids if name not in last.index]) <= last.width - len(last.ids):
                return self._admitted(last, ids, new)
            self._spare = min(2 * self._spare, max(_MOST_SPARE, len(ids) // 4))
        path = None
        if self._folder:
            self._folder.mkdir(exist_ok=True)
            path = self._folder / f"{int(last.path.stem) + 1 if last and last.path else 0:09}.rows"
        self.segments.append(Segment(path, [], len(ids) + self._spare * may_grow, kinds, clock))
        return self._admitted(self.segments[-1], ids, list(ids))

    def _admitted(self, segment: Segment, ids: Sequence[str], new: list[str]) -> tuple[Segment, Ints | slice]:
        if new:
            segment.admit(new)
        columns = np.array([segment.index[name] for name in ids])
        self._mapped = ids, segment, slice(len(ids)) if (columns == np.arange(len(ids))).all() else columns
        return segment, self._mapped[2]

    @property
    def surplus(self) -> list[Segment]:
        """The oldest segments, which must go for it to be within its size."""
        later = np.cumsum([segment.size for segment in self.segments[::-1]])[::-1]
        return self.segments[: int((later[:-1] > self.most_bytes).sum())]

    def trim(self) -> None:
        """Drop the `surplus`."""
        for segment in self.surplus:
            self.segments.remove(segment)
            segment.delete()

    def pieces(self, first: float = -np.inf, last: float = np.inf) -> Iterator[tuple[Segment, Array]]:
        """Yield each segment's rows from one time to another, with both ends."""
        for segment in self.segments:
            if len(rows := segment.between(first, last)):
                yield segment, rows

    def read(self, ids: Sequence[str], names: Iterable[str], first: float = -np.inf, last: float = np.inf) -> Rows:
        """Return some fields of some sensors, from one time to another."""
        pieces, start = list(self.pieces(first, last)), 0
        count = sum(len(rows) for _, rows in pieces)
        fields = {name: np.full((count, len(ids)), np.nan) for name in names}
        found = Rows(np.empty(count), np.empty(count, np.int64), fields)
        for segment, rows in pieces:
            own = slice(start, start := start + len(rows))
            columns = np.array([segment.index.get(name, -1) for name in ids], np.int64)
            found.times[own], found.ticks[own], known = rows["time"], rows["tick"], columns >= 0
            for name in fields.keys() & segment.kinds.keys():
                fields[name][own, known] = rows[name][:, columns[known]]
        return found

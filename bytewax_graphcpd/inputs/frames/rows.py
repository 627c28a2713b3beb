"""A caller's readings once their sensors are known, and how they fall on ticks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, run_starts
from bytewax_graphcpd.core.clock import Clock, Span, format_time, unit_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.frames.times import Spelling


@dataclass(frozen=True)
class Rows:
    """Readings in the order given: wide, with a column for each vertex of `graph`, or long, with one reading a row."""

    graph: Graph
    values: Floats
    times: Floats | None = None
    vertices: Ints | None = None
    """Each row's vertex, if they are long."""
    spelling: Spelling = Spelling()  # noqa: RUF009
    is_table: bool = False
    """Whether they were labelled. The rows of a plain array must each be in a later tick than the last."""
    has_own_times: bool = False
    """Whether the times were found in the table, and not given beside it."""
    library: str | None = None
    warnings: tuple[tuple[str, str], ...] = ()
    """Each one's topic, by which repeats are told, and its text."""

    def clock(self, tick: Span | Clock | None, zone: str | None) -> Clock:
        """Return the clock of rows that have times. It is inferred if there is no `tick`."""
        assert self.times is not None
        dates = self.spelling.dates
        if tick is not None:
            by_calendar = zone or (isinstance(tick, str) and tick.strip().endswith("mo"))
            clock = replace(Clock.every(tick, unit_of(self.times, dates) if by_calendar else None, zone), dates=dates)
            return clock if isinstance(tick, Clock) else clock.bearing_jitter(self.times)
        if not self.shows_tick:
            raise InputError(
                "cannot tell the length of a tick, because no sensor has two times: give the model a tick="
            )
        has_value = np.asarray(~np.isnan(self.values).reshape(len(self.values), -1).all(axis=1))
        return replace(Clock.inferred(self._series, self.times, dates, zone, has_value), dates=dates)

    @property
    def _series(self) -> Ints:
        return np.zeros(len(self.values), dtype=np.int64) if self.vertices is None else self.vertices

    @property
    def shows_tick(self) -> bool:
        """Whether some sensor has two times."""
        assert self.times is not None
        one_time = np.zeros(len(self.graph))
        one_time[self._series] = self.times
        return bool((self.times != one_time[self._series]).any())

    def share_ticks(self, ticks: Ints) -> bool:
        """Say whether some sensor has two times in one tick, given each row's tick."""
        assert self.times is not None
        order = np.lexsort((self.times, self._series))
        in_one_tick = (np.diff(self._series[order]) == 0) & (np.diff(ticks[order]) == 0)
        return bool((in_one_tick & (np.diff(self.times[order]) > 0)).any())

    def on_ticks(self, ticks: Ints) -> tuple[Ints, Floats]:
        """Return the distinct ticks and ticks × vertices, given each row's tick.

        As in a dataflow, a sensor's readings in one tick give their mean, and a repeat of one counts once.
        """
        if self.vertices is None:
            if (is_later := np.diff(ticks) > 0).all():
                return ticks, self.values
            if not self.is_table:
                raise InputError(
                    f"row {is_later.argmin() + 1} is not in a later tick than the row before it: "
                    "pass the rows in order and one for each tick, or as a data frame"
                )
            if (np.diff(ticks[order := np.argsort(ticks)]) > 0).all():
                return ticks[order], self.values[order]
            return self.long().on_ticks(ticks.repeat(len(self.graph)))
        distinct, rows = np.unique(ticks, return_inverse=True)
        present = ~np.isnan(self.values)
        cells, means = self.take(present)._means((rows * len(self.graph) + self.vertices)[present])
        laid_out = np.full((len(distinct), len(self.graph)), np.nan)
        laid_out.reshape(-1)[cells] = means
        return distinct, laid_out

    def _means(self, cells: Ints) -> tuple[Ints, Floats]:
        """Return the distinct cells and the mean of each, given each reading's cell."""
        assert self.times is not None
        if not len(cells):
            return cells, self.values
        order = np.lexsort((self.times, cells))
        cells, times, values = cells[order], self.times[order], self.values[order]
        is_repeat = np.append(False, (np.diff(cells) == 0) & (np.diff(times) == 0))
        if (differs := is_repeat & (values != np.roll(values, 1))).any():
            row = int(differs.argmax())
            name, time = self.graph.vertices[cells[row] % len(self.graph)], format_time(times[row], self.spelling.dates)
            raise InputError(
                f"{name!r} reads both {values[row - 1]:g} and {values[row]:g} at {time}. If the rows are of several "
                "sensors, pass their ids in a column named 'sensor'. If the clocks went back, pass times with a zone, "
                "or fit with timezone=. Otherwise keep one row for each time, as groupby(time).mean() does"
            )
        cells, values = cells[~is_repeat], values[~is_repeat]
        starts = run_starts(cells)
        return cells[starts], np.add.reduceat(values, starts) / np.diff(starts, append=len(cells))

    def long(self) -> "Rows":
        """Return these readings, one a row."""
        if self.vertices is not None:
            return self
        assert self.times is not None
        count, width = self.values.shape
        vertices = np.tile(np.arange(width), count)
        return replace(self, values=self.values.reshape(-1), times=self.times.repeat(width), vertices=vertices)

    def take(self, which: Mask) -> "Rows":
        """Return some of the rows."""
        times = None if self.times is None else self.times[which]
        vertices = None if self.vertices is None else self.vertices[which]
        return replace(self, values=self.values[which], times=times, vertices=vertices)

    def after(self, earlier: "Rows") -> "Rows":
        """Return these rows with `earlier` ones before them. Both have times."""
        first, second = (earlier, self) if earlier.vertices is self.vertices is None else (earlier.long(), self.long())
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(first, name), getattr(second, name)])
            for name in ("values", "times", "vertices")
            if getattr(second, name) is not None
        }
        return replace(second, is_table=True, **joined)

    def wide(self, by_tick: bool) -> tuple[Floats | None, Floats]:
        """Return times and rows × vertices, in order of time.

        Wide rows that share a time stay apart. Long ones are joined by time, or `by_tick`.
        """
        if self.times is None:
            return None, self.values
        if self.vertices is None:
            order = np.argsort(self.times, kind="stable")
            return self.times[order], self.values[order]
        if not by_tick:
            moments, moment = np.unique(self.times, return_inverse=True)
            return moments, self.on_ticks(moment)[1]
        clock = self.clock(None, None)
        ticks, values = self.on_ticks(clock.ticks_of(self.times))
        return np.array(list(map(clock.start_of, ticks.tolist()))), values

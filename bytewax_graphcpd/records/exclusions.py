"""Spans of ticks in which some sensors, or all, are to be ignored."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Mask


@dataclass(frozen=True, eq=False)
class Exclusions:
    """Excluded spans, for the vertices of a graph or of one key."""

    ticks: Ints
    """Spans × 2: the first tick of each, and the last."""
    columns: tuple[Ints | None, ...]
    """The vertices of each span, or None for all."""

    def restricted(self, vertices: Ints) -> "Exclusions":
        """Return the spans as a key that has these vertices sees them."""
        columns = (None if some is None else np.flatnonzero(np.isin(vertices, some)) for some in self.columns)
        return Exclusions(self.ticks, tuple(columns))

    def cells(self, ticks: Ints, width: int) -> Mask | None:
        """Mark what is excluded of ascending `ticks` × vertices, or return None if no span reaches those ticks."""
        if not (spans := self._within(ticks)):
            return None
        marked = np.zeros((len(ticks), width), dtype=bool)
        for rows, columns in spans:
            marked[rows, slice(None) if columns is None else columns] = True
        return marked

    def whole_ticks(self, ticks: Ints) -> Mask:
        """Mark those of ascending `ticks` that lie in a span of all sensors."""
        marked = np.zeros(len(ticks), dtype=bool)
        for rows, columns in self._within(ticks):
            marked[rows] |= columns is None
        return marked

    def covers(self, tick: int, vertices: Ints) -> Mask:
        """Mark those of `vertices` that are excluded at a tick."""
        marked = np.zeros(len(vertices), dtype=bool)
        for _, columns in self._within(np.array([tick])):
            marked |= True if columns is None else np.isin(vertices, columns)
        return marked

    def _within(self, ticks: Ints) -> list[tuple[slice, Ints | None]]:
        starts, stops = ticks.searchsorted(self.ticks[:, 0]), ticks.searchsorted(self.ticks[:, 1], side="right")
        return [(slice(starts[span], stops[span]), self.columns[span]) for span in np.flatnonzero(starts < stops)]

"""How much of one sensor's change leaks into the residuals of those that are predicted from it."""

from functools import partial

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, groups, union
from bytewax_graphcpd.incidents.departures import DECISIVE, FRESH_TICKS, LEAD, in_deviations, mean_of
from bytewax_graphcpd.incidents.recent import Recent, Window
from bytewax_graphcpd.incidents.rows import entries_of
from bytewax_graphcpd.incidents.rules import Attribution


class Leaks:
    """Weighs a flag against the leak of other changes, by the latest readings."""

    def __init__(self, regions: Attribution, recent: Recent) -> None:
        self._regions, self._recent = regions, recent

    def reached(self, vertices: Ints) -> Ints:
        """Return the vertices whose residuals move when these do."""
        return self._regions.reached(vertices)

    def outweighs(self, tick: int, flag: Array, others: Ints) -> bool:
        """Say whether a flag's own sensor shows it, and has moved over twice as far as the `others` explain."""
        if abs(flag["own"]) < max(1, flag["score"] / 2):
            return False
        window = self._recent.until(tick)
        return bool(
            self._excess(window, flag["vertex"][None], others, slice(window.row_of(int(flag["onset"])), None))[0] > 0
        )

    def have_doubled(self, tick: int, flags: Array) -> Mask:
        """Mark the flags whose sensors are twice as far from their forecasts as they were just before the onset."""
        window, none, doubled = self._recent.until(tick), np.empty(0, np.int64), np.zeros(len(flags), dtype=bool)
        for onset, which in groups(flags["onset"]):
            row = max(window.row_of(onset), 1)
            spans = slice(max(row - FRESH_TICKS, 0), row), slice(row, None)
            before, since = (self._excess(window, flags["vertex"][which], none, span) for span in spans)
            doubled[which] = since > 2 * before
        return doubled

    def overlooked(self, tick: int, flags: Array, named: Ints) -> Array:
        """Return the flags of single sensors that a stronger change reaches, and comes nowhere near explaining."""
        flags = flags[(np.abs(flags["own"]) >= 1) & ~flags["echo"] & ~np.isin(flags["vertex"], named)]
        if not len(flags):
            return flags
        window = self._recent.until(tick, 2 * FRESH_TICKS)
        excess = partial(self._excess, window, others=named)
        flags = flags[np.minimum(*(excess(flags["vertex"], span=slice(-last, None)) for last in (1, LEAD))) > DECISIVE]
        if len(flags):
            # A long window may have begun with the leak.
            is_new = excess(flags["vertex"], span=slice(-LEAD - 1)) < DECISIVE / 2
            flags["onset"][is_new] = np.maximum(flags["onset"][is_new], tick - LEAD)
            flags["score"], flags["up"], flags["scale"] = np.abs(flags["own"]), flags["own"] > 0, 0
        return flags

    def _excess(self, window: Window, vertices: Ints, others: Ints, span: slice) -> Floats:
        """Return each sensor's departure in a `span` of rows, less twice the leak, in its own deviations."""
        rows, sources, gains = entries_of(self._regions.gains, vertices)
        among = np.isin(sources, others)
        read = union(vertices, sources[among])
        window = window.rows(span)
        observed, expected, spread = (window.read(name, read) for name in ("observed", "expected", "spread"))
        with np.errstate(all="ignore"):
            noise, own = np.maximum(mean_of(spread), np.finfo(float).tiny), read.searchsorted(vertices)
            sizes = np.sqrt(np.maximum(mean_of(in_deviations(observed - expected, noise) ** 2) - 1, 0))
            leaks = gains[among] * (sizes * noise)[read.searchsorted(sources[among])]
            return sizes[own] - 2 * np.bincount(rows[among], leaks, len(vertices)) / noise[own]

"""Holds an incident back for as long as a rule or a verdict says that nobody wants to hear of it.

It is followed all the same, so it explains what it leaks, and is announced as soon as it matters.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Mask
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.departures import CLEAR, FRESH_TICKS, mean_of
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.sensor_rules import RuleTable
from bytewax_graphcpd.incidents.verdicts import Verdicts


class Withholding:
    """Applies a table of rules and the verdicts, where there are any."""

    def __init__(self, recent: Recent, table: RuleTable | None, verdicts: Verdicts | None) -> None:
        self._recent, self._table, self._verdicts = recent, table, verdicts

    @property
    def is_needed(self) -> bool:
        """Whether anything could be withheld now."""
        return bool(self._table or (self._verdicts and (self._verdicts.judged or self._verdicts.harmless)))

    def review(self, incident: Incident, flagged: Array, tick: int) -> None:
        """Take in a tick's flags on an incident, and clear its `withheld` if it is now to be announced."""
        if not (self._table or self._verdicts):
            incident.withheld = ""
            return
        if incident.is_plain and not incident.withheld and max(incident.sizes) >= 0:
            return
        news = flagged[~self._verdicts.are_judged(flagged)] if self._verdicts and len(flagged) else flagged
        known = self._known_pattern(news, tick) if incident.withheld else news[:0]
        if not len(flagged := known if len(known) else _on_responsible(incident, flagged, news)):
            return
        flagged = flagged[np.argsort(-flagged["score"], kind="stable")]
        size = self._note_size(self._verdicts, incident, flagged[0], tick) if self._verdicts else 0
        if not (was := incident.withheld):
            return
        reason, is_new = "", ~self._verdicts.are_judged(flagged) if self._verdicts else slice(None)
        # A slow test may add a trend from long before to a sudden change.
        lasted = min(incident.run, tick + 1 - incident.onset)
        if not len(flagged := flagged[is_new]):
            reason = "judged"
        elif self._verdicts and self._verdicts.is_harmless(flagged[0], size, lasted):
            reason = "false"
        elif self._table and not len(flagged := flagged[self._matter(self._table, flagged, tick)]):
            reason = "rule"
        elif was == "judged" or (was in ("rule", "false") and flagged[0]["onset"] > incident.opened + FRESH_TICKS):
            incident.begin_again(flagged[0])
        if not reason and self._table and tick + 1 - incident.onset < self._table.ticks[flagged["vertex"]].min():
            reason = "brief"
        incident.withheld = reason

    def _known_pattern(self, flags: Array, tick: int) -> Array:
        """Return the flag of the sensor that is furthest out, if a change there was called false, and else none.

        The first ticks of a change may be blamed on a region around it, or on its peers.
        """
        if not (self._verdicts and self._verdicts.harmless.keys() & set(flags["vertex"].tolist())):
            return flags[:0]
        window = self._recent.until(tick, 1)
        observed, expected, spread = (
            window.read(name, flags["vertex"])[-1] for name in ("observed", "expected", "spread")
        )
        with np.errstate(all="ignore"):
            top = flags[[np.nan_to_num(np.abs(observed - expected) / spread).argmax()]]
        is_sudden = not flags["diagnosis"].any()
        return top[: int(is_sudden and self._verdicts.is_harmless(top[0], 0, 0))]

    def _matter(self, table: RuleTable, flags: Array, tick: int) -> Mask:
        """Mark the plain faults, and the changes whose last readings pass their rules."""
        window = self._recent.until(tick, departures.LONGEST_WINDOW)
        observed, expected = (window.read(name, flags["vertex"]) for name in ("observed", "expected"))
        counts = _counted_back(observed - expected)
        is_old = (counts > FRESH_TICKS) | ((window.ticks[:, None] < flags["onset"]) & (counts > 1))
        gaps, expected = (mean_of(np.where(is_old, np.nan, each)) for each in (observed - expected, expected))
        for row in np.flatnonzero(flags["diagnosis"] == Diagnosis.SLOW):
            slow = self._recent.slow_changes[int(flags["vertex"][row])]
            gaps[row], expected[row] = slow.observed - slow.expected, slow.expected
        is_plain = ~np.isin(flags["diagnosis"], (Diagnosis.NONE, Diagnosis.SLOW))
        return is_plain | table.matter(flags["vertex"], flags["up"], gaps, expected)

    def _note_size(self, verdicts: Verdicts, incident: Incident, flag: Array, tick: int) -> float:
        """Return how many deviations a change surely has, by the best window that ends now, and keep the most."""
        size, vertex = 0.0, flag["vertex"][None]
        if flag["diagnosis"] == Diagnosis.SLOW:
            slow = self._recent.slow_changes[int(vertex[0])]
            size = abs(slow.observed - slow.expected) / slow.noise
        elif not flag["diagnosis"]:
            window = self._recent.until(tick, departures.LONGEST_WINDOW)
            observed, expected, spread = (
                window.read(name, vertex)[:, 0] for name in ("observed", "expected", "spread")
            )
            gaps, noise = observed - expected, np.array([verdicts.noise.get(int(vertex[0]), np.nan)])
            with np.errstate(all="ignore"):
                noise = noise if noise > 0 else departures.median_of(spread[:, None])
                last = departures.in_deviations(gaps[~np.isnan(gaps)][::-1][:FRESH_TICKS], noise)
            counts = np.arange(1, len(last) + 1)
            size = float(np.fmax.reduce(np.sqrt((last**2).cumsum() / counts) - CLEAR / np.sqrt(counts), initial=0))
        incident.sizes = [max(each, size) if up == flag["up"] else each for up, each in enumerate(incident.sizes)]
        return size


def _on_responsible(incident: Incident, flagged: Array, news: Array) -> Array:
    """Return the flags of the sensors that an incident names. `news` are those that no verdict covers."""
    vertices, peak, is_up = incident.responsible
    if incident.movers and len(news):
        # The flags may all be on the peers of the sensors that moved. A judged flag is no news about them either.
        flagged = news[[news["score"].argmax()]].repeat(len(vertices))
        flagged["vertex"], flagged["up"], flagged["diagnosis"] = vertices, is_up, Diagnosis.NONE
        return flagged[np.argsort(vertices != peak, kind="stable")]
    return flagged[np.isin(flagged["vertex"], vertices)]


def _counted_back(values: Floats) -> Array:
    """Count in each column the values that are present, from the last row back."""
    return (~np.isnan(values))[::-1].cumsum(axis=0)[::-1]

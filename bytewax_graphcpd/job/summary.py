"""The account of a run: what became of every record."""

import logging
import threading
from collections import Counter
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.bases import DynamicSink, StatelessSinkPartition
from bytewax_graphcpd.connectors.notify.account import Account
from bytewax_graphcpd.records.readings import Batch, Rejected

log = logging.getLogger(__name__)


class Summary(DynamicSink[tuple[str, Any]], StatelessSinkPartition[tuple[str, Any]]):
    """A sink for a job's counts, gauges, dead letters and events, which adds up those that reach this process."""

    def __init__(self, noun: str = "readings") -> None:
        self._lock, self.noun = threading.Lock(), "readings" if noun == "binary" else noun
        self.readings: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        self.refused_controls = 0
        """They are dead letters too, but no part of the input."""
        self.events: Counter[str] = Counter()
        self.gauges: dict[str, dict[str, float]] = {}
        """By name, and then by key."""
        self.receivers: list[Account] = []
        self._examples: dict[str, str] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Keep enough for `add`, in another process."""
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def add(self, other: "Summary") -> None:
        """Take in another process's account."""
        self.readings.update(other.readings)
        self.rejected.update(other.rejected)
        self.events.update(other.events)
        self.refused_controls += other.refused_controls
        for name, by_key in other.gauges.items():
            self.gauges.setdefault(name, {}).update(by_key)
        self._examples = other._examples | self._examples

    def build(self, step_id: str, worker_index: int, worker_count: int) -> "Summary":
        return self

    def write_batch(self, items: list[tuple[str, Any]]) -> None:
        with self._lock:
            for key, item in items:
                if isinstance(item, int):
                    self.readings[key] += item
                elif isinstance(item, tuple):
                    self.gauges.setdefault(key, {}).update([item])
                elif key == "control" and "origin" in item:
                    self.refused_controls += 1
                    log.warning("A control was refused, at %s:%s: %s", *item["origin"].values(), item["detail"])
                elif "origin" in item:
                    self.rejected[key] += 1
                    if key not in self._examples:
                        self._examples[key] = "{source}:{position}: ".format(**item["origin"]) + item["detail"]
                else:
                    self.events[item["state"]] += 1

    def note(self, item: tuple[str, Any]) -> None:
        """Take in one item."""
        self.write_batch([item])

    def reject(self, letters: list[Rejected]) -> None:
        """Count dead letters."""
        self.write_batch([(letter["reason"], letter) for letter in letters])

    def count(self, batch: Batch) -> None:
        """Account for a batch that is used as it is, without being aligned."""
        missing = int(np.isnan(batch.values).sum())
        self.write_batch([("used", len(batch.times) - missing), ("missing", missing), ("filtered", batch.filtered)])
        self.reject(batch.rejected)

    def accounts(self) -> str:
        """Return what became of the readings so far."""
        with self._lock:
            return (
                f"{self.readings['used']:,} {self.noun} used, {self.readings['missing']:,} missing, "
                f"{self.readings['duplicate']:,} duplicates, {self.rejected.total():,} rejected"
                + (f", {self.readings['filtered']:,} filtered out" if self.readings["filtered"] else "")
            )

    def headline(self) -> str:
        """Return the accounts, and the incidents."""
        dropped = max(self.gauges.get("incidents_dropped", {}).values(), default=0)
        return (
            f"{self.accounts()}; {self.events['open']:,} incidents, {self.events.total():,} events"
            + (f"; {dropped:,.0f} incidents dropped by rules or verdicts" if dropped else "")
            + (f"; {self.refused_controls:,} controls refused" if self.refused_controls else "")
        )

    def budget(self) -> list[str]:
        """Return a line on the incidents asked for and raised, and on the threshold, if an interval was asked for."""
        names = "incidents_asked", "incidents_raised", "threshold_factor"
        if not self.gauges.keys() >= set(names):
            return []
        asked, raised, factor = (max(self.gauges[name].values()) for name in names)
        moved = f"is {abs(factor - 1):.0%} {'above' if factor > 1 else 'below'} the fitted one"
        return [
            f"Budget: {f'{asked:,.1f}' if asked >= 1 else f'{asked:.2f}'} false incidents asked for so far, "
            f"and {raised:,.0f} raised, real ones included; "
            f"the threshold {moved if round(100 * factor) != 100 else 'has not moved'}"
        ]

    def reasons(self) -> list[str]:
        """Return each reason for rejection, with its first case."""
        reasons = self.rejected.most_common()
        return [f"  {count:,} {reason}, first at {self._examples[reason]}" for reason, count in reasons]

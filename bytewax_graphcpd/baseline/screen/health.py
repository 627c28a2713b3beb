"""Faults that show in when a sensor reports and in whether it repeats itself."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, count_since, dense, has_any, placed
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.incidents.faults import Diagnosis, fault_of
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.parts import Part, rows

ENDLESS = 2**62
"""A number of ticks that no run reaches."""

# A sensor whose habits are not known is silent after this many ticks.
_SILENT_AFTER = 30


def same_as_last(values: Floats, last: Floats) -> tuple[Mask, Floats]:
    """Mark the readings that equal the last one that was present, and return that one after the final tick."""
    if loop := twin(_same_as_last, len(last)):
        loop(dense(values), after := np.array(last, float), same := np.empty(values.shape, bool))
        return same, after
    same, after = np.vstack([values[0] == last, values[1:] == values[:-1]]), values[-1].copy()
    if len(holed := np.flatnonzero(np.isnan(values).any(axis=0))):
        held = moving_average(values[:, holed], 1.0, last[holed])
        same[1:, holed], after[holed] = values[1:, holed] == held[:-1], held[-1]
    return same, after


def _same_as_last(values: Floats, last: Floats, same: Mask) -> None:
    assert values.shape[1] == len(last)
    for row in range(len(values)):
        for at in range(len(last)):
            same[row, at] = values[row, at] == last[at]
            last[at] = last[at] if np.isnan(values[row, at]) else values[row, at]


def repeats_of(values: Floats, last: Floats, carried: Ints) -> tuple[Ints, Floats]:
    """Count at each reading how many in a row have equalled the one before. Return the last value present too."""
    same, last = same_as_last(values, last)
    if not (same.any() or carried.any()):
        return np.zeros(values.shape, dtype=np.int64), last
    return count_since(same, ~same & ~np.isnan(values), carried), last


@dataclass(frozen=True, eq=False)
class Health(ExcludingStep, Part):
    """Adds the field "fault", for a sensor that is silent, gives an error code, reports too seldom or repeats itself.

    Repeats beyond `trusted_repeats` become missing, so that a frozen value cannot alarm its neighbours. The field
    "as_read" keeps them.
    """

    silent_after: Ints = rows(_SILENT_AFTER)
    stuck_after: Ints = rows(ENDLESS)
    trusted_repeats: Ints = rows(ENDLESS)
    cadence: Ints | None = rows(ENDLESS, default=None)
    """Vertices × 2: the silent ticks after which a reading is late, and how many late ones in a row are a fault."""
    retired: Mask | None = None
    negligible: Floats | None = None
    """Repeats of less than this are trusted until they are a fault, so that a dead sensor can first be found dead."""

    @classmethod
    def plain(cls, size: int) -> "Health":
        """Return the limits of sensors whose habits are not known."""
        return cls(*np.empty((3, 0), np.int64)).widened(size)

    @cached_property
    def _minds_repeats(self) -> bool:
        return bool(np.minimum(self.stuck_after, self.trusted_repeats).min() < ENDLESS)

    def start(self, width: int) -> State:
        counts = {name: np.zeros(width, int) for name in ("silence", "repeats", "late", "late_for")}
        return counts | {"last": np.full(width, np.nan)}

    def update(self, state: State, block: Block) -> Block:
        values, excluded = self._readings(block)
        missing, as_read = np.isnan(values), values
        is_odd = missing | (state["silence"] > 0)
        if self._minds_repeats:
            same, state["last"] = same_as_last(values, state["last"])
            is_odd |= same
        # A sensor with no gap and no repeat has no fault, which is most of them.
        before = {name: state[name] for name in state.keys() - {"last"}}
        state.update({name: np.zeros(values.shape[1], int) for name in before})
        if not has_any(is_odd):
            return block.having(value=values, as_read=values, fault=np.zeros(values.shape, np.int32))
        odd = np.flatnonzero(is_odd.any(axis=0))
        counts = {name: count[odd] for name, count in before.items()}
        missing, fault = missing[:, odd], np.zeros((len(values), len(odd)), np.int32)
        if self._minds_repeats:
            repeats = count_since(same[:, odd], ~same[:, odd] & ~missing, counts["repeats"])
            counts["repeats"] = repeats[-1]
            if "error" in block.fields:
                repeats = np.where(block.fields["error"][:, odd] > 0, 0, repeats)
            frozen, stuck = repeats > self.trusted_repeats[odd], repeats >= self.stuck_after[odd]
            if self.negligible is not None:
                frozen &= stuck | ~(np.abs(values[:, odd]) < self.negligible[odd])
            values = np.where(placed(frozen, odd, values), np.nan, values) if frozen.any() else values
            np.copyto(fault, fault_of(Diagnosis.STUCK, repeats), where=stuck)
        watched = np.ones(missing.shape, bool)
        for ignored in (self.retired, excluded):
            watched &= True if ignored is None else ~ignored[..., odd]
        coded = block.fields["code"][:, odd] != 0 if "code" in block.fields else np.zeros_like(watched)
        self._note_gaps(counts, missing & watched & ~coded, odd, fault)
        fault[coded] = fault_of(Diagnosis.ERROR_CODE, 1)
        for name, count in counts.items():
            state[name][odd] = count
        return block.having(value=values, as_read=as_read, fault=placed(fault * watched, odd, values))

    def _note_gaps(self, counts: State, missing: Mask, columns: Ints, fault: Array) -> None:
        """Write silence and a slower cadence into `fault`, and bring the `counts` of those columns up to date."""
        silence = count_since(missing, ~missing, counts["silence"])
        np.copyto(fault, fault_of(Diagnosis.SILENT, silence), where=silence >= self.silent_after[columns])
        if self.cadence is not None:
            late_after, too_many = self.cadence[columns].T
            late = late_readings(np.vstack([counts["silence"], silence]), late_after, counts["late"])
            lasted = count_since((late > 0) | missing, (late == 0) & ~missing, counts["late_for"])
            counts.update(late=late[-1], late_for=lasted[-1])
            np.copyto(fault, fault_of(Diagnosis.CADENCE, lasted), where=late >= too_many)
        counts["silence"] = silence[-1]


def late_readings(silence: Ints, late_after: Ints, carried: Ints) -> Ints:
    """Count the late readings in a row, from the run of `silence` before the first tick and at each."""
    heard, was_late = silence[1:] == 0, silence[:-1] >= late_after
    return count_since(heard & was_late, heard & ~was_late, carried)

"""Error codes: numbers such as −127 or −9999, which a logger writes where it has no measurement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.baseline.screen.habits import BEYOND_HABIT
from bytewax_graphcpd.core.arrays import Floats, Mask, has_any, zeros_like
from bytewax_graphcpd.learning.outliers import fences
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import Part, rows


def _usual_codes() -> Floats:
    """Return runs of nines or eights, and the ends of the integer types, with the point in any usual place."""
    wholes = [10**digits - 1 for digits in range(3, 8)] + [888, 8888, 6999, 7999]
    wholes += [2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
    scaled = [whole / 10**places for whole in wholes for places in range(len(str(whole)) - 1)]
    return np.array([-99, -127, -128, 255, *(code for code in scaled if code > 100), *np.negative(scaled)])


_USUAL_CODES = _usual_codes()


def _look_like_codes(values: Floats) -> Mask:
    """Mark the usual codes, also as single precision has left them, and that type's own largest number."""
    largest = np.finfo(np.float32).max
    singles = values.clip(-2 * float(largest), 2 * float(largest)) / 2
    return np.isin(singles.astype(np.float32), np.append(_USUAL_CODES, [-largest, largest]).astype(np.float32) / 2)


def codes_in(readings: Floats) -> Floats:
    """Return one sensor's error codes: values far from all its others, that recur exactly or look like codes.

    The range is that of the distinct values, so a code cannot widen it however often it comes.
    """
    distinct, counts = np.unique(readings[~np.isnan(readings)], return_counts=True)
    suspect = _look_like_codes(distinct)
    if not len(others := distinct[~suspect]):
        return distinct[distinct < 0]
    low, high = fences(others[:, None])
    if np.isinf(low):
        # A channel with few states has no range, but none of those is negative by so much.
        return distinct[suspect & (distinct < 2 * min(others[0], 0))]
    # A machine at rest reads zero, or whatever else is commonest.
    recurs = (counts >= BEYOND_HABIT) & (counts < counts.sum() / 2) & (distinct != 0) & (len(others) >= FEWEST_ROWS)
    far = (distinct < low) | (distinct > high)
    # Among many far values, some recur by chance.
    recurs &= counts > counts[far & (counts < BEYOND_HABIT)].sum()
    return distinct[far & (suspect | recurs)]


@dataclass(frozen=True, eq=False)
class ErrorCodes(Part):
    """Makes error codes missing, and adds them as the field "code", which is 0 elsewhere."""

    bounds: Floats = rows((-np.inf, np.inf))
    """Vertices × 2: the range outside which a value that looks like a code is one."""
    known: Floats = rows(np.nan)
    """Vertices × codes: those that the history had."""

    @classmethod
    def around(cls, mean: Floats, reach: Floats) -> Self:
        """Return it for sensors of which no history is at hand."""
        return cls(np.column_stack([mean - reach, mean + reach]), np.empty((len(mean), 0)))

    @classmethod
    def fitted(cls, values: Floats, judged: Mask) -> Self:
        """Find the codes and the range of the `judged` columns. The others have no codes."""
        found = {vertex: codes_in(values[:, vertex]) for vertex in np.flatnonzero(judged & _may_have_codes(values))}
        known = np.full((len(judged), max(map(len, found.values()), default=0)), np.nan)
        for vertex, codes in found.items():
            known[vertex, : len(codes)] = codes
        sound = np.where((values[..., None] == known).any(axis=2), np.nan, values) if known.size else values
        low, high = np.fmin.reduce(sound), np.fmax.reduce(sound)
        span = np.where(high > low, high - low, np.abs(high) + 1)
        return cls(np.where(judged[:, None], np.column_stack([low - span, high + span]), [-np.inf, np.inf]), known)

    def unbounded(self, meters: Mask) -> Self:
        """Return it for `meters` whose totals may rise to any number."""
        return replace(self, bounds=np.where(meters[:, None] & [False, True], np.inf, self.bounds))

    @cached_property
    def _columns(self) -> Floats:
        """The bounds and then the known codes, each in one piece of memory."""
        return np.hstack([self.bounds, self.known]).T.copy()

    def update(self, state: State, block: Block) -> Block:
        values, (low, high, *known) = block.values, self._columns
        if has_any(is_code := (values < low) | (values > high)):
            is_code[is_code] = _look_like_codes(values[is_code])
        for codes in known:
            is_code |= values == codes
        if not has_any(is_code):
            return block.having(code=zeros_like(values))
        return block.having(value=np.where(is_code, np.nan, values), code=np.where(is_code, values, 0))


def _may_have_codes(values: Floats) -> Mask:
    """Rule out most sensors at once, since a code is beyond all measurements, or else another code is."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.any([_look_like_codes(end) | ((values == end).sum(axis=0) >= BEYOND_HABIT) for end in ends], axis=0)

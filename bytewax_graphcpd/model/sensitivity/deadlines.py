"""The spans within which a fault must be found."""

from collections.abc import Iterable
from typing import NamedTuple

from bytewax_graphcpd.core.clock import Clock, Span, parse_span
from bytewax_graphcpd.core.errors import InputError

# The spans for shifts, and that for a drift.
_WITH_DATES, _WITHOUT = (("1h", "1d", "1w"), "30d"), ((10, 100, 1000), 3000)
# A recording must be this many times as long as a span, or all its faults would meet the same readings.
_FEWEST_SPANS = 2


class Deadline(NamedTuple):
    """A span, and the kind of fault that is to be found within it."""

    label: str
    ticks: int
    is_drift: bool
    column: str
    """What its figures are called."""
    divisor: float
    """What turns the size that a fault has at the deadline into its figure: the days or ticks of a drift."""

    def __str__(self) -> str:
        return f"{self.label} tick{'s' * (self.label != '1')}" if self.label[-1].isdigit() else self.label

    def obstacle(self, recorded: int) -> str | None:
        """Say why a recording of so many ticks can give no figure for it, if so."""
        if self.ticks < 1 + self.is_drift:
            return f"{self} is shorter than {'two ticks' if self.is_drift else 'a tick'}"
        if recorded < (needed := _FEWEST_SPANS * self.ticks):
            return f"{self} takes a recording of {needed:,} ticks, and this one has {recorded:,}"
        return None


def deadlines_of(within: Span | Iterable[Span] | None, drift: Span | None, clock: Clock) -> list[Deadline]:
    """Return those for shifts from the shortest on, and then any for a drift."""
    has_dates = bool(clock.dates or clock.second)
    usual, usual_drift = _WITH_DATES if has_dates else _WITHOUT

    def read(span: Span, name: str) -> tuple[float, str]:
        size, has_unit = parse_span(span, name)
        if has_unit and not has_dates:
            raise InputError(f"{name} cannot be {span!r}, since the recording has no dates: give a number of ticks")
        written = "".join(span.split()) if isinstance(span, str) else str(Clock(size, second=1))
        return clock.count(span, name), written if has_unit else f"{size:.12g}"

    within = usual if within is None else within
    spans = within if isinstance(within, Iterable) and not isinstance(within, str) else [within]
    shifts = sorted({read(span, "within") for span in spans})
    deadlines = [Deadline(label, int(ticks), False, f"shift_{label}", 1) for ticks, label in shifts]
    ticks, label = read(usual_drift if drift is None else drift, "drift_within")
    if ticks:
        unit, length = ("day", clock.count("1d", "a day")) if has_dates else ("tick", 1)
        deadlines.append(Deadline(label, int(ticks), True, f"drift_per_{unit}", int(ticks) / length))
    if not deadlines:
        raise InputError("there is no span to measure: give within, or a drift_within above 0")
    return deadlines

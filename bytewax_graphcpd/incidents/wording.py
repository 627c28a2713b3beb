"""Puts an incident's evidence into an event's fields, and into one sentence."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from bytewax_graphcpd.core.clock import format_time, parse_time, unit_of
from bytewax_graphcpd.core.zones import zone_named
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import Event, Evidence
from bytewax_graphcpd.incidents.evidence import Finding
from bytewax_graphcpd.incidents.expectation import Expectation

# Evidence has this many digits of its sensor's noise, and a sentence this many of the difference that it tells of.
_EVIDENCE_DIGITS, _SENTENCE_DIGITS = 4, 2
# A number that would take more characters than this is written with an exponent.
_LONGEST_PLAIN = 14
_STATES = {"noise": "noisy", "relation": "out of step with {} {}", "silent": "silent", "stuck": "stuck"}


def _decimals(scale: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(scale)) if 0 < scale < math.inf else digits


def evidence_of(vertex: str, observed: float, expected: float, noise: float) -> Evidence:
    """Return an entry of an event's evidence, without digits that mean nothing. What is not known is None."""

    def rounded(value: float) -> float | None:
        return round(value, _decimals(noise, _EVIDENCE_DIGITS)) + 0.0 if math.isfinite(value) else None

    return Evidence(vertex=vertex, observed=rounded(observed), expected=rounded(expected))


def in_words(values: Sequence[float], scale: float) -> list[str]:
    """Write numbers with just enough digits to show a difference of `scale`."""
    decimals = max(_decimals(scale, _SENTENCE_DIGITS), 0)
    return [plain if len(plain := f"{value:z.{decimals}f}") <= _LONGEST_PLAIN else f"{value:.6g}" for value in values]


def times_in_words(onset: str | float, now: str | float, zone: str | None) -> tuple[str, str]:
    """Write two times of an event for the wall clock of a zone. They have dates unless they fall on one day."""
    moments = []
    for stamp in (onset, now):
        time, is_date = parse_time(stamp)
        if not (second := unit_of(np.array([time]), is_date)):
            return f"time {onset}", f"time {now}"
        try:
            moments.append(datetime.fromtimestamp(time / second, zone_named(zone) if zone else UTC))
        except (OverflowError, ValueError):
            return str(format_time(parse_time(onset)[0], True)), str(now)
    first, last = moments
    if not any(each.hour or each.minute or each.second for each in moments):
        return f"{first:%Y-%m-%d}", f"{last:%Y-%m-%d}"
    layout = (
        f"{'' if first.date() == last.date() else '%Y-%m-%d '}%H:%M{':%S' if first.second or last.second else ''} %Z"
    )
    return first.strftime(layout), last.strftime(layout)


def position_of(graph: Graph, vertex: int) -> dict[str, float] | None:
    """Return where a vertex is, if the graph says."""
    names, places = (("x", "y"), graph.points) if graph.lat_lon is None else (("lat", "lon"), graph.lat_lon)
    if places is None or vertex >= len(places) or not np.isfinite(places[vertex]).all():
        return None
    return dict(zip(names, places[vertex].tolist(), strict=True))


def summary_of(event: Event, top: Finding | None, expectation: Expectation, zone: str | None) -> str:
    """Return the sentence for an event that has all its other fields. `top` is the first of its evidence."""
    count, kind, is_over = len(event["vertices"]), event["kind"], event["state"] == "close"
    subject = event["peak"] if count == 1 else f"{count:,} {expectation.noun} near {event['peak']}"
    is_up = top.observed >= top.expected if top else event["direction"] == "up"
    state = _STATES.get(kind, "high" if is_up else "low").format(
        "its" if count == 1 else "their", expectation.predictors
    )
    onset, now = times_in_words(event["onset"], event["time"], zone)
    present, past = ("is", "was") if count == 1 else ("are", "were")
    if kind == "spike":
        clause = f"{subject} {'spiked' if is_over else 'jumped'} {'up' if is_up else 'down'} at {onset}"
    elif not is_over or "merged_into" in event:
        clause = f"{subject} {present} {state} since {onset}"
    elif top and top.lasts and expectation.levels_move:
        clause = f"{subject} {present} still {state} since {onset}, which now counts as normal"
    else:
        clause = f"{subject} {past} {state} from {onset} to {now}"
    if "merged_into" in event:
        clause += ", as part of an older incident"
    if edges := event.get("edges"):
        more = f", and on {len(edges) - 1:,} more edge{'s' * (len(edges) > 2)}" if len(edges) > 1 else ""
        return f"{clause}: the dependence has changed between {' and '.join(edges[0])}{more}"
    if not (top and (detail := _detail(top, expectation, is_over or kind == "spike"))):
        return clause
    return f"{clause}: {'it' if count == 1 else event['evidence'][0]['vertex']} {detail}"


def _detail(top: Finding, expectation: Expectation, is_past: bool) -> str | None:
    if not math.isfinite(top.expected):
        return None
    reads, read = expectation.wording(top.vertex)
    gap = abs(top.observed - top.expected)
    observed, expected = in_words([top.observed, top.expected], gap if top.noise < gap else top.noise)
    if not math.isfinite(top.observed):
        return f"should have {read.format(expected)}"
    if top.kind in ("noise", "relation") and expectation.kind is None:
        spread, noise = in_words([top.spread, top.noise], top.noise)
        return f"{'strayed' if is_past else 'strays'} by {spread} from the expected {expected}, usually by {noise}"
    return f"{(read if is_past else reads).format(observed)}, expected {expected}"

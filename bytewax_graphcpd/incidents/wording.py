"""Puts an incident's evidence into an event's fields, and into one sentence."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from bytewax_graphcpd.core.clock import Clock, format_time, parse_time, unit_of
from bytewax_graphcpd.core.zones import zone_named
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import Event, Evidence
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.studies import Finding

# Evidence has this many digits of its sensor's noise, and a sentence this many of the difference that it tells of.
_EVIDENCE_DIGITS, _SENTENCE_DIGITS = 4, 2
# A number that would take more characters than this is written with an exponent.
_LONGEST_PLAIN = 14
_STATES = {
    "noise": "noisy",
    "relation": "out of step with {} {}",
    "silent": "silent",
    "stuck": "stuck",
    "dead": "dead",
    "unit": "in another unit",
    "limit": "past the limit of {2:.10g}",
    "cadence": "reporting less often",
    "error-code": "giving the error code {2:.10g}",
}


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


def summary_of(
    event: Event, top: Finding | None, expectation: Expectation, clock: Clock, tick: int, code: float
) -> str:
    """Return the sentence for an event that has all its other fields. `top` is the first of its evidence.

    The times in it are those that the evidence spans.
    """
    count, kind, reason = len(event["vertices"]), event["kind"], event.get("reason")
    subject = event["peak"] if count == 1 else f"{count:,} {expectation.noun} near {event['peak']}"
    is_up = top.observed >= top.expected if top else event["direction"] == "up"
    state = _STATES.get(kind, "high" if is_up else "low").format(
        "its" if count == 1 else "their", expectation.predictors, code
    )
    span = (clock.time_of(top.first), clock.time_of(top.last)) if top else (event["onset"], event["time"])
    (first, last), since = times_in_words(*span, clock.zone), times_in_words(span[0], event["time"], clock.zone)[0]
    present, past = ("is", "was") if count == 1 else ("are", "were")
    goes_on = top.last >= tick - 1 and reason != "recovered" if top else reason in (None, "merged")
    if kind == "spike":
        when = f"at {since}" if first == last or not top else f"from {first} to {last}"
        clause = f"{subject} {'spiked' if reason else 'jumped'} {'up' if is_up else 'down'} {when}"
    elif kind == "drift":
        onset = times_in_words(event["onset"], event["time"], clock.zone)[0]
        clause = (
            f"{subject} drifted {'up' if is_up else 'down'} since {onset}, and {past} {state} from {first} to {last}"
        )
    elif goes_on:
        clause = f"{subject} {present} {'still ' * (reason == 'accepted')}{state} since {since}"
    else:
        clause = f"{subject} {past} {state} from {first} to {last}"
    if reason == "merged":
        clause += ", as part of another incident"
    elif reason == "accepted" and expectation.levels_move:
        clause += ", which now counts as normal"
    elif reason not in (None, "recovered", "accepted"):
        clause += ", which was called a false alarm" if reason == "false" else f", and {present} now {reason}"
    if edges := event.get("edges"):
        more = f", and on {len(edges) - 1:,} more edge{'s' * (len(edges) > 2)}" if len(edges) > 1 else ""
        return f"{clause}: the dependence has changed between {' and '.join(edges[0])}{more}"
    is_past = bool(reason) or not goes_on or kind in ("spike", "drift")
    if not (top and (detail := _detail(top._replace(kind=kind), expectation, is_past))):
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
    if top.kind == "unit":
        observed, expected = f"{top.observed:.4g}", f"{top.expected:.4g}"
    detail = f"{(read if is_past else reads).format(observed)}, expected {expected}"
    if top.kind not in ("drift", "gain"):
        return detail
    # A share says nothing near zero, or where it is next to none.
    is_share = 1 <= 100 * gap / max(abs(top.expected), math.ulp(0)) <= 100
    size = f"{gap / abs(top.expected):.0%}" if is_share else in_words([gap], gap)[0]
    return f"{detail}, so {size} {'above' if top.observed > top.expected else 'below'} expected"

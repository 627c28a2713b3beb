"""Finds drift, fouling and a wrong gain, which the forecast's level would take up too smoothly for a scan to see."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, groups, widened
from bytewax_graphcpd.incidents.budget import Budget
from bytewax_graphcpd.incidents.departures import ALIKE, CLEAR, DECISIVE, STILL_HIGH, median_of
from bytewax_graphcpd.incidents.rows import entries_of
from bytewax_graphcpd.incidents.slow import statistics
from bytewax_graphcpd.incidents.slow.changes import SlowChange
from bytewax_graphcpd.incidents.slow.rules import SlowRules
from bytewax_graphcpd.incidents.slow.statistics import REFERENCE, WINDOW
from bytewax_graphcpd.incidents.slow.stretches import PER_DAY, Stretches

# The sizes of a step and of a trend that score 1, before a sensor's caution and its fleet's budget.
_STEP_LIMIT, _TREND_LIMIT = 2.4, 4.0
# A change explains another that is up to this many times as large as its leak, since weights have been learned since.
_LEAKS = 3
# False alarms crowd just above the limit, and real ones do not.
_IN_DOUBT = 1.5


class SlowTest:
    """Tests every sensor as each stretch ends, and holds what it found until the next does."""

    def __init__(self, rules: SlowRules, saved: dict[str, Any] | None) -> None:
        self.rules, saved, size = rules, saved or {}, len(rules.noise)
        self._stretches = Stretches(rules.stretch, size, saved.get("stretches", rules.known))
        self.found = [SlowChange(*each) for each in saved.get("found", ())]
        self.changes = {each[0]: SlowChange(*each) for each in saved.get("changes", ())}
        """Those, and the ones that the stretch before had, by vertex."""
        self._closed: list[list[Any]] = saved.get("closed", [])
        """What `take_up` was given, for each change that is yet to be taken out."""
        self._own: dict[str, Floats] = saved.get("own") or {
            name: np.zeros(size) for name in ("wander", "rise", "trend", "record", "stalled")
        }
        self._day = saved.get("day")
        self._confirmed: list[list[Any]] = saved.get("confirmed", [])
        """The changes that an operator has called real, each after the mean error that was usual before it."""
        excess = rules.known.get("excess", np.zeros(len(rules.shares)))
        self._budgets = [Budget(**each) for each in saved.get("budgets", ({"excess": float(each)} for each in excess))]

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        own = {
            "found": self.found,
            "changes": list(self.changes.values()),
            "closed": self._closed,
            "own": self._own,
            "day": self._day,
            "confirmed": self._confirmed,
        }
        return own | {"stretches": self._stretches.state(), "budgets": list(map(vars, self._budgets))}

    def follow(self, rules: SlowRules) -> None:
        """Go on with a live graph as it now is."""
        self.rules, size = rules, len(rules.noise)
        self._stretches.widen(size)
        self._budgets[-1:-1] = [Budget() for _ in range(len(self._budgets), len(rules.shares))]
        self._own = {name: widened(array, size) for name, array in self._own.items()}

    def push(self, ticks: Ints, tapped: dict[str, Array], watched: int) -> None:
        """Take in ticks of one stretch, which follow so many `watched` ones. If they begin it, first test the last."""
        if (number := int(ticks[0]) // self.rules.stretch) != self._stretches.number:
            before = self.found
            self._stretches.begin(number)
            self._rebase()
            self.found = self._with_confirmed(self._test(watched))
            self.changes = {
                each.vertex: each for each in (*(each.reviewed(self._stretches) for each in before), *self.found)
            }
        # A forecast that is wider than the sensor's own range has lost its inputs.
        is_guess = tapped["spread"] > self.rules.noise * np.maximum(DECISIVE, (1 + ALIKE) / self.rules.unexplained)
        if is_guess.any():
            tapped = tapped | {"observed": np.where(is_guess, np.nan, tapped["observed"])}
        self._stretches.add(ticks, tapped, self.rules.level)

    def take_up(self, vertices: Ints, onset: int, tick: int, has_stayed: bool) -> None:
        """Take a sudden change that has closed out of the past, so that it is not found again slowly."""
        self._closed.append([self._reached(vertices), onset, tick, has_stayed])

    def drop(self, vertices: Ints) -> None:
        """Stop finding at once what an operator has closed."""
        self.found = [each for each in self.found if each.vertex not in vertices]
        self._confirmed = [each for each in self._confirmed if each[1] not in vertices]

    def confirm(self, change: SlowChange) -> None:
        """Go on finding a change until its sensor has come over halfway back, however normal it comes to look."""
        now = median_of(self._stretches.gaps[-WINDOW:, [change.vertex]])[0]
        self._confirmed.append([float(now) - (change.observed - change.expected), *change])

    def _with_confirmed(self, found: list[SlowChange]) -> list[SlowChange]:
        kept, gaps = [], self._stretches.gaps[-WINDOW:]
        for usual, *fields in self._confirmed:
            change = SlowChange(*fields)
            if not (median_of(gaps[:, [change.vertex]])[0] - usual) / (change.observed - change.expected) < 1 / 2:
                kept.append([usual, *change])
                found += [] if any(each.vertex == change.vertex for each in found) else [change]
        self._confirmed = kept
        return found

    def charge(self, vertex: int, score: float, is_trend: bool, ticks: int) -> None:
        """Charge an incident to its budget, if it may well be false."""
        if score < _IN_DOUBT:
            for number in [self.rules.fleets[vertex], -1][: 1 + is_trend]:
                self._budgets[number].spend(self.rules.shares[number], ticks)

    def knowledge(self, ticks: int) -> Learned:
        """Return what to pass as `known` to start from here, once so many ticks have been watched."""
        excess = [
            budget.excess_at(share, ticks) for budget, share in zip(self._budgets, self.rules.shares, strict=True)
        ]
        return self._stretches.finished() | {"excess": np.array(excess)}

    def _reached(self, vertices: Ints) -> Ints:
        return np.union1d(vertices, entries_of(self.rules.leaks, vertices)[1])

    def _rebase(self) -> None:
        """Forget each change that has gone. Move what came before one that stays to the level after it."""
        stretches, waiting = self._stretches, []
        for vertices, onset, tick, has_stayed in self._closed:
            first, after = stretches.row_of(onset), min(stretches.row_of(tick), len(stretches.errors) - WINDOW // 2)
            if not has_stayed:
                stretches.errors[first : stretches.row_of(tick), vertices] = np.nan
                continue
            if after <= first and first:
                waiting.append([vertices, onset, tick, has_stayed])
                continue
            for array in (stretches.errors, stretches.gaps):
                before = array[max(first - WINDOW, 0) : max(first, 1), vertices]
                array[:first, vertices] += np.nan_to_num(median_of(array[after:, vertices]) - median_of(before))
                array[first:after, vertices] = median_of(array[after:, vertices])
            self._day = None
        self._closed = waiting

    def _test(self, watched: int) -> list[SlowChange]:
        errors, own, rules = self._stretches.errors, self._own, self.rules
        factors = np.array(
            [each.factor(share, watched) for each, share in zip(self._budgets, rules.shares, strict=True)]
        )
        factor = factors[rules.fleets]
        if (day := self._stretches.number // PER_DAY) != self._day:
            self._day, found = day, statistics.in_parts(statistics.daily, errors, rules.noise)
            own["wander"], own["rise"], sizes, scatter, is_straight = found
            own["trend"] = self._unshared(sizes) * is_straight / rules.caution_for(scatter)
        moves, sizes = statistics.in_parts(statistics.steps, errors[-WINDOW - REFERENCE :], own["wander"])
        steps = np.nan_to_num(np.abs(self._unshared(sizes)) / _STEP_LIMIT / factor / rules.caution)
        trends = self._still_news(np.nan_to_num(np.abs(own["trend"]) / _TREND_LIMIT / np.maximum(factor, factors[-1])))
        scores, is_trend = np.maximum(steps, trends), trends >= steps
        for vertices, *_ in self._closed:
            scores[vertices] = 0
        blamed = self._blamed(scores, np.abs(np.where(is_trend, own["rise"], moves)))
        return [
            SlowChange.of(self._stretches, vertex, score, is_trend[vertex], rules.noise[vertex])
            for vertex, score in blamed
        ]

    def _blamed(self, scores: Floats, sizes: Floats) -> Iterator[tuple[int, float]]:
        """Yield the sensors whose changes explain all the flags, each with the highest score that it explains.

        Where sensors predict each other, the one that is furthest out in units of its noise is the likeliest at fault.
        """
        held, left = [each.vertex for each in self.found], scores >= STILL_HIGH
        suspects, rank = np.flatnonzero(left), sizes / self.rules.noise * scores
        # The blame moves only for a good reason.
        rank[held] *= 1 + ALIKE
        for vertex in suspects[np.argsort(-rank[suspects], kind="stable")].tolist():
            if left[vertex]:
                _, others, gains = entries_of(self.rules.leaks, np.array([vertex]))
                explained = np.append(others[left[others] & (sizes[others] <= _LEAKS * gains * sizes[vertex])], vertex)
                left[explained] = False
                if (score := float(scores[explained].max())) >= 1 or vertex in held:
                    yield vertex, max(score, 1)

    def _unshared(self, sizes: Floats) -> Floats:
        """Take off twice what the median sensor of each fleet shows, since what they all share is the season."""
        tested = np.flatnonzero(np.isfinite(self.rules.noise))
        for _, some in groups(self.rules.fleets[tested]):
            if len(members := tested[some]) > 2:
                own, shared = sizes[members], 2 * np.median(sizes[members])
                sizes[members] = own - own.clip(min(shared, 0), max(shared, 0))
        return sizes

    def _still_news(self, trends: Floats) -> Floats:
        """Take out the lines of faint trends that have not grown for a day, and return the others' scores."""
        own, stretches = self._own, self._stretches
        flagged = (trends >= 1) | ((own["record"] > 0) & (trends >= STILL_HIGH))
        grown = flagged & ((STILL_HIGH * trends > own["record"]) | (trends >= CLEAR))
        own["record"] = np.where(grown, trends, own["record"] * flagged)
        own["stalled"] = (own["stalled"] + 1) * (flagged & ~grown)
        if (accepted := own["stalled"] >= PER_DAY).any():
            # Others have the trend only as far as it leaks.
            most = np.where(
                accepted, np.inf, _LEAKS * (self.rules.leaks.T @ np.abs(np.nan_to_num(own["rise"]) * accepted))
            )
            some = np.flatnonzero(most > 0)
            for array in (stretches.errors, stretches.gaps):
                rises = statistics.trends(array[:, some], self.rules.noise[some]).rises
                array[:, some] += np.linspace(1, 0, len(array))[:, None] * rises.clip(-most[some], most[some])
            some = some[np.abs(own["rise"][some]) <= 2 * most[some]]
            trends[some] = own["trend"][some] = own["record"][some] = own["stalled"][some] = 0
        return trends

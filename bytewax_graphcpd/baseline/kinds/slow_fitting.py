"""Fits each slow sensor on the ticks at which it reports: its peers, its noise and its persistence."""

import numpy as np
from scipy import sparse, special

from bytewax_graphcpd.baseline.kinds.slow import FEWEST_READINGS, SLOW, Latest
from bytewax_graphcpd.baseline.kinds.slow_levels import LEARNED, NOISE_MEMORY, WINDOW
from bytewax_graphcpd.baseline.peers import peers_in_graph
from bytewax_graphcpd.baseline.ridge import LEAST_NOISE
from bytewax_graphcpd.baseline.standardise import WARM_UP
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block, through

# A sensor's longest usual gap is this many times what nine in ten are within.
_LONG_GAP, _USUAL_GAPS = 1.5, 0.9
# The overlapping windows of a series, each tested both ways, give false alarms like this many separate tests.
_TESTS = 8
# With fewer readings a sensor gets no peers. A peer must have a recent value at this share of them.
_FEWEST_FOR_PEERS, _USABLE, _MOST_PEERS = 20, 0.8, 12
# Ridge penalties for each reading, and the gain in the log of the held-out loss that luck gives, times the readings.
_PENALTIES, _LUCK = np.array([3.0, 0.5, 0.1, 0.02, 4e-3, 8e-4, 1e-4]), 12
# Steps are alike if their correlation is this many standard errors.
_IN_STEP = 2.0
# No history can tell a higher correlation from a random walk's.
_MOST_PERSISTENT = 0.995
# The degrees of freedom of tails that are as light as a Gaussian's.
_LIGHT = 400
# A count that is nearly always zero, or a channel that mostly rests, is given this share of its smallest step as noise.
_STEP_NOISE = 0.4


def slow_periods(history: Block, slow: Mask) -> Learned:
    """Return each slow sensor's usual gap in ticks and in rows of the history, and its longest usual one."""
    periods = {name: np.zeros(len(slow)) for name in ("period", "rows", "longest_gap")}
    for vertex in np.flatnonzero(slow):
        rows = np.flatnonzero(~np.isnan(history.values[:, vertex]))
        # One that has not shown its period may take as long as the history.
        rows = rows if len(rows) > 1 else np.array([0, len(history.ticks) - 1])
        gaps = np.diff(history.ticks[rows])
        longest = _LONG_GAP * np.quantile(gaps, _USUAL_GAPS)
        usual = gaps <= longest
        periods["period"][vertex], periods["rows"][vertex] = gaps[usual].mean(), np.diff(rows)[usual].mean()
        periods["longest_gap"][vertex] = longest
    return {f"{SLOW}.{name}": array for name, array in periods.items()}


def fit_slow(
    standardised: Block, present: Mask, periods: Learned, chance: float, graph: Graph | None, with_peers: bool = True
) -> tuple[Learned, Sparse]:
    """Return the arrays for `slow_stages`, and the peers that were considered.

    `chance` is that of a false shift at one sensor and tick.
    """
    period, size = periods[f"{SLOW}.period"], present.shape[1]
    known = {name: np.zeros((size, 2)) for name in (*LEARNED, "persistence", "freedom", "swing", "least_variance")}
    values = np.where(present, standardised.values, np.nan)
    if with_peers:
        recent = through([Latest(periods[f"{SLOW}.longest_gap"])], standardised.having(value=values)).fields
        usable = (recent["lacking"].mean(axis=0) <= 1 - _USABLE) & recent["latest"].any(axis=0)
        nearby = peers_in_graph(graph, usable) if graph else None
    peers, links = sparse.lil_array((size, size)), sparse.lil_array((size, size))
    for vertex in np.flatnonzero(period).tolist():
        rows = np.flatnonzero(present[:, vertex])
        readings = residuals = values[rows, vertex]
        if with_peers and len(rows) >= _FEWEST_FOR_PEERS:
            others = nearby[[vertex]].indices if nearby is not None else _alike(recent["latest"], rows, vertex, usable)
            whole = rows[~recent["lacking"][np.ix_(rows, others)].any(axis=1)]
            whole = whole if len(whole) >= max(_FEWEST_FOR_PEERS, len(rows) / 2) else rows
            if len(others) and (found := _regress(recent["latest"][np.ix_(whole, others)], values[whole, vertex])):
                peers[vertex, others], residuals = found
                links[vertex, others] = 1
        for series, each in enumerate((residuals, readings)):
            for name, number in _describe(each).items():
                known[name][vertex, series] = number
    tests = _TESTS * (1 + (np.diff(peers.tocsr().indptr) > 0))
    known["limit"] = np.where(period > 0, -special.ndtri(np.minimum(chance * period, 0.01) / tests), 0)
    arrays = {f"{SLOW}.{name}": array for name, array in known.items()}
    return periods | arrays | {"slow_peers": canonical(peers)}, canonical(links)


def _alike(latest: Floats, rows: Ints, vertex: int, usable: Mask) -> Ints:
    """Return the usable sensors whose steps between these rows are most like the vertex's."""
    steps = np.diff(latest[rows], axis=0)
    likeness = np.abs(steps[:, vertex] @ steps) / np.maximum(np.linalg.norm(steps, axis=0), 1e-12)
    likeness /= max(likeness[vertex], 1e-12)
    # Of many sensors, some are alike by chance. Successive steps are correlated, which makes that half as likely again.
    chance = np.sqrt(1.5 * 2 * np.log(10 * len(usable)) / len(rows))
    alike = np.flatnonzero(usable & (likeness > chance) & (np.arange(len(usable)) != vertex))
    return np.sort(alike[np.argsort(-likeness[alike], kind="stable")[:_MOST_PEERS]])


def _regress(design: Floats, target: Floats) -> tuple[Floats, Floats] | None:
    """Return ridge weights and each reading's residual from a fit without it, if peers clearly help."""
    count, centred = len(target), target - target.mean()
    left, sizes, right = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    shares = sizes**2 / (sizes**2 + count * _PENALTIES[:, None])
    along = left.T @ centred
    held_out = (centred - (shares * along) @ left.T) / (1 - 1 / count - shares @ left.T**2)
    best = (held_out**2).sum(axis=1).argmin()
    helps = held_out[best] @ held_out[best] < np.exp(-_LUCK / count) * (centred @ centred)
    # Wandering series resemble each other by chance. Related ones also move in step.
    own, said = np.diff(centred), np.diff(centred - held_out[best])
    if not (helps and own @ said * np.sqrt(count) > _IN_STEP * np.linalg.norm(own) * np.linalg.norm(said)):
        return None
    weights = right.T @ (sizes * along / (sizes**2 + count * _PENALTIES[best]))
    return weights, held_out[best] + (target - design @ weights).mean()


def _describe(series: Floats) -> dict[str, float]:
    """Return the level, persistence, noise and tails of successive standardised readings."""
    if (count := len(series)) < FEWEST_READINGS:
        # It is standardised by its warm-up, once it reports.
        return {"variance": 1, "least_variance": LEAST_NOISE**2, "seen": WARM_UP, "freedom": _LIGHT}
    centred = series - series.mean()
    correlation = centred[1:] @ centred[:-1] / max(centred[:-1] @ centred[:-1], 1e-12)
    # A sample's correlation is too low by about the last term.
    persistence = correlation + (1 + 3 * correlation) / count
    persistence = min(persistence, _MOST_PERSISTENT) if persistence > 2 / np.sqrt(count) else 0
    errors = centred[1:] - persistence * centred[:-1] if persistence else centred
    variance = errors @ errors / (len(errors) - 1)
    steps = np.abs(np.diff(series))
    least = max(_STEP_NOISE * steps[steps > 0].min(), LEAST_NOISE) ** 2 if steps.any() else 1
    # Student's t has an excess kurtosis of 6 ÷ (freedom − 4). One standard error of it is put down to chance.
    excess = (errors**4).mean() / max(variance, 1e-12) ** 2 - 3 - np.sqrt(24 / count)
    sums = np.convolve(errors, np.ones(WINDOW), "valid")
    return {
        "swing": max((sums**2).mean() / WINDOW / max(variance, 1e-12) - 1, 0),
        "level": series.mean(),
        "variance": max(variance, least),
        "least_variance": least,
        "seen": min(count, NOISE_MEMORY),
        "persistence": persistence,
        "freedom": 4 + 6 / max(excess, 6 / _LIGHT),
    }


def for_thresholds(residuals: Block, arrays: Learned) -> Block:
    """Return a history's residuals as thresholds are to be set on them.

    Slow sensors' shifts are left out, since no threshold decides on those. A reading that is spread over its period has
    only slow swings, beside which each new one would be a jump. So the quick swings of white noise are added.
    """
    from scipy import ndimage  # Slow to import.

    if (rows := arrays.get(f"{SLOW}.rows")) is None:
        return residuals
    noise, random = np.zeros(residuals.values.shape), np.random.default_rng(0)
    for vertex in np.flatnonzero(rows):
        white = random.normal(size=len(noise))
        noise[:, vertex] = white - ndimage.uniform_filter1d(white, round(rows[vertex]))
    none = np.broadcast_to(0.0, noise.shape)
    return residuals.having(slow_level=residuals.fields["slow_level"] + noise, slow_shift=none, slow_total=none)

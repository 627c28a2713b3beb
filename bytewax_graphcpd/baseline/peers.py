"""The sensors from which each sensor is predicted: how they are chosen, fitted and applied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline import curve_fitting
from bytewax_graphcpd.baseline.curve_fitting import MOST_LAG, Candidate, CurveFit
from bytewax_graphcpd.baseline.curves import MOST_PEERS, Curves, Terms, View
from bytewax_graphcpd.baseline.devices import Devices
from bytewax_graphcpd.baseline.drivers import rows_with_inputs
from bytewax_graphcpd.baseline.imputation import Imputation
from bytewax_graphcpd.baseline.kinds.angles import Circles, within_turn
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS, FOLDS, Lines, fit_lines
from bytewax_graphcpd.core.arrays import (
    Floats,
    Ints,
    Mask,
    Singles,
    Sparse,
    by_columns,
    groups,
    in_parallel,
    transposed,
)
from bytewax_graphcpd.graph.matrices import canonical, random_walk, strongest
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.learning.sparse_regression import affordable_peers, most_alike, select_peers, unit_columns
from bytewax_graphcpd.steps.chain import Block, Product, Stage, State, Step
from bytewax_graphcpd.steps.parts import rows

# A peer must have this share of the readings of the sensor that has the most.
_USABLE = 0.7
# Curves take the place of lines if they leave under this share of the lines' error.
_CLEARLY_CURVED = 0.95


@dataclass(frozen=True, eq=False)
class _Views(Step):
    """Adds the field "outside", and "reading" with its holes filled, if any term takes it."""

    has_reading: bool
    turn: Floats

    def update(self, state: State, block: Block) -> Block:
        outside = block.fields["forecast"]
        reading = {"reading": within_turn(block.fields["departure"] + outside, self.turn)} if self.has_reading else {}
        return block.having(outside=outside, **reading)


@dataclass(frozen=True, eq=False)
class PeerCurves(Curves):
    """Each sensor's regression on its peers."""

    turn: Floats | None = rows(default=None)
    """A full turn of each angle, if a curve takes any."""
    reliance: Floats | None = rows(default=None)
    """The share of an error in what the drivers say that the peers, who have the same error, do not make good."""
    more_errors: Sparse | None = rows(default=None)
    """For a migrated model, the shares of its inputs' errors that count beside the gains."""

    def _products(self) -> Iterator[Product]:
        yield from super()._products()
        if self.more_errors is not None:
            yield Product(self.more_errors, "input_error", "forecast_error")
            # A reading's own rounding is added later.
            yield Product(canonical(sparse.diags_array(-self.more_errors.diagonal())), "error", "forecast_error")

    def stages(self) -> list[Stage]:
        return [
            _Views(self.takes(View.READING), np.zeros(len(self.noise)) if self.turn is None else self.turn),
            *super().stages(),
        ]

    def apply(self, state: State, block: Block) -> Block:
        if self.reliance is not None:
            error = block.fields["forecast_error"] + self.reliance * block.fields["driver_error"]
            block = block.having(forecast_error=error)
        return super().apply(state, block).without("reading", "input_error", "novelty", "driver_error")

    def relying_on(self, driven: Singles) -> "PeerCurves":
        """Return it with its `reliance`, from the part of a history that its drivers explain."""
        signs = (self.views == View.DEPARTURE) * 1.0 - (self.views == View.OUTSIDE)
        made_good = replace(self, gains=self.weights * signs).influence().astype(np.float32) @ driven.T
        spread = driven.std(axis=0)
        return replace(self, reliance=(driven - made_good.T).std(axis=0) / np.where(spread > 0, spread, np.inf))


class PeersFit(NamedTuple):
    """What the fit of a network's relations yields. It has no parts if peers help nobody."""

    links: Sparse
    """The peers that were considered."""
    imputation: Imputation | None = None
    curves: list[PeerCurves] = []  # noqa: RUF012
    """Without each fold of the history, and last with all of them."""


def fit_peers(
    departures: Singles,
    outside: Singles,
    present: Mask,
    graph: Graph | None,
    devices: Devices | None,
    circles: Circles,
    variation: Floats,
    slow: Mask,
) -> PeersFit:
    """Choose and fit each sensor's peers. `departures` have no holes, and get better guesses where they had any.

    `variation` is each sensor's deviation ÷ |mean|. The last reading of a `slow` sensor predicts only other slow ones.
    """
    size, spans = departures.shape[1], list(_spans(present))
    links = sparse.csr_array((size, size))
    for some, own in spans:
        shares = present[some].mean(axis=0)
        usable = (shares >= _USABLE * shares.max()) & (shares > 0) & departures[some].any(axis=0)
        chosen = partial(_links, departures[some], graph=graph, devices=devices, variation=variation)
        links = links + chosen(usable, own & ~slow & (shares > 0))
        if (own & slow).any():
            links = links + chosen(usable | (slow & departures[some].any(axis=0)), own & slow)
    straight = (links := canonical(links)).copy()
    straight.data *= circles.are_comparable(np.repeat(np.arange(size), np.diff(links.indptr)), links.indices)
    lines = _fit_lines(departures, present, straight := canonical(straight), spans)
    shares = present.mean(axis=0)
    if not present[:, (shares >= _USABLE * shares.max()) & departures.any(axis=0)].all():
        # Peers fill holes better than interpolation, whose errors would pass for noise in the relations.
        better = ~present & ~slow & (lines.noise < np.diff(departures, axis=0).std(axis=0))
        np.copyto(departures, (lines.matrices[-1].astype(np.float32) @ departures.T).T, where=better)
        lines = _fit_lines(departures, present, straight, spans)
    is_tried = _lines_fall_short(departures, outside, present, lines, straight) | (
        devices is not None and devices.device != ""
    )
    is_tried &= circles.turn == 0
    tried = np.flatnonzero(is_tried & (present.sum(axis=0) >= FEWEST_ROWS) & (np.diff(links.indptr) > 0)).tolist()
    views = [departures, within_turn(departures + outside, circles.turn) if tried else departures, outside]

    def fit_one(some: slice) -> CurveFit:
        return _curves_of(some.start, links[[some.start]].indices, views, present, lines, circles)

    found = zip(tried, in_parallel(fit_one, (slice(vertex, vertex + 1) for vertex in tried)), strict=True)
    fits = {vertex: fit for vertex, fit in found if fit.noise < _CLEARLY_CURVED * lines.noise[vertex]}
    if not (fits or lines.matrices[-1].nnz):
        return PeersFit(links)
    weights = np.stack([np.pad(Terms.straight(each).gains, ((0, 0), (0, 1))) for each in lines.matrices])
    terms, weights = curve_fitting.combined(Terms.straight(lines.matrices[-1]), weights, fits)
    noise = lines.noise.copy()
    noise[list(fits)] = [fit.noise for fit in fits.values()]
    whole = PeerCurves.fitted(terms, weights[-1, :, :-1], weights[-1, :, -1], noise, views)
    whole = replace(whole, turn=circles.turn if fits and circles.turn.any() else None)
    folds = [replace(whole, weights=each[:, :-1], intercept=each[:, -1]) for each in weights]
    return PeersFit(links, Imputation(lines.matrices[-1], lines.noise), folds)


def _spans(present: Mask) -> Iterator[tuple[slice, Mask]]:
    """Yield the whole history with the sensors that had most of it, and then the ends that later ones have had.

    Chosen and tested on ticks that it never saw, a sensor that came late would get few peers or none.
    """
    ticks, starts = len(present), present.argmax(axis=0)
    halvings = np.ceil(np.log2(_USABLE * ticks / (ticks - starts))).clip(0) * (ticks - starts >= FOLDS * FEWEST_ROWS)
    yield slice(None), halvings == 0
    for count in np.unique(halvings[halvings > 0]):
        yield slice(starts[halvings == count].max(), None), halvings == count


def _fit_lines(departures: Singles, present: Mask, links: Sparse, spans: list[tuple[slice, Mask]]) -> Lines:
    """Do `fit_lines` for each sensor on its own span."""
    if len(spans) == 1:
        return fit_lines(departures, present, links)
    parts = [fit_lines(departures[some], present[some], _only(links, own)) for some, own in spans]
    folds = [sum(each[1:], each[0]) for each in zip(*(part.matrices for part in parts), strict=True)]
    entries = (whole := canonical(folds[-1])).tocoo().coords
    matrices = (
        [sparse.csr_array((each[entries], whole.indices, whole.indptr), whole.shape) for each in folds]
        if whole.nnz
        else folds
    )
    return Lines(matrices, np.select([own for _, own in spans], [part.noise for part in parts]))


def _curves_of(
    vertex: int, sources: Ints, views: list[Singles], present: Mask, lines: Lines, circles: Circles
) -> CurveFit:
    """Fit one sensor's curves. Their errors are judged on the same rows as those of its `lines`."""
    target, valid = views[View.DEPARTURE][:, vertex], rows_with_inputs(present, vertex, sources)
    candidates = [Candidate(vertex, View.OUTSIDE)]
    for source in sources.tolist():
        readings = views[View.READING]
        if not circles.turn[source]:
            candidates += [Candidate(source, View.DEPARTURE), Candidate(source, View.DEPARTURE, 1)]
        candidates += curve_fitting.curves_in(source, readings[:, source], readings[:, vertex], valid)
    fit = curve_fitting.fit_curves(candidates, curve_fitting.design_of(candidates, views), target, valid)
    row = lines.matrices[-1][[vertex]]
    errors = target - views[View.DEPARTURE][:, row.indices] @ row.data
    share = np.sqrt(np.mean(errors[valid] ** 2) / max(np.mean(errors[present[:, vertex]] ** 2), np.finfo(float).tiny))
    return fit._replace(noise=fit.noise / min(share, 1) if share else np.inf)


def _lines_fall_short(departures: Singles, outside: Singles, present: Mask, lines: Lines, links: Sparse) -> Mask:
    """Mark the sensors whose errors clearly bend with their forecast, or follow a peer's earlier values."""
    matrix, peers, series = lines.matrices[-1].astype(np.float32), Terms.straight(links).sources, transposed(departures)
    moves = by_columns(departures.shape, lambda some: {"sizes": _sizes_of_moves(series[some])})["sizes"]

    def measure(some: slice) -> dict[str, Mask]:
        said = matrix[some] @ series
        errors = (series[some] - said) * present[:, some].T
        bent = _explained_by_powers(errors, said + outside[:, some].T) * (np.diff(matrix[some].indptr) > 0)
        late = _explained_by_lags(errors, series[peers[some]], moves[peers[some]]) * (peers[some] >= 0)
        return {"short": np.maximum(bent, late.max(axis=1, initial=0)) > (1 - _CLEARLY_CURVED**2) * (errors**2).sum(1)}

    return by_columns((len(departures) * max(peers.shape[1], 1), len(peers)), measure)["short"]


def _explained_by_powers(errors: Singles, forecast: Singles) -> Singles:
    """Return each row's sum of squares that a cubic in the forecast explains, as in Ramsey's RESET test (1969)."""
    forecast = forecast - forecast.mean(axis=1, keepdims=True)
    forecast /= forecast.std(axis=1, keepdims=True) + np.finfo(np.float32).eps
    powers = np.stack([forecast, forecast**2, forecast**2 * forecast], axis=1)
    basis = np.linalg.qr((powers - powers.mean(axis=2, keepdims=True)).swapaxes(1, 2))[0]
    return ((errors[:, None] @ basis) ** 2).sum(axis=(1, 2))


def _sizes_of_moves(series: Singles) -> Singles:
    """Return vertices × lags: the sum of the squares of each one's moves over so many ticks."""
    moves = (series[:, lag:] - series[:, :-lag] for lag in range(1, MOST_LAG + 1))
    return np.column_stack([np.einsum("vt,vt->v", each, each) for each in moves]) + np.finfo(np.float32).eps


def _explained_by_lags(errors: Singles, peers: Singles, sizes: Singles) -> Singles:
    """Return the most that each peer's move over the last few ticks explains. `peers` are vertices × peers × ticks."""
    # Summing by parts takes the differences of the one error, in place of those of all its peers.
    steps = np.zeros((len(errors), MOST_LAG, errors.shape[1]), np.float32)
    for lag in range(1, MOST_LAG + 1):
        steps[:, lag - 1, lag:] = errors[:, lag:]
        steps[:, lag - 1, :-lag] -= errors[:, lag:]
    return ((peers @ steps.swapaxes(1, 2)) ** 2 / sizes).max(axis=2)


def _links(
    departures: Singles, usable: Mask, watched: Mask, graph: Graph | None, devices: Devices | None, variation: Floats
) -> Sparse:
    """Return each sensor's peers: from the graph or else from the data, and those that its device gives it."""
    most = affordable_peers(len(departures), MOST_PEERS)
    is_alone: Mask = devices.device == "" if devices else np.ones(len(usable), dtype=bool)
    if graph:
        links = _in_graph(devices.among_fleets(graph) if devices else graph, usable, most)
        if devices:
            links = _only(links, ~is_alone) + _only(_in_graph(graph, usable, most), is_alone)
    elif np.any(is_alone & watched):
        links = select_peers(departures.astype(float), usable, variation, is_alone & watched)
    else:
        links = sparse.csr_array((len(usable),) * 2)
    if devices:
        fleet = links if graph else _most_alike_within(devices.fleets, departures, usable, most)
        links = _only(links, is_alone) + strongest(_only(fleet, ~is_alone), max(most // 2, 1))
        links = links + _most_alike_within(devices.numbers, departures, usable, most)
    return _only(links, watched)


def _only(links: Sparse, rows: Mask) -> Sparse:
    return canonical(sparse.diags_array(1.0 * rows) @ links)


def _in_graph(graph: Graph, usable: Mask, most: int) -> Sparse:
    """Return each vertex's strongest links, made up to the limit from vertices two steps away."""
    links = strongest(graph.weights, 2 * MOST_PEERS)
    walk = random_walk(links)
    reach = sparse.csr_array(walk + links.astype(bool) + walk @ walk) @ sparse.diags_array(1.0 * usable)
    return strongest(reach - sparse.diags_array(reach.diagonal()), most)


def _most_alike_within(labels: Ints, departures: Singles, usable: Mask, most: int) -> Sparse:
    """Link each vertex to those with its label that are most correlated with it, the likest most strongly."""
    links = sparse.lil_array((len(labels),) * 2)
    for _, members in groups(labels):
        own = unit_columns(departures[:, members].astype(float))

        def likeness(some: slice, own: Singles = own, members: Ints = members) -> Floats:
            # A curve can be strong where there is no correlation at all.
            return (1 + np.abs(own[:, some].T @ own)) * usable[members]

        for vertex, best in zip(members, most_alike(len(members), likeness, most), strict=True):
            links[vertex, members[best]] = 1 / np.arange(1, len(best) + 1)
    return links.tocsr()

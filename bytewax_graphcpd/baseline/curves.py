"""Additive regressions on other sensors, which go on learning.

A term is max(input, knot), so a few terms of one input make a curve of straight pieces, and a knot of −∞ a line.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline import least_squares
from bytewax_graphcpd.baseline.deviations import UNKNOWN
from bytewax_graphcpd.baseline.least_squares import ROWS
from bytewax_graphcpd.baseline.odd_inputs import StandIn
from bytewax_graphcpd.core.arrays import (
    LARGEST,
    Floats,
    Ints,
    Mask,
    Singles,
    Sparse,
    column_chunks,
    dense,
    has_any,
    in_parallel,
    repeated,
    transposed,
    zeros_like,
)
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.matrices import canonical, picking
from bytewax_graphcpd.incidents.departures import ALIKE
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.learner import Learner, wait_out
from bytewax_graphcpd.steps.parts import rows

PERIOD = 96
"""Ticks between updates, each of which solves a small system for every vertex."""
MOST_PEERS = 12
"""The most peers from a graph. A sensor of a device gets as many of its own device, and half as many of others."""
# In rows, for that many terms, and in proportion for more. The weights' own errors then add 3% to the variance.
_MEMORY = 400


class View(IntEnum):
    """What a term takes of its source. Each is the field of that name, and the numbers are in model files."""

    DEPARTURE = 0
    """The reading less what its season and its drivers say."""
    READING = 1
    OUTSIDE = 2
    """What its season and its drivers say."""


class Terms(NamedTuple):
    """Vertices × terms of each, or the terms of one vertex. An unused term has the source −1."""

    sources: Ints
    views: Ints
    lags: Ints
    knots: Floats
    gains: Floats
    """How far the forecast moves with the input. A curve has all of its gain at its last term."""

    @classmethod
    def straight(cls, matrix: Sparse) -> Self:
        """Return a line in the departure of each source in a matrix's rows, with its entry as the gain."""
        counts = np.diff(matrix.indptr)
        used = np.arange(counts.max()) < counts[:, None]
        sources, gains = np.full(used.shape, -1, np.int32), np.zeros(used.shape)
        sources[used], gains[used] = matrix.indices, matrix.data
        none = np.zeros(used.shape, np.int8)
        return cls(sources, none, none.copy(), np.full(used.shape, -np.inf, np.float32), gains)


@dataclass(frozen=True, eq=False)
class Curves(Learner):
    """Adds its regression to the field "forecast", and takes it out of the signal.

    If it learns, it adds the field "stand_in_error", which is 0 unless it has replaced a faulty input.
    """

    sources: Ints = rows(-1)
    views: Ints = rows()
    lags: Ints = rows()
    knots: Floats = rows(-np.inf)
    gains: Floats = rows()
    weights: Floats = rows(learned=True)
    intercept: Floats = rows(learned=True)
    centre: Floats = rows(learned=True)
    """The recent mean of each term, and last that of the residual."""
    covariance: Singles = rows(learned=True)
    noise: Floats = rows(1, learned=True)
    age: Floats = rows(learned=True)
    """The rows behind the covariance."""
    patience: float = np.inf
    replaces: bool = False
    """Whether a faulty input gets a stand-in. A paper's detector would take that for another change."""

    @classmethod
    def fitted(cls, terms: Terms, weights: Floats, intercept: Floats, noise: Floats, views: list[Singles]) -> Self:
        """Return a regression that can go on learning from a history. `views` has each `View` of it, with no holes."""
        size, width = weights.shape
        count = min(len(views[0]), _MEMORY * PERIOD // ROWS)
        ticks = np.arange(len(views[0]) - count, len(views[0]), PERIOD // ROWS)
        centre, covariance = np.zeros((size, width + 1)), np.empty((size, width, width), np.float32)
        # Each pair of a lag and a view is laid out once, with a row for each source.
        ways, way = np.unique(terms.lags.astype(int) * len(View) + terms.views, return_inverse=True)
        taken = np.empty((len(ways), size, len(ticks)), np.float32)
        for series, lag, view in zip(taken, *divmod(ways, len(View)), strict=True):
            series[:] = transposed(views[view][np.maximum(ticks - lag, 0)])

        def measure(some: slice) -> None:
            series = np.maximum(taken[way.reshape(size, width)[some], terms.sources[some]], terms.knots[some, :, None])
            series[terms.sources[some] < 0] = 0
            centre[some, :-1] = series.mean(axis=2)
            series = series - centre[some, :-1, None]
            covariance[some] = series @ series.transpose(0, 2, 1) / len(ticks)

        in_parallel(measure, column_chunks((len(ticks) * width, size)))
        return cls(*terms, weights, intercept, centre, covariance, noise, np.full(size, float(len(ticks))))

    def influence(self, chosen: Mask | bool = True) -> Sparse:
        """Return vertices × sources: the sum of the gains of the `chosen` terms."""
        cells = np.nonzero((self.sources >= 0) & chosen)
        return canonical(sparse.coo_array((self.gains[cells], (cells[0], self.sources[cells])), (len(self.noise),) * 2))

    @cached_property
    def inputs(self) -> Sparse:
        """Vertices × sources: 1 where a forecast has a term of the source."""
        return replace(self, gains=np.ones(self.gains.shape)).influence().astype(bool)

    def takes(self, view: View) -> bool:
        """Say whether any term has this view."""
        return bool((self.views == view).any())

    def stages(self) -> list[Stage]:
        """Return the stages that bring each vertex its inputs and their errors, and then apply the regression.

        They need a field for each `View` that is taken, "input_error", and "novelty" if any term is curved.
        """
        products = list(self._products())
        lagged = {product.source for product in products if " " in product.source}
        return [*([_Lags(tuple(sorted(lagged)))] if lagged else []), Join(*products), self]

    def _products(self) -> Iterator[Product]:
        def back(field: str, lag: int) -> str:
            return f"{field} {lag}" if lag else field

        for term, (sources, views, lags) in enumerate(zip(self.sources.T, self.views.T, self.lags.T, strict=True)):
            used = sources >= 0
            for view, lag in sorted(
                {*zip(views[used].tolist(), lags[used].tolist(), strict=True)} or [(View.READING, 0)]
            ):
                chosen = np.where((views == view) & (lags == lag), sources, -1)
                yield Product(picking(chosen), back(View(view).name.lower(), lag), f"term_{term}")
        for lag in np.unique(self.lags).tolist():
            chosen = (self.lags == lag) & (self.views != View.OUTSIDE)
            yield Product(abs(self.influence(chosen)), back("input_error", lag), "forecast_error")
            if (curved := chosen & np.isfinite(self.knots)).any():
                yield Product(abs(self.influence(curved)), back("novelty", lag), "forecast_error")

    @cached_property
    def _names(self) -> list[str]:
        return [f"term_{term}" for term in range(self.knots.shape[1])]

    @cached_property
    def _knots(self) -> list[Floats | None]:
        return [knots.astype(float) if np.isfinite(knots).any() else None for knots in self.knots.T]

    @cached_property
    def _is_straight(self) -> Mask:
        """Marks the vertices with no curve, of which a piece that is seldom reached would be no sign of a fault."""
        return ((self.views == View.DEPARTURE) | (self.sources < 0)).all(axis=1)

    @cached_property
    def _memory(self) -> Floats:
        return _MEMORY * np.maximum((self.sources >= 0).sum(axis=1) / MOST_PEERS, 1)

    def start(self, width: int) -> State:
        notes = {"rows": np.zeros((ROWS, self.centre.shape[1], width), np.float32), "waited": np.zeros(width)}
        notes |= {"stand_in": np.zeros((self.weights.shape[1], width), np.float32), "stand_in_error": np.zeros(width)}
        return super().start(width) | (notes | {"sure": np.zeros((ROWS, width), bool)} if self.learns else {})

    def periods(self, block: Block) -> Ints:
        return block.ticks // PERIOD

    def begin(self, state: State, block: Block) -> None:
        if self.learns:
            state["sure"][:] = False

    def forget(self, state: State, which: Mask) -> None:
        state["sure"][:, which] = False

    def apply(self, state: State, block: Block) -> Block:
        names, places = self._names, self._places(block.ticks)
        terms = [
            dense(block.fields[name]) if knots is None else np.maximum(block.fields[name], knots, order="C")
            for name, knots in zip(names, self._knots, strict=True)
        ]
        said = least_squares.predicted(state, terms, places)
        residual = block.values - said
        in_turn = state["weights"][block.ticks % len(terms)].astype(np.float32)
        if self.learns:
            self._note(state, block, places, residual)
            is_replaced = state["stand_in_error"] != 0
            error = repeated(state["stand_in_error"].copy(), len(said)) if has_any(is_replaced) else zeros_like(said)
            block = block.having(stand_in_error=error)
            if len(some := is_replaced.nonzero()[0]):
                for weights, term, centre in zip(state["stand_in"], terms, state["centre"][:-1], strict=True):
                    said[:, some] += weights[some] * (term[:, some] - centre[some])
                residual, in_turn = block.values - said, in_turn + state["stand_in"][block.ticks % len(terms)]
                block = block.having(forecast_error=block.fields["forecast_error"] + error)
        block = block.without(*names, *(name for name in block.fields if " " in name))
        return block.having(value=residual, forecast=block.fields.get("forecast", 0) + said, weight_in_turn=in_turn)

    def _places(self, ticks: Ints) -> Ints:
        """Return the row in which each tick is noted, or −1."""
        places, between = np.divmod(ticks % PERIOD, PERIOD // ROWS)
        return np.where(between | (not self.learns), -1, places)

    @staticmethod
    def _note(state: State, block: Block, places: Ints, residual: Floats) -> None:
        """Keep the residuals of the rows to learn from, and whether they are sure."""
        if not len(ticks := (places >= 0).nonzero()[0]):
            return
        error = block.fields["forecast_error"][ticks] + block.fields["error"][ticks]
        sure = (np.abs(residual := residual[ticks]) < LARGEST) & (error <= state["noise"])
        if "stale" in block.fields:
            sure &= ~block.fields["stale"][ticks]
        state["sure"][places[ticks]], state["rows"][places[ticks], -1] = sure, np.where(sure, residual, 0)

    def learn(self, state: State) -> None:
        sure, noise, count = state["sure"], state["noise"], state["sure"].sum(axis=0, dtype=np.int8)
        sound, squares = least_squares.vetted(state, self._is_straight)
        is_odd, heard = sound.sum(axis=0, dtype=np.int8) < count / 2, count > ROWS // 2
        # Later, the level would have taken up the leak for good.
        self._review_stand_ins(state, is_odd & (state["waited"] <= PERIOD) & self.replaces, heard)
        size = np.sqrt(squares / np.maximum(count, 1))
        size[is_odd | (state["stand_in_error"] > 0)] = np.inf
        learning, accepting = wait_out(state, size / noise, heard, PERIOD, self.patience)
        if accepting.any():
            self._start_afresh(state, accepting)
        least_squares.regress(state, (sure & accepting) | (sound & learning), self._memory)

    def _review_stand_ins(self, state: State, newly_odd: Mask, heard: Mask) -> None:
        """Replace an input of the vertices whose rows have just turned odd, and take back any that is mended."""
        if len(some := np.flatnonzero(heard & (newly_odd | (state["stand_in_error"] > 0)))):
            covariance, inputs = least_squares.inputs_of(state, some, self._is_straight)
            blanks = np.where(state["sure"][:, some], 0, np.nan)
            inputs, residuals = (
                inputs + blanks[:, None],
                state["rows"][:, -1, some] - state["centre"][-1, some] + blanks,
            )
            kept = StandIn(state["stand_in"][:, some], state["stand_in_error"][some]).while_needed(inputs)
            found = StandIn.chosen(covariance, state["weights"][:, some], inputs, residuals)
            is_new = newly_odd[some] & (kept.error == 0)
            state["stand_in"][:, some], state["stand_in_error"][some] = map(partial(np.where, is_new), found, kept)

    @staticmethod
    def _start_afresh(state: State, accepting: Mask) -> None:
        """Take the period's level and noise for normal, and forget most of the past unless it was only a shift."""
        rows = np.where(state["sure"].T[accepting, None], state["rows"].T[accepting].astype(float), np.nan)
        centre = np.nanmean(rows, axis=2).T
        # An input that was replaced comes back with its shift, which must not move the forecast.
        made_good = (state["stand_in"][:, accepting] * (centre - state["centre"][:, accepting])[:-1]).sum(axis=0)
        state["intercept"][accepting] += made_good
        state["rows"][:, -1, accepting] -= made_good
        centre[-1] -= made_good
        state["centre"][:, accepting] = centre
        state["stand_in"][:, accepting], state["stand_in_error"][accepting] = 0, 0
        noise, before = np.nanstd(rows[:, -1], axis=1), state["noise"][accepting]
        state["noise"][accepting] = np.maximum(noise, before)
        state["age"][np.flatnonzero(accepting)[noise > (1 + ALIKE) * before]] = 2 * ROWS


@dataclass(frozen=True, eq=False)
class _Lags(Step):
    """Adds fields as they were some ticks back, such as "reading 2". Across a gap, an input is as good as unknown."""

    wanted: tuple[str, ...]

    @cached_property
    def _lags(self) -> list[tuple[str, int]]:
        return [(field, int(lag)) for field, lag in map(str.split, self.wanted)]

    def start(self, width: int) -> State:
        depth = max(lag for _, lag in self._lags)
        return {"ticks": np.full(depth, NEVER)} | {field: np.zeros((depth, width)) for field, _ in self._lags}

    def update(self, state: State, block: Block) -> Block:
        depth, given = len(state["ticks"]), block.fields | {"ticks": block.ticks}
        whole = {name: np.concatenate([past, given[name]]) for name, past in state.items()}
        state.update({name: array[-depth:] for name, array in whole.items()})
        lagged = {}
        for name, (field, lag) in zip(self.wanted, self._lags, strict=True):
            lagged[name], gap = (
                whole[field][depth - lag : -lag],
                block.ticks - whole["ticks"][depth - lag : -lag] != lag,
            )
            if field == "input_error" and gap.any():
                lagged[name] = np.where(gap[:, None], UNKNOWN, lagged[name])
        return block.having(**lagged)

"""The in-memory runner of readings, which puts rows on ticks and keeps back a tick that may get more."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import NEVER, Clock, Span, format_time, unit_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.sensor_rules import Rule
from bytewax_graphcpd.inputs.frames.reading import RowReader
from bytewax_graphcpd.inputs.frames.rows import Rows
from bytewax_graphcpd.inputs.frames.times import Spelling
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.model.excluding import TimeSpan
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.runner import Scored, nothing_scored
from bytewax_graphcpd.model.supervision.schedule import Order
from bytewax_graphcpd.model.supervision.supervisor import Supervisor
from bytewax_graphcpd.records.controls import Control
from bytewax_graphcpd.records.modes import Words
from bytewax_graphcpd.records.readings import NO_POSITION
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

_MOST_TOPICS = 1000


@dataclass(frozen=True)
class _Grid:
    """The ticks that the first rows settled on."""

    clock: Clock
    has_times: bool
    is_inferred: bool = False


class RowRunner:
    """The `Runner` of readings."""

    def __init__(
        self,
        model: Model,
        job: str,
        spans: list[TimeSpan],
        rules: Sequence[Rule],
        once_per_tick: bool | None,
        saved: dict[str, Any] | None,
        given: InputFormat = PLAIN_FORMAT,
    ) -> None:
        saved, width = saved or {}, len(model.graph)
        self._model, self._job, self._spans, self._once_per_tick = model, job, spans, once_per_tick
        self._rules, self._controls = rules, [Control(*each) for each in saved.get("controls", ())]
        """Those that have come before the first rows."""
        self._grid = (grid := saved.get("grid")) and _Grid(**grid | {"clock": Clock(**grid["clock"])})
        self._scorer = self._scorer_on(self._grid, saved["blocks"]) if self._grid else None
        self._closed: int = saved.get("closed", NEVER)
        self._last_values: Floats = saved.get("last_values", np.full(width, np.nan))
        """Those of the tick that closed last."""
        self._reached: Floats = saved.get("reached", np.full(width, -np.inf))
        """The time of each vertex's last row."""
        self._is_dense: bool = saved.get("is_dense", False)
        """Whether a sensor has had two times in one tick."""
        self._spelling, self._library = Spelling(*saved.get("spelling", ())), saved.get("library")
        waiting = saved.get("waiting")
        self._waiting = waiting and Rows(model.graph, **waiting, spelling=self._spelling, is_table=True)
        self._warned, self._given = set[str](), given

    def state(self) -> dict[str, Any]:
        waiting = ("values", "times", "vertices", "has_own_times")
        return {
            "grid": self._grid and asdict(self._grid),
            "blocks": self._scorer and self._scorer.state(),
            "controls": self._controls,
            "closed": self._closed,
            "last_values": self._last_values,
            "reached": self._reached,
            "is_dense": self._is_dense,
            "spelling": list(self._spelling),
            "library": self._library,
            "waiting": self._waiting and {name: getattr(self._waiting, name) for name in waiting},
        }

    def push(self, data: Any, times: Any, vertices: Iterable[object] | None, is_last: bool) -> Scored:
        is_piece = not is_last or bool(self._grid or self._waiting)
        given = self._read(data, times, vertices, is_piece)
        if len(given.values):
            self._check_times_agree(given)
            rows = given.after(self._waiting) if self._waiting else given
        elif self._waiting and is_last:
            rows = self._waiting
        else:
            return replace(nothing_scored(self._model), spelling=self._spelling, library=given.library or self._library)
        if (grid := self._grid or self._first_grid(rows, is_last)) is None:
            scored, self._waiting = nothing_scored(self._model), rows.take(np.ones(len(rows.values), dtype=bool))
        else:
            scored = self._advance(rows, grid, is_last)
        if rows.times is not None and is_piece:
            if rows.vertices is None:
                self._reached = np.maximum(self._reached, rows.times.max())
            else:
                np.maximum.at(self._reached, rows.vertices, rows.times)
        self._spelling, self._library = rows.spelling, rows.library or self._library
        return replace(scored, spelling=self._spelling, library=self._library)

    def control(self, controls: list[Control]) -> Scored:
        """Apply controls, or keep them for their ticks. If one that is due is refused, raise `InputError`."""
        self._controls += controls
        scored, refusals = self._scored(self._scorer, []) if self._scorer else (nothing_scored(self._model), [])
        if refusals and not scored.events:
            raise InputError(refusals[0])
        for refusal in refusals:
            log.warning("A control was refused: %s", refusal)
        return replace(scored, spelling=self._spelling, library=self._library)

    def _scored(self, scorer: Supervisor, blocks: list[Block]) -> tuple[Scored, list[str]]:
        scorer.add([Order("controls", NO_POSITION, each) for each in self._controls])
        self._controls, outcome = [], scorer.push(blocks)
        scores = Block.concatenate(outcome.blocks) if blocks else None
        scored = Scored(self._model, scores.values, block=scores) if scores else nothing_scored(self._model)
        return replace(scored, events=outcome.events), [letter["detail"] for letter in outcome.rejected]

    def aligned(self, data: Any, times: Any, vertices: Iterable[object] | None) -> tuple[Model, Block, str | None]:
        """Score nothing, but return the model as it would run, a whole input on its ticks, and whose frame that was."""
        rows = self._read(data, times, vertices, is_piece=False)
        if not len(rows.values) or (grid := self._first_grid(rows, is_last=True)) is None:
            raise InputError("the input has no readings")
        on_ticks = rows.times is not None and rows.on_ticks(grid.clock.ticks_of(rows.times))
        ticks, values = on_ticks or (np.arange(len(rows.values)), rows.values)
        return self._model_on(grid), Block(ticks, {"value": values}, grid.clock), rows.library

    def _read(self, data: Any, times: Any, vertices: Iterable[object] | None, is_piece: bool) -> Rows:
        model, clock = self._model, self._model.clock
        reader = RowReader(model.graph, vertices, clock.zone if clock else None, model.detector.reads == "binary")
        reader.is_piece, reader.after, reader.words = is_piece, self._reached, Words(model.sensors_with_words)
        reader.numbers_are_times = bool(clock and not (clock.dates or clock.second))
        reader.given = self._given
        rows = reader.read(data, times)
        for topic, warning in rows.warnings:
            if topic not in self._warned and len(self._warned) < _MOST_TOPICS:
                self._warned.add(topic)
                log.warning("%s", warning)
        return replace(rows, is_table=True) if self._once_per_tick is False else rows

    def _check_times_agree(self, rows: Rows) -> None:
        if not (self._grid or self._waiting):
            return
        had_times = self._grid.has_times if self._grid else True
        before = "no times" if not had_times else "dates" if self._spelling.dates else "numbers as times"
        now = "no times" if rows.times is None else "dates" if rows.spelling.dates else "numbers as times"
        if now != before:
            raise InputError(f"these rows have {now}, and the earlier ones had {before}: pass every update alike")

    def _first_grid(self, rows: Rows, is_last: bool) -> _Grid | None:
        """Return the ticks that the rows go on, or None if it takes more rows to tell."""
        clock, is_seasonal = self._model.clock, self._model.baseline.season is not None
        if rows.times is None:
            if is_seasonal:
                raise InputError(
                    "this model has a season, so pass times=: rows after a history of n are np.arange(n, ...)"
                )
            return _Grid(Clock(), has_times=False)
        if rows.has_own_times and rows.spelling.dates and not (clock and clock.dates):
            if is_seasonal:
                raise InputError(
                    "the rows have dates, and this model's season was fitted without any: fit it on a frame with "
                    "dates, or pass times= on the scale of its history, such as np.arange(n, ...) after n rows"
                )
            # A tick without a unit may count something other than seconds.
            clock = clock if clock and clock.second else None
        if rows.has_own_times and clock and clock.dates and not unit_of(rows.times, rows.spelling.dates):
            raise InputError("this model was fitted on dates, and the rows' times are plain numbers: pass dates")
        tick: Span | Clock | None = clock
        if clock is None and not rows.shows_tick:
            if not is_last:
                return None
            tick = "1s" if rows.has_own_times else None
        return _Grid(rows.clock(tick, clock.zone if clock else None), True, clock is None)

    def _scorer_on(self, grid: _Grid, saved: dict[str, Any] | None) -> Supervisor:
        return Supervisor(self._model_on(grid), self._job, saved)

    def _model_on(self, grid: _Grid) -> Model:
        model = self._model
        if not grid.has_times and model.baseline.calendar:
            model = replace(model, baseline=replace(model.baseline, calendar=None))
        return model.excluding(self._spans, grid.clock).ruled(self._rules, grid.clock)

    def _advance(self, rows: Rows, grid: _Grid, is_last: bool) -> Scored:
        """Score the rows' ticks, but for a last one that must wait."""
        is_dense, waiting = self._is_dense, None
        if rows.times is None:
            ticks, values = max(self._closed + 1, 0) + np.arange(len(rows.values)), rows.values
        else:
            rows, of_rows = self._unscored(rows, grid.clock)
            ticks, values = rows.on_ticks(of_rows)
            if len(ticks) and not is_last:
                if rows.share_ticks(of_rows):
                    self._check_tick_holds(grid)
                    is_dense = True
                if self._may_get_more(last := rows.take(of_rows == ticks[-1]), is_dense):
                    ticks, values, waiting = ticks[:-1], values[:-1], last
        scorer = self._scorer or self._scorer_on(grid, None)
        self._grid, self._scorer, self._is_dense, self._waiting = grid, scorer, is_dense, waiting
        if not len(ticks):
            return nothing_scored(self._model)
        # A caller may fill the same array again, while a step or a result still refers to it.
        values = values.copy() if not is_last and values is rows.values else values
        self._closed, self._last_values = int(ticks[-1]), values[-1].copy()
        scored, refusals = self._scored(scorer, [Block(ticks, {"value": values}, grid.clock)])
        for refusal in refusals:
            log.warning("A control was refused: %s", refusal)
        return scored

    def _may_get_more(self, last: Rows, is_dense: bool) -> bool:
        if self._once_per_tick is not None:
            return not self._once_per_tick
        return is_dense or (last.vertices is not None and len(np.unique(last.vertices)) < len(last.graph))

    def _check_tick_holds(self, grid: _Grid) -> None:
        if self._grid and grid.is_inferred and not self._is_dense:
            raise InputError(f"the first rows were {grid.clock} apart, and these are closer: give the Monitor tick=")

    def _unscored(self, rows: Rows, clock: Clock) -> tuple[Rows, Ints]:
        """Return rows and their ticks, less those that repeat the last scored tick. Any other past row is an error."""
        assert rows.times is not None
        ticks = clock.ticks_of(rows.times)
        if not (is_past := ticks <= self._closed).any():
            return rows, ticks
        past = rows.take(is_past).long()
        assert past.times is not None
        is_same = np.isnan(past.values) | (past.values == self._last_values[past.vertices])
        if ticks.min() == self._closed and is_same.all():
            return rows.take(~is_past), ticks[~is_past]
        if ticks.min() < self._closed:
            advice = "pass only rows that are later, in order of time"
        elif self._grid and self._grid.is_inferred:
            advice = f"the first rows were {clock} apart, so give the Monitor tick= if ticks are shorter"
        else:
            advice = "if a tick's rows come in several updates, make the Monitor with once_per_tick=False"
        raise InputError(
            f"a row is at {format_time(past.times.min(), clock.dates)}, and the tick at {clock.time_of(self._closed)} "
            f"has been scored: {advice}"
        )

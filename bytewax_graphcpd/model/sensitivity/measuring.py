"""Measures a model's sensitivity on a recording, and gives it as a frame or as JSON."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Span
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.core.extras import frame_library
from bytewax_graphcpd.model.excluding import Exclude, check_excludable, read_spans
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.row_runner import RowRunner
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.model.sensitivity.clean_run import CleanRun
from bytewax_graphcpd.model.sensitivity.deadlines import Deadline, deadlines_of
from bytewax_graphcpd.model.sensitivity.search import FOUND
from bytewax_graphcpd.model.sensitivity.trials import measurable, smallest_found
from bytewax_graphcpd.model.sensitivity.unwatched import Unwatched, why_no_size, why_unwatched
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

FORMAT = 1
_MOST_EFFORT = 1000


@dataclass(frozen=True)
class Request:
    """What to measure, as `Model.sensitivity` describes it."""

    within: Span | Iterable[Span] | None
    drift_within: Span | None
    effort: float
    seed: int

    def __post_init__(self) -> None:
        if not (isinstance(self.effort, Real) and 0 < self.effort <= _MOST_EFFORT):
            raise InputError(f"effort must be above 0 and at most {_MOST_EFFORT:,}, not {self.effort!r}")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"seed must be a whole number from 0 up, not {self.seed!r}")


@dataclass(frozen=True)
class Sensitivity:
    """What was measured. Its arrays are sensors × deadlines."""

    model: Model
    deadlines: list[Deadline]
    figures: Floats
    """In each sensor's own units, with NaN where there is none."""
    faults: Ints
    unwatched: list[Unwatched | None]
    notes: list[str]
    """Why figures are missing."""

    def columns(self) -> dict[str, list[Any]]:
        """Return the table, with None in an empty cell."""
        figures = {
            deadline.column: [None if math.isnan(figure) else float(f"{figure:.3g}") for figure in column]
            for deadline, column in zip(self.deadlines, self.figures.T, strict=True)
        }
        warnings = {name: [each and getattr(each, name) for each in self.unwatched] for name in Unwatched._fields}
        faults = self.faults.sum(axis=1).tolist()
        return {"vertex": list(self.model.graph.vertices), **figures, "faults": faults, **warnings}

    def record(self) -> dict[str, Any]:
        """Return it as the JSON that the command prints."""
        columns = self.columns()
        spans = [
            {"column": each.column, "within": each.label, "ticks": each.ticks, "faults": faults}
            for each, faults in zip(self.deadlines, self.faults.sum(axis=0).tolist(), strict=True)
        ]
        sensors = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        about = {"format": FORMAT, "detector": self.model.detector.name, "found": FOUND}
        return about | {"spans": spans, "sensors": sensors, "notes": self.notes}


def check_has_sensitivity(model: Model) -> None:
    """Refuse a model whose input has no readings to shift."""
    if (reads := model.detector.reads) != "readings":
        what = "binary sensors" if reads == "binary" else reads
        raise InputError(f"sensitivity is to shifts in numeric readings, and {model.detector.name} watches {what}")


def measure(model: Model, recording: Block, request: Request) -> Sensitivity:
    """Plant faults in a recording that is on the model's ticks."""
    clock = model.clock if model.clock and not recording.clock.dates else recording.clock
    deadlines = deadlines_of(request.within, request.drift_within, clock)
    obstacles = [each.obstacle(len(recording.ticks)) for each in deadlines]
    if all(obstacles):
        raise InputError(
            f"no span can be measured: {'; '.join(filter(None, obstacles))}. State others with within (--within)"
        )
    clean, names = CleanRun(model, recording), np.array(model.graph.vertices, object)
    unwatched = [why_no_size(clean, sensor) for sensor in range(len(names))]
    has_size = np.array([each is None for each in unwatched])
    wanted = np.zeros((len(names), len(deadlines)), dtype=bool)
    for span, obstacle in enumerate(obstacles):
        wanted[:, span] = not obstacle and has_size & measurable(clean, deadlines[span])
    sizes, faults = smallest_found(clean, deadlines, wanted, request.effort, request.seed)
    # What is found within one span is found within a longer one.
    is_shift = np.array([not each.is_drift for each in deadlines])
    sizes[:, is_shift] = np.minimum(sizes[:, is_shift], np.fmin.accumulate(sizes[:, is_shift], axis=1))
    unwatched = [
        each or why_unwatched(clean, sensor, deadlines, sizes[sensor]) for sensor, each in enumerate(unwatched)
    ]
    notes = [
        note
        for deadline, obstacle, column in zip(deadlines, obstacles, sizes[has_size].T, strict=True)
        for note in _notes(deadline, obstacle, names[has_size], column)
    ]
    figures = np.where(np.isinf(sizes), np.nan, sizes) / [each.divisor or 1 for each in deadlines]
    return Sensitivity(model, deadlines, figures, faults, unwatched, notes)


def _notes(deadline: Deadline, obstacle: str | None, names: Array, sizes: Floats) -> Iterator[str]:
    """Say why a column has no figure for some of these sensors."""
    if obstacle:
        yield f"No {deadline.column}: {obstacle}"
        return
    for is_absent, cause in (
        (np.isnan(sizes), "too few such spans have a reading and are free of incidents"),
        (np.isinf(sizes), "not even the largest faults are found so soon"),
    ):
        if some := names[is_absent].tolist():
            yield f"No {deadline.column} for {len(some):,} of the sensors ({first_few(some, 3)}): {cause}"


def sensitivity_frame(
    model: Model,
    data: Any,
    times: Any,
    vertices: Iterable[object] | None,
    exclude: Exclude,
    request: Request,
    library: str | None,
) -> Any:
    """Do `Model.sensitivity`."""
    check_has_sensitivity(model)
    check_excludable(spans := read_spans(exclude, model.clock.zone if model.clock else None), model.detector)
    model, recording, preferred = RowRunner(model, DEFAULT_JOB, spans, (), None, None).aligned(data, times, vertices)
    module = frame_library(library, preferred)
    measured = measure(model, recording, request)
    for note in measured.notes:
        log.warning("%s", note)
    columns, numbers = measured.columns(), {each.column: float for each in measured.deadlines}
    if module.__name__ == "pandas":
        return module.DataFrame(columns).astype(numbers)
    return module.DataFrame(columns, dict.fromkeys(columns, str) | numbers | {"faults": int})

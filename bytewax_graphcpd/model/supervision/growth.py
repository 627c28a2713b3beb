"""The settings by which sensors come and go, and what can run under supervision at all."""

import math
from dataclasses import dataclass

from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.model.model import Model

# By default there is room for twice the first sensors and at least so many, and one has gone after so many ticks.
_LEAST_ROOM, _RETIRE_AFTER = 1000, 1000


@dataclass(frozen=True)
class Growth:
    """How a job follows the sensors that come and go."""

    most_sensors: int
    retire_after: int
    """The silent ticks after which a sensor has gone."""
    detector: Detector | None = None
    """With all its settings, if they are known. A model file keeps only what they led to."""
    picks_peers: bool = False
    """Whether the graph was learned, and so is learned again."""
    improves: bool = False
    """Whether the first history was only a warm-up, which is to grow."""


def growth_of(
    model: Model, tick: Span | Clock | None, new_sensors: str, most_sensors: int | None, retire_after: Span | None
) -> Growth | None:
    """Read the settings of those names."""
    if new_sensors not in (choices := ("reject", "watch")):
        raise unknown_name("new_sensors", str(new_sensors), choices)
    if new_sensors == "reject":
        if most_sensors is not None or retire_after is not None:
            raise InputError("most_sensors and retire_after are for new_sensors=watch")
        return None
    if not (model.baseline.adapts and "interval" in model.learned):
        raise InputError(
            "new_sensors=watch takes a model of numeric readings that was fitted, and that goes on learning"
        )
    clock, size = model.clock_for(tick), len(model.graph)
    if most_sensors is not None and most_sensors < size:
        raise InputError(f"most_sensors cannot be {most_sensors:,}, since there are {size:,} sensors already")
    week = clock.count("7d", "retire_after") if clock.dates or clock.second else 0
    ticks = max(_RETIRE_AFTER, week) if retire_after is None else clock.count(retire_after, "retire_after")
    if ticks < 1:
        raise InputError(f"retire_after must be at least a tick, and {retire_after!r} is less")
    return Growth(most_sensors or max(2 * size, _LEAST_ROOM), math.ceil(ticks))


def check_supervision(model: Model, growth: Growth | None = None, shards: int = 1) -> None:
    """Refuse what cannot take controls, or cannot have this `growth`."""
    if not model.detector.takes_exclusions:
        raise InputError(f"controls are for detectors of numeric readings, and {model.detector.name} is not one")
    if growth and shards > 1:
        raise InputError(f"new_sensors=watch takes one shard, not {shards:,}")

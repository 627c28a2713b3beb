"""The base of the detectors that score a baseline's residuals."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from bytewax_graphcpd.baseline.devices import DevicesSetting, find_devices, graph_of_sensors
from bytewax_graphcpd.baseline.drivers import stated_drivers
from bytewax_graphcpd.baseline.expectation import BaselineExpectation
from bytewax_graphcpd.baseline.fitting import Recipe, fit_baseline, fit_plain, without_error_codes
from bytewax_graphcpd.baseline.holidays import parse_holidays
from bytewax_graphcpd.baseline.kinds.recognition import find_kinds
from bytewax_graphcpd.baseline.kinds.setting import KindsSetting, parse_kinds, stated_kinds
from bytewax_graphcpd.baseline.notes import describe_fit
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.patterns import Patterns, parse_patterns
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, Context, Detector, FitResult, History
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.steps.chain import Block, Stage

log = logging.getLogger(__name__)

# The share of the alarms' budget that silent and stuck sensors get.
_FAULT_SHARE = 0.05
_UNUSED_HOLIDAYS = "The holidays have no effect: they need times that are dates, and a baseline that follows the week"


class BaselineDetector(Detector, frozen=True, kw_only=True):
    """Fits the baseline and runs its stages. A subclass writes `calibrate`, `scoring`, `rules` and `follow`.

    The baseline's settings are fields here, so that every subclass has them.
    """

    follows_topology: ClassVar[bool] = True
    takes_exclusions: ClassVar[bool] = True
    uses_level: ClassVar[bool] = False
    """Whether it tests the level of the residual, and not only its innovations. It then reports plain faults too."""

    baseline: Literal["full", "no-season", "plain"] | None = None
    adapt: bool = True
    holidays: str | tuple[str, ...] = ()
    kinds: KindsSetting = ()
    drivers: Patterns = ()
    devices: DevicesSetting = None

    def __post_init__(self) -> None:
        parse_kinds(self.kinds)  # A slip should not wait for the history to be read.

    def driver_patterns(self) -> list[str]:
        return parse_patterns(self.drivers)

    def graph_for(self, graph: Graph, sensors: Sequence[str]) -> Graph:
        return graph_of_sensors(graph, sensors, self.devices, self.driver_patterns())

    @property
    def has_stated_threshold(self) -> bool:
        """Whether its settings fix its thresholds, in place of the false-alarm interval. Nothing adapts then."""
        return self.assumes_white_noise

    @property
    def assumes_white_noise(self) -> bool:
        """Whether its settings fix its thresholds for white noise, in place of the false-alarm interval."""
        return False

    @property
    def learns(self) -> bool:
        return self.adapt and not self.has_stated_threshold and self._settle != "never"

    @property
    def _settle(self) -> float | str:
        """Its setting `settle`, which a detector that forgets levels by itself does not have."""
        return getattr(self, "settle", DEFAULT_SETTLE)

    @property
    def _baseline_kind(self) -> Literal["full", "no-season", "plain"]:
        return self.baseline or ("plain" if self.assumes_white_noise else "full")

    @property
    def _states_plant(self) -> bool:
        return bool(self.driver_patterns()) or str(self.devices).lower() not in ("none", "false", "off", "no")

    def check_size_without_graph(self, sensors: int) -> None:
        # A plain baseline picks no peers.
        if self._baseline_kind != "plain":
            super().check_size_without_graph(sensors)

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        """Set limits for a false incident every `interval` ticks, on held-out residuals or else for white noise."""
        raise NotImplementedError

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        """Return the stages from residuals to scores."""
        raise NotImplementedError

    def fit(self, history: History) -> FitResult:
        graph, interval, holidays = history.graph, history.interval, parse_holidays(self.holidays)
        kind = self._baseline_kind
        drivers, devices = stated_drivers(self.drivers, graph.vertices), None
        data, codes = (history.data, None) if kind == "plain" else without_error_codes(history.data, drivers)
        kinds = find_kinds(data, stated_kinds(self.kinds, graph.vertices), recognise=kind != "plain")
        if kind != "plain":
            devices = find_devices(self.devices, graph.vertices, data.values)
        elif self._states_plant:
            raise InputError("drivers and devices help to predict, which a plain baseline does not: give baseline=full")
        recipe = Recipe(
            _FAULT_SHARE / interval / len(graph),
            kinds,
            drivers,
            devices,
            seasonal=kind == "full",
            adapts=self.learns,
            as_published=self.has_stated_threshold,
            holidays=holidays,
            whitens=not self.uses_level,
        )
        if kind == "plain":
            fitted = fit_plain(data, recipe)
        else:
            fitted = fit_baseline(data, graph if history.has_edges else None, recipe)
        if codes:
            codes = codes.unbounded(kinds.meter)
            fitted = replace(fitted, baseline=replace(fitted.baseline, error_codes=codes))
        if not history.has_edges:
            graph = Graph.from_matrix(fitted.links, graph.vertices)
        log.debug("Setting thresholds")
        learned = self.calibrate(Context(graph, fitted.baseline, history.clock), fitted.residuals, interval)
        notes, warnings = describe_fit(fitted, graph, history.data, None if self.has_stated_threshold else interval)
        if holidays and not ((calendar := fitted.baseline.calendar) and calendar.days):
            warnings = (*warnings, _UNUSED_HOLIDAYS)
        return FitResult(graph, learned | self._asked(interval), notes, warnings, fitted.baseline)

    def configure(self, context: Context, interval: float) -> Learned:
        if self.kinds or self._states_plant:
            raise InputError("kinds, drivers and devices are fitted to a history, so they cannot be given with sigma")
        return self.calibrate(context, None, interval) | self._asked(interval)

    def _asked(self, interval: float) -> Learned:
        return {} if self.has_stated_threshold else {"interval": np.array(float(interval))}

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        settle = context.settle_ticks(self._settle)
        return replace(context.baseline, finds_faults=self.uses_level).stages(settle) + self.scoring(context, learned)

    def expectation(self, context: Context, learned: Learned) -> Expectation:
        return BaselineExpectation(context.baseline)

    def stored_settings(self) -> dict[str, Any]:
        """Leave out the baseline's settings, which its stored arrays show."""
        own = super().stored_settings().items()
        return {
            name: value
            for name, value in own
            if name not in ("baseline", "adapt", "holidays", "kinds", "drivers", "devices")
        }

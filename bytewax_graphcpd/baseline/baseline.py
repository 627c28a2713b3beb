"""A network's forecast: the parts that a fit has found, and the order in which they run."""

from dataclasses import dataclass, fields, replace
from operator import itemgetter
from typing import Any, get_args

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline import residuals
from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.curves import Curves, View
from bytewax_graphcpd.baseline.deviations import ABSURD, WILD
from bytewax_graphcpd.baseline.devices import Devices
from bytewax_graphcpd.baseline.drivers import DriverCurves, Drivers, SeenRange
from bytewax_graphcpd.baseline.imputation import Guess, Imputation
from bytewax_graphcpd.baseline.kinds.conversion import Conversion
from bytewax_graphcpd.baseline.kinds.slow import Slow, SlowResiduals
from bytewax_graphcpd.baseline.level import Level
from bytewax_graphcpd.baseline.noise import InnovationNoise, Noise
from bytewax_graphcpd.baseline.peers import PeerCurves
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.baseline.residuals import Expect, Innovation, Residual
from bytewax_graphcpd.baseline.screen.error_codes import ErrorCodes
from bytewax_graphcpd.baseline.screen.health import Health
from bytewax_graphcpd.baseline.screen.plausibility import NEXT_TO_NOTHING, Idling, Plausibility
from bytewax_graphcpd.baseline.screen.rounding import Rounding
from bytewax_graphcpd.baseline.screen.stillness import Stillness
from bytewax_graphcpd.baseline.season import Season
from bytewax_graphcpd.baseline.standardise import Differences, Standardise, is_constant
from bytewax_graphcpd.baseline.tails import Tails
from bytewax_graphcpd.core.arrays import Floats, Learned, Mask, Sparse, is_zero
from bytewax_graphcpd.incidents.departures import DEFAULT_SETTLE
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step, Tap

# A change of noise or of a relation is accepted after this many times `settle`. By then a shift has settled,
# and what is left is known to be more than a shift.
_PATIENCE = 2.5


@dataclass(frozen=True)
class Baseline:
    """What is normal. A part that the history gave no use for is None."""

    health: Health
    units: Standardise
    residual: Residual
    level: Level
    tails: Tails
    error_codes: ErrorCodes | None = None
    rounding: Rounding | None = None
    stillness: Stillness | None = None
    conversion: Conversion = Conversion()  # noqa: RUF009
    season: Season | None = None
    slow: Slow | None = None
    seen_range: SeenRange | None = None
    drivers: Drivers | None = None
    driver_curves: DriverCurves | None = None
    imputation: Imputation | None = None
    peers: PeerCurves | None = None
    profile: Profile | None = None
    noise: Noise | None = None
    innovation: Innovation | None = None
    innovation_noise: InnovationNoise | None = None
    devices: Devices | None = None
    calendar: Calendar | None = None
    """The main cycle, if there is one."""
    adapts: bool = False
    """Whether it goes on learning as it runs."""
    finds_faults: bool = False
    """Whether it takes out dead and absurd readings, which a paper's detector is left to judge for itself."""
    spare_join: Any = None
    """A sparse matrix whose join changes nothing, and keeps a migrated job's operators under their saved names."""
    live: tuple[Mask, Mask] | None = None
    """On a live graph, the vertices that it has retired, and those that it has added."""

    @classmethod
    def plain(cls, mean: Floats, deviation: Floats) -> "Baseline":
        """Return that of white Gaussian noise. A NaN mean is learned during a warm-up."""
        size = len(mean)
        units, residual = (
            Standardise(mean, deviation, np.zeros(size, dtype=bool), ~is_constant(mean, deviation)),
            Residual(np.ones(size), np.zeros(size)),
        )
        return cls(Health.plain(size), units, residual, Level(np.zeros((size, 2))), Tails.gaussian(size))

    def __len__(self) -> int:
        """Count its vertices, of which a detector of other records than readings has none."""
        return len(self.units.mean)

    def stored(self) -> Learned:
        """Return its arrays, as a model file names them."""
        own = {
            "adapts": np.array(self.adapts),
            "calendar": self.calendar and self.calendar.as_array(),
            "spare_join": self.spare_join,
        }
        parts = (*_parts_of(self).values(), *_parts_of(self.conversion).values())
        own |= {name: array for part in parts for name, array in part.stored().items()}
        return {name: array for name, array in own.items() if array is not None and len(self)}

    @classmethod
    def restored(cls, arrays: Learned) -> "Baseline":
        """Return the baseline that `stored` these arrays."""
        if not arrays:
            return NO_BASELINE
        own: dict[str, Any] = {"adapts": bool(arrays["adapts"]), "spare_join": arrays.get("spare_join")}
        own["calendar"] = Calendar.from_array(arrays["calendar"]) if "calendar" in arrays else None
        return cls(conversion=Conversion(**_restored(Conversion, arrays)), **_restored(cls, arrays), **own)

    def rewound(self) -> "Baseline":
        """Return it with the levels that suit the start of its history, and not the end."""
        return replace(self, level=Level(np.zeros_like(self.level.levels)))

    def on_live_graph(self, retired: Mask) -> "Baseline":
        """Return it for the vertices that the graph now has. An added one has no peers, and learns the rest."""
        size, added = len(retired), np.arange(len(retired)) >= len(self)
        parts, kinds = (
            {name: part.widened(size) for name, part in _parts_of(each).items()} for each in (self, self.conversion)
        )
        # One deviation for all is a stated one.
        if np.ptp(self.units.deviation) == 0 and not self.is_intricate:
            parts["units"].deviation[added] = self.units.deviation[0]
        parts["tails"].freedom[added] = np.quantile(self.tails.freedom, 1 / 2, method="lower")
        return replace(self, conversion=Conversion(**kinds), live=(retired, added), spare_join=None, **parts)

    @property
    def is_live(self) -> bool:
        return self.live is not None

    @property
    def retired(self) -> Mask:
        return self.live[0] if self.live else np.zeros(len(self), dtype=bool)

    @property
    def added(self) -> Mask:
        return self.live[1] if self.live else np.zeros(len(self), dtype=bool)

    @property
    def is_driver(self) -> Mask:
        return self.drivers.chosen if self.drivers else np.zeros(len(self), dtype=bool)

    @property
    def is_intricate(self) -> bool:
        """Whether the network's readings were more than white noise around a level."""
        return any((self.season, self.peers, self.drivers, self.innovation))

    @property
    def unexplained(self) -> Floats:
        """The share of each vertex's deviation that lines in its peers' present values leave."""
        return self.imputation.noise if self.imputation else np.ones(len(self))

    @property
    def inputs(self) -> Sparse:
        """Row i is non-zero where a change would disturb the forecast of vertex i."""
        return self.peers.inputs if self.peers else sparse.csr_array((len(self),) * 2)

    @property
    def gains(self) -> Sparse:
        """Row i holds how far the forecast of vertex i moves with each input, in the sensors' own units."""
        if not self.peers:
            return self.inputs
        unit = np.nan_to_num(self.units.deviation, nan=1)
        influence = abs(self.peers.influence(self.peers.views != View.OUTSIDE))
        return sparse.csr_array(sparse.diags_array(unit) @ influence @ sparse.diags_array(1 / unit))

    @property
    def working_level(self) -> Floats:
        """Each sensor's mean, or NaN if it reads next to nothing for most of the time, or has no range."""
        mean = np.abs(self.units.mean)
        return np.where(mean > self._range * self.units.deviation / 2, mean, np.nan)

    @property
    def swing(self) -> Floats:
        """Each sensor's deviation with its season, in units of that without."""
        return np.sqrt(1 + ((self.season.amplitudes**2).sum(axis=1) / 2 if self.season else np.zeros(len(self))))

    @property
    def _range(self) -> Floats:
        return np.where(self.units.has_range, self.swing, np.inf)

    def screening(self) -> list[Stage]:
        """Return the stages from raw readings to standardised ones, with what is no measurement taken out."""
        codes, health = self.error_codes, replace(self.health, retired=self.retired if self.live else None)
        if self.finds_faults:
            mean, deviation = self.units.mean, self.units.deviation
            health = replace(health, negligible=NEXT_TO_NOTHING * (np.abs(mean) + deviation) * self.units.has_range)
            is_meter = self.conversion.rates.chosen if self.conversion.rates else False
            codes = codes or ErrorCodes.around(mean, np.where(is_meter, np.inf, ABSURD * self._range * deviation))
        stages: list[Stage] = [codes, Tap("code", itemgetter("code"))] if codes else []
        stages += [
            *filter(None, [self.rounding, health, self.stillness]),
            *([Tap("raw")] if self.conversion.angles else []),
            *self.conversion.stages(),
            Tap("observed", itemgetter("as_read")),
        ]
        return [*stages, *([Differences(self.added)] if self.is_live and self.is_intricate else []), self.units]

    def outside(self, settle: int | None = None) -> list[Stage]:
        """Return the stages from standardised readings to their departures from the season and the drivers."""
        stages: list[Stage] = [replace(self.season, calendar=self.calendar)] if self.season else []
        stages += filter(None, [self.slow, self.seen_range and replace(self.seen_range, learns=self.adapts)])
        if self.drivers and self.driver_curves:
            stages += [self.drivers, *self._learning(self.driver_curves, settle).stages()]
        return stages

    def inside(self, settle: int | None = None) -> list[Stage]:
        """Return the stages from departures to the errors of the forecast, less its level."""
        stages: list[Stage] = [] if self.spare_join is None else [Join(Product(self.spare_join, "error", "spare"))]
        stages += [_Departures(), *self._vetting()]
        if self.imputation and self.peers:
            peers = replace(self.peers, replaces=self.finds_faults)
            stages += [replace(self.imputation, reverts=self.finds_faults), *self._learning(peers, settle).stages()]
        if self.profile and self.calendar:
            stages.append(replace(self.profile, calendar=self.calendar, learns=self.adapts))
        return [*stages, _Errors(), *([SlowResiduals(self.slow.chosen)] if self.slow else [])]

    def _vetting(self) -> list[Stage]:
        """Return the stages that find the departures which must not be given to peers."""
        imputation = self.imputation if self.peers else None
        asking = [imputation.asking(self.units.has_range if self.finds_faults else None)] if imputation else []
        if not self.finds_faults:
            return [Guess(), *asking] if asking else []
        absurd, units = ABSURD * self._range, self.units
        noise = imputation.noise if imputation else self.residual.deviation
        reliance = abs(imputation.lines).sum(axis=1) if imputation else np.zeros(len(self))
        return [
            Idling(units.mean, units.deviation, self._range),
            Guess(absurd),
            *asking,
            Plausibility(noise, reliance, absurd),
        ]

    def stages(self, settle: int | None = DEFAULT_SETTLE) -> list[Stage]:
        """Return the stages from raw readings to what `measuring` takes."""
        return self.screening() + self.outside(settle) + self.inside(settle)

    def _learning(self, part: Curves | Noise, settle: int | None) -> Any:
        return replace(part, learns=self.adapts, patience=_PATIENCE * (settle or DEFAULT_SETTLE))

    def measuring(self, settle: int | None) -> list[Stage]:
        """Return the stages that add the level and the noise, tap the forecast, and find the innovations."""
        has_level, units = bool(settle or (self.noise and self.adapts)), self.units
        stages: list[Stage] = [self.residual, *([replace(self.level, settle=settle or DEFAULT_SETTLE)] * has_level)]
        stages.append(Expect(units.mean, units.deviation, self.residual.deviation, units.never_negative))
        noise, innovation_noise = (
            each and replace(self._learning(each, settle), calendar=self.calendar)
            for each in (self.noise, self.innovation_noise)
        )
        taps = residuals.taps(has_level, self.peers is not None)
        return [*stages, *filter(None, [noise, *taps, self.innovation, innovation_noise])]

    def tails_for(self, settle: int | None) -> Tails:
        """Return its tails, set up for a detector whose levels settle so soon, or that forgets them by itself."""
        source, period = "innovation" if self.innovation else "residual", self.slow.period if self.slow else None
        return replace(self.tails, source=source, keeps_level=not settle, period=period)

    def whitening(self, settle: int | None) -> list[Stage]:
        """Return the stages from the errors of the forecast to a signal that is close to standard white noise."""
        return [*self.measuring(settle), self.tails_for(settle)]


NO_BASELINE = Baseline.plain(np.empty(0), np.empty(0))


def _parts_of(whole: Baseline | Conversion) -> dict[str, Any]:
    return {name: part for name, part in vars(whole).items() if hasattr(part, "restored")}


def _restored(whole: type[Baseline | Conversion], arrays: Learned) -> dict[str, Any]:
    """Return each of its parts that a model's arrays have, by the part's annotated type."""
    kinds = {each.name: next(iter(get_args(each.type)), each.type) for each in fields(whole)}
    parts = {name: kind.restored(arrays) for name, kind in kinds.items() if hasattr(kind, "restored")}
    return {name: part for name, part in parts.items() if part}


class _Departures(Step):
    """Adds the field "actual": the departure from season and drivers, shrunk as far as the drivers are in doubt."""

    def update(self, state: State, block: Block) -> Block:
        certainty = block.fields.get("certainty")
        return block.having(actual=block.values if certainty is None else block.values * certainty)


class _Errors(Step):
    """Adds a reading's own error to "forecast_error". The field "filled" is "actual" with no holes and nothing wild."""

    def update(self, state: State, block: Block) -> Block:
        fields, own = block.fields, block.fields["error"]
        error = fields.get("forecast_error", own) if is_zero(own) else fields.get("forecast_error", 0) + own
        filled = (
            {"filled": fields["departure"].clip(-WILD, WILD) * fields.get("certainty", 1)}
            if "outside" in fields
            else {}
        )
        spent: tuple[str, ...] = "error", "certainty", "driver_error", "input_error", "novelty", "spare", "absent"
        spent += () if filled else ("departure",)
        return block.without(*spent).having(forecast_error=error, **filled)

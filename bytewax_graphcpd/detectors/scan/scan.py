"""The default detector: regions at several scales, over several windows, for shifts and for broken relations.

It is a multiscale scan statistic (Glaz, Naus and Wallenstein 2001), with a limit for each region and window.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.screen.habits import UNUSUAL
from bytewax_graphcpd.baseline.screen.health import ENDLESS
from bytewax_graphcpd.baseline.standardise import WARM_UP
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Singles, widened
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, Context, Count
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.detectors.scan import shares
from bytewax_graphcpd.detectors.scan.attribution import Regions
from bytewax_graphcpd.detectors.scan.beyond_doubt import HIGHEST_THRESHOLD, measure_doubt
from bytewax_graphcpd.detectors.scan.layout import ENERGY_SCALES, Layout, share_explained
from bytewax_graphcpd.detectors.scan.network_level import measure_networks
from bytewax_graphcpd.detectors.scan.noise import Moments, measure_energies, measure_levels
from bytewax_graphcpd.detectors.scan.regions import Scale, scan_regions
from bytewax_graphcpd.detectors.scan.search import RELEASE, rarity_of
from bytewax_graphcpd.detectors.scan.slow_changes import measure_stretches, slow_rules
from bytewax_graphcpd.detectors.scan.tails import measure_tails, threshold_for
from bytewax_graphcpd.detectors.scan.volatility import measure_volatility
from bytewax_graphcpd.detectors.scan.windows import MEAN_WINDOWS
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, CLEAR
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, LocalChain, Stage, untapped
from bytewax_graphcpd.steps.pipeline import pushed, stream

# A vertex counts as independent if its peers explain less than this share of its variance.
_INDEPENDENT = 0.2
# A strong or recurring incident waits up to this many times `hold`.
_LONGEST_HOLD = 3
# Beyond this many vertices, a simulation that is worth its cost is too short. Stated noise then gets the moments of
# an endless one, and the threshold factor that long simulations need, since a run learns each noise only to 3%.
_MOST_SIMULATED, _FACTOR_OF_WHITE_NOISE = 13_000, 1.06


class Scan(BaselineDetector, frozen=True, kw_only=True):
    """The default detector, for shifts and broken relations from one sensor to the whole network.

    It tests regions of several sizes over several windows. Every test is a z-score over its own limit, and all share
    one false-alarm budget.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor. "full", the default, is its level, noise, season, peers and past.
        "no-season" leaves out the season, and "plain" is only a mean and a deviation.
    :arg adapt: Whether the model goes on learning, and holds its false-alarm interval, as it runs.
    :arg holidays: Days that count as days off: a country's code such as "IT", or a list of codes and ISO dates.
    :arg kinds: Kinds by id or pattern, such as `{"gas_*": "meter"}`: meter, angle, slow, on-change or plain.
    :arg drivers: Ids or patterns, such as `["mast.*"]`, of sensors that predict the others and raise no alarm.
    :arg devices: Each device's sensors, such as `{"T1": "T1_*"}`, a template such as "{device}_{quantity}", or False
        for none. By default, ids such as `T1.power` show them.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".
    """

    name: ClassVar[str] = "scan"
    uses_level: ClassVar[bool] = True

    hold: Count = 4
    settle: float | str = DEFAULT_SETTLE

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        context, size = replace(context, baseline=context.baseline.rewound()), len(context.graph)
        regions, communities = scan_regions(context.graph, context.baseline.devices)
        rates = {scale: share / interval for scale, share in shares.region_shares(regions, communities).items()}
        learned: Learned = {f"regions_{scale}": regions[scale] for scale in Scale}
        layout = self._layout(context, learned)
        learned |= _spike_test(context, typical := shares.typical_limit(size, interval))
        if residuals is None and size > _MOST_SIMULATED:
            learned |= _warmed_up(context, _gaussian_tests(layout, None, rates))
            return learned | {"common_volatility": np.array(0.0), "threshold_factor": np.array(_FACTOR_OF_WHITE_NOISE)}
        history = _backdated(residuals) if residuals else context.simulated_residuals(interval)
        network_profile: Learned = {}
        if context.baseline.peers:
            history, learned["network_deviation"], network_profile = measure_networks(
                regions[Scale.NETWORK], history, context.baseline
            )

        def after(stages: list[Stage]) -> Iterator[Block]:
            """Condition the history anew, which costs little beside the memory that all its fields would take."""
            random, chain = np.random.default_rng(0), LocalChain(untapped(stages), np.arange(size))
            return pushed(chain, (_filled(piece, random) for piece in stream(layout.conditioning(), history)))

        learned |= measure_volatility(after([])) if residuals else {"common_volatility": np.array(0.0)}
        tests = _gaussian_tests(layout, after(layout.adjusting()), rates)
        learned |= tests if residuals else _warmed_up(context, tests)
        sums = [*layout.adjusting(), layout.summing()]
        tails, tops = measure_tails(layout.search(1), history.ticks, after(sums), after(sums))
        if residuals:
            learned |= measure_doubt(context.baseline, residuals)
            learned |= measure_stretches(context, residuals) if context.baseline.adapts else {}
        # A region's matrix has only ones, which would be a tenth of a model.
        learned |= {f"regions_{scale}": regions[scale].astype(bool) for scale in Scale}
        return (
            learned | network_profile | tails | {"threshold_factor": np.array(threshold_for(tops, interval, typical))}
        )

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """Keep the regions, since their noise was measured on the history. An added vertex is tested alone."""
        size = len(now.graph)
        typical = ("limits_0", "energy_deviations_0", "usual_step")
        alone: Learned = {name: np.median(array, axis=0) for name, array in learned.items() if name.endswith(typical)}
        alone |= {"mean_deviations_0": np.sqrt(MEAN_WINDOWS), "energy_usual_0": 1.0, "spike_deviations_0": 1.0}
        alone |= {name: 0.0 for name in learned if "_tail_" in name or name == "spike_record"}
        of_vertices = {
            name for name, array in learned.items() if array.ndim and not name.startswith(("Network", "Slow"))
        }
        wide = {name: widened(learned[name], size, alone.get(name, np.inf)) for name in of_vertices}
        return learned | wide | {f"regions_{Scale.VERTEX}": sparse.eye_array(size, format="csr")}

    def asked_for(self, context: Context, learned: Learned, interval: float) -> Learned:
        """Move the limits as a Gaussian's would move. Each test's tail adds to that what its region needs."""
        before, now = (
            shares.typical_limit(len(context.graph), each) for each in (float(learned["interval"]), interval)
        )
        return learned | {
            "threshold_factor": learned["threshold_factor"] * now / before,
            "rarity": np.array(rarity_of(now)),
        }

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        layout = self._layout(context, learned)
        search = layout.search(float(learned["threshold_factor"]))
        return [*layout.conditioning(), *layout.adjusting(), layout.summing(), search]

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        reach = matrices.canonical(matrices.neighbourhoods(context.graph) + context.baseline.inputs.T)
        independent = share_explained(context.baseline) < _INDEPENDENT
        scales = [learned[f"regions_{scale}"] for scale in Scale]
        return IncidentRules(
            self.name,
            RELEASE,
            self.hold,
            longest_hold=_LONGEST_HOLD * self.hold,
            cycle=round(context.baseline.calendar.period) if context.baseline.calendar else 0,
            slow=slow_rules(context, learned) if self.settle != "never" else None,
            regions=Regions(
                scales,
                reach,
                context.baseline.gains,
                independent,
                RELEASE,
                context.baseline.retired | context.baseline.is_driver,
            ),
            charged_below=BEYOND_CHANCE,
            highest=HIGHEST_THRESHOLD,
        )

    def _layout(self, context: Context, learned: Learned) -> Layout:
        return Layout(context.baseline, learned, context.settle_ticks(self.settle))


def _backdated(residuals: Block) -> Block:
    """Repeat a late sensor's own residuals over the ticks before it came, since ideal noise would hide its habits."""
    ticks, starts = len(residuals.ticks), np.isnan(residuals.values).argmin(axis=0)
    if not len(late := np.flatnonzero((starts > UNUSUAL * ticks) & (ticks - starts >= WARM_UP))):
        return residuals
    fields = {name: array.copy() for name, array in residuals.fields.items()}
    for vertex, start in zip(late.tolist(), starts[late].tolist(), strict=True):
        for array in fields.values():
            array[:start, vertex] = np.resize(array[start:, vertex], start)
    return residuals.having(**fields)


def _filled(block: Block, random: np.random.Generator) -> Block:
    """Stand ideal noise in where a sensor was out, which must not pass for quiet, and for past faults."""
    out = (block.fields["fault"] != 0) | ~block.fields["ready"]
    if "past_incident" in block.fields:
        out |= block.fields["past_incident"]
    if not out.any():
        return block
    filled = {name: block.fields[name].copy() for name in ("level", "value", "actual")}
    for array in filled.values():
        array[out] = random.normal(size=np.count_nonzero(out))
    return block.having(**filled)


def _spike_test(context: Context, typical_limit: float) -> Learned:
    """Return its parameters. Its limit is clearly above the others, so that Gaussian noise spends nothing on it."""
    return {
        "spike_limits_0": np.full((len(context.graph), 1), CLEAR * typical_limit),
        "spike_deviations_0": np.maximum(context.baseline.residual.count_noise, 1)[:, None],
        "rarity": np.array(rarity_of(typical_limit)),
    }


def _warmed_up(context: Context, tests: Learned) -> Learned:
    """Allow for levels that are learned in a warm-up. They are a little off, which adds up over a window."""
    if not np.isnan(context.baseline.units.mean).any():
        return tests
    wider = np.sqrt(1 + MEAN_WINDOWS / WARM_UP).astype(np.float32)
    return tests | {name: array * wider for name, array in tests.items() if name.startswith("mean_deviations")}


def _gaussian_tests(layout: Layout, history: Iterator[Block] | None, rates: dict[Scale, Floats]) -> Learned:
    """Return the deviations and limits of all tests, for white noise if there is no `history`.

    Each scale's anchors may alarm at these `rates` a tick.
    """
    levels: dict[Scale, tuple[Moments, str]] = {}
    for scale in rates:
        weights, source = layout.summed(scale)
        levels[scale] = Moments(weights[np.flatnonzero(rates[scale])]), source
    energy, found = np.zeros(1), {}
    if history is None:
        energy = np.full(len(rates[Scale.VERTEX]), float(ENDLESS))
        for moments, _ in levels.values():
            moments.add_white_noise(ENDLESS)
    for piece in history or ():
        energy = energy + piece.fields["energy"].sum(axis=0)
        for moments, source in levels.values():
            moments.add(piece.fields[source])
    for scale, (moments, _) in levels.items():
        members, anchors = layout.learned[f"regions_{scale}"], np.flatnonzero(rates[scale])
        measured = measure_levels(moments)
        if slow := layout.baseline.slow:
            # A residual that is held between readings persists, and yet its jumps are no news.
            measured["jump"]["deviations"][members[anchors] @ slow.chosen > 0] = np.inf
        if scale in ENERGY_SCALES:
            measured["energy"] = measure_energies(members[anchors], energy / moments.ticks)
        for kind, arrays in measured.items():
            arrays["limits"] = shares.limits(kind, rates[scale][anchors], np.diff(members.indptr)[anchors])
            for name, array in arrays.items():
                found[f"{kind}_{name}_{scale}"] = _on_anchors(array, anchors, len(energy))
    return found


def _on_anchors(array: Floats, anchors: Ints, size: int) -> Singles:
    """Return a row for every vertex, infinite where it anchors no region."""
    full = np.full((size, *array.shape[1:]), np.inf, np.float32)
    full[anchors] = array
    return full

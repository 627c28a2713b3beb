"""Spells in which residuals are restless: at one sensor, such as a river in flood, or over the whole network.

Each is followed by a moving average of sizes, as RiskMetrics (1996) follows a market's.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.deviations import AT_REST, LEAST_NOISE, OUTLIER
from bytewax_graphcpd.core.arrays import Floats, Learned, previous
from bytewax_graphcpd.core.formulas import Double, Single, formula
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average

# A spell is judged over about five ticks.
_RATE = 0.2
# A residual counts toward the network's volatility as at most this many deviations, so that a change at a few
# sensors moves it little. Standard normal noise then averages the second number.
_LARGEST_SIZE, _USUAL_SIZE = 1.6, 0.751
# The network's volatility divides residuals by no less than this.
_CALMEST = 0.8
# The network's volatility is used only if it has this many sensors.
_FEWEST_SENSORS = 8


def _sizes(residuals: Floats) -> Floats:
    return np.where(np.isnan(residuals), 1, np.minimum(np.abs(residuals), _LARGEST_SIZE) / _USUAL_SIZE)


def measure_volatility(blocks: Iterable[Block]) -> Learned:
    """Return each vertex's "usual_step", and as "common_volatility" how far the network's persists, from 0 to 1."""
    steps, pairs, means, last = np.zeros(1), -1, [], None
    for block in blocks:
        level = block.fields["level"]
        steps = steps + np.abs(level - previous(level, level[0] if last is None else last)).sum(axis=0)
        pairs, last = pairs + len(level), level[-1]
        means.append(_sizes(block.values).mean(axis=1))
    sizes = np.concatenate(means)[:, None] + LEAST_NOISE
    past, now = np.log(moving_average(sizes, _RATE, np.ones(1))[:-1, 0]), np.log(sizes[1:, 0])
    power = np.polyfit(past, now, 1)[0] if len(steps) >= _FEWEST_SENSORS and past.std() > LEAST_NOISE else 0
    return {
        "usual_step": np.maximum(steps / pairs, AT_REST),
        "common_volatility": np.array(min(power, 1.0) * (power > 1 / 2)),
    }


@dataclass(frozen=True, eq=False)
class OwnVolatility(Step):
    """Divides the level residual by the root of its recent steps, where they are above the usual."""

    usual_step: Floats

    def start(self, width: int) -> State:
        return {"last": np.zeros(width), "volatility": np.ones(width)}

    def update(self, state: State, block: Block) -> Block:
        fields, level = block.fields, block.fields["level"]
        steps = _steps(level, previous(level, state["last"]), self.usual_step)
        volatility = moving_average(steps, _RATE, state["volatility"])
        # A tick is judged by those before it, so that a jump does not dim itself.
        before = previous(volatility, state["volatility"])
        state.update(last=level[-1].astype(float), volatility=volatility[-1])
        level, apart, scale = _calmed(level, fields["apart"], before, fields.get("volatility", 1.0))
        return block.having(level=level, apart=apart, volatility=scale)


@formula
def _steps(level: Single, last: Double, usual: Double) -> Double:
    return np.minimum(np.abs(level - last) / usual, OUTLIER)


@formula
def _calmed(level: Single, apart: Single, volatility: Double, common: Double) -> tuple[Single, Single, Single]:
    scale = np.sqrt(np.maximum(volatility, 1.0))
    return level / scale, apart / scale, scale * common


@dataclass(frozen=True, eq=False)
class _Sizes(Step):
    def update(self, state: State, block: Block) -> Block:
        return block.having(size=_sizes(block.values))


@dataclass(frozen=True, eq=False)
class CommonVolatility(Step):
    """Divides the residuals by the whole network's recent mean size, to a `power`."""

    power: float

    def start(self, width: int) -> State:
        return {"size": np.ones(width)}

    def update(self, state: State, block: Block) -> Block:
        volatility = moving_average(block.fields["size"], _RATE, state["size"])
        state["size"] = volatility[-1]
        scale = np.maximum(volatility, _CALMEST) ** self.power
        return block.without("size").having(
            **{name: block.fields[name] / scale for name in ("value", "level", "apart")}, volatility=scale
        )


def network_volatility_stages(size: int, power: float) -> list[Stage]:
    """Return the stages that divide the residuals by the network's recent mean residual size, to that `power`."""
    if not power:
        return []
    everyone, first = np.arange(size), np.zeros(size, dtype=np.int64)
    collect = sparse.csr_array((np.full(size, 1 / size), (first, everyone)), shape=(size, size))
    announce = sparse.csr_array((np.ones(size), (everyone, first)), shape=(size, size))
    return [
        _Sizes(),
        *(Join(Product(matrix, "size", "size")) for matrix in (collect, announce)),
        CommonVolatility(power),
    ]

"""The base class for a detector that is written outside the package, in plain NumPy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, widened
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.calibration import tail_threshold, top_scores
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, UNREACHABLE, Context
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.pipeline import stream, through
from bytewax_graphcpd.steps.threshold import Onset, Threshold

_RELEASE = 0.6
# Keeps the user's names apart from "limit" in a model file.
_PREFIX = "state_"


class CustomDetector(BaselineDetector, frozen=True, kw_only=True):
    """The base class for a detector of your own.

    Give a subclass a `name`, its settings as annotated fields with defaults, and a `statistic`. It may also have a
    `matrix` and a `learn`. The package fits the baseline, sets the threshold for the false-alarm interval, and runs
    the detector on any sharding, across restarts and on a live graph.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor: "full" by default, "no-season" or "plain", as for `Scan`.
    :arg adapt: Whether the model goes on learning, and holds its false-alarm interval, as it runs.
    :arg holidays: Days that count as days off: a country's code such as "IT", or a list of codes and ISO dates.
    :arg kinds: Kinds by id or pattern, such as `{"gas_*": "meter"}`: meter, angle, slow, on-change or plain.
    :arg drivers: Ids or patterns, such as `["mast.*"]`, of sensors that predict the others and raise no alarm.
    :arg devices: Each device's sensors, such as `{"T1": "T1_*"}`, a template such as "{device}_{quantity}", or False
        for none. By default, ids such as `T1.power` show them.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".

    >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
    >>> class Spike(gcpd.CustomDetector):
    ...     name = "spike"
    ...     def statistic(self, values, state):
    ...         return values
    >>> values = np.random.default_rng(0).normal(size=(600, 8))
    >>> values[550, 3] += 12
    >>> model = gcpd.fit(values[:500], nx.cycle_graph(8), Spike())
    >>> gcpd.run(model, values[500:]).events[0]["vertices"]
    ['3']
    """

    settle: float | str = DEFAULT_SETTLE

    def matrix(self, graph: Graph) -> Any:
        """Return the matrix that multiplies each tick's residuals, which is how a vertex sees its neighbours.

        :arg graph: The model's graph, or a live graph each time that it changes.
        :returns: Vertices × vertices, sparse or dense. The default is the identity.
        """
        return sparse.eye_array(len(graph))

    def learn(self, history: Floats) -> dict[str, Floats]:
        """Return the state that `statistic` starts from, which is saved with the model.

        :arg history: Ticks × vertices of what `statistic` would have been given. Under `configure` it is simulated.
        :returns: Arrays of numbers by name, each with a row for each vertex. The default is none.
            A vertex that a live graph gains starts from their medians.
        """
        return {}

    def statistic(self, values: Floats, state: dict[str, Floats]) -> Floats:
        """Compute one tick's statistic at some of the vertices, each from its own value and state alone.

        :arg values: Their rows of `matrix` times the residuals, which are about standard normal, and 0 if missing.
        :arg state: Their rows of what `learn` returned. Change it to remember something for the next tick.
        :returns: A number for each, which is far from 0 where there is a change. Its sign is the direction.
        """
        raise NotImplementedError

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        history = through(self._inputs(context), residuals or context.simulated_residuals(interval))
        learned = {_PREFIX + name: np.array(array, float) for name, array in self.learn(history.values.copy()).items()}
        if any("/" in name or array.shape[:1] != (len(context.graph),) for name, array in learned.items()):
            raise InputError(f"{self.name}: learn must return arrays with a row for each vertex, and no / in a name")
        tops = top_scores(stream([_Statistic(self, learned), Threshold(np.ones(len(context.graph)))], history))
        if not tops.any():
            raise InputError(f"{self.name}: its statistic never moved from 0 in the history, so it has no threshold")
        return learned | {"limit": np.array(tail_threshold(tops, interval))}

    def _inputs(self, context: Context) -> list[Stage]:
        if (matrix := canonical(self.matrix(context.graph))).shape != (len(context.graph),) * 2:
            raise InputError(f"{self.name}: a matrix of shape {matrix.shape} does not fit {context.graph}")
        return [*context.baseline.whitening(context.settle_ticks(self.settle)), Join(Product(matrix))]

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        limits = np.where(context.baseline.retired, UNREACHABLE, learned["limit"])
        return [*self._inputs(context), _Statistic(self, learned), Threshold(limits), Onset(_RELEASE)]

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        return IncidentRules(self.name, _RELEASE, self.hold)

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        arrays = {name: array for name, array in learned.items() if name.startswith(_PREFIX)}
        return learned | {name: widened(rows, len(now.graph), np.median(rows, axis=0)) for name, rows in arrays.items()}


@dataclass(frozen=True, eq=False)
class _Statistic(Step):
    """Calls `statistic` tick by tick, so that it cannot depend on where blocks are cut."""

    detector: CustomDetector
    learned: Learned

    def restricted(self, vertices: Ints) -> "_Statistic":
        return replace(self, learned={k: rows[vertices] for k, rows in self.learned.items() if k.startswith(_PREFIX)})

    def start(self, width: int) -> State:
        return {name.removeprefix(_PREFIX): rows.copy() for name, rows in self.learned.items()}

    def widen(self, state: State, width: int) -> None:
        for name, fresh in self.start(width).items():
            state[name] = np.concatenate([state[name], fresh[len(state[name]) :]])

    def update(self, state: State, block: Block) -> Block:
        values = np.array(block.values, order="C")
        for row in values:
            row[:] = self.detector.statistic(row.copy(), state)
        return block.having(value=values)

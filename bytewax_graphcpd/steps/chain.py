"""Blocks, the kinds of stage, and a chain of stages running on one set of vertices."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, Mask, Sparse, constant, dense, is_zero
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.steps.products import LANES, Multiplicands, Multiplier

State: TypeAlias = dict[str, Any]
"""Arrays by name, or further dicts of them."""
Tapped: TypeAlias = Literal["observed", "expected", "spread", "offset", "as_input", "peer_weight", "raw"]
TAPPED: tuple[Tapped, ...] = get_args(Tapped)
"""The fields that a `Tap` can set aside, which are in the sensor's own units.

"observed" is what is watched, and "raw" the reading behind it if that is an angle. "expected" is the forecast, "spread"
its standard deviation, and "offset" the part of it that is the sensor's learned level. "as_input" is what the sensor's
peers were given, less "expected". "peer_weight" is the learned weight of one of its inputs, each in turn.
"""
ASIDE = (*TAPPED, "code")
"""Those, and the error code that came in place of a reading or else 0, which only its own flag needs."""

# Large enough to spread Python's overhead, small enough to stay in the processor's cache.
_BLOCK_CELLS = 2**15
# A block has some 300 bytes for each cell on its way, so that of a huge graph has fewer ticks.
_MOST_CELLS = 2**20


def columns_of(array: Array, which: Ints) -> Array:
    """Return `array[:, which]`."""
    # After a join, a vertex's ticks lie side by side, and taking them together is several times faster.
    return array.T.take(which, axis=0).T if array.flags.fnc else array.take(which, axis=1)


# Not frozen, which would make building one five times as slow.
@dataclass(slots=True)
class Block:
    """Successive ticks of one key's vertices. Stages never change a block or its arrays, so streams can share them."""

    ticks: Ints
    """Ascending. A tick in which the whole network was silent is left out."""
    fields: dict[str, Array]
    """Arrays of ticks × vertices. "value" is the signal, and the rest is carried for later stages."""
    clock: Clock
    revision: Revision | None = None
    """The graph at these ticks, if it is live."""

    @property
    def values(self) -> Floats:
        """The signal, NaN where it is missing."""
        return self.fields["value"]

    def having(self, **fields: Array) -> "Block":
        """Return this block with fields added or replaced."""
        return Block(self.ticks, self.fields | fields, self.clock, self.revision)

    def without(self, *names: str) -> "Block":
        """Return this block less some fields."""
        kept = self.fields.copy()
        for name in names:
            kept.pop(name, None)
        return Block(self.ticks, kept, self.clock, self.revision)

    def rows(self, which: slice) -> "Block":
        """Return some of the ticks."""
        cut = {name: array[which] for name, array in self.fields.items()}
        return Block(self.ticks[which], cut, self.clock, self.revision)

    def columns(self, which: Ints) -> "Block":
        """Return some of the vertices."""
        cut = {name: columns_of(array, which) for name, array in self.fields.items()}
        return Block(self.ticks, cut, self.clock, self.revision)

    def pieces(self) -> Iterator["Block"]:
        """Return this block, cut to lengths that compute well."""
        width = self.values.shape[1]
        length = min(LANES * max(1, _BLOCK_CELLS // LANES // width), max(1, _MOST_CELLS // width))
        return (self.rows(slice(start, start + length)) for start in range(0, len(self.ticks), length))

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        """Join successive blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        # A block that waited in an older snapshot may have other fields than those after it.
        shared = (name for name in blocks[0].fields if name in blocks[-1].fields)
        merged = {name: np.concatenate([block.fields[name] for block in blocks]) for name in shared}
        return replace(blocks[-1], ticks=np.concatenate([block.ticks for block in blocks]), fields=merged)


class Correction(NamedTuple):
    """For each vertex, a new normal: it reads `gain` × what it did + `shift`, with `noise` times its error."""

    shift: Floats
    gain: Floats
    noise: Floats


def unlearned_in(block: Block) -> Mask | None:
    """Return the vertices that must learn nothing from a block, if it has any.

    The cause of that began before it was known, so they also forget the period that is under way.
    """
    return block.fields["unlearned"][0] if "unlearned" in block.fields else None


@dataclass(frozen=True, eq=False)
class PerVertex:
    """Parameters, among which any array has a row per vertex."""

    def restricted(self, vertices: Ints) -> Self:
        """Return these parameters for some of the vertices."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        is_prefix = np.array_equal(vertices, np.arange(len(vertices)))
        arrays = {name: array for name, array in given.items() if isinstance(array, np.ndarray)}
        # A key that has every vertex shares the model's arrays.
        cut = {
            name: _rows_of(each, vertices)
            for name, each in arrays.items()
            if not is_prefix or len(each) != len(vertices)
        }
        return replace(self, **cut)


def _rows_of(array: Array, which: Ints) -> Array:
    """Return `array[which]`. One row that stands for all stays so, and takes no memory."""
    if array.strides[0] or len(array) <= which.max(initial=0):
        return array[which]
    return np.broadcast_to(array[0], (len(which), *array.shape[1:]))


@dataclass(frozen=True, eq=False)
class Step(PerVertex, ABC):
    """A computation in which each vertex needs only its own past.

    A step holds only parameters. What it remembers is in `state`.
    Its output must not depend on where the stream is cut into blocks.
    """

    @property
    def name(self) -> str:
        """What its state is saved under. Renaming a class that has state takes a migration."""
        return type(self).__name__.lstrip("_")

    def start(self, width: int) -> State:
        """Return the state of `width` vertices before the first tick."""
        return {}

    def widen(self, state: State, width: int) -> None:
        """Make room in `state` for vertices that a live graph has gained. They come last, and start afresh."""
        for name, fresh in self.start(width).items():
            state[name] = np.concatenate([state[name], fresh[..., state[name].shape[-1] :]], axis=-1)

    def resume(self, saved: State, width: int) -> State:
        """Return the state to go on from. What `saved` lacks starts afresh."""
        return self.start(width) | saved

    def knowledge(self, state: State) -> Learned:
        """Return what it has learned in `state`, as the arrays of a model that would start from there."""
        return {}

    def correct(self, state: State, correction: Correction) -> None:
        """Make an operator's new normal part of `state`."""

    def known_vertices(self, vertices: Ints) -> Ints:
        """Return those of its `vertices` that have a row in its `knowledge`."""
        return vertices

    @abstractmethod
    def update(self, state: State, block: Block) -> Block:
        """Process a block, and bring `state` up to its last tick."""


class Product(NamedTuple):
    """`target` = `matrix` × `source`, for fields of a block and a sparse matrix of vertices × vertices."""

    matrix: Sparse
    source: str = "value"
    target: str = "value"


_Pass: TypeAlias = tuple[Multiplier, tuple[str, ...], tuple[str, ...]]
"""A matrix, the sources that it multiplies at once, and their targets."""


class Join:
    """Products at each tick, fed by one exchange between keys.

    Products with the same target add up, in the precision `kind`. A missing value adds nothing. A source may first be
    multiplied by `factors`, one for each vertex, so that products which differ only in those can share a matrix.
    """

    def __init__(
        self, *products: Product, kind: type[np.floating] = np.float64, factors: dict[str, Floats] | None = None
    ) -> None:
        self.products, self.kind, self._factors = (
            products,
            kind,
            {name: dense(each, kind) for name, each in (factors or {}).items()},
        )
        self.sources = tuple(dict.fromkeys(product.source for product in products))
        self._planned: dict[tuple[frozenset[str], int], list[_Pass]] = {}
        self._targets = [product.target for product in products]

    @property
    def matrices(self) -> dict[int, Sparse]:
        """Each distinct one, by its identity in this process."""
        return {id(product.matrix): product.matrix for product in self.products}

    def using(self, matrices: dict[int, Sparse], columns: Ints) -> "Join":
        """Return this join with a stand-in for each of its matrices, whose `columns` are some of the vertices."""
        products = (product._replace(matrix=matrices[id(product.matrix)]) for product in self.products)
        return Join(*products, kind=self.kind, factors={name: each[columns] for name, each in self._factors.items()})

    def restricted(self, vertices: Ints) -> "Join":
        """Return this join among some vertices, whose rows need no others."""
        if len(vertices) == self.products[0].matrix.shape[0]:
            return self
        return self.using({key: matrix[vertices][:, vertices] for key, matrix in self.matrices.items()}, vertices)

    @cached_property
    def _multipliers(self) -> dict[int, Multiplier]:
        return {key: Multiplier(each, self.kind, narrows=True) for key, each in self.matrices.items() if each.nnz}

    def _signal(self, inputs: dict[str, Array], source: str, columns: Ints | None) -> tuple[Array, Array | None]:
        values, factors = inputs[source], self._factors.get(source)
        if columns is None:
            return values, factors
        return columns_of(values, columns), None if factors is None else factors[columns]

    def _passes(self, given: frozenset[str], together: int) -> list[_Pass]:
        """Return the passes over its matrices that the `given` sources need, with so many of them in each."""
        if (given, together) not in self._planned:
            passes = []
            for key, each in self._multipliers.items():
                own = [product for product in self.products if id(product.matrix) == key and product.source in given]
                for start in range(0, len(own), together):
                    _, sources, targets = zip(*own[start : start + together], strict=True)
                    passes.append((each, sources, targets))
            self._planned[given, together] = passes
        return self._planned[given, together]

    def apply(self, block: Block, inputs: dict[str, Array]) -> Block:
        """Return `block` with the products of `inputs`, which have a column for each of the matrices'."""
        return block.having(**self.products_of(inputs, block.values.shape))

    def products_of(self, inputs: dict[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
        """Return each target, which has that `shape`."""
        given = frozenset(source for source in self.sources if not is_zero(inputs[source]))
        laid_out: dict[tuple[str, ...], Multiplicands] = {}
        sums: dict[str, Array] = {}
        for multiplier, sources, targets in self._passes(given, Multiplicands.together(shape[0])):
            if multiplier.columns is not None or (signals := laid_out.get(sources)) is None:
                signals = Multiplicands([self._signal(inputs, s, multiplier.columns) for s in sources], self.kind)
                if multiplier.columns is None:
                    laid_out[sources] = signals
            so_far = sums.pop(targets[0], None) if len(targets) == 1 else None
            for target, product in zip(targets, signals.times(multiplier, so_far), strict=True):
                sums[target] = sums[target] + product if target in sums else product
        return dict.fromkeys(self._targets, constant(0.0, shape)) | sums


@dataclass(frozen=True, eq=False)
class Gather:
    """Brings vertices together on one key, for the stages after it. It does not scale, so few detectors use it."""

    groups: Ints | None = None
    """A label for each vertex, if only those that share one must be together."""


@dataclass(frozen=True, eq=False)
class Tap:
    """Sets a field aside for evidence, pages and exports. It passes later stages by, and comes out with the scores."""

    name: Tapped | Literal["code"]
    take: Callable[[dict[str, Array]], Array] = itemgetter("value")
    """Computes it from a block's fields, and from those that were set aside before."""


Stage: TypeAlias = Step | Join | Gather | Tap


def untapped(stages: Sequence[Stage]) -> list[Step | Join]:
    """Return the stages that compute."""
    return [stage for stage in stages if isinstance(stage, Step | Join)]


def named_steps(stages: Sequence[Stage]) -> dict[str, Step]:
    """Return the steps by the names of their states. Steps of one name are numbered from the second on."""
    seen: Counter[str] = Counter()
    named = {}
    for step in (stage for stage in stages if isinstance(stage, Step)):
        seen[step.name] += 1
        named[step.name if seen[step.name] == 1 else f"{step.name} {seen[step.name]}"] = step
    return named


class LocalChain:
    """Stages running on vertices that need nothing from elsewhere."""

    def __init__(self, stages: Sequence[Stage], vertices: Ints, saved: dict[str, State] | None = None) -> None:
        """Go on from the `states` that another chain has `saved`. A step that has none there starts afresh."""
        own = [
            each if isinstance(each, Tap) else each.restricted(vertices)
            for each in stages
            if not isinstance(each, Gather)
        ]
        self._steps, width = named_steps(own), len(vertices)
        self.states = {
            name: step.resume(saved[name], width) if saved and name in saved else step.start(width)
            for name, step in self._steps.items()
        }
        states = iter(self.states.values())
        self._course = [(stage, next(states) if isinstance(stage, Step) else {}) for stage in own]

    def widen(self, width: int) -> None:
        """Fit states that were kept for fewer vertices."""
        for name, step in self._steps.items():
            step.widen(self.states[name], width)

    def correct(self, correction: Correction) -> None:
        """Have its steps take a new normal, for all of the graph's vertices."""
        for name, step in self._steps.items():
            step.correct(self.states[name], correction)

    def knowledge(self) -> Learned:
        """Return what its steps have learned so far."""
        known = (step.knowledge(self.states[name]) for name, step in self._steps.items())
        return {name: array for each in known for name, array in each.items()}

    def __len__(self) -> int:
        return len(self._course)

    def push(self, block: Block, in_turn: Callable[[Iterable[Any]], Iterator[Any]] = iter) -> Block:
        """Run the next block through every stage, as `in_turn` hands them out."""
        fields = block.fields.copy()
        aside: dict[str, Array] = {}
        for name in ASIDE:
            if name in fields:
                aside[name] = fields.pop(name)
        block = Block(block.ticks, fields, block.clock, block.revision)
        for stage, state in in_turn(self._course):
            if isinstance(stage, Tap):
                aside[stage.name] = stage.take(block.fields | aside)
            else:
                block = stage.apply(block, block.fields) if isinstance(stage, Join) else stage.update(state, block)
        return Block(block.ticks, block.fields | aside, block.clock, block.revision) if aside else block

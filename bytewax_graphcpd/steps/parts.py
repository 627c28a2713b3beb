"""Steps that are part of a model: they store themselves in its file, and can give back what they have learned."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from bytewax_graphcpd.core.arrays import Learned, widened
from bytewax_graphcpd.steps.chain import State, Step


def rows(fill: Any = 0, learned: bool = False, **options: Any) -> Any:
    """Declare a field that is stored, and has a row for each vertex.

    A vertex that a live graph gains gets `fill`. A `learned` field is where the state of the same name starts.
    """
    return field(metadata={"fill": fill, "learned": learned}, **options)


def filed_under(name: str, arrays: Learned) -> Learned:
    """Pick out of a model's arrays those of the part with this name."""
    return {key.removeprefix(f"{name}."): array for key, array in arrays.items() if key.startswith(f"{name}.")}


@dataclass(frozen=True, eq=False)
class Part(Step):
    """A step whose fields of `rows` were fitted. Its other fields are settings, which are given for each run."""

    def _rows(self, only_learned: bool = False) -> Learned:
        declared = (each for each in fields(self) if each.metadata and (each.metadata["learned"] or not only_learned))
        return {each.name: array for each in declared if (array := getattr(self, each.name)) is not None}

    def stored(self) -> Learned:
        """Return its arrays, as a model file names them."""
        return {f"{self.name}.{name}": array for name, array in self._rows().items()}

    @classmethod
    def restored(cls, arrays: Learned) -> Self | None:
        """Return the part that is `stored` among a model's arrays, if it is."""
        return cls(**own) if (own := filed_under(cls.__name__, arrays)) else None

    def widened(self, size: int) -> Self:
        """Return it with rows for the vertices that a live graph has gained."""
        fills = {each.name: each.metadata.get("fill") for each in fields(self)}
        return replace(self, **{name: widened(array, size, fills[name]) for name, array in self._rows().items()})

    def start(self, width: int) -> State:
        """Return its learned fields, with the vertices as their last axis."""
        known = self._rows(only_learned=True).items()
        return {name: np.moveaxis(array, 0, -1).copy() for name, array in known}

    def knowledge(self, state: State) -> Learned:
        return {f"{self.name}.{name}": np.moveaxis(state[name], -1, 0).copy() for name in self._rows(only_learned=True)}

"""Formulas that hold cell by cell. Each is written once: NumPy runs it on whole arrays, and Numba in one loop."""

from collections.abc import Callable
from functools import wraps
from itertools import repeat
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.compiling import twin

R = TypeVar("R")
Double: TypeAlias = Annotated[Any, np.dtype(np.float64)]
Single: TypeAlias = Annotated[Any, np.dtype(np.float32)]
Truth: TypeAlias = Annotated[Any, np.dtype(bool)]
_LOOP = """
def {name}({arrays}):
    ticks, width = out_0.shape
    assert {fits}
    for row in range(ticks):
        {rows}, = {own_rows},
        for at in range(width):
            {results} = cell({cells})
"""


def clip(values: Any, low: Any, high: Any) -> Any:
    """Do `np.clip`, which Numba has only for arrays."""
    return np.minimum(np.maximum(values, low), high)


def formula(cell: Callable[..., R]) -> Callable[..., R]:
    """Turn a function of ticks × vertices into one pass over them, where compiling is worth it.

    It may use operators, ufuncs, `where` and `clip`. Each argument and result is annotated as a `Double`, a `Single`
    or a `Truth`. The first argument has the results' shape, and any other may be one row or one number.
    """
    *given, returned = cell.__annotations__.values()
    is_single = hasattr(returned, "__metadata__")
    kinds = [each.__metadata__[0] for each in given]
    outcomes = [each.__metadata__[0] for each in ([returned] if is_single else get_args(returned))]
    loop = _loop_of(cell, len(kinds), len(outcomes))

    def apply(*arrays: Any) -> Any:
        shape = arrays[0].shape
        if compiled := twin(loop, shape[1]):
            results = list(map(np.empty, repeat(shape), outcomes))
            compiled(*results, *map(_rows, arrays, kinds, repeat(shape[1])))
        else:
            # As in a compiled loop, what overflows is infinite, and the branch that is not taken may be invalid.
            with np.errstate(all="ignore"):
                found: Any = cell(*map(np.asarray, arrays, kinds))
                results = list(map(np.asarray, [found] if is_single else found, outcomes))
        return results[0] if is_single else results

    return wraps(cell)(apply)


def _rows(values: Any, kind: Any, width: int) -> Array:
    """Return a matrix in the one layout that is compiled. A row that stands for all stays one row."""
    if values.__class__ is not np.ndarray:
        return np.full((1, width), values, kind)
    if values.ndim == 1:
        values = values[None]
    if values.dtype is kind and values.flags.carray:
        return values
    return np.array(values if values.strides[0] else values[:1], kind, order="C")


def _loop_of(cell: Callable[..., Any], arguments: int, results: int) -> Callable[..., Any]:
    ins, outs = [f"in_{number}" for number in range(arguments)], [f"out_{number}" for number in range(results)]
    source = _LOOP.format(
        name=cell.__name__,
        arrays=", ".join(outs + ins),
        fits=" and ".join(f"{each}.shape[1] == width and len({each}) in (1, ticks)" for each in ins),
        rows=", ".join(f"row_{each}" for each in outs + ins),
        own_rows=", ".join(f"{each}[min(row, len({each}) - 1)]" for each in outs + ins),
        results=", ".join(f"row_{each}[at]" for each in outs),
        cells=", ".join(f"row_{each}[at]" for each in ins),
    )
    # Numba then keeps the loop beside the formula's file, and compiles it anew when that changes.
    names: dict[str, Any] = {"__name__": cell.__module__, "cell": cell}
    exec(compile(source, cell.__code__.co_filename, "exec"), names)
    return names[cell.__name__]

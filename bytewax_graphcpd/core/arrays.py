"""Array types, and small array routines that NumPy lacks."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.threads import threads

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no type stubs.
Learned: TypeAlias = dict[str, Any]
"""Named dense and sparse arrays: all that a model file stores besides settings."""
T = TypeVar("T")

NEGLIGIBLE = 1e-9
"""A standardised value up to this is only rounding."""
LARGEST = 1e15
"""A standardised glitch is cut to this, so that its square fits in single precision."""


def groups(labels: Array) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct label, ascending, with the ascending positions that hold it."""
    if len(labels):
        order = np.argsort(labels, kind="stable")
        for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[positions[0]]), positions


def union(first: Ints, second: Ints) -> Ints:
    """Do `np.union1d`, many times faster where both ascend, since that hashes them before it sorts."""
    both = np.sort(np.concatenate([first, second]), kind="stable")
    return both[run_starts(both)]


def run_starts(labels: Array) -> Ints:
    """Return the positions at which a run of equal labels begins."""
    changed = np.empty(len(labels), dtype=bool)
    changed[:1], changed[1:] = True, labels[1:] != labels[:-1]
    return changed.nonzero()[0]


def joined_rows(chunks: Sequence[Array], dtype: np.dtype[Any]) -> Array:
    """Join structured arrays end to end. NumPy copies them field by field, and opaque rows several times faster."""
    if len(chunks) == 1:
        return chunks[0]
    opaque = np.dtype((np.void, dtype.itemsize))
    return np.concatenate([np.empty(0, opaque), *(chunk.view(opaque) for chunk in chunks)]).view(dtype)


def cells_of(mask: Mask) -> tuple[Ints, Ints]:
    """Return `np.nonzero` of a matrix, several times faster."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def zeros_like(array: Array) -> Floats:
    """Return read-only zeros that take no memory, and that `is_zero` knows at once."""
    return constant(0.0, array.shape)


@lru_cache(maxsize=256, typed=True)
def constant(value: float, shape: tuple[int, ...]) -> Array:
    """Return a read-only array of one value, which takes no memory."""
    return np.broadcast_to(value, shape)


def repeated(row: Array, ticks: int) -> Array:
    """Return one row for each of some ticks, as a view."""
    return row[None] if ticks == 1 else np.broadcast_to(row, (ticks, len(row)))


def previous(array: Array, before: Array) -> Array:
    """Return for each row the one before it."""
    return np.concatenate([before[None], array[:-1]])


def dense(array: Array, kind: DTypeLike = np.float64) -> Array:
    """Return an array laid out as a compiled loop takes it. Each other layout would be compiled anew."""
    return array if array.flags.carray and array.dtype == kind else np.array(array, kind, order="C")


def transposed(array: Array) -> Array:
    """Return a copy of `array.T` with its rows together in memory, several times faster than NumPy for a large one."""
    result, rows = np.empty(array.shape[::-1], array.dtype), 32
    for start in range(0, len(array), rows):
        result[:, start : start + rows] = array[start : start + rows].T
    return result


def in_quadrature(first: Array | float, second: Array) -> Array:
    """Do `np.hypot` faster, for values whose squares do not overflow."""
    return np.sqrt(first * first + second * second)


def has_any(mask: Mask) -> bool:
    """Do `mask.any()`, which is slower for a single row."""
    return bool(np.count_nonzero(mask))


def placed(columns: Array, where: Ints, like: Array) -> Array:
    """Return zeros in the shape of `like`, but for some `columns`."""
    whole = np.zeros(like.shape, columns.dtype)
    whole[:, where] = columns
    return whole


def is_zero(array: Array) -> bool:
    """Say whether all of a matrix is zero."""
    return not (array.size and (array.item(0) or (any(array.strides) and has_any(array != 0))))


def is_wide(array: Array) -> bool:
    """Say whether a Python loop over its rows beats NumPy's own accumulation, which goes column by column."""
    return array.shape[1] >= 512


def count_since(counted: Mask | Ints, reset: Mask, carried: Ints) -> Ints:
    """Count down each column the rows `counted` since the last `reset`, going on from `carried`."""
    if counted.shape == reset.shape and (loop := twin(_count_since, counted.shape[1])):
        counts = np.array(counted, np.int64, order="C")
        loop(counts, dense(reset, bool), np.full(counts.shape[1], carried, np.int64))
        return counts
    if is_wide(counted):
        counts = np.empty(counted.shape, dtype=np.int64)
        for row in range(len(counts)):
            carried = np.multiply(carried + counted[row], ~reset[row], out=counts[row])
        return counts
    total = carried + counted.cumsum(axis=0)
    return total - np.maximum.accumulate(np.where(reset, total, 0), axis=0)


def _count_since(counts: Ints, reset: Mask, carried: Ints) -> None:
    for row in range(len(counts)):
        for at in range(len(carried)):
            counts[row, at] = carried[at] = 0 if reset[row, at] else carried[at] + counts[row, at]


def column_chunks(shape: tuple[int, ...], cells: int = 2**19) -> Iterator[slice]:
    """Yield slices of the columns of a ticks × vertices array, small enough to make copies of."""
    width = max(1, cells // max(shape[0], 1))
    return (slice(start, start + width) for start in range(0, shape[1], width))


def in_parallel(work: Callable[[slice], T], chunks: Iterable[slice]) -> list[T]:
    """Do `work` on each chunk, in a few threads. NumPy lets go of Python's lock, and the results keep their order."""
    if len(chunks := list(chunks)) <= 2 or threads() < 2:
        return list(map(work, chunks))
    with ThreadPoolExecutor(threads()) as pool:
        return list(pool.map(work, chunks))


def by_columns(shape: tuple[int, ...], measure: Callable[[slice], Learned], cells: int = 2**19) -> Learned:
    """Return arrays with a row for each column of a ticks × vertices array, measured on a few columns at a time."""
    parts = in_parallel(measure, column_chunks(shape, cells))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def widened(array: Array | Sparse, size: int, fill: Any = 0) -> Any:
    """Return an array with rows of `fill` for further vertices.

    A sparse matrix of vertices × vertices gets empty columns too.
    """
    if isinstance(array, np.ndarray):
        return np.concatenate([array, np.full((size - len(array), *array.shape[1:]), fill, array.dtype)])
    matrix = array.copy()
    matrix.resize((size, size))
    return matrix


def digest(*parts: object) -> str:
    """Return a short hash of arrays and of plain values, the same in every process."""
    return digest_of(parts)


def digest_of(parts: Iterable[object]) -> str:
    """Do `digest`, holding one part at a time."""
    hasher = hashlib.blake2b(digest_size=8)
    for part in parts:
        hasher.update(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode(errors="replace"))
        hasher.update(b"\0")
    return hasher.hexdigest()

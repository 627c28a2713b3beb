"""Compiles plain loops with Numba, where it is installed. Each has a twin that gives the same result without it."""

from collections.abc import Callable
from functools import cache
from typing import Any

WORTH_COMPILING = 4000
"""With fewer vertices than this on a key, a job would not win back the time that loading Numba takes."""
_loops: set[Callable[..., Any]] = set()


def compiled(loop: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return `loop` in machine code, or None without Numba. It checks no bounds, so its caller must."""
    return _compiled(loop) if _numba() else None


def load() -> bool:
    """Load Numba, which takes about half a second, and say whether it is installed."""
    return _numba() is not None


def is_loaded() -> bool:
    """Say whether a loop is in use already, so that another costs little."""
    return bool(_loops) and load()


@cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    _loops.add(loop)
    # Under Python's rules, each division would be checked for zero, and no loop that has one could use vectors.
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return _numba().njit(cache=True, **options)(loop)
    except RuntimeError:  # There is nowhere to write the cache.
        return _numba().njit(**options)(loop)


@cache
def _numba() -> Any:
    try:
        import numba
        from numba.core import event
    except ImportError:
        return None

    class PackScalars(event.Listener):
        """Lets LLVM pack like operations into vectors, which doubles a join's speed. Others' code is left as it is."""

        def on_start(self, compiling: Any) -> None:
            if compiling.data["dispatcher"].py_func in _loops:
                self._before, numba.config.SLP_VECTORIZE = numba.config.SLP_VECTORIZE, 1  # type: ignore[attr-defined]

        def on_end(self, compiling: Any) -> None:
            if compiling.data["dispatcher"].py_func in _loops:
                numba.config.SLP_VECTORIZE = self._before  # type: ignore[attr-defined]

    event.register("numba:compile", PackScalars())
    return numba

"""Compiles plain loops with Numba, where it is installed. Each has a twin that gives the same result without it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

WORTH_COMPILING = 4000
"""With fewer vertices than this on a key, a job would not win back the time that loading Numba takes."""
# A narrower one would, if it is busy enough to ask for so many twins within so many seconds.
_BUSY_CALLS, _BUSY_SECONDS = 50_000, 5
TILE = 128
"""The vertices that a loop with many steps takes at once, so that its sums stay in the processor's cache."""
# Under Python's rules, each division would be checked for zero, and no loop that has one could use vectors.
_OPTIONS = {"error_model": "numpy"}
_loops: set[Callable[..., Any]] = set()
_packed: set[Callable[..., Any]] = set()
_calls, _counted_from = 0, time.monotonic()
_may_compile = ContextVar("may_compile", default=True)


def twin(loop: Callable[..., Any], width: int) -> Callable[..., Any] | None:
    """Return `compiled(loop)` if that is worth it for `width` vertices, and otherwise None."""
    is_worth_it = _loops or width >= WORTH_COMPILING or _is_busy()
    return compiled(loop) if is_worth_it and _may_compile.get() else None


def _is_busy() -> bool:
    global _calls, _counted_from
    _calls += 1
    if (now := time.monotonic()) - _counted_from > _BUSY_SECONDS:
        _calls, _counted_from = 0, now
    return _calls > _BUSY_CALLS


@contextmanager
def uncompiled() -> Iterator[None]:
    """Make `twin` return None, in this thread."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


def compiled(loop: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return `loop` in machine code, or None without Numba. It checks no bounds, so it must assert its shapes."""
    return _compiled(loop) if _numba() else None


def load() -> bool:
    """Load Numba, which takes about half a second, and say whether it is installed."""
    return _numba() is not None


def is_loaded() -> bool:
    """Say whether a loop is in use already, so that another costs little."""
    return bool(_loops) and load()


def packed(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Let LLVM pack a loop's like operations into vectors. It then no longer makes vectors of whole inner loops."""
    _packed.add(loop)
    return loop


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """Do `np.where`. In a compiled loop it takes numbers, for which Numba's own would make an array."""
    return np.where(condition, chosen, other)


@cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    _loops.add(loop)
    _admit_helpers(loop)
    try:
        return _numba().njit(cache=True, nogil=True, **_OPTIONS)(loop)
    except RuntimeError:  # There is nowhere to write the cache.
        return _numba().njit(nogil=True, **_OPTIONS)(loop)


def _admit_helpers(caller: Callable[..., Any]) -> None:
    for name in caller.__code__.co_names:
        if isinstance(helper := caller.__globals__.get(name), FunctionType) and helper is not where:
            _admit(helper)


@cache
def _admit(helper: Callable[..., Any]) -> None:
    """Let compiled loops call a plain function."""
    _admit_helpers(helper)
    _numba().extending.register_jitable(forceinline=True, **_OPTIONS)(helper)


@cache
def _numba() -> Any:
    try:
        import numba
        from numba.core import event
    except ImportError:
        return None

    class PackScalars(event.Listener):
        """Turns LLVM's packing of scalars on while a `packed` loop is compiled."""

        def on_start(self, compiling: Any) -> None:
            if compiling.data["dispatcher"].py_func in _packed:
                self._before, numba.config.SLP_VECTORIZE = numba.config.SLP_VECTORIZE, 1  # type: ignore[attr-defined]

        def on_end(self, compiling: Any) -> None:
            if compiling.data["dispatcher"].py_func in _packed:
                numba.config.SLP_VECTORIZE = self._before  # type: ignore[attr-defined]

    @numba.extending.overload(where)
    def _where(condition, chosen, other):  # type: ignore[no-untyped-def]
        return lambda condition, chosen, other: chosen if condition else other

    event.register("numba:compile", PackScalars())
    return numba

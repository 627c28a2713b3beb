"""Lets a program hear of a connector's failure before Bytewax does, which would bury it under a Rust panic."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeAlias

from bytewax_graphcpd.core.errors import EXPECTED

FailureHandler: TypeAlias = Callable[[Exception], NoReturn]

_handlers: list[FailureHandler] = []
_impending: dict[object, str] = {}
_hindrances: dict[object, list[str]] = {}


@contextmanager
def handled_by(handler: FailureHandler) -> Iterator[None]:
    """Send connectors' failures to `handler`, which must end the process so that no snapshot passes what was lost."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()


@contextmanager
def fatal() -> Iterator[None]:
    """Pass an expected failure to the handler. This decorates what Bytewax calls on a connector."""
    try:
        yield
    except EXPECTED as error:
        if _handlers:
            _handlers[-1](error)
        raise


def set_impending(connector: object, failure: str | None) -> None:
    """Note a failure that will end the job unless it passes, or with None, that it has passed."""
    if failure:
        _impending[connector] = failure
    else:
        _impending.pop(connector, None)


def set_hindrances(connector: object, reasons: list[str]) -> None:
    """Note what has kept a connector from reading for some seconds, or with none, that it can read."""
    if reasons:
        _hindrances[connector] = reasons
    else:
        _hindrances.pop(connector, None)


def hindrances() -> list[str]:
    """Return what keeps this process from reading, for the live view."""
    return sorted({reason for reasons in _hindrances.copy().values() for reason in reasons})


def impending_failure() -> str | None:
    """Return a failure that will end this process unless it passes, for a health check."""
    return next(iter(_impending.copy().values()), None)

"""The errors that the package raises on purpose, and its warnings about input."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path


class InputError(ValueError):
    """The user's data or settings are wrong, and the message says how."""


class DeliveryError(RuntimeError):
    """A broker did not confirm a record, or stopped serving them."""


class NoBytewaxError(InputError, ImportError):
    """What was asked for needs a dataflow, and this Python has no Bytewax."""


@contextmanager
def needing_bytewax() -> Iterator[None]:
    """Say how to get Bytewax, if the block fails to import it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "bytewax":
            raise
        raise NoBytewaxError(
            f"a dataflow needs Bytewax, which has wheels only for Python 3.11 and 3.12, and this Python "
            f"{sys.version_info.major}.{sys.version_info.minor} lacks it: "
            "install bytewax-graphcpd in an environment from `uv venv --seed --python 3.12`"
        ) from None


EXPECTED = InputError, DeliveryError, OSError
"""Failures that a message explains better than a traceback."""


def check_format(what: str, found: int, newest: int) -> None:
    """Refuse something that a later version of the package stored."""
    if found > newest:
        raise InputError(f"{what} has format {found}: upgrade bytewax-graphcpd to read it")


def first_few(names: Sequence[str], most: int) -> str:
    """Quote the first names for a message, with an ellipsis if there are more."""
    return ", ".join(map(repr, names[:most])) + (", …" if len(names) > most else "")


@cache
def warn_once(message: str) -> None:
    """Log a warning, unless the same one was logged before."""
    logging.getLogger(__name__).warning("%s", message)


def damaged(path: Path, cause: object) -> InputError:
    """Return the error for a file of a job's state that cannot be read."""
    return InputError(
        f"{path} is damaged or gone ({cause}): restore the state folder from a backup, "
        "or give --state an empty folder to start afresh"
    )

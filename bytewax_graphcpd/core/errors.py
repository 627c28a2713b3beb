"""The errors that the package raises on purpose, and its warnings about input."""

import logging
from collections.abc import Sequence
from functools import cache


class InputError(ValueError):
    """The user's data or settings are wrong, and the message says how."""


class DeliveryError(RuntimeError):
    """A broker did not confirm a record, or stopped serving them."""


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

"""Imports what only some features need, and says what to install when it is absent."""

import importlib
from typing import Any

from bytewax_graphcpd.core.errors import InputError


def require(module: str, extra: str, feature: str) -> Any:
    """Import a module that an extra of this package installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'{feature} needs {error.name or module}: pip install "bytewax-graphcpd[{extra}]"') from None

"""Imports what only some features need, and says what to install when it is absent."""

import importlib
import importlib.util
from typing import Any

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name

_LIBRARIES = "pandas", "polars"


def require(module: str, extra: str, feature: str) -> Any:
    """Import a module that an extra of this package installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'{feature} needs {error.name or module}: pip install "bytewax-graphcpd[{extra}]"') from None


def frame_library(name: str | None, preferred: str | None) -> Any:
    """Import the library of data frames that is named, or else the preferred one, or else one that is installed."""
    if name is None:
        installed = [each for each in _LIBRARIES if importlib.util.find_spec(each)]
        name = preferred if preferred in installed else next(iter(installed), _LIBRARIES[0])
    if name not in _LIBRARIES:
        raise unknown_name("library", str(name), _LIBRARIES)
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"a data frame needs pandas or Polars: pip install {name}") from None

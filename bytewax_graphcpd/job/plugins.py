"""Imports the user's code that a job lists, so that it can register detectors."""

import importlib.util
import sys
from pathlib import Path

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.input_format import listed


def import_plugins(plugins: str | list[str]) -> None:
    """Import each module or .py file, once in a process."""
    for plugin in listed(plugins):
        try:
            if plugin.endswith(".py"):
                _import_file(Path(plugin).resolve())
            else:
                importlib.import_module(plugin)
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"cannot import the plugin {plugin!r}: {error!r}") from None


def _import_file(path: Path) -> None:
    """Import a file under a name that is the same in every process, which pickling its classes needs."""
    name = f"graphcpd_plugin_{digest(path)}"
    if name not in sys.modules and (spec := importlib.util.spec_from_file_location(name, path)) and spec.loader:
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except Exception:
            del sys.modules[name]
            raise

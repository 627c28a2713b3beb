"""Lets a package import each of its public names at its first use."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

from bytewax_graphcpd.core.errors import needing_bytewax


def on_use(package: str, modules: dict[str, list[str]]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`, given the names that each of its `modules` defines."""
    homes, namespace = {name: module for module, names in modules.items() for name in names}, vars(sys.modules[package])

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name, obj=sys.modules[package])
        with needing_bytewax():
            namespace[name] = getattr(import_module(f"{package}.{homes[name]}"), name)
        return namespace[name]

    return find, lambda: sorted(namespace.keys() | homes.keys())

"""A job's settings for its Kafka client, with its secrets kept out of job files and command lines."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.errors import InputError


def resolve_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each "env:NAME" and "file:PATH" by its content. No message quotes a value."""
    return {name: _resolve(name, value) for name, value in given.items()}


def resolve_secret(name: str, value: Any) -> str | None:
    """Return what an "env:NAME" or a "file:PATH" stands for, or None for any other value."""
    kind, _, where = str(value).partition(":")
    if kind == "env":
        if where not in os.environ:
            raise InputError(f"{name} is to come from the environment variable {where}, which is not set")
        return os.environ[where]
    if kind == "file":
        try:
            return Path(where).read_text().rstrip("\r\n")
        except OSError as error:
            raise InputError(f"cannot read {where} for {name}: {error.strerror}") from None
    return None


def _resolve(name: str, value: Any) -> Any:
    if (secret := resolve_secret(f"kafka.{name}", value)) is not None:
        return secret
    if "password" in name or "secret" in name:
        raise InputError(f"kafka.{name} is a secret: give it as env:NAME or file:PATH")
    if isinstance(value, str) and not name.startswith(("sasl", "client")):
        # From a command line, numbers and booleans come as text.
        with suppress(ValueError):
            return json.loads(value)
    return value

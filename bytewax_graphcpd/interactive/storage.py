"""A monitor on disk: its model's file, with one more member that holds its state. Loading one executes nothing."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import load_model, save_model

FORMAT = 3
_MEMBER = "monitor.msgpack"
# The MessagePack extension that holds an array, as the bytes of a .npy file.
_ARRAY = 1
_DAMAGE = ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error


def write_monitor(model: Model, state: dict[str, Any], path: str | Path) -> None:
    """Write a model and a state of built-in types and arrays."""
    content, unfinished = msgspec.msgpack.encode({"format": FORMAT} | state, enc_hook=_encode), Path(f"{path}.partial")
    try:
        save_model(model, unfinished)
        with zipfile.ZipFile(unfinished, "a") as archive:
            archive.writestr(_MEMBER, content, zipfile.ZIP_DEFLATED, compresslevel=1)
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def opened_monitor(path: str | Path) -> Iterator[tuple[Model, dict[str, Any]]]:
    """Yield a file's model and state. A state that the caller cannot use is reported as damage."""
    model = load_model(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if _MEMBER not in archive.namelist():
                raise InputError(f"{path} holds a model and no monitor: start one with Monitor(load_model(path))")
            state = msgspec.msgpack.decode(archive.read(_MEMBER), ext_hook=_decode)
        check_format(f"the monitor in {path}", state["format"], FORMAT)
        yield model, state
    except InputError:
        raise
    except (*_DAMAGE, msgspec.DecodeError) as error:
        raise InputError(f"the monitor in {path} is damaged ({error})") from None


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    np.save(file := io.BytesIO(), value, allow_pickle=False)
    return msgspec.msgpack.Ext(_ARRAY, file.getvalue())


def _decode(code: int, content: memoryview) -> Any:
    if code != _ARRAY:
        raise ValueError(f"it has an extension of type {code}")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)

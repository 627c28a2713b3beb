"""Files that say where in its topics a job began.

Bytewax cannot keep this: it has no snapshot for a partition that is new, nor for any in the job's first moments.
"""

import json
import os
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.errors import InputError, check_format

_FORMAT = 1


def read_origin(path: Path) -> dict[str, Any]:
    """Return what was written, or nothing if there is no such file."""
    try:
        saved = json.loads(path.read_text())
        version, origin = saved["format"], dict(saved["origin"])
    except FileNotFoundError:
        return {}
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged: delete it to go on from the last snapshot") from None
    check_format(str(path), version, _FORMAT)
    return origin


def write_origin(path: Path, origin: dict[str, Any]) -> None:
    """Write plain data, so that a crash leaves either all of it or what was there before."""
    unfinished = path.with_suffix(f".{os.getpid()}.partial")
    with unfinished.open("w") as file:
        json.dump({"format": _FORMAT, "origin": origin}, file)
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(path)

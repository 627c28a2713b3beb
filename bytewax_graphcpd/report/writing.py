"""Writes a report: the console, with the answers inside it that a live view would ask its job for."""

import base64
import zlib
from collections import defaultdict
from math import ceil, inf
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.report.content import About, as_json, fixed_content, network_of, news_of
from bytewax_graphcpd.report.page import page_with
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.report.sensor_recording import LEADING, SensorRecording
from bytewax_graphcpd.report.traces import stretch_for

MOST_READINGS = 2_000_000
"""A report holds every reading up to this many ticks × sensors, and as many cells of the heat map."""
_MOST_STUDIED = 200
# Sensors are compressed together up to this many readings, which a browser unpacks when it first needs one of them.
_PACKED_READINGS, _MOST_PACKED = 5000, 200


def page_of(recording: Recording, about: About) -> str:
    """Return the report of a recording."""
    names, studied = list(recording.roster.index), recording.lives.strongest(_MOST_STUDIED)
    ticks, most, whole = recording.store.count, MOST_READINGS // max(len(names), 1), defaultdict(list)
    if isinstance(recording, SensorRecording):
        for life in studied:
            for name in life.names[:LEADING]:
                whole[name].append(recording.clip_of(life))
    else:
        ticks //= max(len(names), 1)
    first, last = recording.extent or (0, 0)
    step = 0 if ticks <= most else recording.tick * ceil((last - first) / recording.tick / most)
    each = min(_PACKED_READINGS // max(min(ticks, most), 1) + 1, _MOST_PACKED)
    overview = {
        "network": network_of(recording),
        "news": news_of(recording, about),
        "heat": recording.heat(-inf, inf, step).plain(),
        "studies": [[life.id, recording.study(life)] for life in studied],
    }
    starts = range(0, len(names), each)
    traces = (recording.traces(names[start : start + each], -inf, inf, most, whole) for start in starts)
    thinning = {"stretch": stretch_for(ticks, most), "most": MOST_READINGS, "studied": _MOST_STUDIED}
    content = fixed_content(recording, about) | {"perPack": each, "thinning": thinning}
    return page_with(content, about.summary(), [_packed(overview), *map(_packed, traces)])


def _packed(content: Any) -> str:
    return base64.b64encode(zlib.compress(as_json(content), 4)).decode()


def write_report(recording: Recording, about: About, path: Path) -> None:
    """Write the report of a recording."""
    try:
        path.write_text(page_of(recording, about), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None

"""Events that a job wrote, and lists of incidents that really happened."""

import io
import json
import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import Text
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.evaluation import Known
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.records.timestamps import DateOrder


def read_events(path: str) -> Iterator[Event]:
    """Read events from JSON Lines. "-" is standard input."""
    with sys.stdin.buffer if path == "-" else io.BytesIO(Text(path).whole()) as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                match event := json.loads(line):
                    case {"incident": str(), "type": str(), "state": str(), "time": time, "vertices": list()}:
                        parse_time(time)
                    case _:
                        raise ValueError("it lacks an event's fields")
            except (ValueError, RecursionError) as error:
                raise InputError(f"{path}, line {number}: not an event: {error}") from None
            yield event


def read_excluded(path: str, timezone: str | None, time_format: str | None) -> tuple[list[Known], bool]:
    """Do `read_known` for the setting `exclude`."""
    try:
        return read_known(path, InputFormat(timezone=timezone, time_format=time_format))
    except InputError as error:
        raise InputError(f"exclude: {error}") from None


def read_known(path: str, given: InputFormat = PLAIN_FORMAT) -> tuple[list[Known], bool]:
    """Read a CSV of `start[,end][,vertices][,id]`. Also return whether its times are dates."""
    table = Table(path, ("start", "onset", "time", "end", "vertices"), given)
    start, end = table.column("start", "onset", "time"), table.column("end")
    name, vertices = table.column("id", "name"), table.column("vertices", "vertex")
    if start is None:
        raise table.wrong_header("start, and optionally end, vertices and id")
    order = DateOrder()
    for cell in () if given.time_format else table.sample(start, end):
        with suppress(InputError):
            order.parse(cell)
    known, dates, stamps = [], False, given.stamps(order.verdict(path))
    for number, row in enumerate(table, 1):
        try:
            first, dates = stamps.parse(row[start])
            last = stamps.parse(row[end])[0] if end is not None and row[end] else math.inf
        except InputError as error:
            raise table.error(str(error)) from None
        if last < first:
            raise table.error("the end is before the start")
        where = frozenset() if vertices is None else frozenset(filter(None, re.split(r"\s*[;|]\s*", row[vertices])))
        known.append(Known(str(number) if name is None else row[name], first, last, where))
    return known, dates

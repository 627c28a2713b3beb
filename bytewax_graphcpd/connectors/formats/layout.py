"""Works out from a file's first lines how its records are written."""

import codecs
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.connectors.formats.csv_header import MOST_UNIT_ROWS, find_header, have_dates, is_unit_row
from bytewax_graphcpd.connectors.formats.csv_records import CsvDecoder
from bytewax_graphcpd.connectors.formats.decoding import Decoder, record_decoder
from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES, SEPARATORS, Found, fitted, rows_of
from bytewax_graphcpd.connectors.formats.json_records import JsonDecoder
from bytewax_graphcpd.connectors.formats.line_protocol import are_points
from bytewax_graphcpd.connectors.formats.payloads import LineProtocolDecoder, PayloadDecoder
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.headers import Header, SizeCheck, check_width
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING, InputFormat, is_broken
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.roles import Sample, is_spelled_out
from bytewax_graphcpd.records.timestamps import DateOrder, Stamps

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
# Fewer lines than this in a code page are damage, and cost only themselves.
_CODE_PAGE_LINES = 3
# A pipe whose first row leaves the roles of its columns open is judged once it has brought this many.
_ROWS_OF_A_PIPE = 20
# These show how the cells are written, in a table whose header leaves no role open.
_FEW_ROWS = 1000


@dataclass(frozen=True)
class Layout:
    """How to decode a file's records, and where they begin."""

    name: str
    given: InputFormat
    binary: bool
    make: Callable[[str], Decoder]
    description: str
    lines: int = 0
    offset: int = 0
    date_order: str | None = None
    header: Header | None = None
    place: Found | None = None
    """Where the header of a table was found."""

    def decoder(self, stamps: Stamps | None = None) -> Decoder:
        zone = self.header.roles.zone if self.header else None
        return self.make(self.name).using(
            stamps or self.given.stamps(self.date_order, zone), self.binary, self.given.words()
        )

    def with_date_order(self, chunks: Iterable[bytes]) -> "Layout":
        """Read as many of the records as it takes to tell the day from the month."""
        if self.given.time_format:
            return self
        decoder = self.decoder(order := DateOrder())
        for chunk in chunks:
            decoder.decode_lines(chunk, 1)
            if not order.is_open:
                break
        if not (verdict := order.verdict(self.name)):
            return self
        return replace(self, date_order=verdict, description=f"{self.description}; dates are {verdict}")


class _Beyond(NamedTuple):
    """What is known of a table past its first lines."""

    lines: list[str]
    is_known: bool
    is_nothing: bool
    binary: bool


def _decoded(text: bytes) -> list[str]:
    return text.decode(errors="surrogateescape").split("\n")


def find_layout(
    name: str,
    head: bytes,
    given: InputFormat,
    reads: str,
    is_all: bool,
    further: bytes = b"",
    check_size: SizeCheck | None = None,
) -> Layout | None:
    """Work out a layout from whole lines. None asks for more of them, unless this `is_all` that there will be.

    `further` has lines from places all through a file that is longer than its `head`.
    """
    mark = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
    raw = head[mark:].split(b"\n")
    first = [line.lstrip() for line in raw[: MOST_TITLE_LINES + 10] if line.strip()][:10]
    if not (first or is_all):
        return None
    layout = partial(Layout, name, given, reads == "binary")
    if records := record_decoder(reads, skip_blank=True):
        return layout(records, f"JSON Lines of {reads}", 0, mark)
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    objects = [line.startswith((b"{", b"[{")) for line in first]
    if not given.decoder and (suffix == ".lp" or are_points(raw[: MOST_TITLE_LINES + 10])):
        found = layout(partial(LineProtocolDecoder, given=given), "InfluxDB line protocol", 0, mark)
    elif given.decoder or not first or suffix in _JSON_SUFFIXES or objects[0] or (any(objects) and suffix != ".csv"):
        found = layout(partial(PayloadDecoder if given.is_mapped else JsonDecoder, given=given), "JSON Lines", 0, mark)
    else:
        lines = _decoded(head[mark:])
        place = find_header(name, lines[: MOST_TITLE_LINES + 10], given, is_all or len(raw) > MOST_TITLE_LINES)
        if not place:
            return None
        check_width(len(place.names), given, check_size)
        beyond = _Beyond(_decoded(further), is_all, is_all and not further, reads == "binary")
        make, description, header, count = _csv(name, lines, place, given, beyond)
        if not (is_all or header.roles.is_plain or len(raw) > count + _ROWS_OF_A_PIPE):
            return None
        offset = min(mark + sum(map(len, raw[:count])) + count, len(head))
        found = layout(make, description, count, offset, header=header, place=place)
    _check_code_page(found, raw)
    return found


def _csv(
    name: str, lines: list[str], place: Found, given: InputFormat, beyond: _Beyond
) -> tuple[Callable[[str], Decoder], str, Header, int]:
    """Return what decodes a table, its description, its header, and the count of the lines above its records."""
    width, below = len(place.names), lines[place.row + 1 :]
    may_have_commas = place.separator != "," or any('"' in line for line in lines)
    if not may_have_commas and is_spelled_out(place.names):
        below, beyond = below[:_FEW_ROWS], beyond._replace(lines=[], is_nothing=False)
    found = [(n, row) for n, cells in rows_of(below + beyond.lines, place.separator) if (row := fitted(cells, width))]
    is_dated, units, count = have_dates([row for _, row in found[: MOST_UNIT_ROWS + 2]]), [], place.row + 1
    for number, row in found[:MOST_UNIT_ROWS]:
        # A line that does not fit is for the decoder to reject.
        if any(map(str.strip, lines[count : place.row + 1 + number])) or not is_unit_row(row, given, is_dated):
            break
        units.append(row)
        count = place.row + number + 2
    top = [place.names, *units]
    rows = [row for _, row in found if row not in top and not (row[0].startswith("#") and is_unit_row(row, given))]
    sample = Sample(rows, beyond.is_nothing, beyond.is_known or len(rows) >= _ROWS_OF_A_PIPE, beyond.binary)
    where = f"{name}, line {place.row + 1}" if place.row >= 0 else name
    header = Header(_full_names(place.names, units), where, given, sample, count)
    cells_of_values = (row[column] for row in (rows if may_have_commas else []) for column in header.values)
    numbers = Numbers.inferred(cells_of_values, place.separator, given, name)
    header.prime(sample, numbers)
    notes = [f"CSV with {SEPARATORS.get(place.separator, 'spaces')}"]
    notes += ["decimal commas"] if numbers.mark == "," else []
    notes += [] if given.header else [f"its header on line {place.row + 1}"]
    notes += [f"units down to line {count}"] if units else []
    make = partial(CsvDecoder, header=header, separator=place.separator, numbers=numbers, top=top)
    return make, ", ".join([*notes, str(header)]), header, count


def _full_names(names: list[str], units: list[list[str]]) -> list[str]:
    """Return the names without the mark of a comment. Names that repeat are ended by the row below, if that helps."""
    names = [names[0].lstrip("#% ") or names[0], *names[1:]] if names[0].startswith(("#", "%")) else names
    counts = Counter(filter(None, names))
    if not units or len(counts) == counts.total():
        return names
    return [f"{name}.{unit}" if counts[name] > 1 and unit else name for name, unit in zip(names, units[0], strict=True)]


def _check_code_page(layout: Layout, lines: list[bytes]) -> None:
    """Refuse a file in which ids are not UTF-8. Such bytes anywhere else do no harm."""
    decoder, spoiled = layout.decoder(DateOrder(layout.given.time_format)), []
    for number, line in enumerate(lines[layout.lines :], layout.lines + 1):
        if not line.isascii() and is_broken(line.decode(errors="surrogateescape")):
            as_it_is = decoder.decode([line], np.zeros(1, int))
            recoded = decoder.decode([line.decode("latin1").encode()], np.zeros(1, int))
            if len(recoded.times) > len(as_it_is.times):
                spoiled.append(number)
            if len(spoiled) == _CODE_PAGE_LINES:
                raise InputError(f"{layout.name}, line {spoiled[0]}: this is {ASK_FOR_ENCODING}")

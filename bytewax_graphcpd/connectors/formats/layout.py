"""Works out from a file's first lines how its records are written."""

import codecs
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bytewax_graphcpd.connectors.formats.csv_records import CsvDecoder
from bytewax_graphcpd.connectors.formats.decoding import Decoder, record_decoder
from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES, SEPARATORS, Found, best_header, rows_of
from bytewax_graphcpd.connectors.formats.headers import TIME_NAMES, Header, no_header, plain_name
from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.json_records import JsonDecoder
from bytewax_graphcpd.connectors.formats.numbers import Numbers
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.connectors.formats.text import ASK_FOR_ENCODING, is_broken
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.timestamps import DateOrder, Stamps, resembles_time

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
# Fewer lines than this in a code page are damage, and cost only themselves.
_CODE_PAGE_LINES = 3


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

    def decoder(self, stamps: Stamps | None = None) -> Decoder:
        return self.make(self.name).using(stamps or self.given.stamps(self.date_order), self.binary)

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


def find_layout(name: str, head: bytes, given: InputFormat, reads: str, is_all: bool) -> Layout | None:
    """Work out a layout from whole lines. None asks for more of them, unless this `is_all` that there will be."""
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
    if given.decoder or not first or suffix in _JSON_SUFFIXES or objects[0] or (any(objects) and suffix != ".csv"):
        found = layout(partial(PayloadDecoder, given=given) if given.is_mapped else JsonDecoder, "JSON Lines", 0, mark)
    else:
        lines = [line.decode(errors="surrogateescape") for line in raw]
        place = _find_header(name, lines[: MOST_TITLE_LINES + 10], given, is_all or len(raw) > MOST_TITLE_LINES)
        if not place:
            return None
        count = place.row + 1
        offset = min(mark + sum(map(len, raw[:count])) + count, len(head))
        found = layout(*_csv(name, lines, place, given), count, offset)
    _check_code_page(found, raw)
    return found


def _find_header(name: str, lines: list[str], given: InputFormat, is_all: bool) -> Found | None:
    """Find the header of a CSV file.

    A header has times below it. Of such rows the best names its time, and has no blank or repeated names.
    """
    text = "\n".join(lines)
    if is_all and not any(separator in text for separator in SEPARATORS):
        raise no_header(f"{name}, line 1", text.strip().partition("\n")[0])

    def is_time(cell: str) -> bool:
        return resembles_time(cell, given.time_format)

    def merit(cells: list[str], after: list[list[str]]) -> tuple[bool, ...] | None:
        plain = list(map(plain_name, cells[:100])) + list(map(plain_name, cells[-100:]))
        is_named = bool({*TIME_NAMES, plain_name(given.time_field or "time")}.intersection(plain))
        if not is_named and is_time(cells[0]):
            return None
        fits = False
        with suppress(InputError):
            header = Header(cells, name, given)
            if is_time(header.stamp(cells)):
                return None
            rows = [row for row in after if len(row) >= len(cells) and not any(row[len(cells) :])]
            fits = any(is_time(header.stamp(row)) for row in rows)
            is_named |= bool(header.vertex)
        # A date beside a label is a detail of the export, and not a header.
        is_detail = any(is_time(cell) and not cell.replace(".", "").isdigit() for cell in cells[1:3])
        has_rows = any(len(row) == len(cells) for row in after)
        if not (fits or (is_all and is_named)) or is_detail:
            return None
        return is_named and has_rows, fits, all(cells[1:-1]) and len(set(cells)) == len(cells)

    found = best_header(lines, merit)
    if found:
        # Rows of readings above it would be lost without a word.
        above = [row for _, row in rows_of(lines[: found.row], found.separator) if len(row) == len(found.names)]
        if not any(all(row) and all(map(is_time, row[:1] + row[-1:])) for row in above):
            return found
    elif not is_all:
        return None
    # The first row, as the header of times that cannot be read: each will say why.
    found = best_header(lines, lambda cells, after: (bool(after) and len(after[0]) == len(cells), len(cells)))
    if not found or is_time(found.names[0]) or any(map(str.strip, lines[: found.row])):
        raise no_header(f"{name}, line 1", text.strip().partition("\n")[0])
    return found


def _csv(name: str, lines: list[str], place: Found, given: InputFormat) -> tuple[Callable[[str], Decoder], str]:
    header, below = Header(place.names, f"{name}, line {place.row + 1}", given), lines[place.row + 1 :]
    may_have_commas = place.separator != "," or any('"' in line for line in below)
    rows = (row for _, row in rows_of(below if may_have_commas else [], place.separator) if len(row) >= header.width)
    numbers = Numbers.inferred((row[column] for row in rows for column in header.values), place.separator, given, name)
    decimals = ", decimal commas" if numbers.mark == "," else ""
    description = f"CSV with {SEPARATORS[place.separator]}{decimals}, its header on line {place.row + 1}, {header}"
    return partial(CsvDecoder, header=header, separator=place.separator, numbers=numbers), description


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

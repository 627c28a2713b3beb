"""A sheet of an Excel or OpenDocument workbook as CSV, so that it is read by the same rules as any table."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from functools import partial
from typing import IO, Any

from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.core.settings import set_flag, unknown_name

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MEMBERS = (b"[Content_Types].xml", b"xl/", b"docProps/", b"_rels/", b"opendocument.spreadsheet")
_SHEETS_NAMED = 8
# A spreadsheet's day 0 and day 1, on which it puts a time that has no date.
_NO_DAY = date(1900, 1, 1)


def may_be_workbook(head: bytes) -> bool:
    """Say whether the first few bytes of a stream are those of a workbook, or of another archive."""
    return head.startswith((_ZIP, _OLD_EXCEL))


def is_workbook(head: bytes) -> bool:
    """Say whether a file begins as a workbook does."""
    return head.startswith(_OLD_EXCEL) or (head.startswith(_ZIP) and any(member in head for member in _MEMBERS))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**63 else repr(value)
    if isinstance(value, timedelta):
        return str(timedelta(seconds=round(value.total_seconds()))) if value.days != 1 or value.seconds else "24:00"
    if isinstance(value, datetime):
        # A day's fraction is not exact, and 05:59:59.999 would fall in the tick before its own.
        whole = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        value = whole if abs(value - whole) <= timedelta(milliseconds=5) else value
        return str(value.time() if value.date() <= _NO_DAY else value)
    text = " ".join(str(value).splitlines())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _has_readings(rows: list[list[Any]]) -> bool:
    """Say whether a sheet has several rows with a number beside a time or another number."""
    kinds = ([cell for cell in row if not isinstance(cell, str) or cell[:1].isdigit()] for row in rows)
    return sum(len(cells) > 1 for cells in kinds) > 1


def _chosen(name: str, sheets: dict[str, Any], stated: str | None) -> str:
    if stated:
        if found := [each for each in sheets if each == stated] or [
            s for s in sheets if s.casefold() == stated.casefold()
        ]:
            return found[0]
        raise InputError(f"{name}: {unknown_name('sheet', stated, sheets)}")
    tops = (
        {each: sheet().to_python(nrows=MOST_TITLE_LINES + 10) for each, sheet in sheets.items()}
        if len(sheets) > 1
        else {}
    )
    likely = [each for each, rows in tops.items() if _has_readings(rows)] or [each for each in tops if tops[each]]
    if len(likely) > 1:
        choices = " or ".join(set_flag("sheet", each) for each in likely[:_SHEETS_NAMED])
        raise InputError(f"{name} has {len(likely)} sheets that could be meant: give {choices}")
    return (likely or list(sheets))[0]


def sheet_as_csv(name: str, file: IO[bytes], sheet: str | None) -> tuple[str, Iterator[bytes]]:
    """Return the name and the lines of the stated sheet, or of the only one with readings. A line is a row."""
    calamine = require("python_calamine", "excel", f"reading the workbook {name}")
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {each: partial(book.get_sheet_by_name, each) for each in book.sheet_names}
        chosen = _chosen(name, sheets, sheet)
        rows = sheets[chosen]().to_python(skip_empty_area=False)
    except (calamine.CalamineError, IndexError) as error:
        raise InputError(f"{name} is not a usable workbook: {error}") from None
    margin = min((next((n for n, cell in enumerate(row) if cell != ""), len(row)) for row in rows), default=0)
    return chosen, (",".join(map(_cell, row[margin:])).encode() + b"\n" for row in rows)

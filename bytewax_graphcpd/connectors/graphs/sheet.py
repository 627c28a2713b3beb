"""The columns of a graph file, which may have no header, and may be separated by spaces."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from pathlib import Path

from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES, Found, best_header, rows_of
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.graphs.graph_format import GraphFormat, with_choices
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.inputs.tables.headers import plain_name

_SAMPLED_LINES, _MOST_SHOWN, _MOST_NAMES = 5000, 12, 50
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|\.\d+)([eE][-+]?\d+)?|[-+NSEW]?\s*\d[\d.,]*[°º].*")
# What a comma cuts out of numbers that are separated by spaces and have decimal commas.
_PART_OF_TWO_NUMBERS = re.compile(r"\S+( +[-+]?\d+)+")
_CELL = re.compile(r'"[^"]*"|(?:^[#%] +)?[^ \t\r]+')
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_OPPOSITES = {"from": "to", "source": "target", "src": "dst", "origin": "destination", "upstream": "downstream"}
_COMMENT = ("#", "%", "```")


def is_number(cell: str) -> bool:
    """Say whether a cell is a number, with either decimal mark, or an angle."""
    return _NUMBER.fullmatch(cell) is not None


def words_of(name: str) -> list[str]:
    """Split a column's name into words, in lower case: `FromNodeId` has three."""
    return [word.lower() for word in _WORD.findall(name)]


def _opposites(cells: list[str]) -> list[tuple[int, int]]:
    """Return the pairs of columns whose names differ as `From Bus` and `To Bus` do."""
    names = list(map(words_of, cells[:_MOST_NAMES]))
    opposites = ([_OPPOSITES.get(word, word) for word in name] for name in names)
    return [(n, names.index(other)) for n, other in enumerate(opposites) if other != names[n] and other in names]


def _with_tabs(line: str) -> str:
    """Put tabs between the cells of a line that has spaces there. A comment's mark stays with its first word."""
    return "\t".join(_CELL.findall(line))


class _WithAddedHeader(Table):
    """A table whose first line is not in its file."""

    @property
    def line(self) -> int:
        return super().line - 1


class Sheet:
    """A first look at a table: its top row, which may or may not be a header, and some rows below that."""

    def __init__(self, path: str | Path, text: str, given: GraphFormat, expected: Collection[str]) -> None:
        """Find the top row: the one with most of the `expected` plain names, or else the first of the table's width."""
        self.path, self.text, self._given, self._expected = path, text, given, expected
        head = text.split("\n", MOST_TITLE_LINES)[:MOST_TITLE_LINES]
        top, spaced = (best_header(lines, self._merit) for lines in (head, list(map(_with_tabs, head))))
        if spaced and spaced.separator == "\t" and self._is_better(spaced, top):
            top, self.text = spaced, "\n".join(map(_with_tabs, text.split("\n")))
        first = next((number for number, line in enumerate(head) if line.strip()), 0)
        self._top = top or Found(",", first, head[first].strip().split(","))
        self.names = self._top.names
        self.opposites = [] if given.graph_header is False else _opposites(self.names)
        self._is_named = bool(self._named(self.names) or self.opposites)

    def _named(self, cells: list[str]) -> int:
        count = len(set(map(plain_name, cells)).intersection(self._expected))
        return count if count > 1 else 0

    def _merit(self, cells: list[str], after: list[list[str]]) -> tuple[int, bool] | None:
        widths = Counter(map(len, after)).most_common(1) or [(len(cells), 0)]
        is_remark = cells[0].startswith(_COMMENT) and not _opposites(cells)
        is_row = len(cells) == widths[0][0] and sum(map(bool, cells)) > 1 and not is_remark
        if not (self._named(cells) or is_row):
            return None
        return self._named(cells), not any(";" in cell or "\t" in cell for cell in cells)

    def _is_better(self, spaced: Found, top: Found | None) -> bool:
        if top is None:
            return not any(re.search(r"[;|]|\D,|,\D|,$", cell) for cell in spaced.names)
        if self._named(top.names):
            return False
        return top.separator == "," and all(map(_PART_OF_TWO_NUMBERS.fullmatch, top.names[:-1]))

    @cached_property
    def below(self) -> list[list[str]]:
        """The first rows under the top one, of those that are as wide."""
        lines = self.text.split("\n", _SAMPLED_LINES)[self._top.row + 1 : _SAMPLED_LINES]
        return [row for _, row in rows_of(lines, self._top.separator) if len(row) == len(self.names)]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers below the top row."""
        columns = ([row[column] for row in self.below if row[column]] for column in range(len(self.names)))
        return [column for column, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]

    @cached_property
    def has_header(self) -> bool | None:
        """Whether the top row names the columns, or None if nothing tells."""
        if self._given.graph_header is not None:
            return self._given.graph_header
        if self._is_named:
            return True
        recurs = [any(cell in row[:2] for row in self.below) for cell in self.names[:2]]
        if self.names == list(map(str, range(len(self.names)))) and not all(recurs):
            return None  # As pandas names columns that have no names.
        on_numbers = [is_number(self.names[column]) for column in self.numeric if self.names[column]]
        if on_numbers and not any(on_numbers):
            return not all(recurs)
        if (on_numbers and all(on_numbers)) or all(recurs):
            return False
        return None

    def setting(self, name: str) -> int | None:
        """Return the column that a setting names, if it is given."""
        if (value := getattr(self._given, name)) is None:
            return None
        word = str(value).strip()
        for spelled in (str, str.casefold, plain_name) if self.has_header is not False and not word.isdecimal() else ():
            if spelled(word) in (names := list(map(spelled, self.names))):
                return names.index(spelled(word))
        if word.isdecimal() and 1 <= int(word) <= len(self.names):
            return int(word) - 1
        among = f"one of {first_few(self.names, _MOST_SHOWN)}, or " if self.has_header is not False else ""
        raise InputError(f"{self.path}: {name} cannot be {word!r}: give {among}a number from 1 to {len(self.names)}")

    def position(self, *names: str) -> int | None:
        """Return the first column that has one of these plain names."""
        plain = list(map(plain_name, self.names)) if self.has_header is not False else []
        return next((plain.index(name) for name in names if name in plain), None)

    def label(self, column: int) -> str | int:
        """Return how a setting should name a column."""
        name = self.names[column]
        is_usable = name and not name.isdecimal() and name.isprintable() and self.names.count(name) == 1
        return name if self.has_header and is_usable else column + 1

    def ask(self, problem: str, choices: Iterable[Mapping[str, object]]) -> InputError:
        """Return the error that offers these settings, and asks about the header too if that is open."""
        choices = list(choices)
        if self.has_header is None:
            choices = [{**choice, "graph_header": word} for choice in choices for word in ("false", "true")]
        problem = f"{self.path}, line {self._top.row + 1}: {problem}"
        return with_choices(problem, choices) if choices else InputError(problem)

    def wrong_header(self, expected: str, choices: Iterable[Mapping[str, object]] = ()) -> InputError:
        """Return the error for columns that cannot be told."""
        return self.ask(f"expected a header with {expected}, but found {','.join(self.names)!r:.120}", choices)

    def table(self) -> Table:
        """Return the table, to be read by the numbers of its columns."""
        if self.has_header is None:
            raise self.ask(f"cannot tell whether {','.join(self.names)!r:.120} is a header", [{}])
        *above, rest = self.text.split("\n", self._top.row)
        names = [f"column{number + 1}" for number in range(len(self.names))]
        if self.has_header:
            rest = rest.partition("\n")[2]
        text = "\n" * len(above) + self._top.separator.join(names) + "\n" + rest
        return (Table if self.has_header else _WithAddedHeader)(self.path, names, self._given, text)

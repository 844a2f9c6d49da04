"""Finding the delimiter and the header of a table, which may lie under titles and blank lines."""

import csv
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from reserve_torch._core import limits
from reserve_torch._core.keys import warn_unused
from reserve_torch.data.io.chunk import Request
from reserve_torch.data.spec import DataSpec

HEAD_LINES = 100
"""The header is looked for among this many lines."""
_DELIMITERS = ",;\t|^"
_NO_DELIMITER = "\x1f"
"""For a file of one column, whose commas are then free to be decimal marks."""

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


@dataclass(frozen=True)
class Dialect:
    """How one delimited file is laid out."""

    delimiter: str
    header: list[str]
    header_lines: int
    """How many lines come before the data: titles, blank lines and the header."""


def sniff(lines: Sequence[str], request: Request, spec: DataSpec) -> Dialect:
    """Find the dialect of a file from its first lines.

    Each delimiter is tried. The best is the one whose header has the most needed names, and then the most cells.

    >>> sniff(["Bids, in March", "slot;bid", "top;1,5"], Request(["bid"]), DataSpec())
    Dialect(delimiter=';', header=['slot', 'bid'], header_lines=2)
    """
    tables = {}
    candidates = []
    for delimiter in spec.delimiter or _DELIMITERS:
        rows = [_cells(line, delimiter) for line in lines]
        header_row = find_header(rows, request)
        tables[delimiter] = rows
        candidates.append(Dialect(delimiter, rows[header_row], header_row + 1))
    best = max(candidates, key=lambda dialect: (request.matches(dialect.header), len(dialect.header)))

    # A run remembers `names`, and its next file may well have a header.
    has_header = request.matches(best.header) >= max(1, len(request.names))
    if spec.names and not has_header:
        return _without_header(tables, spec.names)
    warn_unused("data.names", why="the file has a header of its own")
    if len(best.header) > 1:
        return best
    return Dialect(_NO_DELIMITER, best.header, best.header_lines)


def find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """The row with the most needed names; failing that, the first that is as wide as most and well filled."""
    widths = Counter(len(row) for row in rows if any(row))
    usual_width = max(widths, key=lambda width: (widths[width], width), default=0)

    def likeness_to_header(number: int) -> tuple[int, bool, bool]:
        row = rows[number]
        filled = sum(1 for cell in row if cell)
        is_mostly_filled = 2 * filled > len(row)
        return request.matches(row), len(row) == usual_width, is_mostly_filled

    return max(range(len(rows)), key=likeness_to_header)


def _without_header(tables: Mapping[str, list[list[str]]], names: Sequence[str]) -> Dialect:
    """The dialect whose delimiter gives the most rows a cell for each of the user's `names`."""

    def rows_that_fit(delimiter: str) -> int:
        return sum(len(row) == len(names) for row in tables[delimiter])

    return Dialect(max(tables, key=rows_that_fit), list(names), header_lines=0)


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.replace("\r", "")], delimiter=delimiter, skipinitialspace=True)
    return next(reader, [])

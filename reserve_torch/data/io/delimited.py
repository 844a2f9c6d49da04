"""CSV and its relatives. Polars reads each regular block; an irregular one is read line by line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from reserve_torch._core.messages import warn
from reserve_torch._core.storage import restore_formulas
from reserve_torch.data.io.chunk import BadRows, Chunk, Request, check_header, fold, nameless_of
from reserve_torch.data.io.decoding import LineBlock, count_byte
from reserve_torch.data.io.dialect import HEAD_LINES, Dialect, sniff
from reserve_torch.data.io.total_labels import SUMMARY
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError

_HEAD_BYTES = 2 * 2**20
"""The header is looked for in this much of the file."""
_UNQUOTED_THOUSANDS = re.compile(r"(^|,)\D?[1-9]\d{0,2},\d{3}(\.\d+)?(,|$)")


def read_delimited(
    source: str, blocks: Iterable[LineBlock], request: Request, spec: DataSpec, bad: BadRows
) -> Iterator[Chunk]:
    """A chunk for each block of a delimited file. Rows that do not fit the header go to `bad`."""
    parser = None
    for line, block in blocks:
        if parser is None:
            head = block[:_HEAD_BYTES].split(b"\n", HEAD_LINES)[:HEAD_LINES]
            dialect = sniff([text.decode(errors="replace") for text in head], request, spec)
            above_data = head[: dialect.header_lines]
            _check_for_nuls(source, line, above_data, dialect, request)
            parser = _BlockParser(source, dialect, request, spec, bad)
            data_start = sum(len(text) + 1 for text in above_data)
            block = block[data_start:]
            line += dialect.header_lines
        yield parser.read(line, block)


def _check_for_nuls(source: str, first_line: int, lines: Sequence[bytes], dialect: Dialect, request: Request) -> None:
    """Warn of a NUL in the titles or the header. Refuse it if it may be why a needed column was not found."""
    for line, text in enumerate(lines, first_line):
        if b"\0" not in text:
            continue
        message = f"{source}, line {line} holds a NUL byte."
        if request.matches(dialect.header) < len(request.folded):
            raise InputError(f"{message} Remove it.")
        warn(message)


class _BlockParser:
    """Turns the blocks under one file's header into chunks."""

    def __init__(self, source: str, dialect: Dialect, request: Request, spec: DataSpec, bad: BadRows) -> None:
        self._source = source
        self._dialect = dialect
        self._request = request
        self._bad = bad
        self._names = check_header(source, dialect.header, request)
        self._nameless = nameless_of(dialect.header, self._names)
        self._wanted = request.places_in(self._names)
        self._has_told_of_nul = False
        self._skips_underline = not request.verbatim and "-" not in (spec.unsold or ())
        self._outcomes = set() if request.verbatim else set(map(fold, spec.outcomes))

        self._parsed_as_numbers: set[str] = set()
        """The folded names of the columns that Polars is to read as floats. The others stay text."""
        # Where 1.234 may be a thousand and more, only the text can tell.
        if dialect.delimiter != ";" and spec.decimal != "comma":
            self._parsed_as_numbers = set(map(fold, request.numbers))

    def read(self, first_line: int, block: bytes) -> Chunk:
        lines: int | pl.Series = first_line
        frame = self._read_regular(block)
        if frame is None:
            frame, lines = self._read_by_line(first_line, block)
        frame = restore_formulas(frame)
        is_semicolon = self._dialect.delimiter == ";"
        return Chunk(frame, self._source, lines, "line", "csv", is_semicolon, nameless=self._nameless)

    def _read_regular(self, block: bytes) -> pl.DataFrame | None:
        """The block's rows, or None unless each line is one whole row of data.

        The delimiters are counted first, since Polars alone would pad a short row and say nothing.
        """
        width = len(self._names)
        if width > 1 and block.endswith((b"\n\n", b"\n\r\n")):
            block = block.rstrip(b"\r\n")
        if not block or b"\0" in block:
            return None
        line_count = count_byte(block, b"\n")
        if not block.endswith(b"\n"):
            line_count += 1
        if _count_delimiters(block, self._dialect.delimiter.encode()) != line_count * (width - 1):
            return None

        frame = self._parse_with_polars(block)
        if frame is None and self._parsed_as_numbers:
            # Some number is not plain, such as $1.50. From here on, the file is read as text.
            self._parsed_as_numbers = set()
            frame = self._parse_with_polars(block)
        if frame is None or len(frame) != line_count:
            return None
        if _has_empty_row(frame) or _may_repeat_header(frame) or _is_only_dashes(frame.row(0)):
            return None
        return frame

    def _parse_with_polars(self, block: bytes) -> pl.DataFrame | None:
        schema = {name: pl.Float64 if fold(name) in self._parsed_as_numbers else pl.String for name in self._names}
        try:
            scan = pl.scan_csv(block, has_header=False, separator=self._dialect.delimiter, schema=schema)
            return scan.select(pl.nth(self._wanted)).collect()
        except pl.exceptions.PolarsError:
            return None

    def _read_by_line(self, first_line: int, block: bytes) -> tuple[pl.DataFrame, pl.Series]:
        """The block's sound rows as text, and the line on which each starts."""
        text = io.StringIO(block.decode(), newline="")
        reader = csv.reader(text, delimiter=self._dialect.delimiter, skipinitialspace=True)
        has_nul = b"\0" in block
        rows = []
        lines = []
        lines_read = 0
        for row in reader:
            line = first_line + lines_read
            spans_lines = reader.line_num - lines_read > 1
            lines_read = reader.line_num
            if not self._is_data(row):
                continue
            if self._is_underline(row, line):
                warn(f"Left out {self._source}, line {line}, which holds only dashes under the header.")
                continue
            if spans_lines and row[-1].endswith("\n") and block.count(b'"') % 2:
                raise InputError(f"{self._source}, line {line}: a quoted cell is never closed.")
            may_be_bad = has_nul or len(row) != len(self._names)
            if may_be_bad:
                if not self._check_row(row or [""], line):
                    continue
                # Cells past the end of a short row are missing, as empty ones are.
                row += [""] * (len(self._names) - len(row))
            rows.append([row[place] or None for place in self._wanted])
            lines.append(line)
        schema = {self._names[place]: pl.String for place in self._wanted}
        return pl.DataFrame(rows, schema=schema, orient="row"), pl.Series(lines, dtype=pl.Int64)

    def _is_data(self, row: list[str]) -> bool:
        """False for the header again, as in files that were joined, and for a blank row that need not be kept."""
        if row == self._dialect.header:
            return False
        cells = row
        if self._nameless and len(row) == len(self._names):
            # A note beside the table makes no row of it.
            cells = [cell for cell, name in zip(row, self._dialect.header, strict=True) if name.strip()]
        if "".join(cells).strip():
            return True
        return self._request.verbatim and max(len(row), 1) == len(self._names)

    def _is_underline(self, row: list[str], line: int) -> bool:
        """Whether the row is a line of dashes right under the header, and so no auction.

        Further down, or where a dash is the word for no sale, such a row may be an auction without a bid.
        """
        return self._skips_underline and line == self._dialect.header_lines + 1 and _is_only_dashes(row)

    def _check_row(self, row: list[str], line: int) -> bool:
        """Whether the row can be used. One that cannot is reported."""
        width = len(self._names)
        extra_cells = "".join(row[width:]).strip()
        unmatched_names = "".join(self._dialect.header[len(row) :]).strip()
        is_ragged = bool(extra_cells or unmatched_names)

        if len(row) < width and is_ragged and _is_summary(row):
            warn(f"Left out {self._source}, line {line}, which is a total and no row of the table.")
            return False
        if "\0" in "".join(row):
            used_cells = [row[place] for place in self._wanted if place < len(row)]
            if is_ragged or "\0" in "".join(used_cells):
                self._bad.report(f"{self._source}, line {line}", "the row holds a NUL byte")
                return False
            if not self._has_told_of_nul:
                warn(f"{self._source}, line {line} holds a NUL byte, in a column that is not used.")
                self._has_told_of_nul = True
        if is_ragged:
            detail = f" ({len(row)}, not {width})"
            where = f"{self._source}, line {line}"
            self._bad.report(where, "the row has the wrong number of cells", detail, biases=self._is_due_to_price(row))
        return not is_ragged

    def _is_due_to_price(self, row: list[str]) -> bool:
        """Whether a ragged row ends where its outcome would start, or has a price that a comma has split."""
        if len(row) < len(self._names):
            return fold(self._names[len(row)]) in self._outcomes
        may_be_split = bool(self._outcomes) and self._dialect.delimiter == ","
        return may_be_split and _UNQUOTED_THOUSANDS.search(",".join(row)) is not None


def _is_summary(row: list[str]) -> bool:
    """Whether the first filled cell says "Total" or the like."""
    label = next(filter(None, row), "")
    return re.search(SUMMARY, label) is not None


def _is_only_dashes(cells: Sequence[object]) -> bool:
    """Whether a row holds nothing but dashes, spaces and empty cells."""
    text = "".join(str(cell) for cell in cells if cell is not None)
    return not text.replace("-", "").strip()


def _has_empty_row(frame: pl.DataFrame) -> bool:
    # Polars knows whether a column has nulls without looking at its cells.
    if not all(column.has_nulls() for column in frame):
        return False
    is_empty = pl.all_horizontal(pl.all().is_null())
    return bool(frame.select(is_empty.any()).item())


def _may_repeat_header(frame: pl.DataFrame) -> bool:
    return all(column.dtype == pl.String and (column == column.name).any() for column in frame)


def _count_delimiters(block: bytes, delimiter: bytes) -> int | None:
    """Count the delimiters outside quotes. None where a quote follows padding, which Polars would take for text."""
    if b'"' not in block:
        return count_byte(block, delimiter)
    if delimiter + b' "' in block:
        return None
    data = np.frombuffer(block, np.uint8)
    is_quoted = np.logical_xor.accumulate(data == ord('"'))
    return int(np.count_nonzero((data == delimiter[0]) & ~is_quoted))

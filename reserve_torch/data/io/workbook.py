"""Excel workbooks: finding the sheet and the row where the table starts, and reading it."""

import fnmatch
import io
import logging
import re
import zipfile
from typing import Any, NamedTuple

import polars as pl

from reserve_torch._core import limits
from reserve_torch.data.io.archives import is_office_document
from reserve_torch.data.io.chunk import Chunk, Request, check_header, nameless_of
from reserve_torch.data.io.dialect import HEAD_LINES, find_header
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError

_HEAD_BYTES = 4096
_STATED_EXTENT = re.compile(rb'dimension ref="[A-Z]+\d+:(?P<column>[A-Z]{1,3})(?P<row>\d+)"')
_FILLED_CELL = r'[<:]c (?:[^>]*? )?r="(?<column>[A-Z]+)(?<row>\d{1,18})"[^>/]*>'


class _Sheet(NamedTuple):
    name: str
    header: list[str]
    header_rows: int
    """How many rows come before the data: titles, blank rows and the header."""


def read_workbook(path: str, content: bytes, request: Request, spec: DataSpec) -> Chunk:
    """The table in an xlsx file, without its empty rows."""
    import fastexcel

    # It would tell of each empty column that it cannot find a type for.
    logging.getLogger("fastexcel").setLevel(logging.ERROR)
    try:
        _check_archive(path, content)
        book = fastexcel.read_excel(content)
        sheet = _choose_sheet(path, book, request, spec)
        if spec.names:
            sheet = _Sheet(sheet.name, list(spec.names), header_rows=0)
        cells = book.load_sheet(sheet.name, header_row=None, skip_rows=sheet.header_rows, schema_sample_rows=None)
        frame = pl.DataFrame(cells)
    except (zipfile.BadZipFile, fastexcel.FastExcelError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{path} cannot be read as an xlsx workbook: {reason}") from None

    source = f"{path}, sheet {sheet.name!r}"
    names = check_header(path, sheet.header, request)
    if frame.width != len(names):
        raise InputError(f"{source} has {frame.width} columns, but {len(names)} names.")
    frame.columns = names
    nameless = nameless_of(sheet.header, names)
    # A note beside the table makes no row of it.
    table = frame if len(nameless) == len(names) else frame.drop(nameless)
    is_filled = table.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return Chunk(frame, source, sheet.header_rows + 1, "row", "xlsx", nameless=nameless).filter(is_filled)


def _check_archive(path: str, content: bytes) -> None:
    """Refuse a zip file that is no workbook, or that would unzip to too much."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not is_office_document(archive):
            raise InputError(f"{path} is an archive inside another. Unpack the outer one.")
        unzipped_bytes = sum(member.file_size for member in archive.infolist())
        if unzipped_bytes > limits.DOCUMENT_BYTES:
            raise InputError(f"{path} unzips to over {limits.DOCUMENT_BYTES // 2**20} MiB, the limit. Save it as CSV.")
        for name in fnmatch.filter(archive.namelist(), "*/worksheets/*.xml"):
            _check_extent(path, archive, name)


def _check_extent(path: str, archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a sheet that a stray cell makes too large. The reader sets memory aside for all cells up to that one."""
    with archive.open(name) as sheet:
        stated = _STATED_EXTENT.search(sheet.read(_HEAD_BYTES))
    if stated and _is_within_limits(stated["column"].decode(), int(stated["row"])):
        return

    # The stated extent also counts empty cells that were formatted, which take no memory.
    tags = pl.Series([archive.read(name).decode(errors="replace")]).str.extract_all(_FILLED_CELL).explode()
    cells = tags.drop_nulls().str.extract_groups(_FILLED_CELL).struct.unnest()
    if not len(cells):
        return
    column = max(cells["column"].unique(), key=_column_number)
    row = int(cells["row"].cast(pl.Int64).to_numpy().max())
    if not _is_within_limits(column, row):
        raise InputError(
            f"{path} has a sheet that reaches to column {column} and row {row:,}, and the limit is "
            f"{limits.COLUMNS:,} columns and {limits.SHEET_CELLS:,} cells. Delete any stray cell outside the table."
        )


def _is_within_limits(column: str, row: int) -> bool:
    columns = _column_number(column)
    return columns <= limits.COLUMNS and columns * row <= limits.SHEET_CELLS


def _column_number(letters: str) -> int:
    """A is 1, and AA is 27."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose_sheet(path: str, book: Any, request: Request, spec: DataSpec) -> _Sheet:
    """The sheet that the user named, or else the one whose header has the most needed names."""
    names = [spec.sheet] if spec.sheet else book.sheet_names
    sheets = [_find_table(book, name, request) for name in names]
    most_matches = max(request.matches(sheet.header) for sheet in sheets)
    best = [sheet for sheet in sheets if request.matches(sheet.header) == most_matches]
    if len(best) > 1 and most_matches:
        tied = [sheet.name for sheet in best]
        raise InputError(f"{path} has the columns on several sheets: {tied}. Choose one with data.sheet.")
    return best[0]


def _find_table(book: Any, name: str, request: Request) -> _Sheet:
    head = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEAD_LINES, dtypes="string")
    rows = []
    for row in pl.DataFrame(head).rows():
        rows.append([cell or "" for cell in row])
    if not rows:
        rows = [[]]
    header_row = find_header(rows, request)
    return _Sheet(name, rows[header_row], header_row + 1)

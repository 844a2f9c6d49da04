"""Finding a log's files, and reading any of them, or a data frame, as chunks."""

import glob
import itertools
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from reserve_torch import limits
from reserve_torch.data.chunk import BadRows, Chunk, Request, check_header
from reserve_torch.data.decoding import text_blocks
from reserve_torch.data.delimited import HEAD_LINES, find_header, read_delimited
from reserve_torch.data.records import read_records
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.messages import note

Frame = Any
"""A pandas or Polars data frame, or a dict of columns."""

_CHUNK_CELLS = 4_000_000
_TABLE_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".log",
    ".json",
    ".jsonl",
    ".ndjson",
    ".parquet",
    ".pq",
    ".xlsx",
    ".gz",
    ".zst",
    "",
}


def find_files(path: str) -> list[Path]:
    """The file itself, the tables under a folder, or the matches of a glob, in order of name."""
    root = Path(path).expanduser()
    if root.is_file():
        return [root]
    if root.is_dir():
        # Spark and office programs leave markers and lock files beside the data.
        visible = [
            file
            for file in sorted(root.rglob("*"))
            if file.is_file() and not any(part.startswith((".", "_", "~$")) for part in file.relative_to(root).parts)
        ]
        files = [file for file in visible if file.suffix.lower() in _TABLE_SUFFIXES]
        if others := [file.name for file in visible if file.suffix.lower() not in _TABLE_SUFFIXES]:
            note(f"{len(others)} file(s) in {path} are not tables and were not read, such as {others[0]}.")
    else:
        files = sorted(filter(Path.is_file, map(Path, glob.glob(str(root), recursive=True))))  # noqa: PTH207
    if not files:
        raise InputError(f"{path} holds no table." if root.is_dir() else f"{path} does not exist.")
    return files


def read_file(path: Path, request: Request, spec: DataSpec, bad: BadRows) -> Iterator[Chunk]:
    """The file's chunks, by its content rather than its name. An empty file has none."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        yield from _read_parquet(path, request)
    elif magic == b"PK\x03\x04":
        yield _read_workbook(path, request, spec)
    else:
        is_document = ".json" in path.suffixes
        blocks = text_blocks(path, spec.encoding, limits.DOCUMENT_BYTES if is_document else limits.LINE_BYTES)
        first = next((block for block in blocks if not block[1].isspace()), None)
        if first is None:
            return
        blocks = itertools.chain([first], blocks)
        if b"".join(first[1][:4096].split()).startswith((b"{", b"[{", b"[[", b"[]")):
            yield from read_records(str(path), blocks, request, spec.events == "prebid", bad)
        else:
            yield from read_delimited(str(path), blocks, request, spec, bad)


def read_frame(frame: Frame, request: Request) -> Chunk:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return Chunk(frame, "The frame", 0, "row")
    if not isinstance(frame, Mapping) and not hasattr(frame, "iloc"):
        raise InputError(f"Expected a pandas or Polars frame or a dict of columns, not {type(frame).__name__}.")
    keys = list(frame.keys())
    needed = [key for key in keys if request.wants(str(key))]
    # With a column missing or none needed, the others still give the row count and the nearest name.
    keys = needed if needed and request.matches(list(map(str, keys))) == len(request.names) else keys
    columns = [_series(str(key), frame[key]) for key in keys]
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"The columns differ in length: { {column.name: len(column) for column in columns} }.")
    return Chunk(pl.DataFrame(columns), "The frame", 0, "row")


def _series(name: str, values: Any) -> pl.Series:
    """A column of any library, without needing PyArrow."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if getattr(values, "ndim", 1) > 1:
        raise InputError(f"Column {name!r} must be one column, but it is repeated or has several dimensions.")
    if hasattr(values, "cat"):
        # A pandas category is a label even if its values are numbers.
        return _series(name, values.astype(object)).cast(pl.String)
    if hasattr(values, "iloc"):
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind != "O"
        values = values.to_numpy() if is_plain else values.astype(object).where(values.notna(), None).to_numpy()
    elif hasattr(values, "__array__"):
        values = np.atleast_1d(np.asarray(values))
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return pl.Series(name, values.astype("datetime64[us]") if values.dtype.kind == "M" else values)
    items = [values] if np.isscalar(values) or not hasattr(values, "__iter__") else list(values)
    if len(kinds := set(map(type, items)) - {type(None)}) > 1 or any(issubclass(kind, np.generic) for kind in kinds):
        items = [None if item != item else item.item() if isinstance(item, np.generic) else item for item in items]
    return pl.Series(name, items, strict=False)


def _read_parquet(path: Path, request: Request) -> Iterator[Chunk]:
    try:
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        header = scan.collect_schema().names()
        check_header(str(path), header, request)
        wanted = [number for number, name in enumerate(header) if request.wants(name)] or [0]
        step = max(1000, _CHUNK_CELLS // len(wanted))
        for first in range(0, max(1, scan.select(pl.len()).collect().item()), step):
            yield Chunk(scan.select(pl.nth(wanted)).slice(first, step).collect(), str(path), first + 1, "row")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"{path} is a damaged Parquet file: {str(error).splitlines()[0]}") from None


def _read_workbook(path: Path, request: Request, spec: DataSpec) -> Chunk:
    import fastexcel

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.DOCUMENT_BYTES:
                raise InputError(
                    f"{path} unzips to over {limits.DOCUMENT_BYTES // 2**20} MiB, the limit. Save it as CSV."
                )
        book = fastexcel.read_excel(path.read_bytes())
        heads = {}
        for name in [spec.sheet] if spec.sheet else book.sheet_names:
            head = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEAD_LINES, dtypes="string")
            heads[name] = [[cell or "" for cell in row] for row in pl.DataFrame(head).rows()] or [[]]
        found = {name: find_header(rows, request) for name, rows in heads.items()}
        matches = {name: request.matches(heads[name][row]) for name, row in found.items()}
        sheets = [name for name in matches if matches[name] == max(matches.values())]
        if len(sheets) > 1 and matches[sheets[0]]:
            raise InputError(f"{path} has the columns on several sheets: {sheets}. Choose one with data.sheet.")
        header = spec.names or heads[sheets[0]][found[sheets[0]]]
        skipped = 0 if spec.names else found[sheets[0]] + 1
        frame = pl.DataFrame(book.load_sheet(sheets[0], header_row=None, skip_rows=skipped, schema_sample_rows=None))
    except (zipfile.BadZipFile, fastexcel.FastExcelError) as error:
        raise InputError(f"{path} cannot be read as an xlsx workbook: {str(error).splitlines()[0]}") from None
    source, names = f"{path}, sheet {sheets[0]!r}", check_header(str(path), header, request)
    if frame.width != len(names):
        raise InputError(f"{source} has {frame.width} columns, but {len(names)} names.")
    frame.columns = names
    chunk = Chunk(frame, source, skipped + 1, "row", is_text=True)
    return chunk.filter(frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series())

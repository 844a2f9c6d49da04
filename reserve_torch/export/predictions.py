"""A file's rows, in order, with a reserve added to each. One chunk is held at a time."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from reserve_torch._core.messages import warn
from reserve_torch._core.storage import write_table
from reserve_torch.data.io.chunk import BadRows, Chunk, Request
from reserve_torch.data.io.nested import parent_column
from reserve_torch.data.io.numbers import looks_numeric
from reserve_torch.data.reader import log_files, read_chunks
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.policy import Comparison, Policy


def write_predictions(policy: Policy, spec: DataSpec, path: Path) -> int:
    """Copy the rows of the files at `spec.path` to a CSV or Parquet file, and add the column `reserve`.

    With `on_bad_rows=skip`, a row that cannot be parsed is left out, and a bad cell is taken as missing.

    Returns:
        The number of rows written.
    """
    files = log_files(spec)
    skips_bad_rows = spec.on_bad_rows == "skip"
    broken_rows = BadRows(skips_bad_rows)
    bad_cells = BadRows(skips_bad_rows)
    checker = policy.checker(spec, bad_cells)
    comparison = Comparison(policy)
    request = Request(policy.features, all_columns=True, verbatim=True)
    is_parquet = path.suffix.lower() == ".parquet"

    def frames_with_reserves() -> Iterator[pl.DataFrame]:
        first_chunk = None
        for _, chunk in read_chunks(files, request, spec, broken_rows):
            copied = _without_listed_fields(chunk)
            if first_chunk is None:
                first_chunk = copied
            frame = _free_the_name_reserve(_columns_like(first_chunk, copied))
            if chunk.is_text and is_parquet:
                labels = {first_chunk.find(name) for name in policy.encoder.columns.labels}
                frame = _with_numbers_typed(frame, labels)
            reserves = policy.predict_chunk(chunk, checker, comparison)
            yield frame.with_columns(pl.Series("reserve", reserves))
        if first_chunk is None:
            raise InputError(f"{spec.path} is empty.")

    rows = write_table(path, frames_with_reserves())
    comparison.warn()
    if broken_rows.counts:
        warn(f"Skipped {broken_rows.counts.total():,} bad row(s): {broken_rows.summary()}.")
    if bad_cells.counts:
        warn(f"Bad cells were taken as missing in {bad_cells.counts.total():,} row(s): {bad_cells.summary()}.")
    return rows


def _without_listed_fields(chunk: Chunk) -> Chunk:
    """The chunk without fields such as bids.amount, which the reader added and a CSV file cannot hold."""
    added = [column.name for column in chunk.frame if column.dtype.is_nested() and parent_column(chunk, column.name)]
    return replace(chunk, frame=chunk.frame.drop(added))


def _columns_like(first: Chunk, chunk: Chunk) -> pl.DataFrame:
    """The chunk's columns, under the names and in the order of the first chunk's. Those that it lacks are empty."""
    for name in chunk.frame.columns:
        if first.find(name) is None:
            raise InputError(f"{chunk.source} has a column {name!r} that {first.source} lacks. Predict them apart.")

    empty = pl.repeat(None, len(chunk.frame), dtype=pl.String, eager=True)
    columns = []
    for name in first.frame.columns:
        is_missing = chunk.find(name) is None
        columns.append(empty.alias(name) if is_missing else chunk.column(name))
    return pl.DataFrame(columns)


def _free_the_name_reserve(frame: pl.DataFrame) -> pl.DataFrame:
    if "reserve" not in frame:
        return frame
    warn("The input has a column 'reserve' already. It is kept as 'reserve_logged'.")
    return frame.rename({"reserve": "reserve_logged"})


def _with_numbers_typed(frame: pl.DataFrame, labels: set[str | None]) -> pl.DataFrame:
    """Turn columns of text into numbers where they hold numbers. The model's `labels` stay text even so."""
    return pl.DataFrame([column if column.name in labels else _as_numbers(column) for column in frame])


def _as_numbers(column: pl.Series) -> pl.Series:
    """Text as integers or else floats, if every cell converts. Any other column is returned as it is."""
    if column.dtype != pl.String or not looks_numeric(column):
        return column
    for dtype in (pl.Int64, pl.Float64):
        numbers = column.cast(dtype, strict=False)
        if numbers.null_count() == column.null_count():
            return numbers
    return column

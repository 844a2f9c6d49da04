"""Writing files so that a kill or a full disk leaves the earlier one whole, and reading versioned JSON."""

import errno
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from reserve_torch.errors import InputError

_FORMULA = r"^'*(\s*[=+\-@]|[\t\r])"
"""Text that a spreadsheet would run as a formula. After apostrophes it counts too, so that it reads back as it was."""
_SIGNED_NUMBER = r"^\s*[+-](\d[\d.,]*|\.\d+)([eE][+-]?\d+)?\s*$"
"""Text that starts like a formula, but is only a number such as -5."""


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise an `InputError` if `path` is a folder, or a file that may not be overwritten."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or set overwrite=true.")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name that takes the place of `path` once the block has written all of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        # The user knows the file by its own name, and not by the scratch name.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file whole or not at all. NaN and infinity are refused, since JSON has neither."""
    text = json.dumps(content, indent=1, allow_nan=False)
    write_bytes(path, text.encode() + b"\n")


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a JSON file of ours, after checking that this release knows its format.

    Args:
        path: A file that holds the keys of `stamp`.
        kind: What it must be a file of, such as "policy".
        version: The newest version of that format that this release reads.
    """
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} does not exist, so there is no {kind} to open.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not valid JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("format") != f"reserve-torch {kind}":
        raise InputError(f"{path} is damaged, or is not a reserve-torch {kind}.")
    if content.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path} has format version {content.get('version')!r}, and this release reads up to version "
            f"{version}. Upgrade reserve-torch."
        )
    return content


def stamp(kind: str, version: int) -> dict[str, Any]:
    """The keys by which `read_versioned` knows a file."""
    return {"format": f"reserve-torch {kind}", "version": version}


def check_table_name(path: Path) -> None:
    """Raise an `InputError` unless `write_table` can write a file of this name."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path} must end in .csv or .parquet.")


def write_table(path: Path, frames: Iterable[pl.DataFrame]) -> int:
    """Write frames with the same columns to one CSV or Parquet file, and return the number of rows.

    Only one frame is held in memory at a time.
    """
    check_table_name(path)
    with atomic(path) as scratch:
        if path.suffix.lower() == ".csv":
            return _write_frames_as_csv(scratch, frames)
        return _write_frames_as_parquet(scratch, frames)


def write_parquet(path: Path, frame: pl.DataFrame | pl.LazyFrame, **options: Any) -> None:
    """Write a Parquet file. A full disk raises an `OSError`, where Polars would report a failed computation."""
    try:
        frame.lazy().sink_parquet(path, **options)
    except pl.exceptions.ComputeError as error:
        raise OSError(errno.EIO, f"cannot be written; is the disk full? ({error})", str(path)) from None


def _write_frames_as_csv(path: Path, frames: Iterable[pl.DataFrame]) -> int:
    rows = 0
    with path.open("wb") as file:
        for number, frame in enumerate(frames):
            _defuse_formulas(frame).write_csv(file, include_header=number == 0)
            rows += len(frame)
    return rows


def _write_frames_as_parquet(path: Path, frames: Iterable[pl.DataFrame]) -> int:
    """Write each frame to a file of its own and then join those, since a Parquet file cannot be appended to."""
    rows = 0
    with TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        parts = []
        for number, frame in enumerate(frames):
            part = Path(folder, str(number))
            write_parquet(part, frame)
            parts.append(pl.scan_parquet(part, glob=False))
            rows += len(frame)
        write_parquet(path, pl.concat(parts, how="diagonal_relaxed"))
    return rows


def _defuse_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run, in cells and in the header."""
    names = _defuse_column(pl.Series(frame.columns))
    columns = [_defuse_column(column).alias(name) for column, name in zip(frame, names, strict=True)]
    return pl.DataFrame(columns)


def _defuse_column(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested():
        raise InputError(f"Column {column.name!r} holds nested values. Write a .parquet file instead.")
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    text = column.cast(pl.String)
    is_formula = _is_formula(text)
    if not is_formula.any():
        return text
    return ("'" + text).zip_with(is_formula, text)


def _is_formula(text: pl.Series) -> pl.Series:
    return (text.str.contains(_FORMULA) & ~text.str.contains(_SIGNED_NUMBER)).fill_null(False)


def formulas_in(frame: pl.DataFrame) -> list[str]:
    """The names and the cells that a CSV file would not hold exactly, since a spreadsheet would run them."""
    texts = pl.concat([pl.Series(frame.columns), *(column.alias("") for column in frame if column.dtype == pl.String)])
    return texts.filter(_is_formula(texts)).to_list()


def restore_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """The cells of a CSV file, without the apostrophes that `write_table` puts before formulas.

    >>> restore_formulas(pl.DataFrame({"who": ["'@a", "'tis", None]}))["who"].to_list()
    ['@a', "'tis", None]
    """
    restored = []
    for column in frame:
        if column.dtype == pl.String and column.str.starts_with("'").any():
            bare = column.str.strip_prefix("'")
            restored.append(bare.zip_with(_is_formula(bare), column))
    return frame.with_columns(restored) if restored else frame


def other_formula_spellings(text: str) -> list[str]:
    """What a formula becomes if it is written to a CSV file or read from one. Empty for any other text."""
    if not re.match(_FORMULA, text):
        return []
    return [f"'{text}", text.removeprefix("'")]

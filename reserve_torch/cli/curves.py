"""`reserve-torch curves`: fill and revenue against the reserve, for each row of a file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from reserve_torch._core.messages import warn
from reserve_torch._core.output import new_files, refuse_to_replace_input
from reserve_torch._core.storage import check_table_name, write_bytes, write_table
from reserve_torch.cli import console
from reserve_torch.cli.job import Job
from reserve_torch.data.io.chunk import BadRows, Chunk, Request
from reserve_torch.data.reader import log_files, read_chunks
from reserve_torch.data.rows import RowChecker
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.policy import Comparison, Policy
from reserve_torch.report import charts

_PLOTTED_ROWS = 6
_ROWS_AT_A_TIME = 10_000
"""Each row becomes a point for every reserve, so the curves of a whole chunk could exhaust memory."""


def run(job: Job) -> None:
    """Write the curves of all rows to `out`, and a plot of the first few beside it."""
    policy = job.policy()
    out = job.out
    check_table_name(out)
    refuse_to_replace_input(out, job.config["data"]["path"])
    plot = out.with_suffix(".png")
    with new_files([out, plot], job.overwrite) as (staged, staged_plot):
        points = _write_curves(job, policy, staged, staged_plot)
    console.say(f"Wrote {points:,} points to {out}, and a plot of the first rows to {plot}.")


def _write_curves(job: Job, policy: Policy, out: Path, plot: Path) -> int:
    """Returns the number of points."""
    spec = job.requests_for(policy)
    checker = policy.checker(spec, BadRows(spec.on_bad_rows == "skip"))
    plotted: list[pl.DataFrame] = []

    def keeping_first_rows(tables: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for table in tables:
            plotted.append(table.filter(pl.col("row") < _PLOTTED_ROWS))
            yield table

    tables = _curve_tables(policy, spec, checker, job.config["reserves"])
    points = write_table(out, keeping_first_rows(tables))
    if checker.bad.counts:
        warn(f"Bad rows were skipped, or their bad cells taken as missing: {checker.bad.summary()}.")

    names = [f"row {row}" for row in range(_PLOTTED_ROWS)]
    pictures = charts.curves(pl.concat(plotted), names)
    write_bytes(plot, charts.side_by_side(pictures))
    return points


def _curve_tables(
    policy: Policy, spec: DataSpec, checker: RowChecker, reserves: Sequence[float] | None
) -> Iterator[pl.DataFrame]:
    """The curves of the input's rows, a part at a time. The column `row` counts on from one part to the next."""
    request = Request(policy.features, all_columns=True, verbatim=True)
    comparison = Comparison(policy)
    rows_done = 0
    for _, chunk in read_chunks(log_files(spec), request, spec, checker.bad):
        for part in _split(chunk):
            table = policy.curves_of_chunk(part, checker, comparison, reserves)
            yield table.with_columns(pl.col("row") + rows_done)
            rows_done += len(part.frame)
    if rows_done == 0:
        raise InputError(f"{spec.path} has no rows.")
    comparison.warn()


def _split(chunk: Chunk) -> Iterator[Chunk]:
    """Small parts of a chunk, each of which still knows its lines in the file."""
    for first in range(0, len(chunk.frame), _ROWS_AT_A_TIME):
        # `lines` is either the line of the first row, or the line of every row.
        lines = chunk.lines + first if isinstance(chunk.lines, int) else chunk.lines[first:]
        yield replace(chunk, frame=chunk.frame.slice(first, _ROWS_AT_A_TIME), lines=lines)

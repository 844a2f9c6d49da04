"""A round's traffic, from a log or from Ad Manager's report, as totals for the learner and for the lift."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from reserve_torch.data.io.chunk import BadRows, Chunk
from reserve_torch.data.io.numbers import read_numbers
from reserve_torch.data.io.times import DAY, TimeReader
from reserve_torch.data.schema import as_labels
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.live.lift import ArmTotals
from reserve_torch.messages import note
from reserve_torch.options import Options
from reserve_torch.solvers.sweep import Floats

CONTROL = "control"
NO_ROUND = -1
"""For traffic that teaches the model, but was not split against a control arm."""
# Prebid rounds the floor that it tells bidders.
_ON_FLOOR = 1.002
_LEAST_SCATTER = 2.0


@dataclass(frozen=True)
class Traffic:
    cells: pl.DataFrame
    """For each segment and floor: auctions, sales, on_floor, total and squares."""
    arms: dict[tuple[int, bool], ArmTotals]
    """By round, and by whether it is the control arm."""
    digest: str
    """Of the rows, in any order."""


class ReportColumns(Options):
    day: str = "day"
    rung: str = "rung"
    arm: str = "arm"
    requests: str = "requests"
    impressions: str = "impressions"
    revenue: str = "revenue"


def of_auctions(
    frames: Iterable[pl.DataFrame], keys: Sequence[str], expected: Callable[[pl.DataFrame], Floats]
) -> Traffic | None:
    """Frames have the `keys` of the segment, floor, top, paid, weight, round, is_control, and perhaps a draw's id."""
    weight, floor = pl.col("weight"), pl.col("floor")
    bid = pl.col("paid") * (pl.col("paid") >= floor * (1 - 1e-6))
    sums = {
        "auctions": weight,
        "sales": weight * (bid > 0),
        "on_floor": weight * ((bid > 0) & (bid <= floor * _ON_FLOOR)),
        "total": weight * bid,
        "squares": weight * bid**2,
        "rows": weight.is_not_null().cast(pl.Int64),
        # Sums of whole numbers are exact in any order, which those of floats are not.
        "bits": (pl.col("top").clip(1e-300).log() * 2**20).cast(pl.Int64),
    }
    cells, arms, known = [], [], None
    for frame in frames:
        frame = frame.filter(weight > 0)
        cells.append(frame.group_by(*keys, "floor").agg(**{name: amount.sum() for name, amount in sums.items()}))
        if len(cells) > 10:
            cells = [pl.concat(cells).group_by(*keys, "floor").sum()]
        fresh = frame.select(keys).unique()
        fresh = fresh if known is None else fresh.join(known, on=keys, how="anti")
        fresh = fresh.with_columns(expected=pl.Series(expected(fresh) if len(fresh) else [], dtype=pl.Float64))
        known = fresh if known is None else pl.concat([known, fresh], rechunk=True)
        arms.append(_draws(frame.join(known, on=keys, maintain_order="left")))
    if not any(map(len, cells)):
        return None
    totals = pl.concat(cells).group_by(*keys, "floor").sum().sort(*keys, "floor")
    digest = hashlib.sha256(repr(totals.select(*keys, "floor", "rows", "bits").rows()).encode()).hexdigest()
    return Traffic(totals.drop("rows", "bits"), _by_arm(pl.concat(arms)), digest[:32])


def of_report(
    chunks: Iterable[Chunk], columns: ReportColumns, features: Sequence[str], spec: DataSpec, scale: float
) -> Iterator[Traffic]:
    """A round for each day. Rungs are CPMs and revenue is money; `scale` turns the log's units into CPM."""
    keys, bad = [str(place) for place in range(len(features))], BadRows(spec.on_bad_rows == "skip")
    times = TimeReader(spec)
    rows = pl.concat([_report_rows(chunk, columns, features, times, bad) for chunk in chunks] or [pl.DataFrame()])
    if bad.counts:
        note(f"Skipped {bad.counts.total():,} bad row(s): {bad.summary()}.")
    if not len(rows):
        raise InputError(f"{spec.path or 'The report'} has no rows with requests.")
    auctions, total = pl.col("auctions"), pl.col("total")
    mean = total.sum().over(keys) / auctions.sum().over(keys)
    for (day,), cells in rows.sort("day", maintain_order=True).group_by("day", maintain_order=True):
        cells = cells.with_columns(pl.col("floor") / scale, total * 1000 / scale).with_columns(mean=mean)
        # A report has no squares. How far a segment's cells scatter shows an auction's variance, or overstates it.
        pearson = cells.select((auctions * (total / auctions / pl.col("mean") - 1) ** 2).fill_nan(0).sum()).item()
        freedom = len(earning := cells.filter(pl.col("mean") > 0)) - earning.n_unique(keys)
        scatter = max(_LEAST_SCATTER, pearson / max(freedom, 1))
        arms = cells.select(
            "is_control",
            "auctions",
            "sales",
            round=pl.lit(NO_ROUND),
            revenue=total,
            residual=total - auctions * pl.col("mean"),
            squares=scatter * auctions * pl.col("mean") ** 2,
            crossed=total - auctions * pl.col("mean"),
            sizes=auctions,
            draws=auctions,
        )
        cells = cells.with_columns(on_floor=0.0, squares=total**2 / pl.col("sales").clip(1) * _LEAST_SCATTER)
        yield Traffic(cells, _by_arm(arms), f"day {int(day)}")


def _report_rows(
    chunk: Chunk, columns: ReportColumns, features: Sequence[str], times: TimeReader, bad: BadRows
) -> pl.DataFrame:
    names = {
        "floor": columns.rung,
        "auctions": columns.requests,
        "sales": columns.impressions,
        "total": columns.revenue,
    }
    # Ad Manager shows a key-value as key=value.
    bare = [as_labels(chunk.column(name)).str.replace("^rt_(floor|arm)=", "") for name in (columns.rung, columns.arm)]
    numbers = read_numbers(
        Chunk(chunk.frame.with_columns(bare[0]), chunk.source, chunk.lines), list(names.values()), times.spec.decimal
    )
    day = times.read(chunk, columns.day)
    frame = pl.DataFrame(
        {str(place): as_labels(chunk.column(name)) for place, name in enumerate(features)}
        | {key: numbers[name].values for key, name in names.items()}
        | {"is_control": bare[1].str.to_lowercase() == CONTROL, "day": (day // DAY).zip_with(day.abs() >= 1e8, day)}
    ).with_columns(pl.when(bare[0] == "").then(0.0).otherwise("floor").alias("floor"))
    faults = {
        "the day cannot be read": pl.col("day").is_null(),
        "an amount is missing, negative or not a number": ~pl.all_horizontal(
            pl.col(*names).is_between(0, 1e30).fill_null(False)
        ),
        "there are more impressions than requests": pl.col("sales") > pl.col("auctions"),
        "there is revenue without an impression": (pl.col("sales") == 0) & (pl.col("total") > 0),
    }
    is_bad = pl.repeat(False, len(frame), eager=True)
    for reason, test in faults.items():
        if (rows := frame.select(test).to_series().fill_null(False) & ~is_bad).any():
            bad.report(chunk.where(rows.arg_true()[0]), reason, count=int(rows.sum()))
            is_bad |= rows
    return frame.filter(~is_bad, pl.col("auctions") > 0)


def _draws(frame: pl.DataFrame) -> pl.DataFrame:
    weight, paid, residual = pl.col("weight"), pl.col("paid"), pl.col("residual")
    amounts = {
        "auctions": weight,
        "sales": weight * (paid > 0),
        "revenue": weight * paid,
        "residual": weight * (paid - pl.col("expected")),
    }
    if "draw" in frame:
        draws = frame.group_by("round", "is_control", "draw").agg(**{name: x.sum() for name, x in amounts.items()})
        more = {"squares": residual**2, "crossed": residual * pl.col("auctions"), "sizes": pl.col("auctions") ** 2}
        draws = draws.drop("draw").with_columns(**more, draws=1.0)
    else:
        draws = frame.select("round", "is_control", **amounts)
        size = pl.col("auctions")
        draws = draws.with_columns(squares=residual**2 / size, crossed=residual, sizes=size, draws=size)
    return draws.group_by("round", "is_control").sum()


def _by_arm(totals: pl.DataFrame) -> dict[tuple[int, bool], ArmTotals]:
    rows = totals.group_by("round", "is_control").sum().sort("round", "is_control").iter_rows(named=True)
    return {(row.pop("round"), row.pop("is_control")): ArmTotals(**row) for row in rows}

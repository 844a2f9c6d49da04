"""Once a log has been read: adding up what all processes met, and telling the user what was left out or guessed."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from reserve_torch._core.findings import Doubt
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.messages import note, warn
from reserve_torch.data.currencies import currency_code
from reserve_torch.data.filtering import RowCounts
from reserve_torch.data.io.chunk import BadRows
from reserve_torch.data.log import Log
from reserve_torch.data.rows import RowChecker
from reserve_torch.data.schema import PLACE, TIME, UNIT, WEIGHT, Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.spellings import warn_of_spellings
from reserve_torch.errors import InputError

_LARGEST_UNIT_SHARE = 0.2
_SAMPLE_AUCTIONS = 5000
_SPREADSHEET_DAYS = (32_874, 54_789)
"""From 1990 to 2050."""


def account_for_bad_rows(checkers: Sequence[RowChecker]) -> tuple[Counter[str], list[Doubt]]:
    """Warn of the bad rows that were skipped. Returns their number for each reason, and any doubt that they leave."""
    bad = BadRows(skip=True)
    for checker in checkers:
        for reason, count in checker.bad.counts.items():
            bad.report(checker.bad.first[reason], reason, count=count)
        bad.biasing_rows += checker.bad.biasing_rows
    return bad.counts, bad.warn_of_skipped()


def account_for_other_rows(checkers: Sequence[RowChecker]) -> RowCounts:
    """Tell of the rows that were left out or guessed at, though not bad. Returns their numbers."""
    counts = sum((checker.counts for checker in checkers), RowCounts())
    if counts.filtered:
        note(f"data.keep left out {counts.filtered:,} row(s).")
    if counts.empty_totals:
        note(f"{counts.empty_totals:,} row(s) are totals over no auctions, and have no weight.")
    if counts.without_floors:
        warn(
            f"Left out {counts.without_floors:,} auction(s) that Prebid skipped for want of floors data (not_found). "
            "Only those skipped at random are a control arm."
        )
    if counts.guessed_floors:
        warn(
            f"{counts.guessed_floors:,} auction(s) had no bid, so Prebid logged no floor for them. "
            f"{counts.inferred_floors:,} take the floor of like auctions of their modelVersion. "
            "Name the files that were served in data.floors_file."
        )
    return counts


def account_for_varying(varying: set[str], schema: Schema, spec: DataSpec, has_default_features: bool) -> Schema:
    """Tell of the columns that differ between the bids of one auction.

    Returns the schema without them, unless the user chose the features.
    """
    if UNIT in varying:
        raise InputError(
            "data.split_by differs between the bids of one auction, so it cannot keep auctions apart. "
            "Name a column of the whole auction, such as its item or its seller."
        )
    if WEIGHT in varying:
        warn(f"{spec.weight!r} differs between the bids of one auction, so the first row's weight is used.")
    names = ", ".join(repr(name) for name in schema.features if name in varying)
    if not names:
        return schema
    if has_default_features:
        note(f"Not used as features, because they differ between the bids of one auction: {names}.")
        return schema.without(varying)
    warn(f"These features differ between the bids of one auction, so its first row is used: {names}.")
    return schema


def account_for_units(log: Log) -> None:
    """Tell how many units a log has. Copies, and one unit that holds much of the log, get a warning."""
    units = 0
    largest = 0
    for part in log.parts:
        places = part.scan.select(PLACE).collect()[PLACE].to_numpy()
        units += int((places == 0).sum())
        largest = max(largest, int(places.max()) + 1)

    if log.has_copies:
        warn(
            f"The log seems to repeat its auctions, as after a join: {len(log):,} rows hold about {units:,}. "
            "Copies stay on one side of every split, and count once in the interval. "
            "If equal rows are separate auctions, set data.split_by=[]."
        )
        return
    note(f"The {len(log):,} auctions lie in {units:,} units of data.split_by.")
    if largest > _LARGEST_UNIT_SHARE * len(log):
        warn(
            f"One value of data.split_by holds {largest / len(log):.0%} of the auctions, so the split may be far "
            "from the shares that you asked for. If it stands for an unknown value, leave those cells empty."
        )


def account_for_doubtful_cells(log: Log) -> None:
    """Warn of labels that are spelt in several ways, and of times that seem to be a spreadsheet's day numbers."""
    names = [*log.schema.labels, TIME] if log.spec.time else list(log.schema.labels)
    if not names:
        return
    step = max(1, len(log) // _SAMPLE_AUCTIONS)
    sample = pl.concat([part.scan.select(names).gather_every(step).collect() for part in log.parts])
    labels = [sample[name] for name in log.schema.labels]
    warn_of_spellings(column.explode(empty_as_null=True) if column.dtype == pl.List else column for column in labels)
    if log.spec.time and sample[TIME].is_between(*_SPREADSHEET_DAYS).all():
        warn(
            f"The times in {log.spec.time!r} only order the log, as they are plain numbers. If they are a "
            "spreadsheet's day numbers, set data.date_format=excel."
        )


def currency_of(checkers: Sequence[RowChecker], spec: DataSpec) -> str | None:
    """The currency that the table's prices are in, if that is known. A mix without `data.rates` is refused."""
    seen: set[str] = set()
    for checker in checkers:
        seen |= checker.prices.currencies
    if not seen:
        warn_unused("data.rates", why="the log names no currency")
        return None
    if spec.rates:
        at_par = [currency_code(name) for name, rate in spec.rates.items() if rate == 1]
        return at_par[0] if at_par else None
    if len(seen) > 1:
        raise InputError(f"The log mixes the currencies {sorted(seen)}. Give the worth of each in data.rates.")
    return seen.pop()

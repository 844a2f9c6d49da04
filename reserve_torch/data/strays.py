"""Bids that are far above all but a few others, as a mistyped one is. They are scored as logged, and learnt lower."""

from dataclasses import replace

import polars as pl
import torch

from reserve_torch._core.messages import warn
from reserve_torch._core.money import amount
from reserve_torch.data.log import Log, Part
from reserve_torch.data.schema import BID, FLOOR, KEPT, PAID, SECOND, TOP, VALUE, WEIGHT
from reserve_torch.stats.few import rows_of_a_few, weight_of_a_few

FAR = 10
"""A stray is over this many times the highest bid that more than a few auctions reach."""
_PRICES = (TOP, SECOND, FLOOR, PAID, KEPT, VALUE)


def without_strays(log: Log) -> Log:
    """The log to learn from: no price in it is high enough to outweigh all the others in a sum."""
    ceiling = _ceiling(log)
    if ceiling is None:
        return log
    names = log.parts[0].scan.collect_schema().names()
    lowered = [pl.col(name).clip(upper_bound=ceiling) for name in _PRICES if name in names]
    if BID in names:
        lowered.append(pl.col(BID).list.eval(pl.element().clip(upper_bound=ceiling)))
    return replace(log, parts=[Part(part.scan.with_columns(lowered), part.rows) for part in log.parts])


def warn_of_strays(log: Log) -> None:
    """Name the lines that hold strays."""
    ceiling = _ceiling(log)
    named = [f"{amount(bid)} ({where})" for bid, where in log.highest_bids if ceiling and bid > ceiling]
    if named:
        warn(
            f"These bids are over {FAR} times all but a few others: {'; '.join(named)}. They set no reserve, but "
            "they count in the figures. If they are errors, mend them."
        )


def _ceiling(log: Log) -> float | None:
    """The price above which a bid is a stray. None if the log has none."""
    scans = [part.scan.select(TOP, WEIGHT) for part in log.parts]
    bids = pl.concat(scans).filter(pl.col(TOP) > 0, pl.col(WEIGHT) > 0)
    most_strays = int(rows_of_a_few(torch.tensor(len(log))))
    totals, highest = pl.collect_all([bids.select(pl.len(), pl.col(WEIGHT).sum()), bids.top_k(most_strays + 1, by=TOP)])
    if not len(highest):
        return None
    rows, weight = torch.tensor(totals.row(0), dtype=torch.float64)
    highest = highest.sort(TOP, descending=True)
    light_rows = int((highest[WEIGHT].cum_sum() <= weight_of_a_few(weight).item()).sum())
    strays = min(int(rows_of_a_few(rows)), light_rows)
    ceiling = FAR * float(highest[TOP][strays])
    return ceiling if ceiling < highest[TOP][0] else None

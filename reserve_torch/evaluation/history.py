"""Telling a summary of earlier bids, such as a rolling median, from a feature that knows its own auction's price.

Where prices drift, both follow them closely. But only an outcome moves with the price from one auction to the next.
"""

import numpy as np
import polars as pl

from reserve_torch.data.log import Log
from reserve_torch.data.schema import SECOND, TOP

_AUCTIONS = 20_000
_LABELS_TRIED = 20
_FEWEST_MOVES = 200
"""With fewer, an outcome that follows the price only loosely might pass."""
_STANDARD_ERRORS = 3


def is_history(log: Log, name: str) -> bool:
    """Whether a number says nothing of its own auction's bids that it had not said at the auction before.

    That is the one before in the log, or the one before with the same value of some label.
    """
    if not log.spec.time or log.spec.split_by or log.schema.personal or name not in log.schema.numeric:
        return False
    auctions = log.slice(max(0, len(log) - _AUCTIONS), len(log)).collect().drop_nulls(name)
    groups = [None, *log.schema.labels[:_LABELS_TRIED]]
    return any(_misses_every_move(auctions, name, group) for group in groups)


def _misses_every_move(auctions: pl.DataFrame, name: str, group: str | None) -> bool:
    def direction(values: pl.Expr) -> np.ndarray:
        steps = values.diff() if group is None else values.diff().over(group)
        return auctions.select(steps.sign().fill_null(0)).to_series().to_numpy()

    moves = direction(pl.col(name))
    prices = [pl.col(TOP), pl.col(SECOND), pl.col(TOP) - pl.col(SECOND)]
    if np.count_nonzero(moves * direction(prices[0])) < _FEWEST_MOVES:
        return False
    for price in prices:
        # An outcome may also fall as the price rises.
        slope = auctions.select(pl.corr(pl.col(name), price, method="spearman").fill_nan(0)).item()
        agreement = np.sign(slope) * moves * direction(price)
        if agreement.sum() > _STANDARD_ERRORS * np.sqrt(np.count_nonzero(agreement)):
            return False
    return True

"""How many bids are too few to set a price for all the others. One of them may be a slip of the finger."""

import torch
from torch import Tensor

_POWER = 1 / 4
"""A few of 20 bids are 2, of 2,000 are 6, and of a million are 31. So a real tail of any share counts in the end."""
_SHARE_THAT_COUNTS = 0.05
"""Rows that stand for more than this share of many auctions are no strays, however few they are."""
_ROUNDING = 1 + 1e-12
"""Widens a limit, so that what lies exactly on it is not put over it by rounding."""


def rows_of_a_few(rows: Tensor) -> Tensor:
    """How many of so many rows are a few. That is never more than half of them.

    >>> rows_of_a_few(torch.tensor([1.0, 16.0, 2000.0])).tolist()
    [0, 2, 6]
    """
    return (rows.double() ** _POWER * _ROUNDING).minimum(rows / 2).long()


def weight_of_a_few(weight: Tensor) -> Tensor:
    """The most that a few rows may weigh together, where all rows together have this `weight`."""
    return torch.maximum(weight**_POWER, _SHARE_THAT_COUNTS * weight) * _ROUNDING

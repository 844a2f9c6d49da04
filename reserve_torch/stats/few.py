"""How many bids are too few to set a price for all the others. One of them may be a slip of the finger."""

import torch
from torch import Tensor

_POWER = 1 / 4
"""A few of 20 bids are 2, of 2,000 are 6, and of a million are 31. So a real tail of any share counts in the end."""
_SHARE_THAT_COUNTS = 0.02
"""A row that stands for more than this share of many auctions is no stray, however few rows there are."""


def weight_of_a_few(bids: Tensor, weight: Tensor) -> Tensor:
    """The weight of a few among so many `bids`, which have this `weight` in all. It is never more than half of it.

    >>> weight_of_a_few(torch.tensor([1.0, 16.0, 10_000.0]), torch.tensor([1.0, 16.0, 10_000.0])).tolist()
    [0.5, 2.0, 10.0]
    """
    mean_weight = weight / bids.clamp_min(1)
    of_a_few_rows = bids**_POWER * mean_weight
    of_a_few_auctions = torch.maximum(weight**_POWER, _SHARE_THAT_COUNTS * weight)
    return of_a_few_rows.minimum(of_a_few_auctions).minimum(weight / 2)

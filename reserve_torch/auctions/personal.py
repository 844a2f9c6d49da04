"""Second-price auctions with a reserve for each bidder (Paes Leme, Pál and Vassilvitskii 2016).

Bids come as flat tensors with one entry a bid, so memory follows the bids and an absent bidder
costs nothing. `auction` numbers each bid's auction from 0, in any order. A tie goes to the earlier entry.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from reserve_torch.auctions.single import is_sold


class Outcome(NamedTuple):
    """One entry an auction. `welfare` is the winner's bid; the mean of `sold` is the fill rate."""

    revenue: Tensor
    welfare: Tensor
    sold: Tensor


def lazy_auction(reserves: Tensor, bids: Tensor, auction: Tensor, auctions: int) -> Outcome:
    """Offer the item to the top bidder alone, who pays the larger of their reserve and the second bid.

    >>> bids, auction = torch.tensor([7.0, 5.0, 3.0]), torch.zeros(3, dtype=torch.long)
    >>> lazy_auction(torch.tensor([2.0, 6.0, 1.0]), bids, auction, 1).revenue
    tensor([5.])
    """
    count = len(bids)
    entry = torch.arange(count, device=bids.device)
    top = bids.new_zeros(auctions).scatter_reduce(0, auction, bids, "amax")
    leaders = torch.where(bids == top[auction], entry, count)
    winner = entry.new_full((auctions,), count).scatter_reduce(0, auction, leaders, "amin")
    losing = torch.where(entry == winner[auction], 0.0, bids)
    second = bids.new_zeros(auctions).scatter_reduce(0, auction, losing, "amax")
    # An auction without bids points one past the end.
    reserve = torch.cat([reserves, reserves.new_zeros(1)])[winner]
    sold = is_sold(reserve, top)
    return Outcome(torch.where(sold, torch.maximum(reserve, second), 0.0), top * sold, sold)


def eager_auction(reserves: Tensor, bids: Tensor, auction: Tensor, auctions: int) -> Outcome:
    """Drop every bid below its bidder's reserve, then run the auction among the rest.

    >>> bids, auction = torch.tensor([7.0, 5.0, 3.0]), torch.zeros(3, dtype=torch.long)
    >>> eager_auction(torch.tensor([8.0, 1.0, 2.0]), bids, auction, 1).revenue
    tensor([3.])
    """
    return lazy_auction(reserves, torch.where(bids >= reserves, bids, 0.0), auction, auctions)

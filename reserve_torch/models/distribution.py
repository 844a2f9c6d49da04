"""A distribution over fixed price points, given a hidden state. Its tail falls with price by construction."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from reserve_torch.data.batch import Batch
from reserve_torch.models.layers import Dense


class PriceDistribution(nn.Module):
    """Bin k is [prices[k], prices[k + 1]).

    The logits are the pooled histogram, plus a bell over log price that learns smooth shifts from few
    rows, plus a free term for each bin that learns atoms.
    """

    position: Tensor
    pooled: Tensor

    def __init__(self, members: int, hidden: int, points: int) -> None:
        super().__init__()
        self.free = Dense(members, hidden, points, gain=0.3)
        self.bell = Dense(members, hidden, 2, gain=0.3)
        self.register_buffer("position", torch.zeros(points))
        self.register_buffer("pooled", torch.zeros(points))

    def start_at(self, prices: Tensor, bids: Tensor, weight: Tensor) -> None:
        mass = torch.bincount(bin_of(prices, bids), weight / weight.mean(), len(prices)) + 0.1
        self.pooled = (mass / mass.sum()).log().float()
        logs = prices.clamp_min(prices[min(1, len(prices) - 1)] / 2).clamp_min(1e-300).log()
        # Standardised before the cast, so that the currency unit leaves no trace.
        logs = logs - (logs * mass).sum() / mass.sum()
        self.position = (logs / ((logs.square() * mass).sum() / mass.sum()).sqrt().clamp_min(1e-6)).float()

    def forward(self, hidden: Tensor) -> Tensor:
        """Logits of shape (members, rows, points)."""
        center, sharpness = self.bell(hidden).split(1, -1)
        distance = (self.position - center) * (2 * sharpness - 1.5).clamp_max(5).exp()
        return self.free(hidden) + self.pooled - 4 * (1 + distance.square()).log()


def bin_of(prices: Tensor, bids: Tensor) -> Tensor:
    return torch.searchsorted(prices, bids.contiguous(), right=True) - 1


def tail_sums(mass: Tensor) -> Tensor:
    """The sum from each bin upwards, along the last dimension."""
    return mass.flip(-1).cumsum(-1).flip(-1)


def replayed_curves(prices: Tensor, auctions: Batch, group: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The exact second-price revenue and sales of each group at each price, of shape (groups, prices)."""

    def above(bids: Tensor, amount: Tensor) -> Tensor:
        cells = group * len(prices) + bin_of(prices, bids)
        return tail_sums(torch.bincount(cells, auctions.weight * amount, groups * len(prices)).view(groups, -1))

    sales = above(auctions.top, auctions.top > 0)
    excess = above(auctions.second, auctions.second) - prices * above(auctions.second, prices.new_ones(()))
    if auctions.kept is None:
        return prices * sales + excess, sales
    kept = above(auctions.top, auctions.kept)
    return prices * sales + excess + kept[:, :1] - kept, sales


def negative_log_likelihood(
    logits: Tensor, prices: Tensor, bids: Tensor, hidden_below: Tensor | None, at_least: Tensor | None = None
) -> Tensor:
    """For each member and row. Where `hidden_below` is positive, the bid is known only to lie below it."""
    if hidden_below is None:
        bins = bin_of(prices, bids).expand(len(logits), -1)
        return F.cross_entropy(logits.flatten(0, 1), bins.flatten(), reduction="none").view_as(bins)
    exact = F.one_hot(bin_of(prices, bids), len(prices)).bool()
    if at_least is not None:
        exact |= at_least[:, None] & (prices > bids[:, None])
    possible = torch.where(hidden_below[:, None] > 0, prices < hidden_below[:, None], exact)
    return logits.logsumexp(-1) - logits.masked_fill(~possible, -torch.inf).logsumexp(-1)


def price_points(bids: Tensor, weight: Tensor, count: int, extra: list[float]) -> Tensor:
    """Zero, `extra`, and up to `count` logged bids, unrounded so that a reserve can sit on an atom.

    Half follow the auctions and half the money, since a few dear auctions can hold much of the revenue.
    """
    logged = (bids > 0) & (weight > 0)
    values, weights = bids[logged].numpy(), weight[logged].numpy()
    points = [0.0, *extra]
    if len(values):
        shares = np.arange(max(1, count // 2)) / max(1, count // 2)
        money = weights * np.minimum(values, np.quantile(values, 0.99))
        for mass in (weights, money):
            points.extend(np.quantile(values, shares, weights=mass, method="inverted_cdf"))
    return torch.from_numpy(np.unique(points))

"""Rising lists of prices: choosing one from a log, finding a bid's place in it, and curves over it."""

import math

import numpy as np
import torch
from torch import Tensor

from reserve_torch.features.batch import Batch
from reserve_torch.solvers.tail import Tail
from reserve_torch.stats.sums import tail_sums

_MONEY_CAP_QUANTILE = 0.99
"""When price points follow the money, no bid counts for more than this quantile of the bids."""
_LEAST_SPREAD = 1e-6
"""Of the log prices, should all bids be the same."""
_TINY = 1e-300


def positive_quantiles(prices: Tensor, shares: list[float]) -> list[float]:
    """Quantiles of the prices that are above 0. Each is one of those prices, or 1 if there are none."""
    positive = prices[prices > 0].cpu().numpy()
    if not len(positive):
        return [1.0 for _ in shares]
    return np.quantile(positive, shares, method="lower").tolist()


def finite_bounds(low: float, cap: float) -> list[float]:
    """The bounds on the reserve, to be put among the prices. A cap of infinity is left out."""
    return [low, cap] if math.isfinite(cap) else [low]


def price_points(bids: Tensor, weight: Tensor, count: int, extra: list[float]) -> Tensor:
    """Rising prices to choose among: zero, `extra`, and up to `count` of the logged `bids`.

    Half of those follow the auctions and half the money, since a few dear auctions can hold much of the revenue.
    They are not rounded, so that a reserve can sit exactly on a bid that many auctions share.
    None is one that only a few bids reach.

    >>> price_points(torch.tensor([1.0, 2.0, 2.0, 9.0]), torch.ones(4), count=4, extra=[5.0]).tolist()
    [0.0, 1.0, 2.0, 5.0]
    """
    is_logged = (bids > 0) & (weight > 0)
    values = bids[is_logged].numpy()
    auctions = weight[is_logged].numpy()
    points = [0.0, *extra]
    if len(values):
        values = values.clip(max=Tail(values, auctions).highest_supported().item())
        half = max(1, count // 2)
        shares = np.arange(half) / half
        money = auctions * np.minimum(values, np.quantile(values, _MONEY_CAP_QUANTILE))
        for mass in (auctions, money):
            points.extend(np.quantile(values, shares, weights=mass, method="inverted_cdf"))
    return torch.from_numpy(np.unique(points))


def bin_of(prices: Tensor, bids: Tensor) -> Tensor:
    """For each bid, the index of the highest price that it reaches, or -1 if it reaches none."""
    return torch.searchsorted(prices, bids.contiguous(), right=True) - 1


def standard_log_prices(prices: Tensor, mass: Tensor) -> Tensor:
    """The logs of `prices`, scaled to a mean of 0 and a variance of 1 over bids that have this `mass` at each."""
    # The price 0 has no log, so it stands at half of the next one.
    next_price = prices[min(1, len(prices) - 1)]
    logs = prices.clamp_min(next_price / 2).clamp_min(_TINY).log()
    total = mass.sum()
    centred = logs - (logs * mass).sum() / total
    spread = ((centred.square() * mass).sum() / total).sqrt()
    return centred / spread.clamp_min(_LEAST_SPREAD)


def interpolated(knots: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """Lines through `values` of shape (rows, knots), at `points` of shape (rows, K). They are flat past the ends."""
    above = torch.searchsorted(knots, points.contiguous()).clamp_max(len(knots) - 1)
    below = (above - 1).clamp_min(0)
    width = (knots[above] - knots[below]).clamp_min(_TINY)
    share = ((points - knots[below]) / width).clamp(0, 1)
    return torch.lerp(values.gather(1, below), values.gather(1, above), share)


def replayed_curves(prices: Tensor, auctions: Batch, group: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The exact second-price revenue and sales of each group of auctions, with each price as the reserve.

    Args:
        prices: Rising from 0.
        auctions: The logged auctions.
        group: The group of each auction, from 0.
        groups: How many groups there are.

    Returns:
        Total revenue and total sales, each of shape (groups, prices).
    """

    def total_where_reached(bids: Tensor, amount: Tensor) -> Tensor:
        """For each group and price, the weighted sum of `amount` over the auctions whose bid reaches the price."""
        cell = group * len(prices) + bin_of(prices, bids)
        totals = torch.bincount(cell, auctions.weight * amount, groups * len(prices))
        return tail_sums(totals.view(groups, -1))

    sales = total_where_reached(auctions.top, auctions.top > 0)
    second_total = total_where_reached(auctions.second, auctions.second)
    second_count = total_where_reached(auctions.second, prices.new_ones(()))
    excess = second_total - prices * second_count
    revenue = prices * sales + excess
    if auctions.fallback_payoff is None:
        return revenue, sales
    # Every auction reaches the first price, which is 0. Those that fall short of a price earn their fallback.
    given_up = total_where_reached(auctions.top, auctions.fallback_payoff)
    return revenue + given_up[:, :1] - given_up, sales

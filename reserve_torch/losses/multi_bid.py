"""Differentiable revenue for auctions that look at more than two bids.

Bids have shape (..., bidders), highest first, with 0 where there is no bid. α is in units of one over
the bid that a reserve is compared with. Each function tends to the exact revenue as α grows.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from reserve_torch.auctions.position import second_price_terms
from reserve_torch.losses.functional import relative_smoothed_revenue


def smoothed_lazy_revenue(reserves: Tensor, bids: Tensor, alpha: float) -> Tensor:
    """Lazy reserves, one for each bid: only the top bidder's counts."""
    bids = F.pad(bids, (0, 1))
    return relative_smoothed_revenue(reserves[..., 0], bids[..., 0], bids[..., 1], alpha)


def smoothed_eager_revenue(reserves: Tensor, bids: Tensor, alpha: float) -> Tensor:
    """Eager reserves, one for each bid, if each bid survived with probability sigmoid(α(1 - r/b)).

    >>> smoothed_eager_revenue(torch.tensor([8.0, 1.0, 2.0]), torch.tensor([7.0, 5.0, 3.0]), 1e4)
    tensor(3.)
    """
    has_bid = bids > 0
    unit = torch.where(has_bid, bids, 1.0)
    survives = (alpha * (1 - reserves / unit)).sigmoid() * has_bid
    # A last rival who always survives with a bid of 0 lets a lone winner pay their reserve.
    rivals, rival_survives = F.pad(bids, (0, 1)), F.pad(survives, (0, 1), value=1.0)
    width = bids.shape[-1]
    is_below = torch.ones(width, width + 1, dtype=torch.bool, device=bids.device).triu(1)
    sets_price = _first_survivor(rival_survives[..., None, :] * is_below)
    gap = (reserves[..., None] - rivals[..., None, :]) / unit[..., None]
    price = rivals[..., None, :] + unit[..., None] * F.softplus(gap, beta=alpha)
    return (_first_survivor(survives) * (sets_price * price).sum(-1)).sum(-1)


def smoothed_gsp_revenue(reserve: Tensor, values: Tensor, ctr: Tensor, alpha: float) -> Tensor:
    """GSP at its lowest symmetric equilibrium under one reserve of shape (...), from the bidders' values."""
    values = F.pad(values, (0, max(0, len(ctr) + 1 - values.shape[-1])))
    top, second, share = second_price_terms(values, ctr)
    return (share * relative_smoothed_revenue(reserve[..., None], top, second, alpha)).sum(-1)


def _first_survivor(survives: Tensor) -> Tensor:
    """The chance that each entry survives while all before it fail."""
    return survives * F.pad((1 - survives[..., :-1]).cumprod(-1), (1, 0), value=1.0)

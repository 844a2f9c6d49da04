"""Differentiable revenue for auctions that look at more than two bids.

Each function tends to the exact revenue as its sharpness α grows. Negate it for a loss.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from reserve_torch.auctions.position import second_price_terms, with_a_loser
from reserve_torch.losses.functional import relative_smoothed_revenue
from reserve_torch.losses.shapes import refuse_column_against_row


def smoothed_lazy_revenue(reserves: Tensor, bids: Tensor, alpha: float) -> Tensor:
    """The smoothed revenue of a lazy auction, in which only the top bidder's reserve counts.

    The auction is from Paes Leme et al. (2016), section 3, and the smoothing from Austin et al. (2016), eq. 8.

    Args:
        reserves: One for each bid, of shape (..., bidders).
        bids: Of shape (..., bidders), highest first, with 0 where there is no bid.
        alpha: The sharpness, in units of one over the top bid.

    Returns:
        Each auction's revenue, of shape (...).

    >>> smoothed_lazy_revenue(torch.tensor([2.0, 6.0, 1.0]), torch.tensor([7.0, 5.0, 3.0]), alpha=1e4)
    tensor(5.)
    """
    refuse_column_against_row("reserves", reserves.shape, "bids", bids.shape)
    # A lone bidder's second bid is 0.
    bids = F.pad(bids, (0, 1))
    return relative_smoothed_revenue(reserves[..., 0], bids[..., 0], bids[..., 1], alpha)


def smoothed_eager_revenue(reserves: Tensor, bids: Tensor, alpha: float) -> Tensor:
    """The expected revenue of an eager auction, if each bid b survived its reserve r with chance sigmoid(α(1 - r/b)).

    The auction is from Paes Leme et al. (2016), section 3. Time and memory grow with the square of `bidders`.

    Args:
        reserves: One for each bid, of shape (..., bidders).
        bids: Of shape (..., bidders), highest first, with 0 where there is no bid.
        alpha: The sharpness, in units of one over the bid that a reserve is compared with.

    Returns:
        Each auction's revenue, of shape (...).

    >>> smoothed_eager_revenue(torch.tensor([8.0, 1.0, 2.0]), torch.tensor([7.0, 5.0, 3.0]), alpha=1e4)
    tensor(3.)
    """
    refuse_column_against_row("reserves", reserves.shape, "bids", bids.shape)
    bidders = bids.shape[-1]
    has_bid = bids > 0
    unit = torch.where(has_bid, bids, 1.0)
    survives = (alpha * (1 - reserves / unit)).sigmoid() * has_bid

    # A last rival who always survives with a bid of 0 lets a lone winner pay their reserve.
    rival_bids = F.pad(bids, (0, 1))
    rival_survives = F.pad(survives, (0, 1), value=1.0)

    # These have shape (..., winner, rival). The price is a soft maximum of the winner's reserve and the rival's bid.
    is_below = torch.ones(bidders, bidders + 1, dtype=torch.bool, device=bids.device).triu(1)
    sets_price = _first_survivor(rival_survives[..., None, :] * is_below)
    reserve_over_rival = (reserves[..., None] - rival_bids[..., None, :]) / unit[..., None]
    price = rival_bids[..., None, :] + unit[..., None] * F.softplus(alpha * reserve_over_rival) / alpha

    wins = _first_survivor(survives)
    expected_price = (sets_price * price).sum(-1)
    return (wins * expected_price).sum(-1)


def smoothed_gsp_revenue(reserve: Tensor, values: Tensor, ctr: Tensor, alpha: float) -> Tensor:
    """The smoothed revenue of GSP at its lowest symmetric equilibrium (Varian 2007), from the bidders' values.

    That revenue is a weighted sum of second-price revenues, and each is smoothed as in Austin et al. (2016), eq. 8.

    Args:
        reserve: One for each auction, of shape (...).
        values: Of shape (..., bidders), highest first, with 0 where there is no bidder.
        ctr: The slots' click-through rates, of shape (slots,). They must not rise.
        alpha: The sharpness, in units of one over the value that the reserve is compared with.

    Returns:
        Each auction's revenue, of shape (...).

    >>> smoothed_gsp_revenue(torch.tensor(3.0), torch.tensor([8.0, 6.0, 2.0]), torch.tensor([1.0, 0.5]), alpha=1e4)
    tensor(6.)
    """
    refuse_column_against_row("reserve", reserve.shape, "the auctions in values", values.shape[:-1])
    terms = second_price_terms(with_a_loser(values, len(ctr)), ctr)
    revenues = relative_smoothed_revenue(reserve[..., None], terms.top, terms.second, alpha)
    return (terms.clicks * revenues).sum(-1)


def _first_survivor(survives: Tensor) -> Tensor:
    """The chance that each entry survives while all before it fail."""
    # The gradient of `cumprod` would make the host wait for a GPU, which no CUDA graph can hold.
    all_fail_so_far = [torch.ones_like(survives[..., 0])]
    for fails in (1 - survives[..., :-1]).unbind(-1):
        all_fail_so_far.append(all_fail_so_far[-1] * fails)
    return survives * torch.stack(all_fail_so_far, -1)

"""The estimators of Feng, Lahaie, Schneider and Ye (2021).

Revenue is E(r) + r·D(r): the bidding part, which is the mean excess of the bid over the floor, and the demand
part, where D is the chance of a sale. Add an estimate of each part's slope to get that of revenue.

>>> low = Arm(torch.tensor(1.0), torch.tensor([0.0, 1.0, 3.0, 1.5]))
>>> high = Arm(torch.tensor(2.0), torch.tensor([0.0, 2.0, 3.0, 2.0]))
>>> (bid_truncation(low, high) + naive_demand(low, high)).value, naive_gradient(low, high).value
(tensor(0.3750), tensor(0.3750))
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_QUANTILES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)


@dataclass(frozen=True)
class Arm:
    """Auctions under one `floor` of shape (...): their winning `bids` of shape (..., n), with 0 where unsold.

    Where the sizes differ along the leading dimensions, `mask` is False for the padding.
    """

    floor: Tensor
    bids: Tensor
    mask: Tensor | None = None

    @cached_property
    def size(self) -> Tensor:
        return self.bids.new_tensor(self.bids.shape[-1]) if self.mask is None else self.mask.sum(-1).to(self.bids.dtype)

    @cached_property
    def sold(self) -> Tensor:
        return self.bids.detach().sign().clamp_min_(0)

    @cached_property
    def excess(self) -> Tensor:
        return (self.bids - self.floor[..., None]).relu_()

    @cached_property
    def ranked(self) -> Tensor:
        """The bids in rising order, with the padding last."""
        return (self.bids if self.mask is None else self.bids.masked_fill(~self.mask, torch.inf)).sort(-1).values

    def quantile(self, q: Tensor) -> Tensor:
        rank = ((q * self.size).ceil().long() - 1).clamp_min(0)
        return self.ranked.gather(-1, rank.expand(self.bids.shape[:-1])[..., None])[..., 0]

    def mean(self, values: Tensor) -> Tensor:
        return (values if self.mask is None else torch.where(self.mask, values, 0.0)).sum(-1) / self.size

    def variance_of_mean(self, values: Tensor) -> Tensor:
        centred = values - self.mean(values)[..., None]
        centred = centred if self.mask is None else torch.where(self.mask, centred, 0.0)
        return torch.linalg.vector_norm(centred, dim=-1).square() / (self.size * (self.size - 1))


@dataclass(frozen=True)
class Estimate:
    """A slope of shape (...). It keeps each auction's influence, so that the error of a sum counts the covariance."""

    value: Tensor
    arms: tuple[Arm, Arm]
    influence: tuple[Tensor | None, Tensor | None] = (None, None)
    """What each auction of the low and of the high arm adds to the difference between the arms."""
    model_variance: Tensor | float = 0.0

    @property
    def error(self) -> Tensor:
        """The standard error. It is NaN for an arm of fewer than two auctions."""
        width = self.arms[1].floor - self.arms[0].floor
        variance = torch.zeros_like(self.value) + self.model_variance
        for arm, influence in zip(self.arms, self.influence, strict=True):
            if influence is not None:
                variance = variance + arm.variance_of_mean(influence) / width.square()
        return variance.sqrt()

    def __add__(self, other: "Estimate") -> "Estimate":
        low, high = (
            a if b is None else b if a is None else a + b for a, b in zip(self.influence, other.influence, strict=True)
        )
        return Estimate(self.value + other.value, self.arms, (low, high), self.model_variance + other.model_variance)


def naive_gradient(low: Arm, high: Arm) -> Estimate:
    """The difference in mean revenue (eq. 3): unbiased whatever the bidders do, and noisy."""
    return _difference(low, high, low.bids, high.bids)


def naive_demand(low: Arm, high: Arm) -> Estimate:
    """(r⁺·D̂(r⁺) - r⁻·D̂(r⁻)) / (r⁺ - r⁻) from this round's sales. The paper's footnote 4 drops the floors."""
    return _difference(low, high, low.floor[..., None] * low.sold, high.floor[..., None] * high.sold)


def model_demand(low: Arm, high: Arm, demand: Callable[[Tensor], Tensor]) -> Estimate:
    """The demand part from a fitted curve (eq. 5).

    `demand` maps floors of shape (..., 2) to chances of shape (members, ..., 2). The error is the spread of
    the members, so it is 0 for a single one.
    """
    floors = torch.stack([low.floor, high.floor], -1)
    slopes = (floors * demand(floors)).diff(dim=-1)[..., 0] / (high.floor - low.floor)
    return Estimate(slopes.mean(0), (low, high), model_variance=slopes.var(0) if len(slopes) > 1 else 0.0)


def bid_truncation(low: Arm, high: Arm) -> Estimate:
    """The bidding part from the low arm alone (eq. 6): unbiased under perfect response, and not otherwise."""
    width = high.floor - low.floor
    truncated = low.excess.clamp_max(width[..., None])
    return Estimate(-low.mean(truncated) / width, (low, high), (truncated, None))


def quantile_truncation(low: Arm, high: Arm, q: float | Tensor | None = None) -> Estimate:
    """The bidding part, taking the bids above quantile `q` not to respond (eq. 7). By default q is chosen."""
    q = choose_quantile(low, high) if q is None else torch.as_tensor(q, dtype=low.bids.dtype, device=low.bids.device)
    sums, influences = [], []
    for arm in (low, high):
        floor = arm.floor[..., None]
        # A fraction of the auction at the cut, so that arms of unequal size are cut at the same quantile.
        kept = ((q * arm.size)[..., None] - torch.arange(arm.bids.shape[-1], device=q.device)).clamp(0, 1)
        sums.append((torch.where(kept > 0, arm.ranked - floor, 0.0).clamp_min(0) * kept).sum(-1) / arm.size)
        influences.append(torch.minimum(arm.excess, (arm.quantile(q)[..., None] - floor).clamp_min(0)))
    return Estimate(
        (sums[1] - sums[0]) / (high.floor - low.floor) - (1 - q), (low, high), (influences[0], influences[1])
    )


def choose_quantile(low: Arm, high: Arm) -> Tensor:
    """The q with the least variance plus squared bias bound, (1 - q)·(b(r⁺, t) - b(r⁻, t)) / δ (theorem 4.3)."""
    quantiles, costs = low.bids.new_tensor(_QUANTILES), []
    for q in quantiles:
        cut = high.quantile(q)
        bias = (1 - q) * (cut - low.quantile(q)) / (high.floor - low.floor)
        cost = bias.square() + quantile_truncation(low, high, q).error.square()
        # The bound holds only where the auctions above the cut are all sold.
        costs.append(torch.where((cut > 0) | (q == 1), cost, torch.inf))
    return quantiles[torch.stack(costs).nan_to_num(0.0, torch.inf).argmin(0)]


def _difference(low: Arm, high: Arm, below: Tensor, above: Tensor) -> Estimate:
    return Estimate((high.mean(above) - low.mean(below)) / (high.floor - low.floor), (low, high), (below, above))

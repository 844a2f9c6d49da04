"""Second-price auctions with a reserve for each bid (Paes Leme, Pál and Vassilvitskii 2016, section 3)."""

import torch
from torch import Tensor

from reserve_torch.auctions import Outcome, eager_auction
from reserve_torch.features.batch import Batch
from reserve_torch.losses import Loss, SmoothedLoss, smoothed_eager_revenue
from reserve_torch.mechanisms.base import Mechanism, Terms, reserves_at

_TRAINED_BIDS = 5
"""Training looks at this many of an auction's bids. A lower one counts only if nearly all above it are dropped."""

# The grid of multiples around the lazy optimum. It reaches further up, since a dropped bid need not lose an eager sale.
_GRID_RATIO = 1.04
_STEPS_DOWN = 4
_STEPS_UP = 8


class Lazy(Mechanism):
    """Only the top bidder is offered the item, so this is second price under that bidder's reserve."""

    name = "lazy"
    personal = True

    def terms(self, batch: Batch) -> Terms:
        top_entries, _ = batch.leading(1)
        return Terms(batch.top[:, None], batch.second[:, None], rows=top_entries)


class Eager(Lazy):
    """Every bid under its reserve is dropped, and the rest compete.

    This is no sum of second-price terms. Models that need such terms get the lazy ones, and are scored as eager.
    """

    name = "eager"
    has_exact_terms = False

    def settle(self, reserve: Tensor, batch: Batch) -> Outcome:
        bids, auction = batch.ragged()
        outcome = eager_auction(reserve, bids, auction, len(batch))
        if batch.value is None:
            return outcome
        return outcome._replace(revenue=torch.where(outcome.sold, outcome.revenue, batch.value))

    def loss(self, loss: Loss, reserve: Tensor, batch: Batch, unit: Tensor) -> Tensor:
        """Each auction's loss. Only the smoothed loss has an eager form, and any other is that of a lazy auction."""
        if not isinstance(loss, SmoothedLoss):
            return super().loss(loss, reserve, batch, unit)
        entries, bids = batch.leading(_TRAINED_BIDS)
        # Prices are counted from the seller's own value, under which nothing is sold.
        own_value = torch.zeros_like(unit) if batch.value is None else batch.value[:, None]
        net_reserves = reserves_at(reserve, entries) - (own_value / unit).to(reserve.dtype)
        net_bids = ((bids - own_value).clamp_min(0) / unit).to(reserve.dtype)
        return -smoothed_eager_revenue(net_reserves, net_bids, loss.alpha)

    def best_multiple(self, reserve: Tensor, batch: Batch) -> float:
        """The best factor by which to scale `reserve`, among 1 and a grid around the lazy optimum.

        That is cheaper than an exact sweep, and as good on held-out auctions.
        """

        def mean_revenue(multiple: float) -> float:
            return batch.weighted_mean(self.settle(reserve * multiple, batch).revenue)

        lazy_optimum = super().best_multiple(reserve, batch)
        steps = torch.arange(-_STEPS_DOWN, _STEPS_UP + 1, dtype=torch.float64)
        grid = lazy_optimum * _GRID_RATIO**steps
        return max([1.0, *grid.tolist()], key=mean_revenue)

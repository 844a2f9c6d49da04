"""Second-price losses. Each is elementwise, broadcasts its arguments, and reduces nothing."""

import torch
import torch.nn.functional as F
from torch import Tensor

from reserve_torch.auctions import second_price_revenue

# Past this, a sigmoid is 0 or 1 even in float64.
_SATURATED = 40.0


def revenue_loss(reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
    """Minus the exact revenue. Its gradient never sees the cliff at the top bid."""
    return -second_price_revenue(reserve, top, second)


def smoothed_revenue(reserve: Tensor, top: Tensor, second: Tensor, alpha: float | Tensor) -> Tensor:
    """Revenue with its kink and its cliff rounded over a width of 1/α (Austin et al. 2016, eq. 8).

        b2 + softplus_α(r - b2) - softplus_α(r - b1) - b1 · sigmoid(α(r - b1))

    >>> smoothed_revenue(torch.tensor([0.0, 0.5, 1.0]), torch.tensor(0.75), torch.tensor(0.25), 10.0)
    tensor([0.2574, 0.4431, 0.0491])
    """
    past_top, past_second = _sharpen(reserve - top, alpha), _sharpen(reserve - second, alpha)
    # The softplus terms are a clamp plus two bumps. So written, nothing overflows or cancels far from the bids.
    clamped = torch.where(reserve <= second, second, torch.where(reserve <= top, reserve, top))
    return clamped + (_bump(past_second) - _bump(past_top)) / alpha - top * past_top.sigmoid()


def relative_smoothed_revenue(reserve: Tensor, top: Tensor, second: Tensor, alpha: float) -> Tensor:
    """`smoothed_revenue` with α in units of 1/b1, so that it means the same at any price, in any currency."""
    return top * smoothed_revenue(_divide(reserve, top), top.new_ones(()), _divide(second, top), alpha)


def smoothed_revenue_slope(reserve: Tensor, top: Tensor, second: Tensor, alpha: float | Tensor) -> Tensor:
    """The derivative of `smoothed_revenue` in the reserve: s2 - s1 - α·b1·s1·(1 - s1).

    This is eq. 9 of Austin et al. with the sign of one term corrected.
    """
    s1, s2 = (alpha * (reserve - top)).sigmoid(), (alpha * (reserve - second)).sigmoid()
    return s2 - s1 - s1 * (1 - s1) * alpha * top


def gamma_loss(reserve: Tensor, top: Tensor, second: Tensor, gamma: float | Tensor) -> Tensor:
    """Lγ: the cliff becomes a ramp from b1 to (1 + γ)·b1 (Mohri and Muñoz Medina 2014, eq. 4).

    >>> gamma_loss(torch.tensor([1.0, 4.0, 5.0, 7.0]), torch.tensor(4.0), torch.tensor(2.0), 0.5)
    tensor([-2., -4., -2.,  0.])
    """
    ramp = ((reserve - top) / gamma - top).clamp_max(0)
    return torch.where(reserve <= top, -torch.maximum(reserve, second), ramp)


def gamma_upper_loss(reserve: Tensor, top: Tensor, second: Tensor, gamma: float | Tensor) -> Tensor:
    """L'γ: an upper bound whose ramp runs from max((1 - γ)·b1, b2) up to b1 (Mohri and Muñoz Medina 2014).

    >>> gamma_upper_loss(torch.tensor([0.5, 2.0, 3.0, 4.0]), torch.tensor(4.0), torch.tensor(1.0), 0.5)
    tensor([-1., -2., -1.,  0.])
    """
    peak = torch.maximum((1 - gamma) * top, second)
    ramp = _divide(peak, top - peak) * (reserve - top).clamp_max(0)
    return torch.where(reserve <= peak, -torch.maximum(reserve, second), ramp)


def convex_loss(reserve: Tensor, top: Tensor, second: Tensor, alpha: float | Tensor) -> Tensor:
    """Lα: -r up to b1 + α(b2 - b1), then a line through (b1, 0) (Mohri and Muñoz Medina 2014, section 5).

    The line is vertical when the bids tie, so the gap between them is taken to be at least 0.1% of b1.

    >>> convex_loss(torch.tensor([1.0, 3.0, 4.0, 5.0]), torch.tensor(4.0), torch.tensor(2.0), 0.5)
    tensor([-1., -3.,  0.,  3.])
    """
    drop = alpha * torch.maximum(top - second, 1e-3 * top)
    return torch.where(reserve < top - drop, -reserve, _divide(top - drop, drop) * (reserve - top))


def ridge_loss(reserve: Tensor, top: Tensor) -> Tensor:
    """Squared error against the top bid; with weight decay, ridge regression."""
    return (reserve - top).square()


def l1_loss(reserve: Tensor, top: Tensor) -> Tensor:
    """Absolute error against the top bid, least at its median."""
    return (reserve - top).abs()


def quantile_loss(reserve: Tensor, top: Tensor, quantile: float | Tensor) -> Tensor:
    """The pinball loss, least at the given quantile of the top bid."""
    return torch.maximum(quantile * (top - reserve), (1 - quantile) * (reserve - top))


def _sharpen(distance: Tensor, alpha: float | Tensor) -> Tensor:
    return (alpha * distance).clamp(-_SATURATED, _SATURATED)


def _bump(x: Tensor) -> Tensor:
    """softplus(x) - relu(x), taking the left slope at 0 as the clamp beside it does."""
    return F.softplus(torch.where(x <= 0, x, -x))


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, but by 1 where the denominator is 0: an unused branch of `where` must stay finite too."""
    return numerator / torch.where(denominator > 0, denominator, 1.0)

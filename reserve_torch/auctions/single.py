"""One item, and one reserve for all bidders."""

import torch
from torch import Tensor


def second_price_revenue(reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
    """What the seller gets from each auction: the larger of reserve and second bid, if the top bid clears.

    Arguments broadcast, so reserves of shape (K, 1) score K candidates at once.

    >>> second_price_revenue(torch.tensor([1.0, 3.0, 4.0, 4.5]), torch.tensor(4.0), torch.tensor(2.0))
    tensor([2., 3., 4., 0.])
    """
    return torch.where(reserve <= top, torch.maximum(reserve, second), 0.0)


def first_price_revenue(reserve: Tensor, top: Tensor) -> Tensor:
    """The top bid, if it clears the reserve.

    >>> first_price_revenue(torch.tensor([1.0, 4.0, 4.5]), torch.tensor(4.0))
    tensor([4., 4., 0.])
    """
    return torch.where(reserve <= top, top, 0.0)


def is_sold(reserve: Tensor, top: Tensor) -> Tensor:
    """Whether someone buys. A bid equal to the reserve wins; a bid of zero is no bid."""
    return (reserve <= top) & (top > 0)

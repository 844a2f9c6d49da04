"""The monopoly price of one bidder's values: from a distribution, and from a sample of it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reserve_torch.solvers.sweep import best_reserve
from reserve_torch.solvers.tail import Tail

_CHANCES_OF_A_SALE = np.geomspace(1 - 1e-12, 1e-9, 2000)
"""The prices that sell this often are tried first. They reach far into a heavy tail."""
_PRICE_TOLERANCE = 1e-10
"""As a share of the price."""


def myerson_reserve(distribution: Any) -> float:
    """The price r that maximises r·P(v ≥ r), for a known distribution of the value v.

    It is the best reserve against any number of bidders whose values are independent draws from one regular
    distribution (Myerson 1981; Rong et al. 2017, section 2.2).

    Args:
        distribution: A frozen continuous SciPy distribution.

    Returns:
        The price, found on a grid and then refined between its neighbours.

    >>> from scipy import stats
    >>> round(myerson_reserve(stats.lognorm(1.5)), 4)
    4.2751
    """
    from scipy.optimize import minimize_scalar

    def revenue(price: Any) -> Any:
        return price * distribution.sf(price)

    prices = distribution.isf(_CHANCES_OF_A_SALE).clip(min=0)
    best = int(np.argmax(revenue(prices)))
    low = prices[max(best - 1, 0)]
    high = prices[min(best + 1, len(prices) - 1)]
    refined = minimize_scalar(
        lambda price: -revenue(price),
        bounds=(low, high),
        method="bounded",
        options={"xatol": _PRICE_TOLERANCE * high},
    )
    return float(refined.x)


def guarded_reserve(
    values: ArrayLike,
    guard: float,
    weight: ArrayLike | None = None,
    *,
    low: float = 0.0,
    cap: float = math.inf,
    robust: bool = False,
) -> float:
    """The best posted price for a sample of values, among the prices that enough of the values reach.

    The guard keeps a few huge values from setting the reserve (Rong et al. 2017, eq. 6).

    Args:
        values: The sample, of shape (values,). It must not be empty.
        guard: The share of the values that must reach the price, from 0 to 1. It is the paper's δ.
        weight: How much each value counts, of the same shape. By default each counts once.
        low: The lowest price allowed, which overrules the guard. Default: 0.
        cap: The highest price allowed. By default there is no limit.
        robust: Also ask that more than a few values reach the price, however small the guard. Default: False.

    Returns:
        The price. Of those that earn the same, it is the lowest.

    >>> guarded_reserve([100.0, 3.0, 2.0, 2.0], guard=0.5)
    2.0
    """
    highest = min(cap, Tail(values, weight).highest_reached_by(guard))
    return best_reserve(values, weight=weight, low=low, cap=max(low, highest), robust=robust)

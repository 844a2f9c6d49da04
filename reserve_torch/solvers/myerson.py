"""The monopoly price of one bidder's values: from a distribution, and from a sample of it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reserve_torch.solvers.sweep import Tail, best_reserve


def myerson_reserve(distribution: Any) -> float:
    """The price r that maximises r·P(v ≥ r), for a frozen continuous SciPy distribution.

    >>> from scipy import stats
    >>> round(myerson_reserve(stats.lognorm(1.5)), 4)
    4.2751
    """
    from scipy.optimize import minimize_scalar

    prices = distribution.isf(np.geomspace(1 - 1e-12, 1e-9, 2000)).clip(min=0)
    best = int(np.argmax(prices * distribution.sf(prices)))
    low, high = prices[max(best - 1, 0)], prices[min(best + 1, len(prices) - 1)]
    options = {"xatol": 1e-10 * high}
    return float(
        minimize_scalar(lambda r: -r * distribution.sf(r), bounds=(low, high), method="bounded", options=options).x
    )


def guarded_reserve(
    values: ArrayLike,
    guard: float,
    weight: ArrayLike | None = None,
    *,
    low: float = 0.0,
    cap: float = math.inf,
) -> float:
    """The best posted price among those that at least a share `guard` of the values reach.

    The guard keeps a few huge values from setting the reserve (Rong et al. 2017, eq. 6).

    >>> guarded_reserve([100.0, 3.0, 2.0, 2.0], guard=0.5)
    2.0
    """
    weight = None if weight is None else np.asarray(weight, dtype=np.float64)
    tail = Tail(np.asarray(values, dtype=np.float64), weight)
    reached = tail.weight(tail.points)
    highest = tail.points[reached >= guard * reached[0] * (1 - 1e-12)][-1]
    return best_reserve(values, None, weight, low=low, cap=max(low, min(cap, float(highest))))

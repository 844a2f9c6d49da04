"""Exact optima over one number, by sorting the bids and sweeping them (Mohri and Muñoz Medina 2014, section 4.1).

Revenue never falls between one top bid and the next, so only those bids and the bounds need to be tried.
The sweeps take arrays or tensors, and run on the device of the top bids.
"""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from reserve_torch.solvers.tail import ROUNDING, Tail, argsort, as_doubles
from reserve_torch.stats.sums import Array

_BLOCK = 256
"""Prices are ruled out this many at a time."""
_WORTH_PRUNING = 4 * _BLOCK
"""With no more prices than this, all are tried."""
_PADDING_RATIO = 2
"""Groups are swept together if their sizes differ by less than this factor."""


def best_reserve(
    top: ArrayLike,
    second: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    *,
    gamma: float = 0.0,
    low: float = 0.0,
    cap: float = math.inf,
    kept: ArrayLike | None = None,
    robust: bool = False,
) -> float:
    """The one reserve that earns the most from a log of second-price auctions.

    It is exact, and takes O(m log m) for m auctions (Mohri and Muñoz Medina 2014, section 4.1, eq. 8).

    Args:
        top: Each auction's highest bid, of shape (auctions,).
        second: The second highest bids, of the same shape. By default they are 0, which gives the best posted price.
        weight: How much each auction counts, of the same shape. By default each counts once.
        gamma: Above 0, the reserve minimises the weighted sum of Lγ (eq. 4) instead. Default: 0, the exact revenue.
        low: The lowest reserve allowed. Default: 0.
        cap: The highest reserve allowed. By default there is no limit.
        kept: What each auction is worth to the seller if it does not sell, of shape (auctions,). By default, nothing.
        robust: Try only the prices that more than a few of the top bids reach, as `fit` does. Default: False.

    Returns:
        The best of `low`, `cap` and the top bids between them. Of those that earn the same, it is the lowest.

    >>> best_reserve([10.0, 4.0, 3.0], [1.0, 2.0, 0.0])
    10.0
    >>> best_reserve([10.0, 4.0, 3.0], [1.0, 2.0, 0.0], cap=5.0)
    3.0
    >>> best_reserve([10.0, 4.0, 3.0], [1.0, 2.0, 0.0], robust=True)
    3.0
    """
    return float(_sweep(as_doubles(top), second, weight, gamma, low, cap, kept, robust))


def best_multiple(
    reserve: ArrayLike,
    top: ArrayLike,
    second: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    gamma: float = 0.0,
    cap: float = math.inf,
    kept: ArrayLike | None = None,
    robust: bool = False,
) -> float:
    """The factor by which to scale all reserves so that they earn the most: an exact line search.

    Revenue is homogeneous, so an auction with reserve h acts as one with bids b/h and weight h. The factor is the
    `best_reserve` of those auctions (Mohri and Muñoz Medina 2014, section 4.2).

    Args:
        reserve: Each auction's reserve before scaling, of shape (auctions,). Those of 0 or less play no part.
        top: The highest bids, of the same shape.
        second: The second highest bids, of the same shape.
        weight: How much each auction counts, of the same shape. By default each counts once.
        gamma: Above 0, the factor minimises the weighted sum of Lγ (eq. 4) instead. Default: 0, the exact revenue.
        cap: The largest factor allowed. By default there is no limit.
        kept: What each auction is worth to the seller if it does not sell, of shape (auctions,). By default, nothing.
        robust: Try only the factors at which more than a few auctions sell. Default: False.

    Returns:
        A factor from 0 to `cap`. It is a hair under the optimum, so that rounding loses no sale.

    >>> import numpy as np
    >>> round(best_multiple(np.array([1.0, 2.0]), np.array([3.0, 7.0]), np.zeros(2)), 6)
    3.0
    """
    top = as_doubles(top)
    reserve = as_doubles(reserve, top.device)
    is_positive = reserve > ROUNDING * F.pad(reserve, (0, 1)).max()
    # The others become auctions without bids or weight. To leave them out, a GPU would have to count them first.
    divisor = reserve.where(is_positive, math.inf)
    scale = reserve.where(is_positive, 0.0)
    multiple = best_reserve(
        top / divisor,
        as_doubles(second, top.device) / divisor,
        weight=scale if weight is None else scale * as_doubles(weight, top.device),
        gamma=gamma,
        cap=cap,
        kept=None if kept is None else as_doubles(kept, top.device) / divisor,
        robust=robust,
    )
    # The optimum puts a reserve exactly on a bid, where rounding up would lose the sale.
    return multiple * (1 - ROUNDING)


def best_reserve_by_group(
    group: ArrayLike,
    groups: int,
    top: Array,
    second: ArrayLike,
    weight: ArrayLike,
    *,
    low: float = 0.0,
    cap: float = math.inf,
    kept: ArrayLike | None = None,
    robust: bool = False,
) -> Array:
    """The `best_reserve` of each group of auctions, such as each ad slot's.

    Args:
        group: The number of each auction's group, counted from 0, of shape (auctions,).
        groups: How many groups there are, including any empty ones.
        top: The highest bids, of shape (auctions,).
        second: The second highest bids, of the same shape.
        weight: How much each auction counts, of the same shape.
        low: The lowest reserve allowed. Default: 0.
        cap: The highest reserve allowed. By default there is no limit.
        kept: What each auction is worth to the seller if it does not sell, of shape (auctions,). By default, nothing.
        robust: Try only the prices that more than a few of a group's top bids reach. Default: False.

    Returns:
        The reserves, of shape (groups,): a tensor if `top` is one, and otherwise an array. An empty group gets `low`.

    >>> import numpy as np
    >>> top = np.array([5.0, 1.0, 6.0, 3.0])
    >>> best_reserve_by_group(np.array([2, 0, 2, 0]), 3, top, second=np.zeros(4), weight=np.ones(4))
    array([3., 0., 5.])
    """
    tops = as_doubles(top)
    device = tops.device
    seconds = as_doubles(second, device)
    weights = as_doubles(weight, device)
    kept_values = None if kept is None else as_doubles(kept, device)

    reserves = tops.new_full((groups,), low)
    for members, rows, is_real in _tables_of_rows(as_doubles(group, device).long(), groups):
        own_kept = None if kept_values is None else kept_values[rows]
        # The padding repeats an auction of its group, with a weight of 0.
        own_weights = weights[rows] * is_real
        reserves[members] = _sweep(tops[rows], seconds[rows], own_weights, 0.0, low, cap, own_kept, robust)
    return reserves if isinstance(top, Tensor) else reserves.numpy()


def highest_supported_by_group(group: Tensor, groups: int, top: Tensor, weight: Tensor) -> Tensor:
    """For each group, the highest price that more than a few of its top bids reach. An empty group gets 0."""
    prices = top.new_zeros(groups)
    for members, rows, is_real in _tables_of_rows(group, groups):
        prices[members] = Tail(top[rows], weight[rows] * is_real).highest_supported()[:, 0]
    return prices


def _sweep(
    top: Tensor,
    second: ArrayLike | None,
    weight: ArrayLike | None,
    gamma: float,
    low: float,
    cap: float,
    kept: ArrayLike | None,
    robust: bool,
) -> Tensor:
    """`best_reserve`, for auctions of shape (..., auctions). Each entry of (...) is a log of its own."""
    weight = None if weight is None else as_doubles(weight, top.device)
    tops = Tail(top, weight)
    seconds = Tail(top[..., :0]) if second is None else Tail(as_doubles(second, top.device), weight)

    highest = top.new_full((*top.shape[:-1], 1), cap)
    if robust and len(tops):
        highest = tops.highest_supported().clamp(low, cap)

    is_plain_revenue = gamma == 0 and kept is None
    is_worth_pruning = is_plain_revenue and len(tops) > _WORTH_PRUNING
    bids = _contenders(tops, seconds, low, highest) if is_worth_pruning else tops.points
    prices = F.pad(bids.clamp_min(low), (0, 1), value=low)
    if math.isfinite(cap):
        prices = F.pad(prices, (1, 0), value=cap)
    prices = prices.minimum(highest)

    # Each sale pays the reserve, plus any excess of its second bid over the reserve.
    revenue = prices * tops.weight(prices) + seconds.excess(prices)
    if kept is not None:
        # And each sale gives up what the seller would have kept.
        given_up = as_doubles(kept, top.device)
        revenue -= Tail(top, given_up if weight is None else given_up * weight).weight(prices)
    if gamma > 0:
        revenue += _ramp_revenue(prices, tops, gamma)
    most = revenue.amax(-1, keepdim=True)
    is_best = revenue >= most - ROUNDING * most.abs()
    return prices.where(is_best, math.inf).amin(-1)


def _ramp_revenue(prices: Tensor, tops: Tail, gamma: float) -> Tensor:
    """What Lγ adds to the revenue at each price: the ramps of the top bids that lie just under it."""
    excess = tops.excess(prices)
    # Each ramp is the difference of two hinges, less the plateau that this leaves below the top bid.
    hinges = (1 + gamma) * tops.excess(prices / (1 + gamma)) - excess
    return hinges / gamma - excess - prices * tops.weight(prices)


def _contenders(tops: Tail, seconds: Tail, low: float, cap: Tensor) -> Tensor:
    """The top bids, less each block of them that cannot earn what the lowest price of some block does."""
    last = len(tops) - 1
    starts = torch.arange(0, len(tops), _BLOCK, device=tops.device)
    highest = tops.at(starts).clamp_min(low).minimum(cap)
    lowest = tops.at((starts + _BLOCK - 1).clamp_max(last)).clamp_min(low).minimum(cap)
    # Within a block, both of these are largest at its lowest price.
    sales = tops.weight(lowest)
    excess = seconds.excess(lowest)

    at_most = highest * sales + excess
    best_known = (lowest * sales + excess).amax(-1, keepdim=True)
    may_be_best = at_most >= best_known * (1 - 2 * ROUNDING)
    # Each log keeps as many blocks as the one that needs the most.
    blocks = at_most.topk(int(may_be_best.sum(-1).max()), sorted=False).indices
    ranks = starts[blocks][..., None] + torch.arange(_BLOCK, device=tops.device)
    return tops.at(ranks.flatten(-2).clamp_max(last))


def _tables_of_rows(group: Tensor, groups: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Lay the groups out as the lines of a few tables, each for groups of about one size.

    Yields:
        For each table: its groups, of shape (lines,); their rows, of shape (lines, width); and whether each place
        holds a row of its own, or just pads its line.
    """
    order = argsort(group)
    sizes = torch.bincount(group, minlength=groups)
    starts = sizes.cumsum(0) - sizes
    table_of_group = (sizes.double().log() / math.log(_PADDING_RATIO)).floor()
    for table in table_of_group[sizes > 0].unique().tolist():
        members = (table_of_group == table).nonzero()[:, 0]
        size = sizes[members, None]
        place = torch.arange(int(size.max()), device=group.device)
        yield members, order[starts[members, None] + place % size], place < size

"""How much of a sample lies above a price, for many prices at once."""

from functools import cached_property
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from reserve_torch.stats.few import rows_of_a_few, weight_of_a_few

ROUNDING = 1e-12
"""Sums of many prices differ by this share through rounding alone."""


class Tail:
    """Sorted, weighted points that answer "how much lies at or above this price?" by binary search.

    It works on the device of its points. Any leading dimensions (...) are separate samples, and prices have them too.

    Args:
        points: Such as bids, of shape (..., points), in any order.
        weight: Of the same shape. By default each point weighs 1.

    >>> tail = Tail([5.0, 1.0, 3.0])
    >>> tail.weight([3.0, 4.0]).tolist()
    [2.0, 1.0]
    >>> tail.excess([3.0, 4.0]).tolist()
    [2.0, 1.0]
    """

    def __init__(self, points: ArrayLike, weight: ArrayLike | None = None) -> None:
        # Negated, the highest points sort first, so that the sums above a price are plain running sums.
        negated = -as_doubles(points)
        self.device = negated.device
        self._weight: Tensor | None = None
        if weight is None:
            self._negated = _sorted(negated)
        else:
            order = argsort(negated)
            self._negated = negated.gather(-1, order)
            self._weight = as_doubles(weight, self.device).gather(-1, order)

    def __len__(self) -> int:
        return self._negated.shape[-1]

    def at(self, ranks: Tensor) -> Tensor:
        """The points of these ranks, where 0 is the highest. The ranks have the shape (..., k), or just (k,)."""
        return -self._negated.gather(-1, ranks.expand(*self._negated.shape[:-1], -1))

    @property
    def points(self) -> Tensor:
        """All the points, from the highest down."""
        return -self._negated

    def weight(self, prices: ArrayLike) -> Tensor:
        """The weight of the points at or above each price."""
        reaching = _search(self._negated, -as_doubles(prices), side="right")
        return self._weight_of_highest(reaching)

    def excess(self, prices: ArrayLike) -> Tensor:
        """The weighted sum of max(point - price, 0), for each price."""
        prices = as_doubles(prices)
        above = _search(self._negated, -prices, side="left")
        return -self._negated_sums.gather(-1, above) - prices * self._weight_of_highest(above)

    def highest_reached_by(self, share: float) -> float:
        """In a single sample, the highest point that has this share of all the weight at or above it."""
        points = self.points
        reaching = self.weight(points)
        return float(points[reaching >= share * reaching[-1] * (1 - ROUNDING)][0])

    def highest_supported(self) -> Tensor:
        """The highest point that more than a few of those above 0 reach, of shape (..., 1).

        >>> Tail([1.0, 2.0, 3.0, 99_999.0]).highest_supported().item()
        3.0
        """
        is_bid = self._negated < 0
        if self._weight is None:
            return self.at(rows_of_a_few(is_bid.sum(-1, keepdim=True)))
        rows_so_far = (is_bid & (self._weight > 0)).cumsum(-1)
        total_weight = (self._weight * is_bid).sum(-1, keepdim=True)
        are_few = rows_so_far <= rows_of_a_few(rows_so_far[..., -1:])
        are_light = self._weight_sums[..., 1:] <= weight_of_a_few(total_weight)
        rank = (are_few & are_light).sum(-1, keepdim=True)
        return self.at(rank.clamp_max(len(self) - 1))

    def _weight_of_highest(self, count: Tensor) -> Tensor:
        return count.double() if self._weight is None else self._weight_sums.gather(-1, count)

    @cached_property
    def _weight_sums(self) -> Tensor:
        assert self._weight is not None
        return _running_sums(self._weight)

    @cached_property
    def _negated_sums(self) -> Tensor:
        return _running_sums(self._negated if self._weight is None else self._negated * self._weight)


def as_doubles(values: ArrayLike, device: torch.device | None = None) -> Tensor:
    """Numbers as a float64 tensor without a gradient. A tensor stays on its device, unless another is given."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.require(values, np.float64, ["C", "W"]))
    return values.detach().to(device, torch.float64).contiguous()


# On the CPU, NumPy sorts and searches several times as fast as PyTorch does.


def argsort(values: Tensor) -> Tensor:
    """The order that sorts the last dimension."""
    return torch.from_numpy(np.argsort(values.numpy())) if values.is_cpu else values.argsort()


def _sorted(values: Tensor) -> Tensor:
    """The values in rising order. Those on the CPU are sorted in place."""
    if not values.is_cpu:
        return values.sort().values
    values.numpy().sort()
    return values


def _search(rising: Tensor, values: Tensor, side: Literal["left", "right"]) -> Tensor:
    if rising.is_cpu and rising.ndim == 1:
        return torch.as_tensor(rising.numpy().searchsorted(values.numpy(), side))
    return torch.searchsorted(rising, values, side=side)


def _running_sums(values: Tensor) -> Tensor:
    """The sum of the first 0, 1, 2 and so on of the values in the last dimension."""
    sums = values.new_empty(*values.shape[:-1], values.shape[-1] + 1)
    sums[..., 0] = 0
    torch.cumsum(values, -1, out=sums[..., 1:])
    return sums

"""Paired bootstrap intervals from sums over blocks of auctions, so that memory does not grow with the log."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from reserve_torch._core.types import Floats, Integers
from reserve_torch.features.batch import Batch

RESAMPLES = 2000
_MOST_BLOCKS = 1000
_FEWEST_BLOCKS_OF_TIME = 20
_UNSEEN_LOSSES = 2
"""How many lost sales the lower end of an interval allows for, beyond those in the log."""

_LOWER_QUANTILE = 0.025
_UPPER_QUANTILE = 0.975
_NORMAL_UPPER_QUANTILE = 1.959964


class BlockSums:
    """Weighted sums of named amounts, such as revenues, over blocks of auctions.

    In a timed log a block is a stretch of time, since neighbours share their luck, and there are few blocks.
    Otherwise auctions are dealt out in turn, and a small log has a block for each auction. Auctions that depend
    on each other are a *unit*, and always share a block.

    Args:
        auctions: How many rows will be added in all.
        is_timed: Whether they are in order of time.

    >>> sums = BlockSums(4, is_timed=False)
    >>> sums.add(0, np.ones(4), {"revenue": np.full(4, 3.0), "baseline": np.full(4, 2.0)})
    >>> lift, interval = sums.lift("revenue", "baseline")
    >>> lift
    0.5
    """

    def __init__(self, auctions: int, is_timed: bool) -> None:
        self.auctions = auctions
        self.is_timed = is_timed
        blocks = max(_FEWEST_BLOCKS_OF_TIME, round(auctions**0.25)) if is_timed else _MOST_BLOCKS
        self.blocks = min(auctions, blocks)
        self.sums: dict[str, Floats] = {}
        """For each amount, its weighted sum in each block. The amount "auctions" sums the weights themselves."""
        self.squares: Counter[str] = Counter()
        """For each amount, the sum over the units of the square of their weighted sums."""
        self.units = np.zeros(self.blocks)
        """How many units each block holds."""

    def add(self, first: int, weight: Floats, amounts: Mapping[str, Floats], place: Integers | None = None) -> None:
        """Count some consecutive auctions. Each array has an entry for each.

        Args:
            first: The position of the first of them in the log.
            weight: How many auctions each stands for.
            amounts: What each earned, by name.
            place: How many auctions of the same unit come just before each. By default each is a unit.
        """
        position = np.arange(first, first + len(weight))
        unit_start = position if place is None else position - place
        is_dealt_out = place is None and not self.is_timed
        block = unit_start % self.blocks if is_dealt_out else unit_start * self.blocks // self.auctions
        self.units += np.bincount(block, unit_start == position, self.blocks)
        for name, values in {"auctions": np.ones(len(weight)), **amounts}.items():
            weighted = weight * values
            earlier = self.sums.get(name, np.zeros(self.blocks))
            self.sums[name] = earlier + np.bincount(block, weighted, self.blocks)
            of_units = weighted if place is None else np.bincount(unit_start.clip(min=first) - first, weighted)
            self.squares[name] += np.square(of_units).sum()

    def merge(self, others: Sequence["BlockSums"]) -> "BlockSums":
        """New sums of this shape that add up `others`, each over a part of the log. This one is not added itself."""
        merged = BlockSums(self.auctions, self.is_timed)
        for other in others:
            merged.squares.update(other.squares)
            merged.units += other.units
            for name, sums in other.sums.items():
                merged.sums[name] = merged.sums.get(name, 0) + sums
        return merged

    @staticmethod
    def in_turn(periods: Sequence["BlockSums"]) -> "BlockSums":
        """The sums of several periods as those of one timed log, with about as few blocks as that would have."""
        blocks_a_period = math.ceil(_FEWEST_BLOCKS_OF_TIME / len(periods))
        joined = BlockSums(sum(period.auctions for period in periods), is_timed=True)
        joined.blocks = blocks_a_period * len(periods)

        def coarse(sums: Floats) -> Floats:
            return np.bincount(np.arange(len(sums)) * blocks_a_period // len(sums), sums, blocks_a_period).astype(float)

        joined.units = np.concatenate([coarse(period.units) for period in periods])
        for name in periods[0].sums:
            if all(name in period.sums for period in periods):
                joined.sums[name] = np.concatenate([coarse(period.sums[name]) for period in periods])
                joined.squares[name] = sum(period.squares[name] for period in periods)
        return joined

    def with_amount(self, name: str, other: "BlockSums", others_name: str) -> "BlockSums":
        """A copy that also has, as `name`, an amount of `other` sums over the same auctions."""
        both = self.merge([self])
        both.sums[name] = other.sums[others_name]
        both.squares[name] = other.squares[others_name]
        return both

    def total(self, name: str) -> float:
        return float(self.sums[name].sum())

    def mean(self, name: str) -> float:
        """The weighted mean of an amount over all auctions."""
        return self.total(name) / self.total("auctions")

    def lift(self, name: str, baseline: str) -> tuple[float | None, list[float] | None]:
        """The gain as a share of the baseline, and its 95% interval. Both are None if the baseline earns nothing."""
        if self.total(baseline) <= 0:
            return None, None
        lift, interval = self._gain_per(self.sums[baseline], name, baseline)
        # No reserve can lose more than all.
        return lift, interval and [max(end, -1.0) for end in interval]

    def gain(self, name: str, baseline: str) -> tuple[float, list[float] | None]:
        """The gain per auction, and its 95% interval."""
        return self._gain_per(self.sums["auctions"], name, baseline)

    def _gain_per(self, divisor: Floats, name: str, baseline: str) -> tuple[float, list[float] | None]:
        """The gain of `name` over `baseline`, divided by the total of `divisor`, and its 95% interval.

        A reserve's gains are many and small, and its losses rare and large. No resampling shows a loss that the
        log happens to lack, so the lower end counts a few more lost units than were seen.
        """
        gains = self.sums[name] - self.sums[baseline]
        is_filled = self.units > 0
        estimate, interval = ratio_interval(gains[is_filled], divisor[is_filled])
        if interval is None or not gains.any():
            return estimate, interval

        low, high = interval
        typical_sale = math.sqrt(self.squares[baseline] / self.units.sum()) / float(divisor.sum())
        # The number of lost sales is uncertain too, as a Poisson count is.
        margin_of_losses = _NORMAL_UPPER_QUANTILE * math.sqrt(_UNSEEN_LOSSES) * typical_sale
        margin = math.hypot(estimate - low, margin_of_losses)
        return estimate, [estimate - _UNSEEN_LOSSES * typical_sale - margin, high]


def ratio_interval(numerator: Floats, denominator: Floats) -> tuple[float, list[float] | None]:
    """The ratio of two sums over blocks, and its 95% interval from resampling the blocks.

    Both arrays have an entry for each block. With a single block the interval is None.
    """
    blocks = len(numerator)
    estimate = float(numerator.sum() / denominator.sum())
    if blocks < 2:
        return estimate, None

    drawn_blocks = np.random.default_rng(0).integers(blocks, size=(RESAMPLES, blocks))
    numerators = numerator[drawn_blocks].sum(1)
    denominators = denominator[drawn_blocks].sum(1)
    has_ratio = denominators > 0
    ratios = numerators[has_ratio] / denominators[has_ratio]
    ends = np.quantile(ratios, [_LOWER_QUANTILE, _UPPER_QUANTILE])

    # With few blocks the plain bootstrap is too narrow, by about Student's factor.
    student_quantile = stdtrit(blocks - 1, _UPPER_QUANTILE)
    widening = student_quantile / _NORMAL_UPPER_QUANTILE * math.sqrt(blocks / (blocks - 1))
    widened = estimate + widening * (ends - estimate)
    return estimate, widened.tolist()


def lead(auctions: Batch, revenue: Tensor, baseline: Tensor) -> float:
    """By how many standard errors one revenue beats another, paired over the units of the `auctions`.

    A reserve's gains are many and small, and its losses rare and large, so a short log can miss the losses
    altogether. One usual unit that loses all its sales is therefore added to what was seen.
    """
    weight = auctions.unit_sums(auctions.weight)
    gain = auctions.unit_sums(auctions.weight * (revenue - baseline))
    usual_weight = weight.sum()[None] / weight.count_nonzero()
    weight = torch.cat([weight, usual_weight])
    gain = torch.cat([gain, -usual_weight * auctions.weighted_mean(baseline)])
    mean = gain.sum() / weight.sum()
    standard_error = torch.linalg.vector_norm(gain - weight * mean) / weight.sum()
    return float((mean / standard_error).nan_to_num(0.0))

"""Bidders' values from sealed first-price bids (Guerre, Perrigne and Vuong 2000).

Among n bidders, the bid at quantile u has the value Q(u) + u·Q'(u)/(n - 1), where Q is the quantile function of the
bids once each lot's scale is divided out. At those values, first price earns what second price does at any reserve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch

from reserve_torch._core.types import Floats, Integers
from reserve_torch.features.batch import Batch
from reserve_torch.mechanisms.bid_quantiles import QUANTILES, bid_quantiles
from reserve_torch.solvers.tail import Tail
from reserve_torch.stats.ridge import Additive, additive_fit
from reserve_torch.stats.sums import tail_sums

_LEAST_BIDS = 20
"""With fewer bids that had a rival, no values are recovered."""
_LEAST_BIDS_IN_A_GROUP = 200

_SCALE_FITS = 2
_RESIDUAL_QUANTILES = (0.01, 0.99)
"""Before each fit of the lots' scale, the residuals of the last are pulled in to these."""
_HIGHEST_REPLAYED_QUANTILE = 0.995
_END_MARGIN = 0.001
"""The values' distribution is taken to end this share beyond its lowest and highest quantiles."""

# A gain is overstated if the replay falls short of it by this share of the revenue, plus this many standard errors.
_TOLERATED_SHORTFALL = 0.005
_STANDARD_ERRORS = 3


class Curves(NamedTuple):
    """What a lot with a scale of 1 does at each of some reserves."""

    revenue: Floats
    fill: Floats


@dataclass(frozen=True)
class SealedBids:
    """The bids that had a rival, with each lot's scale divided out. Each array has an entry for each such bid."""

    scale: Additive
    """The fit of the log bid. Its last effect is that of the number of bidders, which is no part of a lot's scale."""
    relative: Floats
    """Each bid's log, less that of its lot's scale."""
    bidders: Integers
    """How many bids its lot had."""
    group: Integers
    """Bids are ranked among those with as many bidders, or with the nearest number that is common enough."""
    entries: Integers
    """Their places among all the batch's bids. A lone bid is left out, since no rival shaped it."""
    lot: Integers

    @classmethod
    def of(cls, batch: Batch, sizes: list[int] | None = None) -> Self | None:
        """Fit the scale of a batch's lots. Returns None if too few bids had a rival.

        Args:
            batch: Auctions with all their bids, on the CPU.
            sizes: How many codes each label has. By default, as many as the batch shows.
        """
        all_bids, all_lots = batch.ragged()
        bids = all_bids.numpy()
        lots = all_lots.numpy()
        bidders_in_lot = np.bincount(lots, bids > 0).astype(np.int64)
        entries = np.flatnonzero((bids > 0) & (bidders_in_lot[lots] > 1))
        if len(entries) < _LEAST_BIDS:
            return None

        lot = lots[entries]
        bidders = bidders_in_lot[lot]
        group = _nearest_common_count(bidders)
        log_bids = np.log(bids[entries])
        codes = batch.codes.numpy()[lot]
        label_sizes = sizes or codes.max(0, initial=0) + 1
        scale = _fit_scale(
            batch.numeric.numpy()[lot], np.column_stack([codes, group]), [*label_sizes, group.max() + 1], log_bids
        )
        effect_of_rivals = scale.effects[-1][group]
        relative = log_bids - scale.fitted + effect_of_rivals
        return cls(scale, relative, bidders, group, entries, lot)

    def markups(self) -> Floats:
        """Each bid's value, over the bid."""
        markups = np.ones(len(self.relative))
        for bidders in np.unique(self.group):
            in_group = self.group == bidders
            log_bids = self.relative[in_group]
            quantiles = bid_quantiles(log_bids)
            elasticity = np.interp(log_bids, quantiles.log_bid, quantiles.elasticity)
            markups[in_group] = 1 + elasticity / (self.bidders[in_group] - 1)
        return markups

    def curves(self, reserves: Floats, rng: np.random.Generator | None = None) -> Curves:
        """Revenue and fill if values are independent, over the log's mix of numbers of bidders.

        Args:
            reserves: As multiples of a lot's scale.
            rng: If given, the bids are resampled with it first, for a bootstrap.
        """
        revenue = np.zeros(len(reserves))
        fill = np.zeros(len(reserves))
        # Each of a lot's n bids counts as 1/n of a lot.
        lots = (1 / self.bidders).sum()
        for bidders in np.unique(self.group):
            in_group = self.group == bidders
            share = (1 / self.bidders[in_group]).sum() / lots
            log_bids = self.relative[in_group]
            if rng is not None:
                log_bids = rng.choice(log_bids, len(log_bids))
            of_group = _independent_curves(log_bids, bidders, reserves)
            revenue += share * of_group.revenue
            fill += share * of_group.fill
        return Curves(revenue, fill)

    def replayed(self, reserves: Floats, rng: np.random.Generator | None = None) -> Curves:
        """As `curves`, but from each lot's own two highest values, which need not be independent."""
        values = self._two_highest_values
        lots = values.shape[1]
        if rng is not None:
            values = rng.choice(values, lots, axis=1)
        top, second = values
        fill = Tail(top).weight(reserves).numpy() / lots
        revenue = reserves * fill + Tail(second).excess(reserves).numpy() / lots
        return Curves(revenue, fill)

    def overstates_gain(self, reserves: Floats) -> bool:
        """Whether the best reserve for independent values gains clearly less on the sales as they were.

        The first of `reserves` must be 0, since gains are counted from it.
        """
        revenue = self.curves(reserves).revenue
        without_reserve = revenue[0]
        promised_gain = revenue.max() - without_reserve
        best = reserves[revenue.argmax()]

        top, second = self._two_highest_values
        gains = np.maximum(best, second) * (top >= best) - second
        shortfall = promised_gain - gains.mean()
        by_chance = _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))
        return bool(shortfall > _TOLERATED_SHORTFALL * without_reserve + by_chance)

    @cached_property
    def _two_highest_values(self) -> Floats:
        """Each lot's top and second values as multiples of its scale, of shape (2, lots)."""
        highest = np.quantile(self.relative, _HIGHEST_REPLAYED_QUANTILE)
        values = np.exp(self.relative.clip(max=highest)) * self.markups()
        by_lot_then_value = np.lexsort((values, self.lot))
        last_of_lot = np.flatnonzero(np.diff(self.lot, append=-1))
        return values[by_lot_then_value[[last_of_lot, last_of_lot - 1]]]


def with_values(batch: Batch) -> Batch:
    """The batch with the two highest values in place of its bids. A lone bid stays as both, so it can gain nothing."""
    bids, _ = batch.ragged()
    values = bids.clone()
    sealed = SealedBids.of(batch)
    if sealed is not None:
        values[sealed.entries] *= torch.from_numpy(sealed.markups())

    _, of_two_highest_bids = replace(batch, bids=values).leading(2)
    # The lower bid's markup may be the larger.
    top, second = of_two_highest_bids.sort(descending=True).values.unbind(1)
    second = torch.where(second > 0, second, top)
    return replace(batch, top=top.clone(), second=second, bids=None, count=None)


def _nearest_common_count(bidders: Integers) -> Integers:
    """For each bid, the nearest number of bidders that has enough bids for a quantile function of its own."""
    bids_by_count = np.bincount(bidders)
    enough = min(_LEAST_BIDS_IN_A_GROUP, bids_by_count.max())
    common = np.flatnonzero(bids_by_count >= enough)
    return common[np.abs(bidders[:, None] - common).argmin(1)]


def _fit_scale(numeric: Floats, codes: Integers, sizes: list[int], log_bids: Floats) -> Additive:
    """Regress the log bids on the features, so that a few wild bids move little. The last label is hardly shrunk."""
    fitted = np.full(len(log_bids), np.median(log_bids))
    for _ in range(_SCALE_FITS):
        residuals = log_bids - fitted
        lowest, highest = np.quantile(residuals, _RESIDUAL_QUANTILES)
        scale = additive_fit(numeric, codes, sizes, fitted + residuals.clip(lowest, highest), free=1)
        fitted = scale.fitted
    return scale


def _independent_curves(log_bids: Floats, n: int, reserves: Floats) -> Curves:
    """Second-price revenue and fill among `n` bidders, who each draw from the values behind `log_bids`."""
    u = QUANTILES
    quantiles = bid_quantiles(log_bids)
    values = np.sort(np.exp(quantiles.log_bid) * (1 + quantiles.elasticity / (n - 1)))

    lowest = values[0] * (1 - _END_MARGIN)
    highest = values[-1] * (1 + _END_MARGIN)
    chance_under = np.interp(reserves, [lowest, *values, highest], [0, *u, 1])

    # If exactly one value reaches the reserve, the reserve is paid.
    paid_as_reserve = reserves * n * chance_under ** (n - 1) * (1 - chance_under)
    # If more do, the second value is paid. Its quantile has the density n(n - 1)·u^(n - 2)·(1 - u).
    paid_in_cell = values * n * (n - 1) * u ** (n - 2) * (1 - u) / len(u)
    cell_edges = np.arange(len(u) + 1) / len(u)
    paid_as_second = np.interp(chance_under, cell_edges, [*tail_sums(paid_in_cell), 0])
    return Curves(revenue=paid_as_reserve + paid_as_second, fill=1 - chance_under**n)

"""One reserve for each bidder (Paes Leme, Pál and Vassilvitskii 2016, section 5).

Each search takes a `BidLog` and the bounds `low` and `cap` on a reserve, and returns reserves of shape (bidders,).
With `robust`, a bidder's reserve is one that more than a few of their bids reach.
An entry is the place of one bid in the log. A bid survives if it reaches its bidder's reserve.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from reserve_torch._core.types import Floats, Integers
from reserve_torch.solvers.sweep import best_reserve, best_reserve_by_group
from reserve_torch.solvers.tail import ROUNDING, Tail

_MAX_SWEEPS = 12
_WORTHWHILE = 1e-4
"""A sweep that adds less than this share of revenue only fits noise, and larger logs would take ever more sweeps."""
_NO_ENTRY = -1


class Leaders(NamedTuple):
    """The auctions that have a bid, by their two highest bids."""

    bidder: Integers
    """Who made the top bid."""
    top: Floats
    second: Floats
    weight: Floats


@dataclass(frozen=True)
class BidLog:
    """Every bid of a log in one flat array, auction after auction and highest first."""

    bids: Floats
    bidder: Integers
    """The number of each bid's bidder, counted from 0."""
    start: Integers
    """Auction i holds the entries start[i]:start[i + 1]."""
    weight: Floats
    """How much each auction counts."""
    bidders: int

    @cached_property
    def auction(self) -> Integers:
        """The number of each bid's auction."""
        return np.repeat(np.arange(len(self.weight)), np.diff(self.start))

    def leaders(self) -> Leaders:
        count = np.diff(self.start)
        has_bid = count > 0
        first = self.start[:-1][has_bid]
        following = np.minimum(first + 1, len(self.bids) - 1)
        second = np.where(count[has_bid] > 1, self.bids[following], 0.0)
        return Leaders(self.bidder[first], self.bids[first], second, self.weight[has_bid])


def lazy_reserves(log: BidLog, *, low: float = 0.0, cap: float = math.inf, robust: bool = False) -> Floats:
    """The exact optimum for lazy auctions (proposition 5.1).

    A reserve matters only where its bidder is the highest, so each is found from those auctions alone.
    """
    leaders = log.leaders()
    return best_reserve_by_group(
        leaders.bidder, log.bidders, leaders.top, leaders.second, leaders.weight, low=low, cap=cap, robust=robust
    )


def monopoly_reserves(log: BidLog, *, low: float = 0.0, cap: float = math.inf, robust: bool = False) -> Floats:
    """The best posted price for each bidder, as if they had no rival."""
    no_rival = np.broadcast_to(0.0, log.bids.shape)
    weight = log.weight[log.auction]
    return best_reserve_by_group(log.bidder, log.bidders, log.bids, no_rival, weight, low=low, cap=cap, robust=robust)


def eager_reserves(
    log: BidLog, *, low: float = 0.0, cap: float = math.inf, robust: bool = False, pool: int | None = None
) -> Floats:
    """Good reserves for eager auctions. The problem is NP-hard, so they are a local optimum.

    Exact coordinate ascent starts from the lazy, the monopoly and the best shared reserves, and the best end is kept.

    Args:
        log: The bids.
        low: The lowest reserve allowed.
        cap: The highest reserve allowed.
        robust: Whether to keep each reserve within what more than a few of its bidder's bids reach.
        pool: A bidder's number that stands for many bidders, and so may bid twice in an auction.
    """
    leaders = log.leaders()
    shared = best_reserve(leaders.top, leaders.second, leaders.weight, low=low, cap=cap, robust=robust)
    starts = [
        lazy_reserves(log, low=low, cap=cap, robust=robust),
        monopoly_reserves(log, low=low, cap=cap, robust=robust),
        np.full(log.bidders, shared),
    ]
    entries_by_bidder = _entries_by_bidder(log)
    caps = np.full(log.bidders, cap)
    if robust:
        caps = np.clip([_highest_supported(log, entries) for entries in entries_by_bidder], low, cap)
    ends = [_ascend(log, entries_by_bidder, start, low, caps, pool) for start in starts]
    return max(ends, key=lambda reserves: eager_revenue(log, reserves))


def eager_revenue(log: BidLog, reserves: Floats) -> float:
    """The weighted sum of what the log's auctions earn under eager `reserves`, of shape (bidders,)."""
    return float(_total_revenue(log.bids, log.bidder, log.start, log.weight, reserves))


def _ascend(
    log: BidLog, entries_by_bidder: list[Integers], reserves: Floats, low: float, caps: Floats, pool: int | None
) -> Floats:
    """Sweep over the bidders, giving each their best reserve in turn, until little is gained. It changes `reserves`."""
    revenue = eager_revenue(log, reserves)
    for _ in range(_MAX_SWEEPS):
        for bidder, entries in enumerate(entries_by_bidder):
            if not len(entries):
                continue
            proposed = _best_for_bidder(log, entries, reserves, reserves[bidder], low, caps[bidder])
            # The step is exact only for a bidder with one bid in each auction, so the pool's must be checked.
            if bidder != pool or _earns_more(log, reserves, bidder, proposed):
                reserves[bidder] = proposed

        previous_revenue = revenue
        revenue = eager_revenue(log, reserves)
        if revenue <= previous_revenue * (1 + _WORTHWHILE):
            break
    return reserves


def _entries_by_bidder(log: BidLog) -> list[Integers]:
    """Each bidder's entries, from their highest bid down."""
    ends = np.cumsum(np.bincount(log.bidder, minlength=log.bidders))
    unsorted = np.split(np.argsort(log.bidder), ends[:-1])
    return [entries[np.argsort(-log.bids[entries])] for entries in unsorted]


def _highest_supported(log: BidLog, entries: Integers) -> float:
    """The highest price that more than a few of these bids reach."""
    if not len(entries):
        return 0.0
    return Tail(log.bids[entries], log.weight[log.auction[entries]]).highest_supported().item()


def _earns_more(log: BidLog, reserves: Floats, bidder: int, proposed: float) -> bool:
    changed = reserves.copy()
    changed[bidder] = proposed
    return eager_revenue(log, changed) > eager_revenue(log, reserves)


def _best_for_bidder(log: BidLog, entries: Integers, reserves: Floats, current: float, low: float, cap: float) -> float:
    """The best reserve for the bidder of these entries, while the others stay. It is `current` unless one is better."""
    bids = log.bids[entries]
    auction = log.auction[entries]
    weight = log.weight[auction]
    wins, rival_bid, other_change = _effects_of_surviving(entries, auction, log.bids, log.bidder, log.start, reserves)

    allowed_bids = bids[(bids >= low) & (bids <= cap)]
    finite_cap = [cap] if cap < math.inf else []
    prices = np.concatenate([[current], finite_cap, allowed_bids, [low]])

    # Where the bidder wins, they pay as in a second-price auction against their best surviving rival.
    by_rival_bid = np.argsort(-rival_bid)
    won = weight * wins
    paid_as_reserve = prices * _sums_reaching(prices, bids, won)
    rivals_above = _sums_reaching(prices, rival_bid[by_rival_bid], won[by_rival_bid])
    paid_as_rivals_bid = _sums_reaching(prices, rival_bid[by_rival_bid], (won * rival_bid)[by_rival_bid])
    paid_by_others = _sums_reaching(prices, bids, weight * other_change)
    gain = paid_as_reserve + paid_as_rivals_bid - prices * rivals_above + paid_by_others

    best_prices = prices[gain >= gain.max() - ROUNDING * abs(gain.max())]
    return current if current in best_prices else float(best_prices.min())


@numba.njit(cache=True)
def _sums_reaching(prices: Floats, falling: Floats, amounts: Floats) -> Floats:
    """For each price, the sum of the amounts of the `falling` points that reach it.

    This is `Tail.weight`, for the many short lists of a search. It is quickest where the prices fall too.
    """
    sums = np.empty(len(prices))
    reaching = 0
    total = 0.0
    for place, price in enumerate(prices):
        if place > 0 and price > prices[place - 1]:
            reaching = 0
            total = 0.0
        while reaching < len(falling) and falling[reaching] >= price:
            total += amounts[reaching]
            reaching += 1
        sums[place] = total
    return sums


@numba.njit(cache=True)
def _top_two(first: int, stop: int, skip: int, bids: Floats, bidder: Integers, reserves: Floats) -> tuple[int, float]:
    """Of the entries first:stop but `skip`: the entry of the highest surviving bid, and the next surviving bid."""
    leader = _NO_ENTRY
    for entry in range(first, stop):
        if entry != skip and bids[entry] >= reserves[bidder[entry]]:
            if leader != _NO_ENTRY:
                return leader, bids[entry]
            leader = entry
    return leader, 0.0


@numba.njit(cache=True)
def _total_revenue(bids: Floats, bidder: Integers, start: Integers, weight: Floats, reserves: Floats) -> float:
    total = 0.0
    for auction in range(len(weight)):
        leader, second = _top_two(start[auction], start[auction + 1], _NO_ENTRY, bids, bidder, reserves)
        if leader != _NO_ENTRY:
            total += weight[auction] * max(second, reserves[bidder[leader]])
    return total


@numba.njit(cache=True)
def _effects_of_surviving(
    entries: Integers, auctions: Integers, bids: Floats, bidder: Integers, start: Integers, reserves: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """What each of the `entries` would do to its auction if it survived.

    Returns:
        Whether it would win; the highest other surviving bid; and the change in what the other bidders pay.
    """
    wins = np.zeros(len(entries), np.bool_)
    rival_bid = np.zeros(len(entries))
    other_change = np.zeros(len(entries))
    for row, entry in enumerate(entries):
        auction = auctions[row]
        rival, second = _top_two(start[auction], start[auction + 1], entry, bids, bidder, reserves)
        if rival == _NO_ENTRY:
            wins[row] = True
            continue
        rival_bid[row] = bids[rival]
        rival_price = max(second, reserves[bidder[rival]])
        # Bids are highest first, so the earlier entry wins.
        if entry < rival:
            wins[row] = True
            other_change[row] = -rival_price
        else:
            other_change[row] = max(bids[entry] - rival_price, 0.0)
    return wins, rival_bid, other_change

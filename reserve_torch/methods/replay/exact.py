"""The models that are solved exactly: one reserve for all, one for each segment, or one for each bidder."""

import math

import numpy as np
import torch

from reserve_torch._core.messages import track
from reserve_torch._core.options import Selection
from reserve_torch.errors import InputError, suggest
from reserve_torch.evaluation.intervals import lead
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.mechanisms import GSP, Eager
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.models.constant import Constant
from reserve_torch.models.segments import Segments, evidence
from reserve_torch.solvers import guarded_reserve
from reserve_torch.solvers.tail import Tail
from reserve_torch.training.revenue import settle

_FOLDS = 5
_SEARCH_AUCTIONS = 100_000
_SEGMENT_SIZES = (10, 40, 160)
"""The values of `min_auctions` that are tried."""
_MOST_COLUMNS = 3
_RUNNERS_UP = 5
"""How many of the columns that were not taken get another try."""
_WORTH_A_COLUMN = 1.001
"""A further column must multiply revenue by more than this."""

Columns = tuple[str, ...]


def fit_constant(problem: FitProblem, selection: Selection) -> Candidate:
    """One reserve, or one for each bidder where reserves are personal."""
    settings = selection.settings
    if not problem.mechanism.personal:
        return fit_shared(problem, settings.guard)
    rule = settings.method
    if rule == "optimal":
        rule = "eager" if isinstance(problem.mechanism, Eager) else "lazy"

    def fit(auctions: EncodedLog) -> Segments:
        return bidder_reserves(problem, auctions.prices, rule, settings.min_auctions)

    return Candidate("constant", fit(problem.train), fit, is_exact=True)


def fit_shared(problem: FitProblem, guard: float, label: str = "constant") -> Candidate:
    """The best reserve to share among all auctions and bidders. `guard` is that of `guarded_reserve`, for GSP."""

    def fit(auctions: EncodedLog) -> Constant:
        prices = problem.on_device(auctions.prices)
        bounds = problem.settings.bounds
        low = bounds.min_reserve
        cap = max(low, min(bounds.cap, _highest_for_fill(prices, problem.settings.min_fill_rate)))
        if isinstance(problem.mechanism, GSP):
            values, auction = prices.ragged()
            reserve = guarded_reserve(values, guard, prices.weight[auction], low=low, cap=cap, robust=True)
        else:
            reserve = problem.mechanism.best_constant(prices, low, cap)
        return Constant(problem.layout, reserve)

    return Candidate(label, fit(problem.train), fit, is_exact=True)


def cross_validated_lead(problem: FitProblem, auctions: Batch) -> float:
    """By how many standard errors a constant beats no reserve, where each fold is priced by the others."""
    fold = torch.arange(len(auctions)) * _FOLDS // len(auctions)
    others = [auctions.take((fold != left_out).nonzero()[:, 0]) for left_out in range(_FOLDS)]
    constants = auctions.top.new_tensor([problem.mechanism.best_constant(part, **problem.limits) for part in others])
    reserve = auctions.per_reserve(constants[fold])
    with_constant = settle(problem.mechanism, problem.settings.bounds, reserve, auctions)
    without = settle(problem.mechanism, problem.settings.bounds, torch.zeros_like(reserve), auctions)
    return lead(auctions, with_constant.revenue, without.revenue)


def bidder_reserves(problem: FitProblem, prices: Batch, rule: str, min_auctions: int) -> Segments:
    """A reserve for each bidder (Paes Leme, Pál and Vassilvitskii 2016).

    Args:
        problem: One with personal reserves.
        prices: Every bid, with the bidder as its only label.
        rule: "eager", "lazy" or "monopoly".
        min_auctions: Bidders who had the top bid in fewer auctions share one reserve, as do unseen ones.
    """
    # Imported here, since it brings in Numba.
    from reserve_torch.solvers import personal

    column = str(problem.settings.data.bidder)
    bidder = prices.codes[:, 0]
    top_entries, _ = prices.leading(1)
    wins = torch.bincount(bidder[top_entries[:, 0]], evidence(prices), problem.layout.labels[column])
    has_own_reserve = wins >= min_auctions
    has_own_reserve[0] = False
    # Those with a reserve of their own are numbered from 1, and all the others are the pool, 0.
    number = has_own_reserve.cumsum(0) * has_own_reserve

    bids, _ = prices.ragged()
    first_bids = np.concatenate([[0], np.cumsum(np.asarray(prices.count))])
    bidders = int(has_own_reserve.sum()) + 1
    log = personal.BidLog(bids.numpy(), number[bidder].numpy(), first_bids, prices.weight.numpy(), bidders)
    if rule == "eager":
        reserves = personal.eager_reserves(log, pool=0, robust=True, **problem.limits)
    elif rule == "lazy":
        reserves = personal.lazy_reserves(log, robust=True, **problem.limits)
    else:
        reserves = personal.monopoly_reserves(log, robust=True, **problem.limits)

    pool_reserve = reserves[0]
    if wins[~has_own_reserve].sum() < min_auctions:
        pool_reserve = problem.mechanism.best_constant(prices, **problem.limits)
    codes = has_own_reserve.nonzero()[:, 0]
    return Segments.of_levels(problem.layout, column, codes, torch.from_numpy(reserves[1:]), pool_reserve)


def fit_segments(problem: FitProblem, selection: Selection) -> Candidate:
    """A reserve for each segment. The columns and a segment's least size, where not given, are chosen on validation."""
    settings = selection.settings
    features = [*problem.layout.labels, *problem.layout.numeric]
    for name in settings.by or ():
        if name not in features:
            raise InputError(f"model.by names {name!r}, which is not a feature. {suggest(name, features)}")

    search = SegmentSearch(problem, settings.min_auctions)
    by = search.best_columns(features) if settings.by is None else settings.by
    size = search.best_size(by)

    def fit(auctions: EncodedLog) -> Segments:
        return search.solve(problem.mechanism.as_second_price(auctions.sample_on(problem.context.device)), by, size)

    return Candidate("segments", fit(problem.train), fit)


class SegmentSearch:
    """Fits segments to a sample of the training auctions, and compares them on the validation auctions.

    Args:
        problem: The auctions.
        min_auctions: The fewest for a segment of its own. By default several sizes are tried, and a smaller segment
            still counts if its prices clearly differ.
    """

    def __init__(self, problem: FitProblem, min_auctions: int | None = None) -> None:
        self._problem = problem
        self._by_evidence = min_auctions is None
        self._sizes = (min_auctions,) if min_auctions else _SEGMENT_SIZES
        sample = problem.on_device(problem.train.sample.subsample(_SEARCH_AUCTIONS))
        self._sample = problem.mechanism.as_second_price(sample)

    def solve(self, auctions: Batch, by: Columns, size: int) -> Segments:
        problem = self._problem
        return Segments.exact(
            problem.layout, auctions, **problem.limits, by=by, min_auctions=size, by_evidence=self._by_evidence
        )

    def best_size(self, by: Columns) -> int:
        return max(self._sizes, key=lambda size: self._revenue(by, size))

    def best_columns(self, features: list[str]) -> Columns:
        """Add the column that earns the most, for as long as one is worth adding. The first is always taken."""
        middle_size = self._sizes[len(self._sizes) // 2]
        chosen: Columns = ()
        best_revenue = -math.inf
        for _ in track(range(min(_MOST_COLUMNS, len(features))), "Choosing segments", _MOST_COLUMNS):
            revenues = {name: self._revenue((*chosen, name), middle_size) for name in features}
            best, *others = sorted(revenues, key=lambda name: -revenues[name])
            if revenues[best] <= best_revenue * _WORTH_A_COLUMN:
                break
            chosen = (*chosen, best)
            best_revenue = revenues[best]
            features = others[:_RUNNERS_UP]
        return chosen

    def _revenue(self, by: Columns, size: int) -> float:
        return self._problem.revenue(self.solve(self._sample, by, size))


def _highest_for_fill(prices: Batch, min_fill_rate: float | None) -> float:
    """The highest reserve that sells `min_fill_rate` of these auctions."""
    if not min_fill_rate:
        return math.inf
    return Tail(prices.top, prices.weight).highest_reached_by(min_fill_rate)

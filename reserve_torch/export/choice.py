"""Which table to serve. Each candidate is fitted without a fold of the log, and tried on that fold as it is served.

A table with more rules always earns more on the auctions that chose them. Only held-out ones can give it its size.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from reserve_torch._core.messages import note
from reserve_torch._core.types import Floats
from reserve_torch.evaluation.intervals import lead
from reserve_torch.evaluation.rival import window_sizes
from reserve_torch.export.cells import FOLDS, LAST_FOLD, Cells, Source
from reserve_torch.export.rules import RuleTable, choose_rules, growing_tables
from reserve_torch.features.batch import Batch
from reserve_torch.stats.bisection import least_passing

_AMPLE_AUCTIONS = 20_000
"""So many held-out auctions tell the candidates apart. A large log has them in its last fold or two."""
_EVIDENCE = 1.5
"""A table must beat the simple rival by this many standard errors."""
_OWN_EVIDENCE = 1
_AS_GOOD = 0.5
"""Of the tables that are within this many standard errors of the best, the smallest is served."""
_CLEAR_LOSS = 2
"""One that is behind a simple rival by this many is not served, whatever speaks for it."""
_PATIENCE = 2
"""Tables stop growing once their size has been doubled so many times in vain."""
_BISECTION_STEPS = 7
_SELL_AT_ANY_PRICE = 1e6
"""A worth of a sale, in typical prices, beside which revenue no longer counts."""

Recipe = Callable[[int | None], RuleTable]
"""Fits a table to all folds but the one that it is given."""


@dataclass(frozen=True)
class _Tried:
    recipe: Recipe
    earnings: Tensor
    """What each held-out auction earned."""
    size: int = 1


@dataclass(frozen=True)
class Chooser:
    """Chooses among tables of several sizes, one rule, and no reserve.

    Args:
        cells: The log.
        predicted: The curves of the cells that the model expects, if it can tell.
        replayed: Those from the bids, if the log shows what other reserves would have earned.
        max_rules: The most rules in a table.
        servable: What the format's rounding makes of prices.
        fill_target: The share of the auctions that must sell.
        own_lead: If the model has learnt from this log, so that no fold is held out from it: by how many standard
            errors it beat the constant in its own run. Otherwise infinite.
    """

    cells: Cells
    predicted: Source | None
    replayed: Source | None
    max_rules: int
    servable: Callable[[Floats], Floats]
    fill_target: float
    own_lead: float

    def choose(self) -> Recipe:
        """The recipe of the table to serve."""
        if self.replayed is None:
            assert self.predicted is not None
            return self._recipe(self.predicted, self._size_by_curves(self.predicted))

        simple = max(self._simple_rivals, key=self._mean)
        passing = [simple]
        is_model_trusted = self.own_lead > _OWN_EVIDENCE or self.fill_target
        for source in filter(None, [self.predicted if is_model_trusted else None, self.replayed]):
            passing += [tried for tried in self._grown(source) if self._passes(tried, simple)]
        leader = max(passing, key=self._mean)
        as_good = [tried for tried in passing if self._lead(leader, tried) <= _AS_GOOD]
        best = min(as_good, key=lambda tried: (tried.size, -self._mean(tried)))
        if latest := self._window_after_a_move(best):
            note(f"Prices have moved: on the last {latest:,} auctions one rule beats every table, so it is served.")
            return partial(self._recent_constant, latest)
        if best.size == 1:
            note("No table clearly beat one reserve for all on held-out auctions, so there is one rule.")
        return best.recipe

    def loses_clearly(self, table: RuleTable) -> bool:
        """Whether a simple rival beats the table that is the model itself."""
        # A model with a fill target gives up revenue on purpose.
        if self.replayed is None or self.fill_target:
            return False
        if len(table.rules) > 1 and self.own_lead < 0:
            return True
        tried = self._try(lambda _: table)
        return any(self._lead(rival, tried) > _CLEAR_LOSS for rival in self._simple_rivals)

    def _passes(self, tried: _Tried, simple: _Tried) -> bool:
        if self._lead_at_the_end(simple, tried) > _EVIDENCE:
            return False
        return tried.size == 1 or self._lead(tried, simple) > _EVIDENCE

    # The candidates.

    @cached_property
    def _simple_rivals(self) -> list[_Tried]:
        """No reserve, and the best constant."""
        lowest = self._one_rule(self.cells.policy.bounds.min_reserve)
        return [self._try(lambda _: lowest), self._try(self._constant)]

    def _window_after_a_move(self, tried: _Tried) -> int | None:
        """How many of a timed log's latest auctions are clearly better off with a constant of their own, if any are."""
        if not self.cells.policy.spec.time or self.fill_target:
            return None
        leads = {size: self._lead_of_recent_constant(size, tried) for size in window_sizes(len(self.cells.auctions))}
        clearest = max(leads, key=lambda size: leads[size])
        return clearest if leads[clearest] > _CLEAR_LOSS else None

    def _lead_of_recent_constant(self, size: int, tried: _Tried) -> float:
        """By how many standard errors a constant beats a table on the last `size` auctions."""
        from_the_end = torch.arange(len(self.cells.auctions)).flip(0)
        is_recent = from_the_end < size
        is_even = from_the_end % 2 == 0

        def earnings_if_fitted_to(is_used: Tensor) -> Tensor:
            return self._earnings([self._best_constant(is_used)] * len(self._tried_folds))

        # No auction may choose its own price, so the even ones get the constant of the odd ones, and the reverse.
        fitted_to_odd = earnings_if_fitted_to(is_recent & ~is_even)
        fitted_to_even = earnings_if_fitted_to(is_recent & is_even)
        earnings = torch.where(is_even[self._is_held_out], fitted_to_odd, fitted_to_even)
        return self._lead_where(is_recent[self._is_held_out], earnings, tried.earnings)

    def _recent_constant(self, size: int, without: int | None) -> RuleTable:
        """The best constant on the last `size` auctions that are not in the fold `without`."""
        is_left = self.cells.outside(without)
        left_from_here_on = is_left.flip(0).cumsum(0).flip(0)
        return self._best_constant(is_left & (left_from_here_on <= size))

    def _constant(self, without: int | None) -> RuleTable:
        if self.fill_target:
            assert self.replayed is not None
            return self._recipe(self.replayed, size=1)(without)
        return self._best_constant(self.cells.outside(without))

    def _best_constant(self, is_used: Tensor) -> RuleTable:
        policy = self.cells.policy
        auctions = self._auctions_where(is_used) if is_used.any() else self.cells.auctions
        return self._one_rule(policy.mechanism.best_constant(auctions, policy.bounds.min_reserve, policy.bounds.cap))

    def _one_rule(self, price: float) -> RuleTable:
        all_wildcards = (None,) * self.cells.values.width
        return RuleTable({all_wildcards: float(self.servable(np.array([price]))[0])})

    def _grown(self, source: Source) -> Iterator[_Tried]:
        """Tables of 1, 2, 4 and more rules, for as long as they earn more."""
        best = -np.inf
        in_vain = 0
        for size, tables in self._tables_by_size(source):
            tried = _Tried(self._recipe(source, size), self._earnings(tables), size)
            yield tried
            in_vain = 0 if self._mean(tried) > best else in_vain + 1
            best = max(best, self._mean(tried))
            if in_vain > _PATIENCE:
                return

    def _tables_by_size(self, source: Source) -> Iterator[tuple[int, Sequence[RuleTable]]]:
        """For each size, a table for each of the tried folds."""
        doubling = (2**power for power in range(self.max_rules.bit_length()))
        sizes = sorted({*doubling, self.max_rules})
        prices = self.servable(source.allowed_prices)
        paths = []
        for fold in self._tried_folds:
            revenue, sales, auctions = source.curves(without=fold)
            worth = revenue + self._worth_of_a_sale(source) * sales
            paths.append(growing_tables(self.cells.values, worth, auctions, prices, sizes, source.least_auctions))
        return zip(sizes, zip(*paths, strict=True), strict=True)

    def _size_by_curves(self, source: Source) -> int:
        """Where no bids can judge a table, the size that the model expects most of, on requests that were held out."""
        held_out = [source.of_fold(fold).revenue for fold in self._tried_folds]
        prices = self.servable(source.allowed_prices)
        cells = np.arange(len(self.cells))
        expected = {}
        for size, tables in self._tables_by_size(source):
            places = [np.searchsorted(prices, table.look_up(self.cells.values)) for table in tables]
            expected[size] = sum(revenue[cells, place].sum() for revenue, place in zip(held_out, places, strict=True))
        # A rule that changes nothing on the folds is for a cell too thin to be tried, so a tie goes to the larger.
        return max(reversed(expected), key=lambda size: expected[size])

    def _recipe(self, source: Source, size: int) -> Recipe:
        prices = self.servable(source.allowed_prices)

        def recipe(without: int | None) -> RuleTable:
            revenue, sales, auctions = source.curves(without)

            def best_table(worth_of_a_sale: float) -> RuleTable:
                worth = revenue + worth_of_a_sale * sales
                return choose_rules(self.cells.values, worth, auctions, prices, size, source.least_auctions)

            return best_table(self._least_worth(lambda worth: self._fills(best_table(worth), without), source))

        return recipe

    # A fill target is met by giving each sale a worth of its own.

    def _worth_of_a_sale(self, source: Source) -> float:
        """About that worth: the one at which a single rule would meet the target."""
        revenue, sales, _ = source.curves()

        def one_rule_fills(worth: float) -> bool:
            price = source.allowed_prices[(revenue + worth * sales).sum(0).argmax()]
            return self._fills(self._one_rule(price), without=None)

        return self._least_worth(one_rule_fills, source)

    def _least_worth(self, fills: Callable[[float], bool], source: Source) -> float:
        if not self.fill_target or fills(0.0):
            return 0.0
        typical_price = float(np.median(source.allowed_prices))

        def worth_at(share: float) -> float:
            """Shares from 0 to 1 stand for worths from nothing upwards."""
            return typical_price * (_SELL_AT_ANY_PRICE if share == 1 else share / (1 - share))

        return worth_at(least_passing(lambda share: fills(worth_at(share)), _BISECTION_STEPS))

    def _fills(self, table: RuleTable, without: int | None) -> bool:
        auctions = self.cells.auctions
        sold = self.cells.policy.mechanism.settle(self._reserves(table), auctions).sold
        weight = auctions.weight * self.cells.outside(without)
        return bool((sold * weight).sum() >= self.fill_target * weight.sum())

    # Trying them.

    @cached_property
    def _tried_folds(self) -> list[int]:
        enough = math.ceil(FOLDS * _AMPLE_AUCTIONS / len(self.cells.auctions))
        return self.cells.fold.unique()[-enough:].tolist()

    @cached_property
    def _held_out(self) -> Batch:
        return self._auctions_where(self._is_held_out)

    @cached_property
    def _is_held_out(self) -> Tensor:
        return self.cells.fold >= self._tried_folds[0]

    @cached_property
    def _fold_of_held_out(self) -> Tensor:
        return self.cells.fold[self._is_held_out]

    def _auctions_where(self, is_wanted: Tensor) -> Batch:
        return self.cells.auctions.take(is_wanted.nonzero()[:, 0])

    def _try(self, recipe: Recipe) -> _Tried:
        return _Tried(recipe, self._earnings([recipe(fold) for fold in self._tried_folds]))

    def _earnings(self, tables: Sequence[RuleTable]) -> Tensor:
        """What each held-out auction earns under the table that was fitted without it, counting sales' own worth."""
        by_fold = torch.stack([torch.from_numpy(table.look_up(self.cells.values)) for table in tables])
        place = torch.searchsorted(torch.tensor(self._tried_folds), self._held_out.per_reserve(self._fold_of_held_out))
        cell = self.cells.cell[self.cells.auctions.per_reserve(self._is_held_out)]
        outcome = self.cells.policy.mechanism.settle(by_fold[place, cell], self._held_out)
        return outcome.revenue + self._judged_worth_of_a_sale * outcome.sold

    @cached_property
    def _judged_worth_of_a_sale(self) -> float:
        assert self.replayed is not None
        return self._worth_of_a_sale(self.replayed)

    def _reserves(self, table: RuleTable) -> Tensor:
        return torch.from_numpy(table.look_up(self.cells.values))[self.cells.cell]

    def _mean(self, tried: _Tried) -> float:
        return self._held_out.weighted_mean(tried.earnings)

    def _lead(self, tried: _Tried, rival: _Tried) -> float:
        return lead(self._held_out, tried.earnings, rival.earnings)

    def _lead_at_the_end(self, tried: _Tried, rival: _Tried) -> float:
        """The lead on the last fold alone, which in a timed log is most like what is to come."""
        return self._lead_where(self._fold_of_held_out == LAST_FOLD, tried.earnings, rival.earnings)

    def _lead_where(self, is_counted: Tensor, earnings: Tensor, rivals: Tensor) -> float:
        return lead(replace(self._held_out, weight=self._held_out.weight * is_counted), earnings, rivals)

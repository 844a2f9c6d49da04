"""The greedy search behind `choose_rules`.

A cell is one combination of field values. A rule's kind says which fields it names, the others being wildcards.
Kinds are numbered by `precedence`, so a lower kind is stronger. Each cell is held by the strongest rule that matches
it, and each rule has the price that earns most on the cells that it holds.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from reserve_torch._core.types import Floats, Integers
from reserve_torch.data.io.prebid_floors import Key, precedence

SEPARATOR = "\x1f"
"""Joins the values of several fields into one text."""
NEGLIGIBLE_SHARE = 1e-9
"""A change of less than this share of all revenue is rounding."""

_LARGE_SEARCH = 20_000
"""In cells times kinds. Past it, repricing is counted only once no rule gains without it."""
_SWAP_MARGIN = 0.99
"""A rule makes way for a new one only if it is worth less than this share of the new one's gain."""
_DISCOUNT_PER_FIELD = 1e-6
"""Of rules that gain equally, this favours the broadest, which also covers values that the log lacks."""

# The columns of a table of totals: the revenue at each price, and last the number of auctions.
_REVENUE = slice(None, -1)
_AUCTIONS = -1
_NO_GROUP = -1


class Rule(NamedTuple):
    """A rule without its price. Rules sort from the strongest to the weakest."""

    kind: int
    group: int
    """Which of the distinct values of its kind's fields it names."""


class _Addition(NamedTuple):
    gain: float
    rule: Rule


class RuleSearch:
    """A set of rules that is improved one rule at a time. The arguments are those of `choose_rules`."""

    def __init__(self, cells: pl.DataFrame, revenue: Floats, auctions: Floats, least_auctions: float) -> None:
        self.cells = cells
        self.least_auctions = least_auctions
        self.kinds = precedence(cells.width)
        self.all_cells = np.arange(len(cells))
        self.totals = np.ascontiguousarray(np.column_stack([revenue, auctions]))
        self.groups: list[Integers] = [_group_numbers(joined_values(cells, is_named)) for is_named in self.kinds]
        """For each kind, the group of each cell."""

        self.catch_all = Rule(kind=len(self.kinds) - 1, group=0)
        self.rules = {self.catch_all}
        self.holder_kind = np.full(len(cells), self.catch_all.kind)
        """The kind of the rule that holds each cell."""
        self.earned = revenue[:, revenue.sum(0).argmax()].copy()
        """What each cell earns at the price of that rule."""

        self.takeable = [self._totals_by_group(kind) for kind in range(self.catch_all.kind)]
        """For each kind and group, the totals of the cells that a new rule would take from weaker ones."""
        self.best_takeable = [totals[:, _REVENUE].max(1) for totals in self.takeable]
        """And what those cells would earn at their best price."""

    def total_revenue(self) -> float:
        return float(self.earned.sum())

    def key(self, rule: Rule) -> Key:
        """The rule's field values, with None for each wildcard."""
        values = self.cells.row(int(np.argmax(self._matches(rule))))
        is_named = self.kinds[rule.kind]
        return tuple(value if named else None for value, named in zip(values, is_named, strict=True))

    def best_price_index(self, rule: Rule) -> int:
        """Which price earns most on the cells that a rule holds or, if it holds none, on those that it matches."""
        held = self._held_by(rule)
        cells = held if len(held) else self._matches(rule)
        return int(self.totals[cells, _REVENUE].sum(0).argmax())

    def start_from_every_cell(self, max_rules: int) -> None:
        """Give each cell a rule, then drop the weakest until the rest fit and are all worth something."""
        for cell, values in enumerate(self.cells.rows()):
            if self.totals[cell, _AUCTIONS] >= self.least_auctions:
                kind = self.kinds.index(named_fields(values))
                self.rules.add(Rule(kind, int(self.groups[kind][cell])))
        self._reassign(self.all_cells)

        while len(self.rules) > 1:
            loss, weakest = self._weakest_rule()
            if len(self.rules) <= max_rules and loss > self._negligible():
                break
            self._remove(weakest)

    def improve(self, max_rules: int) -> None:
        """Add the best new rule for as long as one gains, making room for it where the table is full."""
        # There are enough steps to fill the table, and then to swap each rule once.
        for _ in range(2 * max_rules):
            is_full = len(self.rules) >= max_rules
            if (is_full and not self._make_room()) or not self._add_best():
                return

    def grow(self, max_rules: int) -> None:
        """Add the best new rule for as long as one gains, and there is room."""
        while len(self.rules) < max_rules and self._add_best():
            pass

    def _add_best(self) -> bool:
        """Add the rule that gains the most. Returns whether any gains."""
        addition = self._best_addition()
        if addition.gain <= self._negligible():
            return False
        self.rules.add(addition.rule)
        self._reassign(np.flatnonzero(self._matches(addition.rule)))
        return True

    def _negligible(self) -> float:
        return NEGLIGIBLE_SHARE * self.total_revenue()

    def _make_room(self) -> bool:
        """Drop the weakest rule if the best new one is worth more. Returns whether it did."""
        if len(self.rules) == 1:
            return False
        loss, weakest = self._weakest_rule()
        if loss >= _SWAP_MARGIN * self._best_addition().gain:
            return False
        self._remove(weakest)
        return True

    def _remove(self, rule: Rule) -> None:
        self.rules.remove(rule)
        self._reassign(self._held_by(rule))

    def _weakest_rule(self) -> tuple[float, Rule]:
        """The least that dropping a rule would lose, and that rule. The catch-all is never dropped."""
        return min((self._loss_without(rule), rule) for rule in self.rules - {self.catch_all})

    def _loss_without(self, rule: Rule) -> float:
        """What is lost if weaker rules inherit this one's cells, and choose their prices again."""
        held = self._held_by(rule)
        heir_kinds = self._strongest_kinds(held, self.rules - {rule})
        regained = 0.0
        for heir in self._rules_of(held, heir_kinds):
            inherited = held[(heir_kinds == heir.kind) & (self.groups[heir.kind][held] == heir.group)]
            own = self._held_by(heir)
            best_on_both = self.totals[np.concatenate([inherited, own]), _REVENUE].sum(0).max()
            regained += best_on_both - self.earned[own].sum()
        return float(self.earned[held].sum() - regained)

    def _best_addition(self) -> _Addition:
        """The new rule that gains the most.

        The rules that it takes cells from may gain too, by fitting their prices to the cells that they keep.
        That repricing is slow to count, so a large search first tries without it.
        """
        if len(self.cells) * len(self.kinds) > _LARGE_SEARCH:
            addition = self._best_of_any_kind(with_repricing=False)
            if addition.gain > self._negligible():
                return addition
        return self._best_of_any_kind(with_repricing=True)

    def _best_of_any_kind(self, with_repricing: bool) -> _Addition:
        broadest_first = reversed(range(self.catch_all.kind))
        additions = [self._best_of_kind(kind, with_repricing) for kind in broadest_first]
        return max(additions, key=lambda addition: addition.gain)

    def _best_of_kind(self, kind: int, with_repricing: bool) -> _Addition:
        groups = self.groups[kind]
        takeable = self.takeable[kind]
        is_taken = (self.holder_kind > kind) & (groups != _NO_GROUP)
        # Zeroing the other cells is quicker than leaving them out.
        given_up = np.bincount(groups.clip(min=0), self.earned * is_taken, len(takeable)).astype(float)
        if with_repricing and is_taken.any():
            given_up = given_up - self._repricing_gains(kind, np.flatnonzero(is_taken))

        is_large_enough = takeable[:, _AUCTIONS] >= self.least_auctions
        gains = np.where(is_large_enough, self.best_takeable[kind] - given_up, 0.0)
        gains = gains * (1 - _DISCOUNT_PER_FIELD * sum(self.kinds[kind]))
        return _Addition(float(gains.max()), Rule(kind, int(gains.argmax())))

    def _repricing_gains(self, kind: int, taken: Integers) -> Floats:
        """For each new rule of a kind, what the present rules gain by fitting their prices to the cells left."""
        # No number here reaches the count of cells, so a pair of them can be packed into one.
        base = len(self.cells)
        holder_group = np.stack(self.groups)[self.holder_kind, self.all_cells]
        _, holder = np.unique(self.holder_kind * base + holder_group, return_inverse=True)

        # A transfer is the cells that one new rule takes from one present rule.
        transfers, transfer_of_cell = np.unique(self.groups[kind][taken] * base + holder[taken], return_inverse=True)
        taker, giver = np.divmod(transfers, base)

        totals_held = _sum_by_group(self.totals, self.all_cells, holder)
        totals_left = totals_held[giver] - _sum_by_group(self.totals, taken, transfer_of_cell)
        earned_held = np.bincount(holder, self.earned)
        earned_left = earned_held[giver] - np.bincount(transfer_of_cell, self.earned[taken])

        is_large_enough = totals_left[:, _AUCTIONS] >= self.least_auctions
        gains = np.where(is_large_enough, totals_left[:, _REVENUE].max(1) - earned_left, 0.0)
        return np.bincount(taker, gains, len(self.takeable[kind])).astype(float)

    def _reassign(self, cells: Integers) -> None:
        """After the rules have changed, give these cells to their new holders, and reprice the rules concerned."""
        before = self.holder_kind[cells]
        after = self._strongest_kinds(cells, self.rules)
        self.holder_kind[cells] = after
        for kind in range(self.catch_all.kind):
            was_takeable = before > kind
            is_takeable = after > kind
            self._update_takeable(kind, cells[was_takeable & ~is_takeable], sign=-1)
            self._update_takeable(kind, cells[is_takeable & ~was_takeable], sign=1)

        concerned = self._rules_of(cells, before) | self._rules_of(cells, after)
        for rule in concerned & self.rules:
            held = self._held_by(rule)
            self.earned[held] = self.totals[held, self.best_price_index(rule)]

    def _update_takeable(self, kind: int, cells: Integers, sign: int) -> None:
        """Add these cells to what new rules of a kind would take or, with a sign of -1, subtract them."""
        cells = cells[self.groups[kind][cells] != _NO_GROUP]
        if not len(cells):
            return
        groups, group_of_cell = np.unique(self.groups[kind][cells], return_inverse=True)
        self.takeable[kind][groups] += sign * _sum_by_group(self.totals, cells, group_of_cell)
        self.best_takeable[kind][groups] = self.takeable[kind][groups, _REVENUE].max(1)

    def _strongest_kinds(self, cells: Integers, rules: set[Rule]) -> Integers:
        """For each cell, the kind of the strongest of `rules` that matches it."""
        kinds = np.full(len(cells), self.catch_all.kind)
        for kind, of_kind in itertools.groupby(sorted(rules, reverse=True), key=lambda rule: rule.kind):
            groups_with_a_rule = [rule.group for rule in of_kind]
            kinds[np.isin(self.groups[kind][cells], groups_with_a_rule)] = kind
        return kinds

    def _rules_of(self, cells: Integers, kinds: Integers) -> set[Rule]:
        """The rules that match these cells, given the kind of rule for each."""
        rules = set()
        for kind in np.unique(kinds).tolist():
            groups = self.groups[kind][cells[kinds == kind]]
            for group in np.unique(groups).tolist():
                rules.add(Rule(kind, group))
        return rules

    def _matches(self, rule: Rule) -> np.ndarray:
        return self.groups[rule.kind] == rule.group

    def _held_by(self, rule: Rule) -> Integers:
        return np.flatnonzero((self.holder_kind == rule.kind) & self._matches(rule))

    def _totals_by_group(self, kind: int) -> Floats:
        cells = np.flatnonzero(self.groups[kind] != _NO_GROUP)
        return _sum_by_group(self.totals, cells, self.groups[kind][cells])


def named_fields(key: Key) -> tuple[bool, ...]:
    """Which fields of a rule have a value, and are no wildcard."""
    return tuple(value is not None for value in key)


def joined_values(values: pl.DataFrame, is_named: Sequence[bool]) -> pl.Series:
    """Each row's values in the named fields, as one text. It is null if any of them is."""
    columns = [column for column, named in zip(values, is_named, strict=True) if named]
    if not columns:
        return pl.repeat("", len(values), eager=True)
    return pl.select(pl.concat_str(columns, separator=SEPARATOR)).to_series()


def _group_numbers(keys: pl.Series) -> Integers:
    """Equal keys get equal numbers from 0, and a null gets `_NO_GROUP`."""
    numbers = keys.rank("dense").cast(pl.Int64) - 1
    return numbers.fill_null(_NO_GROUP).to_numpy()


def _sum_by_group(table: Floats, rows: Integers, group: Integers) -> Floats:
    """Add up these rows of a table, given the group of each. The result has a row for each group."""
    shape = (group.max(initial=0) + 1, len(table))
    membership = sparse.csr_array((np.ones(len(rows)), (group, rows)), shape)
    return np.asarray(membership @ table)

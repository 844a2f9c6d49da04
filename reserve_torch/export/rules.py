"""Rule tables with wildcards: looking a request up in one, and choosing the few rules that keep the most revenue."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from reserve_torch._core.types import Floats
from reserve_torch.data.io.prebid_floors import Key, precedence
from reserve_torch.export.rule_search import NEGLIGIBLE_SHARE, SEPARATOR, RuleSearch, joined_values, named_fields

_FEW_CELLS = 32
"""Up to this many cells, a second search starts from a rule for each."""


@dataclass(frozen=True)
class RuleTable:
    """Reserves by the values of a few fields, where a rule may leave any field as a wildcard.

    >>> table = RuleTable({("top", "phone"): 2.0, ("top", None): 1.5, (None, None): 1.0})
    >>> requests = pl.DataFrame({"slot": ["top", "top", "side"], "device": ["phone", "tv", "tv"]})
    >>> table.look_up(requests).tolist()
    [2.0, 1.5, 1.0]
    """

    rules: dict[Key, float]
    """Each rule's reserve. The strongest is first, so that the first match wins. The last is all wildcards."""

    def look_up(self, values: pl.DataFrame) -> Floats:
        """The reserve for each row of `values`, which has a column for each field. A null matches wildcards only."""
        reserves = pl.repeat(None, len(values), dtype=pl.Float64, eager=True)
        # Rules that name the same fields are looked up together, and fill only what stronger ones left open.
        for is_named, keys in itertools.groupby(self.rules, named_fields):
            prices = {SEPARATOR.join(filter(None, key)): self.rules[key] for key in keys}
            matched = joined_values(values, is_named).replace_strict(prices, default=None, return_dtype=pl.Float64)
            reserves = reserves.fill_null(matched)
        return reserves.to_numpy(writable=True)

    def with_rules(self, more: dict[Key, float]) -> "RuleTable":
        """This table and further rules, each in its place among the stronger and the weaker ones."""
        rules = self.rules | more
        kinds = precedence(len(next(iter(rules))))
        return RuleTable(dict(sorted(rules.items(), key=lambda rule: kinds.index(named_fields(rule[0])))))


def choose_rules(
    cells: pl.DataFrame, revenue: Floats, auctions: Floats, prices: Floats, max_rules: int, least: float
) -> RuleTable:
    """Search for the table of at most `max_rules` rules that earns the most.

    The search is greedy: it adds the rule that gains the most, and once the table is full it swaps out the weakest.

    Args:
        cells: Distinct rows of field values, with a column for each field.
        revenue: What each cell earns at each of `prices`, of shape (cells, prices).
        auctions: How many auctions each cell has, of shape (cells,).
        prices: The reserves that a rule may have.
        max_rules: The most rules, including the one that is all wildcards.
        least: The fewest auctions that a new rule must take over.
    """
    search = RuleSearch(cells, revenue, auctions, least)
    search.improve(max_rules)

    if len(cells) <= _FEW_CELLS:
        # Two rules may gain together what neither does alone. On a small table, pruning a full one finds those.
        from_full = RuleSearch(cells, revenue, auctions, least)
        from_full.start_from_every_cell(max_rules)
        from_full.improve(max_rules)
        if from_full.total_revenue() > search.total_revenue() * (1 + NEGLIGIBLE_SHARE):
            search = from_full
    return _table_of(search, prices)


def growing_tables(
    cells: pl.DataFrame, revenue: Floats, auctions: Floats, prices: Floats, sizes: Sequence[int], least: float
) -> Iterator[RuleTable]:
    """A table for each of the rising `sizes`, by adding rules alone. The other arguments are `choose_rules`'s."""
    search = RuleSearch(cells, revenue, auctions, least)
    for size in sizes:
        search.grow(size)
        yield _table_of(search, prices)


def _table_of(search: RuleSearch, prices: Floats) -> RuleTable:
    rules = {}
    for rule in sorted(search.rules):
        rules[search.key(rule)] = float(prices[search.best_price_index(rule)])
    return RuleTable(rules)

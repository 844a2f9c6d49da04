"""What each *cell*, which is one combination of the fields' values, earns at each price. Rules are chosen by that.

It is estimated from the model, or by replaying the bids. Any one fold of the log can be left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import polars as pl
import torch
from torch import Tensor

from reserve_torch._core.types import Floats
from reserve_torch.data.schema import UNIT
from reserve_torch.data.strays import FAR
from reserve_torch.features.batch import Batch, Requests, run_starts
from reserve_torch.models import CurveModel
from reserve_torch.models.prices import finite_bounds, price_points, replayed_curves
from reserve_torch.policy import Policy
from reserve_torch.solvers.sweep import highest_supported_by_group

FOLDS = 5
LAST_FOLD = FOLDS - 1
PRICE_POINTS = 128

_CELL = -2
_FOLD = -1
"""Where the codes of `Cells.terms` hold these two."""
_RULE_AUCTIONS = 10
"""A rule must rest on this many auctions."""
_RULE_AUCTIONS_WITH_CURVES = 3
"""A model's curves pool what other auctions show, so fewer will do."""
_PREDICTED_ROWS_A_CELL = 300
"""The mean of so many curves is as good as that of all."""
_PREDICTED_ROWS = 2**13
"""At a time."""
_MOST_DRAWS = 32
_RESAMPLED_ROWS = 500_000


class CellCurves(NamedTuple):
    """Totals for each cell, of shape (cells, prices) but for `auctions`."""

    revenue: Floats
    sales: Floats
    auctions: Floats


@dataclass(frozen=True)
class Cells:
    """A log's auctions, restated at the price level that is to be served, with the cell and the fold of each."""

    policy: Policy
    values: pl.DataFrame
    """The distinct rows of field values."""
    auctions: Batch
    cell: Tensor
    """For each reserve."""
    fold: Tensor
    """For each auction."""
    level: float
    """That price level, by which the model's own prices are multiplied."""

    @classmethod
    def of(cls, policy: Policy, values: pl.DataFrame, auctions: Batch, fold: Tensor, level: float) -> Self:
        """`values` has the fields of each reserve, and `auctions` their prices as logged."""
        distinct = values.unique(maintain_order=True)
        numbered = distinct.with_row_index("cell")
        joined = values.join(numbered, on=values.columns, how="left", nulls_equal=True, maintain_order="left")
        cell = torch.from_numpy(joined["cell"].cast(pl.Int64).to_numpy(writable=True))
        if auctions.level is not None:
            auctions = replace(auctions, level=auctions.level / level).deflated()
        # Where each bid has a cell, an auction goes by that of its top bid.
        cell_of_auction = cell[auctions.leading(1)[0][:, 0]] if auctions.personal else cell
        return cls(policy, distinct, _capped(auctions, distinct, cell_of_auction, FAR), cell, fold, level)

    def __len__(self) -> int:
        return len(self.values)

    def outside(self, fold: int | None) -> Tensor:
        """Whether each auction is left once this fold, if any, is left out."""
        return torch.ones_like(self.fold, dtype=torch.bool) if fold is None else self.fold != fold

    def reserves_of(self, requests: Requests) -> Tensor:
        """The policy's own reserves, at that price level."""
        if self.policy.encoder.level is None:
            return self.policy.reserves(requests)
        auctions = len(requests) if isinstance(requests, Batch) else len(requests.codes)
        return self.policy.reserves(replace(requests, level=torch.full((auctions,), self.level, dtype=torch.float64)))

    @cached_property
    def terms(self) -> Batch:
        """The auctions as second-price ones. The last two codes of each are its cell and its fold."""
        # They ride along as labels, so that any kind of auction can say which each term is in.
        codes = torch.column_stack([self.auctions.codes, self.cell, self.auctions.per_reserve(self.fold)])
        return self.policy.mechanism.as_second_price(replace(self.auctions, codes=codes))


@dataclass(frozen=True)
class Source:
    """One way to estimate the curves of cells.

    Args:
        cells: The log.
        terms: Those of its terms that the estimate is made from.
        prices: The reserves that are tried.
        totals: From some terms to each cell's revenue and sales at those prices, of shape (2, cells, prices).
        least_auctions: How many a rule must rest on.
    """

    cells: Cells
    terms: Batch
    prices: Tensor
    totals: Callable[[Batch], Tensor]
    least_auctions: int

    @property
    def allowed_prices(self) -> Floats:
        return self.prices[self._is_allowed].numpy()

    def curves(self, without: int | None = None) -> CellCurves:
        """The curves of all folds, or of all but one."""
        if without is None:
            return self._whole
        return CellCurves(*(whole - part for whole, part in zip(self._whole, self.of_fold(without), strict=True)))

    def of_fold(self, fold: int) -> CellCurves:
        """The curves of one fold alone."""
        return self._curves_where(lambda terms: terms.codes[:, _FOLD] == fold)

    @cached_property
    def _whole(self) -> CellCurves:
        return self._curves_where(lambda terms: terms.codes[:, _FOLD] >= 0)

    @property
    def _is_allowed(self) -> Tensor:
        bounds = self.cells.policy.bounds
        return (self.prices >= bounds.min_reserve) & (self.prices <= bounds.cap)

    def _curves_where(self, is_wanted: Callable[[Batch], Tensor]) -> CellCurves:
        revenue, sales = self.totals(self.terms.take(is_wanted(self.terms).nonzero()[:, 0]))[..., self._is_allowed]
        all_terms = self.cells.terms
        auctions = torch.bincount(all_terms.codes[is_wanted(all_terms), _CELL], minlength=len(self.cells))
        return CellCurves(revenue.numpy(), sales.numpy(), auctions.double().numpy())


def folds_of(auctions: pl.DataFrame) -> Tensor:
    """Cut the auctions into even stretches. A unit that would be parted goes with the later one, as in `Log.split`."""
    fold = (pl.int_range(1, pl.len() + 1, dtype=pl.Int64) * FOLDS - 1) // pl.len()
    folds = auctions.select(fold=fold)
    if UNIT in auctions:
        folds = folds.with_columns(auctions[UNIT]).select(pl.col("fold").max().over(UNIT))
    return torch.from_numpy(folds["fold"].to_numpy(writable=True))


def replayed_source(cells: Cells) -> Source:
    """What the logged bids would have paid."""
    terms = cells.terms
    return _source_of_bids(cells, _capped(terms, cells.values, terms.codes[:, _CELL], margin=1))


def predicted_source(cells: Cells) -> Source | None:
    """What the model expects of the log's requests. None if it has no curves, and sets next to no reserves."""
    model = cells.policy.model.price_curves
    return _resampled_source(cells) if model is None else _source_of_curves(cells, model)


def _source_of_bids(cells: Cells, terms: Batch) -> Source:
    bounds = cells.policy.bounds
    prices = price_points(terms.top, terms.weight, PRICE_POINTS, finite_bounds(bounds.min_reserve, bounds.cap))

    def totals(part: Batch) -> Tensor:
        return torch.stack(replayed_curves(prices, part, part.codes[:, _CELL], len(cells)))

    return Source(cells, terms, prices, totals, _RULE_AUCTIONS)


def _resampled_source(cells: Cells) -> Source | None:
    """A model without curves gives each request a scale. Its bids are those of other auctions, brought to that scale.

    So a thin cell goes by what the model knows of it, and not by the luck of its own few bids.
    """
    terms = _thinned(cells)
    scale = cells.reserves_of(replace(terms, codes=terms.codes[:, :_CELL]))
    lenders = (scale > 0).nonzero()[:, 0]
    if len(lenders) < len(terms) / 2:
        return None
    draws = max(1, min(_MOST_DRAWS, _RESAMPLED_ROWS // len(terms)))
    borrower = torch.arange(len(terms)).repeat(draws)
    lender = lenders[torch.randint(len(lenders), borrower.shape, generator=torch.Generator().manual_seed(0))]
    ratio = scale[borrower] / scale[lender]
    featureless = replace(terms, numeric=terms.numeric[:, :0], codes=terms.codes[:, _CELL:]).take(borrower)
    drawn = replace(featureless, top=terms.top[lender] * ratio, second=terms.second[lender] * ratio)
    return _source_of_bids(cells, replace(drawn, weight=drawn.weight / draws))


def _source_of_curves(cells: Cells, model: CurveModel) -> Source:
    def totals(terms: Batch) -> Tensor:
        sums = model.prices.new_zeros(2, len(cells), len(model.prices))
        for part in terms.split(_PREDICTED_ROWS):
            requests = replace(part, codes=part.codes[:, :_CELL])
            revenue, fill = model.predict_curves(requests)
            payoff = revenue * cells.level
            if part.value is not None:
                payoff = payoff + part.value[:, None] * (1 - fill)
            # A price that the model would not choose for a request counts as earning nothing there.
            curves = torch.stack([payoff, fill]) * model.choices(requests.numeric, requests.codes)
            sums.index_add_(1, part.codes[:, _CELL], curves * part.weight[:, None])
        return sums

    return Source(cells, _thinned(cells), model.prices * cells.level, totals, _RULE_AUCTIONS_WITH_CURVES)


def _capped(auctions: Batch, values: pl.DataFrame, cell: Tensor, margin: float) -> Batch:
    """The auctions, with no bid over `margin` times what more than a few reach under each value of each field.

    A bid that is usual in a dear cell may still be a slip in a cheap one. `cell` has an entry for each auction.
    """
    ceiling = torch.full_like(auctions.top, torch.inf)
    for field in values:
        value_of_cell = torch.from_numpy(field.rank("dense").fill_null(0).cast(pl.Int64).to_numpy(writable=True))
        group = value_of_cell[cell]
        highest = highest_supported_by_group(group, len(values) + 1, auctions.top, auctions.weight)
        ceiling = ceiling.minimum(margin * highest[group])
    return auctions.capped(ceiling)


def _thinned(cells: Cells) -> Batch:
    """Evenly spaced terms of each cell, which together weigh what all of them did."""
    terms = cells.terms
    cell = terms.codes[:, _CELL]
    sizes = torch.bincount(cell, minlength=len(cells))
    order = cell.argsort(stable=True)
    rank_in_cell = torch.arange(len(order)) - run_starts(sizes)[cell[order]]
    step = (sizes / _PREDICTED_ROWS_A_CELL).ceil().long()
    kept = terms.take(order[rank_in_cell % step[cell[order]] == 0])

    kept_cell = kept.codes[:, _CELL]
    scale = torch.bincount(cell, terms.weight, len(cells)) / torch.bincount(kept_cell, kept.weight, len(cells))
    return replace(kept, weight=kept.weight * scale.nan_to_num(posinf=0.0)[kept_cell])

"""One reserve for each segment."""

import math
from typing import Any, Self, cast

import torch
from pydantic import PositiveInt
from torch import Tensor

from reserve_torch._core.options import Names, Options
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Layout
from reserve_torch.models.base import ReserveModel
from reserve_torch.models.prices import positive_quantiles
from reserve_torch.models.tree import Depth, SegmentTree, Split
from reserve_torch.solvers import best_reserve_by_group

_LOW_BID_QUANTILE = 0.02
"""Where bids are compared by their logs, none counts as less than half of this quantile."""


class Segments(ReserveModel):
    """A reserve for each segment. A segment with too few auctions takes its parent's. Make one with `exact`.

    Args:
        layout: The numbers and labels that it is given.
        by: The columns that define the segments, from coarse to fine. By default `fit` chooses them.
        min_auctions: The fewest for a segment of its own. By default `fit` chooses that too.
    """

    name = "segments"
    is_choice = True
    reserves: Tensor
    """For each segment of the tree."""

    class Settings(Options):
        by: Names | None = None
        min_auctions: PositiveInt | None = None

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.tree = SegmentTree(layout, self.settings.by or ())
        self.register_buffer("reserves", torch.zeros(1, dtype=torch.float64))

    @classmethod
    def exact(
        cls,
        layout: Layout,
        auctions: Batch,
        low: float = 0.0,
        cap: float = math.inf,
        by_evidence: bool = False,
        **settings: Any,
    ) -> Self:
        """The model that gives each segment the reserve that earns most on its `auctions`.

        Args:
            layout: The numbers and labels of the auctions.
            auctions: Second-price auctions. The work is done on their device, and the model is on the CPU.
            low: The lowest reserve allowed.
            cap: The highest.
            by_evidence: Whether a segment under `min_auctions` still gets a reserve of its own, if its prices
                clearly differ from its parent's.
            **settings: `by` and `min_auctions`.
        """
        model = cls.of(layout, settings).to(auctions.device)
        depths = model.tree.grow(
            auctions.numeric,
            auctions.codes,
            weight=evidence(auctions),
            least=model.settings.min_auctions or 1,
            signal=_log_top_bids(auctions) if by_evidence else None,
        )
        worth_selling = auctions.worth_selling()
        reserves = [_best_reserves(worth_selling, depth, low, cap) for depth in depths]
        model.reserves = torch.cat(reserves)
        return model.cpu()

    @classmethod
    def of_levels(cls, layout: Layout, column: str, codes: Tensor, reserves: Tensor, fallback: float) -> Self:
        """The model with these `reserves` for some rising `codes` of one label, and `fallback` for its other codes."""
        model = cls.of(layout, {"by": (column,)})
        cast(Split, model.tree.splits[0]).set_children(codes, first_id=1)
        model.reserves = torch.cat([reserves.new_tensor([fallback]), reserves])
        return model

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        return self.reserves[self.tree(numeric, codes)]


def evidence(auctions: Batch) -> Tensor:
    """How many auctions each row counts as, when judging whether data is thin.

    That is its weight. But weights that are mostly under 1 are only shares, so they are scaled to a median of 1.
    """
    median_weight = auctions.weight[auctions.weight > 0].median()
    return auctions.weight / median_weight.clamp_max(1)


def _log_top_bids(auctions: Batch) -> Tensor:
    (low_bid,) = positive_quantiles(auctions.top, [_LOW_BID_QUANTILE])
    return auctions.top.clamp_min(low_bid / 2).log()


def _best_reserves(auctions: Batch, depth: Depth, low: float, cap: float) -> Tensor:
    """The best reserve of each segment at one depth of the tree."""
    rows = depth.rows
    return best_reserve_by_group(
        depth.segment,
        depth.size,
        auctions.top[rows],
        auctions.second[rows],
        auctions.weight[rows],
        low=low,
        cap=cap,
        kept=None if auctions.fallback_payoff is None else auctions.fallback_payoff[rows],
        robust=True,
    )

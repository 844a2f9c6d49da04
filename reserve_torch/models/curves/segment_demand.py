"""A blend of a demand network with each segment's own bids, which `model=auto` tries beside its parts."""

from dataclasses import replace
from typing import Any, Self

import torch
from pydantic import PositiveFloat
from torch import Tensor

from reserve_torch._core.options import Names, Options
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Layout
from reserve_torch.models.chunks import in_chunks
from reserve_torch.models.curves.base import CurveModel, Curves
from reserve_torch.models.curves.demand import Demand
from reserve_torch.models.curves.screening import screened_reserves
from reserve_torch.models.prices import replayed_curves
from reserve_torch.models.segments import evidence
from reserve_torch.models.tree import SegmentTree

_MIN_AUCTIONS = 5
"""The fewest for a segment to have curves of its own."""


class SegmentDemand(CurveModel):
    """Each segment's own curves, shrunk towards those of a demand network. Make one with `around`.

    The network speaks for thin segments, while a full one keeps the exact prices at which its bids pile up.

    Args:
        layout: The numbers and labels that it is given.
        demand: The settings of the network.
        by: The columns that define the segments, from coarse to fine.
        prior: How many auctions the network counts as.
    """

    name = "demand+segments"
    is_choice = False
    auctions: Tensor
    """How many each segment has had, of shape (segments, 1)."""
    revenue: Tensor
    """What they would have earned in all at each price, of shape (segments, prices)."""
    sales: Tensor
    """How many of them would have sold, of the same shape."""

    class Settings(Options):
        demand: dict[str, Any]
        by: Names
        prior: PositiveFloat

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.demand = Demand(layout, **self.settings.demand)
        self.tree = SegmentTree(layout, self.settings.by)
        for table in ("auctions", "revenue", "sales"):
            self.register_buffer(table, torch.zeros(1, 1, dtype=torch.float64))

    @classmethod
    def around(cls, demand: Demand, auctions: Batch, by: tuple[str, ...], prior: float) -> Self:
        """Blend a copy of a trained network with the replay of second-price `auctions`, at the network's prices.

        The replay runs on the device of the auctions, and the model is on the CPU.
        """
        model = cls.of(demand.layout, {"demand": demand.settings.model_dump(), "by": by, "prior": prior})
        model.demand.load_weights(demand.state_dict())
        model.prices = demand.prices
        model.allowed = demand.allowed
        model.has_prices = demand.has_prices
        model.to(auctions.device)

        weight = evidence(auctions)
        depths = model.tree.grow(auctions.numeric, auctions.codes, weight, _MIN_AUCTIONS)
        segments = sum(depth.size for depth in depths)
        segment = in_chunks(model.tree, auctions.numeric, auctions.codes)
        # Segment 0 is a mixture of whatever was left over, so the network alone speaks for it.
        weight = weight * (segment > 0)
        counted = replace(auctions, weight=weight, fallback_payoff=None)
        model.auctions = torch.bincount(segment, weight, segments)[:, None]
        model.revenue, model.sales = replayed_curves(model.prices, counted, segment, segments)
        return model.cpu().eval()

    def reserves_of_many(self, *inputs: Tensor) -> Tensor:
        if all(column in self.layout.labels for column in self.settings.by):
            return screened_reserves(self, *inputs)
        # Rounding could move a number that lies on a knot into another segment.
        return super().reserves_of_many(*inputs)

    def curves(self, numeric: Tensor, codes: Tensor) -> Curves:
        segment = self.tree(numeric, codes)
        network = self.demand.curves(numeric, codes)
        prior = self.settings.prior
        auctions = self.auctions[segment] + prior
        return Curves(
            revenue=(self.revenue[segment] + prior * network.revenue) / auctions,
            fill=(self.sales[segment] + prior * network.fill) / auctions,
        )

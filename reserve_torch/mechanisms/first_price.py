"""First-price auctions, where a floor earns money only through the bidders' response to it."""

from dataclasses import replace
from typing import Literal

import torch
from pydantic import Field

from reserve_torch.data.batch import Batch
from reserve_torch.mechanisms.base import Mechanism, Terms
from reserve_torch.options import Share


class FirstPrice(Mechanism):
    """Under a named `response`, a logged bid b stands for the value b / shading.

    A bidder who responds then pays max(b, r) while the value reaches r, which is a second-price auction
    between the value and the bid. Without a response model, see `evaluation.randomised`.
    """

    name = "first_price"

    response: Literal["perfect", "mixture", "none"] | None = None
    shading: float = Field(default=0.7, gt=0, le=1)
    responsive: Share = 0.5

    @property
    def assumption(self) -> str:
        if self.response is None:
            return (
                "The gain is estimated from the randomised floors in the log. This assumes that floors were drawn "
                "at random among like auctions, and that bidders react to each auction's floor alone."
            )
        return (
            f"Every figure rests on the response model that you named ({self.response}: {self._responding:.0%} of "
            f"bidders raise their bid to the floor, and a bid is {self.shading:.0%} of a value). The "
            "log cannot confirm it."
        )

    def prepare(self, batch: Batch) -> Batch:
        floor, paid = batch.floor_or_zero(), batch.paid
        if paid is None and batch.floor is not None:
            paid = batch.top * (batch.top >= floor)
            paid = paid if batch.kept is None else paid.maximum(batch.kept * batch.has_deal)
        if self.response is None:
            return replace(batch, top=batch.top if paid is None else paid, second=torch.zeros_like(floor), kept=None)
        # A bid that sits on the floor may have been raised to it, and shows only that the value reached it.
        shading = self.shading if self._responding else 1.0
        return replace(
            batch,
            top=torch.where(batch.top == floor, floor, batch.top / shading),
            second=batch.top,
            floor=None,
            paid=paid,
        )

    def terms(self, batch: Batch) -> Terms:
        if self.response != "mixture":
            return super().terms(batch)
        top = torch.stack([batch.top, batch.second], 1)
        return Terms(top, batch.second[:, None].expand_as(top), top.new_tensor([self.responsive, 1 - self.responsive]))

    def oracle(self, batch: Batch) -> torch.Tensor:
        return torch.maximum(self._responding * batch.top, batch.second)

    @property
    def _responding(self) -> float:
        return {"perfect": 1.0, "mixture": self.responsive}.get(str(self.response), 0.0)

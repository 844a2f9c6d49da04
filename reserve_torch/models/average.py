"""The mean of several models. Saved policies may hold one, and `init` goes on from it."""

from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from reserve_torch._core.options import Options
from reserve_torch.features.batch import Requests
from reserve_torch.features.encoder import Layout
from reserve_torch.models.base import ReserveModel
from reserve_torch.models.curves.base import CurveModel, Curves


class Average(ReserveModel):
    """The mean of its parts' reserves. Where prices are smooth, their errors partly cancel.

    Args:
        layout: The numbers and labels that each part is given.
        parts: What `describe` gives for each part. `over` takes the trained models themselves.
    """

    name = "average"
    is_slow = True

    class Settings(Options):
        parts: tuple[dict[str, Any], ...]

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.parts = nn.ModuleList(ReserveModel.build(layout, part) for part in self.settings.parts)

    @classmethod
    def over(cls, *parts: ReserveModel) -> Self:
        """The average of copies of these trained models, which share a layout."""
        model = cls.of(parts[0].layout, {"parts": [part.describe() for part in parts]})
        for copy, part in zip(model.parts, parts, strict=True):
            cast(ReserveModel, copy).load_weights(part.state_dict())
        return model.eval()

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        return torch.stack([part(numeric, codes) for part in self.parts]).mean(0)

    def reserve_for(self, numeric: Tensor, codes: Tensor, value: Tensor) -> Tensor:
        return torch.stack([part(numeric, codes, value) for part in self.parts]).mean(0)

    def curves_at(self, requests: Requests, reserves: Tensor) -> Curves:
        """The curves of the first part that has any."""
        for part in self.parts:
            if isinstance(part, CurveModel):
                return part.curves_at(requests, reserves)
        return super().curves_at(requests, reserves)

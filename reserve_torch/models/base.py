"""What all models share, and the two families that are trained by gradient."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from reserve_torch.data.batch import Batch
from reserve_torch.data.encoder import Layout
from reserve_torch.options import Options, choose

MODELS: dict[str, type["ReserveModel"]] = {}
_CHUNK_ROWS = 2048

Decays = NonNegativeFloat | Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)]
"""One weight decay, or several to choose among on validation data."""


class ReserveModel(nn.Module):
    """Maps numbers of shape (rows, D) and label codes of shape (rows, L) to reserves in the log's units.

    A subclass with a `name` can be saved and loaded: its settings must fix the shapes of its parameters,
    while its buffers take whatever shape was saved.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[Options]] = Options
    multiple: Tensor

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__()
        self.layout = layout
        self.settings: Any = self.Settings.parse(settings, "model")
        self.register_buffer("multiple", torch.ones((), dtype=torch.float64))

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        return self.reserve(numeric, codes).double() * self.multiple

    def predict(self, batch: Batch) -> Tensor:
        return in_chunks(self, batch.numeric, batch.codes)

    def relax(self, amount: float) -> None:
        """Trade revenue for fill: 0 changes nothing, and 1 sells all that can be sold."""
        self.multiple *= 1 - amount

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, **self.settings.model_dump(mode="json")}

    @staticmethod
    def build(layout: Layout, description: Mapping[str, Any]) -> "ReserveModel":
        """An untrained model. The name is looked up among our own classes, never imported."""
        kind, settings = choose("model", description, MODELS)
        return kind(layout, **settings)

    def load_weights(self, weights: Mapping[str, Tensor]) -> None:
        for name, buffer in list(self.named_buffers()):
            if weights[name].ndim == buffer.ndim:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, buffer.new_empty(weights[name].shape))
        self.load_state_dict(weights)


class DirectSettings(Options):
    lr: PositiveFloat = 5e-3
    weight_decay: Decays = 0.1
    link: Literal["auto", "identity", "log"] = "identity"


class DirectModel(ReserveModel):
    """A reserve of scale·(1 + z), or of scale·exp(z) with a log link, where z is the subclass's `score`."""

    Settings: ClassVar[type[Options]] = DirectSettings
    scale: Tensor

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))

    @classmethod
    def for_data(cls, layout: Layout, sample: Batch, **settings: Any) -> Self:
        """A model that starts near the typical top bid of `sample`."""
        middle, high = positive_quantiles(sample.top, [0.5, 0.99])
        if cls.Settings.parse(settings, "model").link == "auto":  # type: ignore[attr-defined]
            settings["link"] = "log" if high > 6 * middle else "identity"
        model = cls(layout, **settings)
        model.scale.fill_(middle)
        return model

    def score(self, numeric: Tensor, codes: Tensor) -> Tensor:
        raise NotImplementedError

    def relative(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """The reserve in units of `scale`, before any clamp that would stop its gradient."""
        score = self.score(numeric, codes)
        return score.clamp_max(30).exp() if self.settings.link == "log" else 1 + score

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        return self.relative(numeric, codes).clamp_min(0).double() * self.scale


class Curves(NamedTuple):
    """Expected revenue and chance of a sale, of shape (rows, prices)."""

    revenue: Tensor
    fill: Tensor


class CurveModel(ReserveModel):
    """Estimates revenue and fill at each of its `prices`, and picks the price that is worth the most."""

    prices: Tensor
    allowed: Tensor
    fill_value: Tensor

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.register_buffer("prices", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("allowed", torch.zeros(0, dtype=torch.bool))
        self.register_buffer("fill_value", torch.zeros((), dtype=torch.float64))

    def set_prices(self, prices: Tensor, low: float = 0.0, cap: float = math.inf) -> None:
        self.prices = prices
        inside = (prices >= low) & (prices <= cap)
        self.allowed = inside if inside.any() else torch.ones_like(inside)

    def curves(self, numeric: Tensor, codes: Tensor) -> Curves:
        raise NotImplementedError

    def predict_curves(self, batch: Batch) -> Curves:
        both = in_chunks(lambda *features: torch.stack(self.curves(*features), 1), batch.numeric, batch.codes)
        return Curves(*both.unbind(1))

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        revenue, fill = self.curves(numeric, codes)
        worth = torch.where(self.choices(numeric, codes), revenue + self.fill_value * fill, -1e38)
        return self.prices[worth.argmax(1)]

    def choices(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """Which prices may be picked; it broadcasts to (rows, prices)."""
        return self.allowed

    def relax(self, amount: float) -> None:
        """Count each sale as worth something in itself, which is the Lagrangian of the fill target."""
        self.fill_value += self.prices.median() * amount / (1 - amount + 1e-6)


@torch.no_grad()
def in_chunks(function: Callable[[Tensor, Tensor], Tensor], numeric: Tensor, codes: Tensor) -> Tensor:
    """Apply `function` a few rows at a time, so that its work stays in cache and its memory small."""
    return torch.cat(
        [function(*rows) for rows in zip(numeric.split(_CHUNK_ROWS), codes.split(_CHUNK_ROWS), strict=True)]
    )


def positive_quantiles(prices: Tensor, shares: list[float]) -> list[float]:
    positive = prices[prices > 0].cpu().numpy()
    return np.quantile(positive if len(positive) else [1.0], shares, method="lower").tolist()

"""The contract of every model that estimates a revenue curve."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
import torch.nn.functional as F
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from reserve_torch._core.options import Options
from reserve_torch.features.batch import Batch, Requests
from reserve_torch.features.encoder import Layout
from reserve_torch.models.base import ReserveModel
from reserve_torch.models.chunks import map_unique_rows
from reserve_torch.models.prices import finite_bounds, interpolated, price_points

_LOGGED_PRICES = 64
"""The most logged bids that `CurveModel.start_at` takes as prices."""
_NEVER_CHOSEN = -1e38
"""The worth of a price that may not be picked. It is finite, as the numbers in an ONNX file should be."""
_ROUNDING = 1e-12
"""A reserve that is over a price by no more than this share is that price."""
_RELAX_MARGIN = 1e-6
"""Keeps the worth of a sale finite when a model is relaxed in full."""


class Curves(NamedTuple):
    """What each request is expected to bring at each price.

    Args:
        revenue: The expected revenue, of shape (rows, prices).
        fill: The chance of a sale, of the same shape.
    """

    revenue: Tensor
    fill: Tensor


class CurveSettings(Options):
    """The settings of a `CurveModel` that has none of its own. Subclass it to add some."""

    lr: PositiveFloat = 5e-3
    weight_decay: NonNegativeFloat = 0.0


class CurveModel(ReserveModel):
    """Estimates revenue and fill at each of its `prices`, and picks the price that is worth the most.

    A subclass must write:

    - `curves(numeric, codes)`: the `Curves` of each row, at each of `self.prices`.
    - `loss(batch)`, if it is to be trained: a loss for each auction.

    It may write:

    - `Settings`, a subclass of `CurveSettings`, to have settings of its own.
    - `start_at(sample, low, cap)`, to choose its prices or its starting point from a log. It must call `set_prices`,
      and leave the shapes of the parameters as they are. By default the prices are 0, the bounds and up to 64 bids.
    - `for_data(layout, sample, low, cap, **settings)`, if the shapes of its parameters should depend on the log. By
      default it builds the model and calls `start_at`.
    - `choices(numeric, codes)`, to rule some prices out for some rows. By default those within the bounds are allowed.

    It gets for free:

    - the best reserve, also for a seller who values an unsold lot: calling the model, and `predict`;
    - the curves of many requests, at its own prices or at any reserves: `predict_curves` and `curves_at`;
    - a way to meet a fill target, `relax`, and the sales to check its fill against, `observed_sales`;
    - saving and loading, once it has a `name`.

    Args:
        layout: The D numbers and L labels that it is given.
        lr: AdamW's learning rate in training. Default 0.005.
        weight_decay: Its weight decay. Default 0.

    Shapes:
        Numbers (rows, D) and label codes (rows, L) give curves (rows, prices) and reserves (rows,).

    Here the top bid is exponential, with a mean that depends on the numbers. Its best reserve is that mean, which is
    1 before training:

    >>> class Exponential(CurveModel):
    ...     def __init__(self, layout, **settings):
    ...         super().__init__(layout, **settings)
    ...         self.slopes = torch.nn.Parameter(torch.zeros(len(layout.numeric)))
    ...
    ...     def curves(self, numeric, codes):
    ...         mean = (numeric @ self.slopes).exp()
    ...         fill = (-self.prices / mean[:, None]).exp()
    ...         return Curves(revenue=self.prices * fill, fill=fill)
    ...
    ...     def loss(self, batch):
    ...         log_mean = batch.numeric @ self.slopes
    ...         return log_mean + batch.top / log_mean.exp()
    >>> top = torch.tensor([0.5, 1.0, 3.0], dtype=torch.float64)
    >>> log = Batch(torch.randn(3, 1), torch.zeros(3, 0, dtype=torch.long), top, second=0 * top, weight=torch.ones(3))
    >>> model = Exponential.for_data(Layout(numeric=("x",)), log)
    >>> model.predict(log).tolist()
    [1.0, 1.0, 1.0]
    >>> model.loss(log).mean().backward()
    """

    Settings: ClassVar[type[Options]] = CurveSettings
    is_slow = True
    is_choice = True
    takes_packed_rows: ClassVar[bool] = False
    """Whether `loss` accepts several auctions for each row of features, as `PackedLog` gives them."""
    has_prices: bool
    """Whether `prices` are those of a log, from `set_prices` or from saved weights."""
    prices: Tensor
    """The reserves to choose among, rising, in float64."""
    allowed: Tensor
    """Whether each price is within the bounds."""
    fill_value: Tensor
    """What a sale is worth in itself, beside its revenue. `relax` raises it."""

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        self.has_prices = False
        self._register_prices()

    def _register_prices(self) -> None:
        """Make `prices`, `allowed` and `fill_value`. A model that stores them in another way replaces this."""
        self.register_buffer("prices", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("allowed", torch.zeros(0, dtype=torch.bool))
        self.register_buffer("fill_value", torch.zeros((), dtype=torch.float64))

    # What a subclass writes.

    def curves(self, numeric: Tensor, codes: Tensor) -> Curves:
        """Each row's expected revenue and chance of a sale at each of `prices`, both of shape (rows, prices)."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        """Each auction's loss, of shape (rows,): usually its negative log-likelihood."""
        raise NotImplementedError

    # What a subclass may write.

    @classmethod
    def for_data(cls, layout: Layout, sample: Batch, low: float = 0.0, cap: float = math.inf, **settings: Any) -> Self:
        """An untrained model for second-price auctions like `sample`, whose reserves stay from `low` to `cap`."""
        model = cls.of(layout, settings)
        model.start_at(sample, low, cap)
        return model

    def start_at(self, sample: Batch, low: float = 0.0, cap: float = math.inf) -> None:
        """Take the prices from the top bids of `sample`, and allow those from `low` to `cap`.

        The shapes of the parameters stay as they are, so an optimiser that holds them can go on.
        """
        prices = price_points(sample.top, sample.weight, _LOGGED_PRICES, finite_bounds(low, cap))
        self.set_prices(prices, low, cap)

    def choices(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """Whether each price may be picked, in a shape that broadcasts to (rows, prices)."""
        return self.allowed

    # What a subclass gets.

    def set_prices(self, prices: Tensor, low: float = 0.0, cap: float = math.inf) -> None:
        """Choose among these rising `prices`. Those from `low` to `cap` are allowed, or all if there is none."""
        self.has_prices = True
        self.prices = prices
        is_inside = (prices >= low) & (prices <= cap)
        self.allowed = is_inside if is_inside.any() else torch.ones_like(is_inside)

    def load_weights(self, weights: Mapping[str, Tensor]) -> None:
        super().load_weights(weights)
        self.has_prices = True

    @property
    def price_curves(self) -> "CurveModel | None":
        return self

    def reserve(self, numeric: Tensor, codes: Tensor) -> Tensor:
        return self.reserve_for(numeric, codes, torch.zeros_like(self.fill_value))

    def reserve_for(self, numeric: Tensor, codes: Tensor, value: Tensor) -> Tensor:
        """The price that is worth the most to a seller who gives up `value` with each sale."""
        return self.prices[self.worth(numeric, codes, value).argmax(1)]

    def worth(self, numeric: Tensor, codes: Tensor, value: Tensor) -> Tensor:
        """What each price is worth to such a seller, of shape (rows, prices)."""
        revenue, fill = self.curves(numeric, codes)
        worth = revenue + (self.fill_value - value[..., None]) * fill
        return torch.where(self.choices(numeric, codes), worth, _NEVER_CHOSEN)

    def relax(self, amount: float) -> None:
        """Trade revenue for fill, by counting each sale as worth something in itself.

        That worth is the Lagrange multiplier of the fill target. An `amount` of 0 changes nothing, 0.5 adds the median
        price to it, and 1 sells all that can be sold.
        """
        self.fill_value += self.prices.median() * amount / (1 - amount + _RELAX_MARGIN)

    def unrelax(self) -> None:
        self.fill_value.zero_()

    def predict_curves(self, batch: Requests) -> Curves:
        """`curves` for any number of requests. No gradient is kept."""

        def stacked_curves(numeric: Tensor, codes: Tensor) -> Tensor:
            return torch.stack(self.curves(numeric, codes), 1)

        both = map_unique_rows(stacked_curves, self.as_input(batch.numeric), batch.codes)
        return Curves(*both.unbind(1))

    def curves_at(self, requests: Requests, reserves: Tensor) -> Curves:
        """The curves at any `reserves` of shape (rows, K), in that shape.

        A reserve between two prices gets the fill of the higher, since the bids between them may all sit on the lower.
        Nothing sells above the last price.
        """
        revenue, fill = self.predict_curves(requests)
        next_price = torch.searchsorted(self.prices, reserves.contiguous() * (1 - _ROUNDING))
        is_within_prices = next_price < len(self.prices)
        fill_at_reserves = F.pad(fill, (0, 1)).gather(1, next_price)
        # What buyers pay over the reserve has no jumps, so it can be interpolated.
        excess = interpolated(self.prices, revenue - self.prices * fill, reserves) * is_within_prices
        return Curves(reserves * fill_at_reserves + excess, fill_at_reserves)

    def observed_sales(self, auctions: Batch) -> tuple[Tensor, Tensor]:
        """Whether the log shows what would happen at each price, and whether that is a sale; both (rows, prices)."""
        floor = auctions.floor_or_zero()[:, None]
        is_known = (self.prices >= floor) & (self.prices > 0)
        if auctions.at_least is not None:
            # A bid that is known only to have reached the floor says nothing of higher prices.
            is_known &= ~auctions.at_least[:, None] | (self.prices <= floor)
        return is_known, auctions.top[:, None] >= self.prices

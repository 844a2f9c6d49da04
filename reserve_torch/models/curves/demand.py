"""A neural estimate of the distributions of the top and second bids, given the features."""

import math
from typing import Annotated, Any, Self

import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from reserve_torch._core.options import SET_BY_FIT
from reserve_torch.features.batch import Batch
from reserve_torch.features.censoring import LoggedBids, hidden_below
from reserve_torch.features.encoder import Layout
from reserve_torch.models.curves.base import CurveModel, Curves
from reserve_torch.models.curves.distribution import PriceDistribution
from reserve_torch.models.curves.mixture import PriceMixture, atom_count
from reserve_torch.models.curves.screening import screened_reserves
from reserve_torch.models.growing import grown
from reserve_torch.models.layers import Trunk, TrunkSettings
from reserve_torch.models.prices import bin_of, finite_bounds, price_points
from reserve_torch.models.shared_trunk import SharedTrunk
from reserve_torch.stats.sums import tail_sums

_FEWEST_NEWER_PRICES = 128
"""A log may have needed few prices, which must not bind a newer one."""
_USUAL_BUMPS = 3
_MOST_SHARING_MEMBERS = 4
_AUCTIONS_OF_ALL_MEMBERS = 16_000
"""Members that share their layers are added for as long as they see no more auctions between them than this."""
_SMALL_LOG = 60_000
_MEMBERS_ON_A_SMALL_LOG = 5
_MEDIUM_LOG = 300_000
_MEMBERS_ON_A_MEDIUM_LOG = 2

_PLACEHOLDER_DECADES = 1
"""Until a model meets a log, its prices reach this many powers of ten to either side of 1."""
_SPARE_PRICE_RANGE = (2, 3)
"""Where the prices that a log does not need are put, in multiples of its highest bid or bound."""


class DemandSettings(TrunkSettings):
    """The settings that `Demand` and `FloorResponse` share. `Demand` says what each means."""

    lr: PositiveFloat = 5e-3
    weight_decay: NonNegativeFloat = 1.0
    price_points: int = Field(default=192, ge=1, le=4096)
    members: int | None = Field(default=None, ge=1, le=64)


class Demand(CurveModel):
    """Estimates how the top bid b1 and the second bid b2 are distributed, and picks the reserve that earns the most.

    Second-price revenue at the price r is r·P(b1 ≥ r) + E[max(b2 - r, 0)]. An ensemble of networks gives both
    distributions. P(b1 ≥ r) is the demand curve of Feng et al. (2021), here given the features.

    There are two kinds of network. With `bumps`, the members share their layers, and each gives a mixture of smooth
    bumps and of the prices that many bids share. Without, each member has its own layers and an output for every
    price, which is several times as slow.

    Args:
        layout: The D numbers and L labels that it is given.
        hidden: The width of each layer. Default (64, 64).
        embedding: The size of each label's vector. Default 16.
        level_dropout: How often training hides a level, to prepare for unseen ones. Default 0.05.
        price_points: The most prices to choose among. Default 192.
        bumps: How many logistic distributions are mixed. 0 gives an output for each price instead. The
            default, None, is 3 in `fit` and `for_data`, and 0 in a model that is built directly.
        members: The networks to average. By default one, but `fit` and `for_data` take up to five on a small log.
        second_bids: Whether second bids are modelled too. Default True.
        epochs: For how long `fit` trains, within `trainer.max_epochs`. By default, fewer on a larger log.
        lr: AdamW's learning rate in `fit`. It rises to four times this and falls to 0. Default 0.005.
        weight_decay: Its weight decay. Default 1.

    Shapes:
        Numbers (rows, D) and label codes (rows, L) give curves (rows, prices) and reserves (rows,), in float64.

    >>> model = Demand(Layout(numeric=("x",)), price_points=20)
    >>> numeric = torch.randn(3, 1)
    >>> codes = torch.zeros(3, 0, dtype=torch.long)
    >>> model(numeric, codes).shape
    torch.Size([3])
    >>> model.curves(numeric, codes).revenue.shape
    torch.Size([3, 20])
    """

    name = "demand"
    takes_packed_rows = True
    epochs_on_a_small_log = 12
    peak_lr_multiple = 4
    second_means: Tensor
    """The mean of the logged second bids in each bin."""

    class Settings(DemandSettings):
        second_bids: bool = True
        bumps: int | None = Field(default=None, ge=0, le=64)
        epochs: PositiveInt | None = None
        atoms: Annotated[int, SET_BY_FIT] = Field(default=0, ge=0, le=4096)
        """How many prices have a chance of their own beside the bumps."""

    def __init__(self, layout: Layout, **settings: Any) -> None:
        super().__init__(layout, **settings)
        members = self.settings.members or 1
        points = self.settings.price_points
        kind_of_trunk = SharedTrunk if self.settings.bumps else Trunk
        self.trunk: SharedTrunk | Trunk = kind_of_trunk(layout, self.settings, members)
        self.top = self._head()
        self.second = self._head() if self.settings.second_bids else None
        self.register_buffer("second_means", torch.zeros(points, dtype=torch.float64))

        # Until it meets a log, the model has 0 and some prices around 1, so that it can be run as it is.
        placeholders = torch.logspace(-_PLACEHOLDER_DECADES, _PLACEHOLDER_DECADES, points - 1, dtype=torch.float64)
        self.prices = F.pad(placeholders, (1, 0))
        self.allowed = torch.ones(points, dtype=torch.bool)

    @classmethod
    def for_data(cls, layout: Layout, sample: Batch, low: float = 0.0, cap: float = math.inf, **settings: Any) -> Self:
        """An untrained model whose size suits `sample`, and whose reserves stay from `low` to `cap`.

        It has only the prices that the log needs, more members on a smaller log, and second bids only if there are any.
        """
        asked = cls.Settings.parse(settings, "model")
        prices = price_points(sample.top, sample.weight, asked.price_points, finite_bounds(low, cap))
        bumps = _USUAL_BUMPS if asked.bumps is None else asked.bumps
        sized_to_the_log = {
            "price_points": len(prices),
            "bumps": bumps,
            "atoms": _atom_count(prices, sample) if bumps else 0,
            "members": asked.members or ensemble_size(len(sample), shares_layers=bumps > 0),
            "second_bids": asked.second_bids and bool(sample.second.any()),
        }
        model = cls.of(layout, settings | sized_to_the_log)
        model.set_prices(prices, low, cap)
        model._start_distributions(sample)
        return model

    def start_at(self, sample: Batch, low: float = 0.0, cap: float = math.inf) -> None:
        """Take the prices and the starting distributions from `sample`, and allow the prices from `low` to `cap`.

        The layers have an output for each of `price_points` prices, and keep their shapes. So where the log needs
        fewer, the spare prices go above every bid and are never picked.
        """
        count = self.settings.price_points
        needed = _prices_that_fit(sample, count, finite_bounds(low, cap))
        spare = _spare_prices(count - len(needed), above=torch.cat([needed, sample.top]))
        self.set_prices(torch.cat([needed, spare]), low, min(cap, float(needed[-1])))
        self._start_distributions(sample)

    def for_newer(
        self, layout: Layout, sample: Batch, price_ratio: float, low: float = 0.0, cap: float = math.inf
    ) -> Self:
        """A copy that is ready to train on newer auctions like `sample`, whose prices are `price_ratio` times the old.

        The `layout` may have further codes. The copy's prices cover both the old bids and the new.
        """
        old_prices = self.prices * price_ratio
        bids, weight = self.top.pooled_with(old_prices, sample.top, sample.weight)
        count = max(self.settings.price_points - len(finite_bounds(low, cap)) - 1, _FEWEST_NEWER_PRICES)
        prices = price_points(bids, weight, count, finite_bounds(low, cap))
        atoms = _atom_count(prices, sample) if self.settings.bumps else 0
        model = grown(self, layout, price_points=len(prices), atoms=atoms)
        model.set_prices(prices, low, cap)
        model.fill_value.zero_()
        model.top.carry_over(self.top, old_prices, prices, sample.top, sample.weight)
        model.second_means = prices.clone()
        if model.second is not None and self.second is not None:
            model.second.carry_over(self.second, old_prices, prices, sample.second, sample.weight)
            model._set_second_means(sample)
        return model

    def distributions(self, numeric: Tensor, codes: Tensor) -> list[Tensor]:
        """The chance of each bin, of shape (rows, prices), for the top bid and then for the second if there is one."""
        hidden = self.trunk(numeric, codes)
        return [head.chances(hidden) for head in self._heads()]

    def curves(self, numeric: Tensor, codes: Tensor) -> Curves:
        hidden = self.trunk(numeric, codes)
        of_each_bid = self.top.reaching(self._heads(), hidden)
        reaching = of_each_bid[0].to(self.prices.dtype)
        # Bin 0 holds the auctions without a bid, so a reserve of 0 sells no more than the next price does.
        at_next_price = reaching[:, 1:2] if len(self.prices) > 1 else torch.zeros_like(reaching)
        fill = torch.cat([at_next_price, reaching[:, 1:]], 1)
        revenue = self.prices * fill
        if self.second is not None:
            revenue = revenue + self._excess(of_each_bid[1].to(self.prices.dtype))
        return Curves(revenue, fill)

    def loss(self, batch: Batch) -> Tensor:
        """Each auction's negative log-likelihood, averaged over the members. A bid that the floor hid is censored."""
        hidden = self.trunk(batch.numeric, batch.codes)
        top_limit, second_limit = hidden_below(batch)
        logged = [LoggedBids(batch.top, top_limit, batch.at_least), LoggedBids(batch.second, second_limit)]
        heads = self._heads()
        losses: Tensor = self.top.loss(heads, hidden, self.prices, logged[: len(heads)])
        return losses

    def reserves_of_many(self, *inputs: Tensor) -> Tensor:
        return screened_reserves(self, *inputs)

    def is_decayed(self, name: str, weight: Tensor) -> bool:
        # Decay pulls towards 0, and these start at 1 or -1.
        return super().is_decayed(name, weight) and name not in ("trunk.gates", "trunk.factors")

    def _head(self) -> Any:
        """The distribution of one bid: a `PriceMixture` or a `PriceDistribution`, which have the same methods."""
        sizes = (self.trunk.members, self.trunk.width, self.settings.price_points)
        if self.settings.bumps:
            return PriceMixture(*sizes, self.settings.bumps, self.settings.atoms)
        return PriceDistribution(*sizes)

    def _heads(self) -> list[Any]:
        return [self.top] if self.second is None else [self.top, self.second]

    def _excess(self, reaching: Tensor) -> Tensor:
        """E[max(b2 - r, 0)] at each price r, from the chance that the second bid reaches each price.

        At price k, that is P(reach k) * (mean[k] - price[k]), plus the sum over the higher bins j of
        P(reach j) * (mean[j] - mean[j - 1]). The means are those of the second bids in each bin.
        """
        means = self.second_means
        rises = means - F.pad(means[:-1], (1, 0))
        return torch.addcmul(tail_sums(reaching * rises), reaching, means - rises - self.prices)

    def _start_distributions(self, sample: Batch) -> None:
        """Start from the histograms of the bids in `sample`, over the model's prices."""
        prices = self.prices
        self.top.start_at(prices, sample.top, sample.weight)
        if self.second is None:
            return
        self.second.start_at(prices, sample.second, sample.weight)
        self._set_second_means(sample)

    def _set_second_means(self, sample: Batch) -> None:
        prices = self.prices
        bins = bin_of(prices, sample.second)
        mass = torch.bincount(bins, sample.weight, len(prices))
        money = torch.bincount(bins, sample.weight * sample.second, len(prices))
        self.second_means = torch.where(mass > 0, money / mass, prices)


def ensemble_size(auctions: int, shares_layers: bool = False) -> int:
    """How many networks to average. An ensemble evens out the noise of a small log; a large one has less noise."""
    if shares_layers:
        return min(_MOST_SHARING_MEMBERS, max(1, _AUCTIONS_OF_ALL_MEMBERS // auctions))
    if auctions < _SMALL_LOG:
        return _MEMBERS_ON_A_SMALL_LOG
    if auctions < _MEDIUM_LOG:
        return _MEMBERS_ON_A_MEDIUM_LOG
    return 1


def _atom_count(prices: Tensor, sample: Batch) -> int:
    """Enough atoms for both bids. Where there are no second bids, those zeros are not modelled."""
    for_second = atom_count(prices, sample.second, sample.weight) if sample.second.any() else 0
    return max(atom_count(prices, sample.top, sample.weight), for_second)


def _prices_that_fit(sample: Batch, count: int, bounds: list[float]) -> Tensor:
    """At most `count` rising prices. Zero has the first claim to a place, then the bounds, and then the top bids."""
    fixed = sorted({0.0, *bounds})
    room_for_bids = count - len(fixed)
    if room_for_bids <= 0:
        return torch.tensor(fixed[:count], dtype=torch.float64)
    return price_points(sample.top, sample.weight, room_for_bids, bounds)


def _spare_prices(count: int, above: Tensor) -> Tensor:
    """`count` rising prices, well above all of these."""
    highest = float(above.max()) or 1.0
    return highest * torch.linspace(*_SPARE_PRICE_RANGE, count, dtype=torch.float64)

"""Simulated logs with one row a bid."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
import polars as pl
import torch
from pydantic import Field, PositiveInt, model_validator

from reserve_torch.auctions import equilibrium_bids
from reserve_torch.mechanisms.position import check_click_rates
from reserve_torch.simulation.base import Market, named, popular
from reserve_torch.simulation.second_price import DEVICES


class BidderMarket(Market):
    """Unlike bidders, about `per_auction` at a time, whose bids move together with the context and with chance."""

    name = "bidders"
    columns: ClassVar[dict[str, Any]] = {
        "auction_id": "auction",
        "bid": "bid",
        "bidder": "bidder",
        "features": ("slot", "device"),
    }

    auctions: PositiveInt = 30_000
    bidders: PositiveInt = 50
    per_auction: int = Field(default=6, ge=1, le=500)

    def draw(self, rng: np.random.Generator, number: np.ndarray) -> pl.DataFrame:
        world, size, slots = np.random.default_rng(1), len(number), 20
        strength, spread = world.normal(0, 0.8, self.bidders), world.uniform(0.1, 0.4, self.bidders)
        slot_value, taste = world.normal(0, 0.6, slots), world.normal(0, 0.4, (self.bidders, len(DEVICES)))
        slot, device, shared = (
            popular(rng, slots, size),
            rng.integers(len(DEVICES), size=size),
            rng.normal(0, 0.15, size),
        )
        auction = np.repeat(np.arange(size), 1 + rng.poisson(self.per_auction - 1, size))
        chance = 1 / (np.arange(self.bidders) + self.bidders / 5)
        entries = np.unique(auction * self.bidders + rng.choice(self.bidders, len(auction), p=chance / chance.sum()))
        auction, bidder = np.divmod(entries, self.bidders)
        level = (slot_value[slot] + shared)[auction] + strength[bidder] + taste[bidder, device[auction]]
        return pl.DataFrame(
            {
                "auction": number[auction],
                "slot": named("slot-", slot[auction]),
                "device": pl.Series(DEVICES).gather(device[auction]),
                "bidder": named("bidder-", bidder),
                "bid": np.exp(level + spread[bidder] * rng.standard_normal(len(bidder))).round(4),
            }
        )


class SearchMarket(Market):
    """Sponsored search without a reserve: `bidders` play the lowest symmetric equilibrium of GSP.

    Values are log-normal (0, 1.5) or exponential with mean 3, times a factor for each keyword after the first.
    """

    name = "search"
    columns: ClassVar[dict[str, Any]] = {
        "auction_id": "auction",
        "bid": "bid",
        "bidder": "bidder",
        "features": ("keyword",),
    }

    auctions: PositiveInt = 30_000
    bidders: int = Field(default=5, ge=1, le=500)
    ctr: tuple[float, ...] = Field(default=(1.0, 0.7, 0.5), min_length=1)
    values: Literal["lognormal", "exponential"] = "exponential"
    keywords: PositiveInt = 10

    @model_validator(mode="after")
    def _rates_fall(self) -> Self:
        check_click_rates(self.ctr, "market.ctr")
        return self

    def distribution(self) -> Any:
        """The values' distribution at the first keyword, as a frozen SciPy distribution."""
        from scipy import stats

        return stats.lognorm(1.5) if self.values == "lognormal" else stats.expon(scale=3)

    def draw(self, rng: np.random.Generator, number: np.ndarray) -> pl.DataFrame:
        worth = np.concatenate([[1.0], np.random.default_rng(1).lognormal(0, 0.9, self.keywords - 1)])
        keyword = rng.integers(self.keywords, size=len(number))
        values = torch.from_numpy(worth[keyword, None] * self.distribution().rvs((len(number), self.bidders), rng))
        bids = equilibrium_bids(values.new_zeros(()), values, values.new_tensor(self.ctr))
        return pl.DataFrame(
            {
                "auction": number.repeat(self.bidders),
                "keyword": named("keyword-", keyword.repeat(self.bidders)),
                "bidder": named("bidder-", np.tile(np.arange(self.bidders), len(number))),
                "bid": bids.flatten().numpy(),
            }
        )

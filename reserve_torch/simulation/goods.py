"""Simulated logs whose prices move, jump with their features, or hide in words."""

from typing import Any, ClassVar, Literal

import numpy as np
import polars as pl
from pydantic import PositiveFloat, PositiveInt

from reserve_torch.simulation.base import Market, named, popular

_DAYS = 720


class MovingMarket(Market):
    """Posted prices over two years, whose level falls, rises, wanders, jumps, has seasons, or wanders in each slot."""

    name = "moving"
    columns: ClassVar[dict[str, Any]] = {"top_bid": "top_bid", "time": "time", "features": ("slot", "size")}

    auctions: PositiveInt = 15_000
    path: Literal["fall", "rise", "wander", "jump", "season", "slots", "steady"] = "fall"
    noise: PositiveFloat = 0.2
    world: int = 0

    def draw(self, rng: np.random.Generator, number: np.ndarray) -> pl.DataFrame:
        world, x = np.random.default_rng([3, self.world]), number / self.auctions
        slot, size = popular(rng, 20, len(x)), rng.random(len(x))
        walks = world.normal(0, 0.4 / _DAYS**0.5, (20, _DAYS)).cumsum(1)[:, (x * _DAYS).astype(int)]
        levels = {
            "fall": -1.2 * x,
            "rise": 1.2 * x,
            "wander": walks[0],
            "jump": -0.6 * (x > world.uniform(0.5, 0.75)),
            "season": 0.4 * np.sin(2 * np.pi * (x * _DAYS / 365 + world.random())),
            "slots": walks[slot, np.arange(len(x))],
            "steady": 0 * x,
        }
        price = np.exp(
            levels[self.path] + world.normal(0, 0.6, 20)[slot] + 0.8 * size + rng.normal(0, self.noise, len(x))
        )
        return pl.DataFrame(
            {"time": self.times(number, _DAYS), "slot": named("slot-", slot), "size": size, "top_bid": price}
        )


class ShapedMarket(Market):
    """Posted prices that depend on a few of many numbers: by thresholds, an exclusive-or and stripes, or steeply."""

    name = "shaped"
    columns: ClassVar[dict[str, Any]] = {"top_bid": "top_bid"}

    auctions: PositiveInt = 20_000
    shape: Literal["sharp", "steep"] = "sharp"

    def draw(self, rng: np.random.Generator, number: np.ndarray) -> pl.DataFrame:
        x = rng.standard_normal((len(number), 30 if self.shape == "sharp" else 6))
        if self.shape == "sharp":
            log = 0.8 * (x[:, 0] > 0.3) + 0.7 * ((x[:, 1] > 0) ^ (x[:, 2] > -0.4)) + 0.6 * (np.sin(5 * x[:, 3]) > 0)
        else:
            x[:, :3] = np.exp(0.35 * x[:, :3])
            log = (
                2.5 * np.log(x[:, 0])
                + np.log(x[:, 1] * x[:, 2])
                + 0.3 * np.tanh(2 * x[:, 3]) * x[:, 1]
                + 0.15 * (x[:, 0] > 1)
            )
        noise = rng.normal(0, 0.15 if self.shape == "sharp" else 0.03, len(x))
        return pl.DataFrame(x, [f"x{i}" for i in range(x.shape[1])]).with_columns(top_bid=np.exp(log + noise))


class TitleMarket(Market):
    """Lots with a title of about seven words. One word in ten moves the price."""

    name = "titles"
    columns: ClassVar[dict[str, Any]] = {"top_bid": "top_bid", "features": (), "text": ("title",)}

    auctions: PositiveInt = 8_000

    def draw(self, rng: np.random.Generator, number: np.ndarray) -> pl.DataFrame:
        world, size = np.random.default_rng(4), 3000
        words = np.array(["".join(letters) for letters in world.choice(list("abdegiklmnorstu"), (size, 7))])
        effect = world.normal(0, 0.6, size) * (world.random(size) < 0.1)
        chosen = (popular(rng, size + 20, (len(number), 10)) * 7 + rng.integers(7, size=(len(number), 10))) % size
        is_used = np.arange(10) < rng.integers(4, 11, size=(len(number), 1))
        titles = [" ".join(words[row[used]]) for row, used in zip(chosen, is_used, strict=True)]
        price = 20 * np.exp((effect[chosen] * is_used).sum(1) + rng.normal(0, 0.25, len(number)))
        return pl.DataFrame({"title": titles, "top_bid": price})

"""A small fit of each model, solver and kind of auction, for the pretend device and for a real one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
import pytest
import torch
from torch import nn

from reserve_torch.simulation import build_market

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

AUCTIONS = 300
# No batch size divides the training auctions, so each epoch has a last batch to fill up.
TRAINER = {"max_epochs": 2, "batch_size": 100}
NUMBERS = {"name": "gaussian", "dimensions": 3}
PACKED = {"model": "demand", "features": ["device"], "time": None, "trainer": {"batch_size": None, "max_epochs": 1}}
SEALED = {"name": "first_price", "response": "equilibrium"}


class Net(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(len(layout.numeric), 8), nn.BatchNorm1d(8), nn.Linear(8, 1))

    def forward(self, numeric, codes):
        return self.layers(numeric)


class LearntLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.zeros(()))

    def forward(self, reserve, top, second):
        return (reserve - torch.lerp(second, top, self.share.sigmoid())).abs()


@dataclass
class Case:
    market: Any
    keys: dict = field(default_factory=dict)
    takes_steps: bool = True
    has_curves: bool = False
    auctions: int = AUCTIONS

    def log_and_keys(self, accelerator):
        named = {"name": self.market} if isinstance(self.market, str) else self.market
        market = build_market(named | {"auctions": self.auctions})
        log = market.log()
        rng = np.random.default_rng(0)
        keys = market.data_keys | self.keys
        if "weight" in keys:
            log = log.with_columns(count=rng.integers(1, 4, len(log)))
        if "sold" in keys:
            log = log.with_columns(ask=rng.choice([0.3, 1.0, 2.0], len(log)))
            log = log.with_columns(sold=pl.col("top_bid") >= pl.col("ask"))
        trainer = TRAINER | keys.get("trainer", {}) | {"accelerator": accelerator}
        return log, keys | {"trainer": trainer}


CASES = {
    "auto": Case("ads"),
    "auto on numbers": Case("shaped"),
    "text": Case("titles", {"model": "linear"}),
    "a moving price level": Case("moving", {"model": "linear"}, auctions=1000),
    "constant": Case("ads", {"model": "constant"}, takes_steps=False),
    "segments": Case("ads", {"model": "segments"}, takes_steps=False),
    "mlp, streamed": Case("ads", {"model": "mlp", "stream": True}),
    "kernel": Case(NUMBERS, {"model": {"name": "kernel", "landmarks": 16}}),
    "demand": Case("ads", {"model": "demand", "min_fill_rate": 0.9, "max_reserve": 3.0}, has_curves=True),
    "demand without bumps": Case("ads", {"model": {"name": "demand", "bumps": 0}}, has_curves=True),
    "packed rows": Case("ads", PACKED, has_curves=True, auctions=6000),
    "hidden bids": Case({"name": "ads", "floor": 1.0}, {"model": "demand"}, has_curves=True),
    "a seller's value": Case("ads", {"model": "linear", "seller_value": 0.3, "weight": "count"}),
    "a user's own, clipped": Case(NUMBERS, {"model": Net, "loss": LearntLoss, "trainer": {"gradient_clip_val": 1.0}}),
    "dc": Case(NUMBERS, {"solver": {"name": "dc", "random_starts": 1, "max_steps": 3}}, takes_steps=False),
    "online": Case("ads", {"solver": "online"}, takes_steps=False),
    "lazy": Case("bidders", {"auction": "lazy", "model": "demand"}, has_curves=True),
    "lazy, by a loss": Case("bidders", {"auction": "lazy", "model": "linear"}),
    "eager": Case("bidders", {"auction": "eager", "model": "linear"}),
    "gsp": Case("search", {"auction": "gsp", "model": "linear"}),
    "randomised floors": Case({"name": "first_price", "arms": 4}, {"auction": "first_price"}, has_curves=True),
    "a mixed response": Case("ads", {"auction": {"name": "first_price", "response": "mixture"}, "model": "linear"}),
    "sealed bids": Case("bidders", {"auction": SEALED}, takes_steps=False, has_curves=True),
    "sold or not": Case("ads", {"top_bid": None, "second_bid": None, "floor": "ask", "sold": "sold"}, has_curves=True),
}

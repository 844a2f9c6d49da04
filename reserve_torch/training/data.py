"""The Lightning data module: a log as training batches, validation auctions and test auctions."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import torch
from lightning.pytorch import LightningDataModule
from pydantic import PositiveInt

from reserve_torch._core.devices import HOST
from reserve_torch._core.keys import checks_keys
from reserve_torch._core.messages import warn
from reserve_torch._core.options import Choice, Options
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.sketch import Sketch
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.strays import warn_of_strays, without_strays
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Layout
from reserve_torch.features.loader import Batches, EncodedLog, capacity
from reserve_torch.mechanisms import Mechanism, build_mechanism
from reserve_torch.models import ReserveModel
from reserve_torch.policy import Bounds, Policy
from reserve_torch.training.settings import Seed
from reserve_torch.training.split import EncodedSplit, frame_or_path, logged_prices, provenance_of, read_training_log

_STEPS_PER_CALL = 16


class _Batching(Options):
    batch_size: PositiveInt | None
    seed: Seed


class EncodedAuctions(LightningDataModule):
    """Training auctions as batches, with the rules under which they are sold. `fit` makes one for each stage."""

    def __init__(self, train: EncodedLog, mechanism: Mechanism, bounds: Bounds, batch_size: int | None, seed: int):
        super().__init__()
        self.train = train
        self.mechanism = mechanism
        self.bounds = bounds
        self.batch_size = batch_size
        self.seed = seed

    def batches(self, device: torch.device) -> Batches:
        return Batches(self.train, self.batch_size or self.train.usual_batch_size(device), self.seed, device)

    def train_dataloader(self) -> "Batches | _Grouped":
        if self.trainer is None:
            return self.batches(HOST)
        module: Any = self.trainer.lightning_module
        batches = self.batches(self.trainer.strategy.root_device)
        batches.epoch = lambda: getattr(module, "first_epoch", 0) + module.current_epoch
        return _Grouped(batches) if getattr(module, "takes_own_steps", False) else batches


class AuctionDataModule(EncodedAuctions):
    """Reads, checks, splits and encodes a log as `fit` does. `layout` tells a model what it will be given.

    A batch has `numeric` of shape (rows, D), `codes` of shape (rows, L), and `top`, `second` and `weight` of shape
    (rows,). Prices are float64. The attributes `validation` and `test` are one batch each; `test` is None unless a
    share was held out for it. `Trainer.test` and `Trainer.predict` take `test`, or else `validation`.

    Args:
        frame: A pandas or Polars frame, a dict of columns, or a path.
        top_bid: With one row an auction, the column of the highest bid.
        second_bid: That of the second highest; without it, the price is a posted one.
        auction_id: With one row a bid, the column or columns that name the auction.
        bid: That of the bid.
        bidder: That of the bidder.
        features: The columns that are known before the auction; by default, all the others.
        categorical: Those of them that are labels even if they look like numbers.
        text: Columns of free text.
        time: The column that orders the split.
        weight: That of how many auctions a row stands for.
        seller_value: A column or a number: what an unsold lot is worth to its seller.
        unsold: The words that stand in place of the price where a lot did not sell.
        validation: The share of the auctions to choose on: the latest, if there is a time.
        test: The share to hold out before that, which training and validation never see.
        data: Any other `data.*` keys, unprefixed.
        auction: The kind of auction, as for `fit`.
        min_reserve: No reserve goes below this.
        max_reserve: Nor above this.
        batch_size: By default a 32nd of the log, from 32 to 4,000, or to 16,384 on CUDA.
        seed: Fixes the split and the order of the batches.
    """

    @checks_keys
    def __init__(
        self,
        frame: Frame | str | Path,
        *,
        top_bid: str | None = None,
        second_bid: str | None = None,
        auction_id: str | Sequence[str] | None = None,
        bid: str | None = None,
        bidder: str | None = None,
        features: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
        text: Sequence[str] = (),
        time: str | None = None,
        weight: str | None = None,
        seller_value: float | str | None = None,
        unsold: str | Sequence[str] | None = None,
        validation: float = 0.2,
        test: float = 0.0,
        data: Mapping[str, Any] | None = None,
        auction: Choice = "second_price",
        min_reserve: float = 0.0,
        max_reserve: float | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        table, path = frame_or_path(frame)
        data_keys = {
            "path": path,
            "top_bid": top_bid,
            "second_bid": second_bid,
            "auction_id": auction_id,
            "bid": bid,
            "bidder": bidder,
            "features": features,
            "categorical": categorical,
            "text": text,
            "time": time,
            "weight": weight,
            "seller_value": seller_value,
            "unsold": unsold,
            "validation": validation,
            "test": test,
        }
        spec = DataSpec.parse({**data_keys, **(data or {})})
        bounds = Bounds.parse({"min_reserve": min_reserve or 0.0, "max_reserve": max_reserve})
        batching = _Batching.parse({"batch_size": batch_size, "seed": seed or 0})
        mechanism = build_mechanism(auction)
        if mechanism.is_randomised:
            raise InputError("A loss needs auction.response in a first-price auction. For randomised floors, use fit.")

        log = read_training_log(spec, mechanism, table, batching.seed)
        self._known, held_out = log.split(spec.test)
        self._provenance = provenance_of(log, mechanism, bounds)
        warn_of_strays(log)
        parts = without_strays(self._known).split(spec.validation)
        split = EncodedSplit.fit(*parts, mechanism, follows_price_level=True)
        super().__init__(split.train, mechanism, bounds, batching.batch_size, batching.seed)
        self.encoder = split.encoder
        self.validation = split.validation
        self.test: Batch | None = None
        if len(held_out):
            self.test = mechanism.prepare(self.encoder.batch(held_out.sample(capacity(held_out))))

    @property
    def layout(self) -> Layout:
        """The numbers and labels that a model is given."""
        return self.encoder.layout

    def encode(self, auctions: pl.DataFrame) -> Batch:
        """Checked auctions as a training batch, at a price level of 1."""
        return self.train.encode(auctions)

    def val_dataloader(self) -> "_OneBatch":
        return _OneBatch(self.validation)

    def test_dataloader(self) -> "_OneBatch":
        if self.test is None:
            warn(
                "No auctions were held out to test on, so these are the validation auctions, and the figures lean "
                "high. Hold some out with AuctionDataModule(..., test=0.2)."
            )
        return self.predict_dataloader()

    def predict_dataloader(self) -> "_OneBatch":
        return _OneBatch(self.validation if self.test is None else self.test)

    def policy_of(self, model: ReserveModel) -> Policy:
        """A policy that serves a copy of `model`, for requests like those of this log."""
        prices = logged_prices(self.train, self.encoder, self.mechanism)
        return Policy(
            model=copy.deepcopy(model).cpu(),
            encoder=self.encoder.for_serving(),
            spec=self._known.spec,
            mechanism=self.mechanism,
            bounds=self.bounds,
            constant=self.mechanism.best_constant(prices, self.bounds.min_reserve, self.bounds.cap),
            provenance=self._provenance.replace(seen=Sketch.of(self._known)),
        )


class _OneBatch:
    """A loader of a single batch, since the best multiple of the reserves is found on all auctions at once."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self._batch


@dataclass
class _Grouped:
    """A loader that gives several batches at a time, so that Lightning's hooks run once for them all."""

    batches: Batches

    def __len__(self) -> int:
        return math.ceil(len(self.batches) / _STEPS_PER_CALL)

    def __iter__(self) -> Iterator[Iterator[Batch]]:
        batches = iter(self.batches)
        while group := list(itertools.islice(batches, _STEPS_PER_CALL)):
            # Lightning would search a list for tensors to move, and these are on the device already.
            yield iter(group)

"""Floors from one model of all segments. Its memory is a table of totals, restated at today's prices."""

import base64
import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import safetensors.torch
import torch

from reserve_torch.data.batch import Requests
from reserve_torch.data.columns.labels import LabelColumn
from reserve_torch.data.encoder import Encoder
from reserve_torch.data.spec import DataSpec
from reserve_torch.live.curve_fit import FIRST_SPREADS, Cells, Fit, Spreads, fit_curves
from reserve_torch.mechanisms import FirstPrice
from reserve_torch.messages import warn
from reserve_torch.models.base import Curves
from reserve_torch.models.constant import Constant
from reserve_torch.models.pooled import PooledCurves
from reserve_torch.models.tree import SegmentTree
from reserve_torch.policy import Bounds, Policy, Provenance, restore
from reserve_torch.solvers.sweep import Floats

MAX_SEGMENTS = 30_000
_AMOUNTS = ["auctions", "sales", "on_floor", "total"]
# Floors within this log distance share a row of the memory.
_BIN = 0.12
_KEPT_A_ROUND = 0.95
_FIRST_ARMS = (0.25, 0.55, 1.0, 1.4)
_WEEK = 7


class PooledLearner:
    """Tables of segments have a column for each feature, named by its number so that no name can clash."""

    arms: Mapping[str, int] = {"low": 20, "under": 35, "over": 30, "high": 15}
    """Each with its percentage of the traffic."""

    def __init__(self, start: float | Mapping[str, float], features: tuple[str, ...], bounds: Bounds) -> None:
        self.start, self.features, self.bounds = start, features, bounds
        self.keys = [str(number) for number in range(len(features))]
        schema = dict.fromkeys(self.keys, pl.String) | dict.fromkeys(["floor", *_AMOUNTS], pl.Float64)
        self.memory = pl.DataFrame(schema=schema)
        self.shifts: list[float] = []
        self.spreads: Spreads = FIRST_SPREADS
        self._fitted: Policy | None = None

    @property
    def segments(self) -> pl.DataFrame:
        """Those seen, the largest first, with their recent `auctions`."""
        totals = self.memory.group_by(self.keys).agg(pl.col("auctions").sum())
        return totals.sort(pl.col("auctions").round(6) * -1, *self.keys)

    @property
    def policy(self) -> Policy:
        if self._fitted is not None:
            return self._fitted
        encoder = self._encoder(self.segments)
        return self._policy_of(Constant(encoder.layout, self._starts(None)[0]), encoder)

    @property
    def has_curves(self) -> bool:
        return self._fitted is not None

    def curves(self, segments: pl.DataFrame) -> tuple[Floats, Curves, np.ndarray]:
        """The prices, each segment's curves at them, and which of them it may be given."""
        model, requests = self.policy.model, self._requests(self.policy.encoder, segments)
        assert isinstance(model, PooledCurves)
        return (
            model.prices.numpy(),
            model.predict_curves(requests),
            model.choices(requests.numeric, requests.codes).numpy(),
        )

    def expected(self, segments: pl.DataFrame) -> Floats:
        """Each segment's revenue with no floor, as the rounds so far have it."""
        return self.curves(segments)[1].revenue[:, 0].numpy() if self.has_curves else np.zeros(len(segments))

    def best_floors(self, segments: pl.DataFrame) -> Floats:
        if not self.has_curves:
            return self._starts(segments).clip(self.bounds.min_reserve, self.bounds.cap)
        return self.policy.reserves(self._requests(self.policy.encoder, segments)).numpy()

    def arm_floors(self, segments: pl.DataFrame) -> Floats:
        """Of shape (segments, arms)."""
        if not self.has_curves:
            return np.outer(self._starts(segments), _FIRST_ARMS).clip(self.bounds.min_reserve, self.bounds.cap)
        prices, curves, allowed = self.curves(segments)
        return self.arms_around(prices, curves.revenue.numpy(), curves.fill.numpy(), allowed)

    def arms_around(self, prices: Floats, revenue: Floats, fill: Floats, allowed: np.ndarray) -> Floats:
        """Spaced by the price level, since multiples of a best floor of 0 would all be 0."""
        worth = np.where(allowed, revenue, -np.inf)
        best, level = prices[worth.argmax(1)], revenue[:, 0] / fill[:, 0].clip(1e-12)
        # Trying costs next to nothing up to `free`. Where floors seem to earn nothing though bids do sit on them,
        # a higher peak may lie beyond a dip, and is worth a dearer look.
        most, sales = worth.max(1, keepdims=True), float(self.memory["sales"].sum())
        responding = float(self.memory["on_floor"].sum()) / sales
        cost = np.where(most < 1.015 * revenue[:, :1], np.clip(4 * responding, 0.002, 0.06), 0.002)
        free = np.where(worth >= (1 - cost) * most, prices, 0).max(1)
        width = level * np.clip(0.26 * (sales / 15_000) ** -0.35, 0.05, 0.5)
        floors = np.column_stack([best - width, best - width / 4, best + width / 4, free + width])
        return floors.clip(self.bounds.min_reserve, self.bounds.cap)

    def learn(self, cells: pl.DataFrame, is_late: bool) -> None:
        """Take in a round's totals. A late round is restated at today's prices, and otherwise the memory is."""
        old, new = self.memory, self._binned(cells.select(self.memory.columns))
        if not (old["sales"].sum() or new["sales"].sum()):
            self.memory = self._binned(pl.concat([old, new]))
            self._walk_down()
            return
        kept = (
            1.0
            if is_late
            else _KEPT_A_ROUND ** min(1.0, 30 * float(new["auctions"].sum()) / max(float(old["auctions"].sum()), 1))
        )
        old = _scaled(old, weight=kept)
        model, encoder, fit = self._fit(old, new)
        if fit.surprise > 0.2 and not is_late:
            old = _scaled(old, weight=1 / (1 + 3 * fit.surprise))
            model, encoder, fit = self._fit(old, new)
        if is_late:
            new = _scaled(new, price=math.exp(-fit.shift))
        else:
            old = _scaled(old, price=math.exp(fit.shift))
            self.shifts = [*self.shifts, fit.shift][-8 * _WEEK :]
        model.effects.data[0, 0] += self._next_shift() - fit.shift * is_late
        self.memory = self._binned(pl.concat([old, new]))
        self._fitted = self._policy_of(model, encoder)
        self.configure(self.bounds)

    def configure(self, bounds: Bounds) -> None:
        self.bounds = bounds
        if self._fitted is not None and isinstance(model := self._fitted.model, PooledCurves):
            model = copy.deepcopy(model)
            ends = model.prices.new_tensor([bounds.min_reserve, bounds.max_reserve or 0.0])
            model.set_prices(torch.cat([model.prices, ends]).unique(), bounds.min_reserve, bounds.cap)
            model.lowest.fill_(bounds.min_reserve)
            self._fitted = replace(self._fitted, model=model, bounds=bounds)

    def describe(self) -> dict[str, Any]:
        segments = self.segments.select(self.keys)
        table = self.memory.join(segments.with_row_index("segment"), on=self.keys, maintain_order="left").drop(
            self.keys
        )
        tensors = {f"memory/{column.name}": torch.tensor(column.cast(pl.Float64).to_numpy()) for column in table}
        tensors |= {} if self._fitted is None else self._fitted.model.state_dict()
        return {
            "start": self.start,
            "segments": segments.to_dict(as_series=False),
            "shifts": self.shifts,
            "spreads": self.spreads,
            "policy": self._fitted and self._fitted.describe(),
            "tensors": base64.b64encode(safetensors.torch.save(tensors)).decode(),
        }

    def take_up(self, content: Mapping[str, Any]) -> None:
        tensors = safetensors.torch.load(base64.b64decode(content["tensors"]))
        table = {name: tensors.pop(f"memory/{name}").numpy() for name in ("segment", "floor", *_AMOUNTS)}
        segments = pl.DataFrame(content["segments"], dict.fromkeys(self.keys, pl.String))
        self.memory = segments[table.pop("segment").astype(int)].with_columns(**table)
        self.start, self.shifts, self.spreads = content["start"], list(content["shifts"]), content["spreads"]
        self._fitted = content["policy"] and restore(content["policy"], tensors)

    def _fit(self, old: pl.DataFrame, new: pl.DataFrame) -> tuple[PooledCurves, Encoder, Fit]:
        both = pl.concat([old.with_columns(is_new=False), new.with_columns(is_new=True)])
        segments = both.select(self.keys).unique().sort(self.keys)
        both = both.join(segments.with_row_index("segment"), on=self.keys, maintain_order="left")
        cells = Cells(*(torch.tensor(both.cast({"segment": pl.Int64})[name].to_numpy()) for name in Cells._fields))
        encoder = self._encoder(segments)
        requests, tree = self._requests(encoder, segments), SegmentTree(encoder.layout, self.features)
        count = sum(level[2] for level in tree.grow(requests.numeric, requests.codes, torch.ones(len(segments)), 1))
        model = PooledCurves.of(encoder.layout, {"segments": count})
        model.tree = tree
        fit = fit_curves(model, requests.codes, cells, self.spreads)
        self.spreads = fit.spreads

        tried = (cells.floor / fit.level[cells.segment].exp()).numpy()
        highest = np.quantile(tried, 0.95, weights=cells.auctions.numpy(), method="inverted_cdf")
        model.reach.fill_(1.2 * highest + 0.3)
        low, high = np.quantile(fit.level.numpy(), [0.002, 0.998]) + np.array([-3.0, 2.0])
        prices = significant(np.exp(np.linspace(low, high, int(np.clip((high - low) / 0.03, 200, 400)))))
        model.prices = torch.from_numpy(np.unique([0.0, *prices]))
        return model, encoder, fit

    def _next_shift(self) -> float:
        """Tomorrow moves as it did a week ago, in so far as the weeks so far have repeated themselves."""
        now, before = np.array(self.shifts[_WEEK + 1 :]), np.array(self.shifts[1:-_WEEK])
        if len(now) < 3:
            return 0.0
        return float(np.clip(now @ before / (max(now @ now, before @ before) + 0.003), 0, 1) * self.shifts[-_WEEK])

    def _walk_down(self) -> None:
        warn("Nothing has sold yet, so the floors fall to a quarter.")
        self.start = {k: v / 4 for k, v in self.start.items()} if isinstance(self.start, Mapping) else self.start / 4

    def _binned(self, cells: pl.DataFrame) -> pl.DataFrame:
        auctions = pl.col("auctions")
        # A floor is averaged over the sales, so that the total less the floor stays the excess.
        weight = pl.col("sales") + 1e-9 * auctions
        cells = (
            cells.filter(auctions > 0.02)
            .group_by(*self.keys, (pl.col("floor").clip(1e-300).log() / _BIN).floor().alias("bin"), maintain_order=True)
            .agg((pl.col("floor") * weight).sum() / weight.sum(), pl.col(_AMOUNTS).sum())
            .sort(*self.keys, "bin")
            .drop("bin")
        )
        sizes = cells.group_by(self.keys, maintain_order=True).agg(auctions.sum())
        if len(sizes) <= MAX_SEGMENTS:
            return cells
        warn(
            f"There are {len(sizes):,} segments, and the model remembers the {MAX_SEGMENTS:,} largest. The rest are "
            "priced by their labels, and count in the lift. Every feature is a label here: put numbers in ranges."
        )
        largest = sizes.sort("auctions", descending=True, maintain_order=True).head(MAX_SEGMENTS)
        return cells.join(largest, on=self.keys, how="semi", maintain_order="left")

    def _starts(self, segments: pl.DataFrame | None) -> Floats:
        given = self.start if isinstance(self.start, Mapping) else {"*": self.start}
        names = ["*"] if segments is None else ["|".join(row) for row in segments.select(self.keys).rows()]
        return np.array([given.get(name, given.get("*", min(given.values()))) for name in names], dtype=float)

    def _encoder(self, segments: pl.DataFrame) -> Encoder:
        columns = zip(self.keys, self.features, strict=True)
        return Encoder(labels=tuple(LabelColumn.fit(segments[key].alias(name), min_count=1) for key, name in columns))

    def _requests(self, encoder: Encoder, segments: pl.DataFrame) -> Requests:
        columns = [segments[key].alias(name) for key, name in zip(self.keys, self.features, strict=True)]
        return Requests(*encoder.encode(pl.DataFrame(columns)))

    def _policy_of(self, model: Any, encoder: Encoder) -> Policy:
        spec = DataSpec(top_bid="bid", floor="floor", features=self.features, categorical=self.features)
        return Policy(model, encoder, spec, FirstPrice(), self.bounds, provenance=Provenance(chose_auction=True))


def significant(prices: Floats) -> Floats:
    """To four digits, so that a floor survives being written to a log."""
    return np.array([float(f"{price:.4g}") for price in prices.flatten()]).reshape(prices.shape)


def _scaled(cells: pl.DataFrame, weight: float = 1.0, price: float = 1.0) -> pl.DataFrame:
    return cells.with_columns(pl.col(_AMOUNTS) * weight).with_columns(pl.col("floor", "total") * price)

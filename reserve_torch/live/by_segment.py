"""Floors that each segment learns alone, from a low and a high arm."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from reserve_torch.data.columns.labels import LabelColumn
from reserve_torch.data.encoder import Encoder
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.live.revenue_curve import Limits, Observations, Proposal, next_floors
from reserve_torch.mechanisms import FirstPrice
from reserve_torch.messages import note
from reserve_torch.models.segments import Segments
from reserve_torch.options import Options
from reserve_torch.policy import Bounds, Policy
from reserve_torch.solvers.sweep import Floats

_REMEMBERED_ARMS = 200
_FIRST_WIDTH = 1.25
_MAX_FLOORS = 16

Arm = tuple[int, NonNegativeFloat, PositiveFloat, NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
"""One entry of `Observations`."""


class StepBounds(Bounds):
    max_step: PositiveFloat = 0.5
    min_auctions: PositiveInt = 30


class _Segment(Options):
    floors: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
    rounds: int = 0
    arms: tuple[Arm, ...] = ()
    """Those of round `rounds` are still waiting for enough auctions."""


class SegmentLearner:
    arms: Mapping[str, int] = {"low": 50, "high": 50}
    features, keys, has_curves = ("segment",), ("0",), False

    def __init__(self, start: Mapping[str, float], bounds: StepBounds) -> None:
        self.bounds = bounds
        self.state: dict[str, _Segment] = {}
        for segment, floor in start.items():
            self.add(segment, floor)

    @property
    def segments(self) -> pl.DataFrame:
        return pl.DataFrame({"0": list(self.state)}, {"0": pl.String})

    @property
    def policy(self) -> Policy:
        encoder = Encoder(labels=(LabelColumn(name="segment", levels=tuple(self.state)),))
        floors = torch.from_numpy(self.best_floors(self.segments))
        model = Segments.of_levels(encoder.layout, "segment", torch.arange(len(floors)) + 1, floors, 0.0)
        spec = DataSpec(top_bid="bid", floor="floor", features=self.features, categorical=self.features)
        return Policy(
            model,
            encoder,
            spec,
            FirstPrice(),
            Bounds(min_reserve=self.bounds.min_reserve, max_reserve=self.bounds.max_reserve),
        )

    def expected(self, segments: pl.DataFrame) -> Floats:
        return np.zeros(len(segments))

    def best_floors(self, segments: pl.DataFrame) -> Floats:
        return self._floors(segments)[:, 1].copy()

    def arm_floors(self, segments: pl.DataFrame) -> Floats:
        return self._floors(segments)[:, ::2]

    def add(self, segment: str, floor: float) -> None:
        name = str(segment).strip()
        if name in self.state:
            raise InputError(f"The experiment already has a segment {name!r}.")
        self.state[name] = _Segment(floors=self._limits.around(checked_start(floor, name), _FIRST_WIDTH, _FIRST_WIDTH))

    def learn(self, cells: pl.DataFrame, is_late: bool) -> dict[str, str]:
        totals = cells.select("0", "floor", "auctions", "sales", "total", "squares")
        groups = totals.partition_by("0", as_dict=True, include_key=False)
        return {name: self._update(name, arms.to_numpy()) for (name,), arms in groups.items()}

    def configure(self, bounds: StepBounds) -> None:
        self.bounds = bounds
        for name, segment in self.state.items():
            low, floor, high = segment.floors
            if low < bounds.min_reserve or high > bounds.cap:
                self.state[name] = segment.replace(floors=self._limits.around(floor, _FIRST_WIDTH, _FIRST_WIDTH))

    def describe(self) -> dict[str, Any]:
        return {name: segment.model_dump(mode="json") for name, segment in self.state.items()}

    def take_up(self, content: Mapping[str, Any]) -> None:
        self.state = {name: _Segment.parse(segment, "segments") for name, segment in content.items()}

    def _floors(self, segments: pl.DataFrame) -> Floats:
        unknown = (self.bounds.min_reserve,) * 3
        return np.array([self.state[name].floors if name in self.state else unknown for name in segments["0"]]).reshape(
            -1, 3
        )

    @property
    def _limits(self) -> Limits:
        return Limits(self.bounds.min_reserve, self.bounds.cap, 1 + self.bounds.max_step)

    def _update(self, name: str, totals: np.ndarray) -> str:
        """`totals` has a row for each floor: the floor, auctions, sales, and the sums of bids and of their squares."""
        is_new = name not in self.state
        if is_new:
            auctions, sales, bids = totals[:, 1:4].sum(0)
            floor, bid = totals[:, 0] @ totals[:, 1] / auctions, bids / max(sales, 1)
            start = floor if floor > bid / 1000 else bid / 2
            if not start:
                note(f"The new segment {name!r} has neither a floor nor a bid yet, so it is not started.")
                return "held"
            self.add(name, float(start))
        segment = self.state[name]
        waiting = [arm[1:] for arm in segment.arms if arm[0] == segment.rounds]
        merged = _by_floor(np.array([*waiting, *totals]))
        earlier = [arm for arm in segment.arms if arm[0] < segment.rounds]
        arms = (*earlier, *((segment.rounds, *row) for row in merged.tolist()))[-_REMEMBERED_ARMS:]
        if is_new or (merged[:, 1] >= self.bounds.min_auctions).sum() < 2:
            self.state[name] = segment.replace(arms=arms)
            return "new" if is_new else "held"
        floors: Proposal = next_floors(Observations(*np.array(arms).T), segment.floors[1], self._limits)
        self.state[name] = segment.replace(floors=floors, rounds=segment.rounds + 1, arms=arms)
        return "updated"


def checked_start(floor: Any, name: str) -> float:
    if isinstance(floor, str | bool) or floor is None or not 0 < floor < math.inf:
        raise InputError(f"The starting floor of {name!r} must be a number above 0, not {floor!r}.")
    return float(floor)


def _by_floor(totals: np.ndarray) -> np.ndarray:
    """Add up the rows of equal floors, and of neighbouring ones where a log has more than a few."""
    _, rank = np.unique(totals[:, 0].astype(np.float32), return_inverse=True)
    group = rank * min(1, _MAX_FLOORS / (rank.max() + 1))
    totals = np.column_stack([totals[:, 0] * totals[:, 1], totals[:, 1:]])
    merged = np.column_stack([np.bincount(group.astype(int), column) for column in totals.T]).astype(float)
    merged[:, 0] /= merged[:, 1]
    return merged

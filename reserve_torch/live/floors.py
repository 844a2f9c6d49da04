"""A live experiment on first-price floors."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from reserve_torch.data.io.sources import Frame
from reserve_torch.data.log import Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import FLOOR, TOP, WEIGHT
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.live.revenue_curve import Limits, Observations, Proposal, next_floors
from reserve_torch.messages import note, warn
from reserve_torch.options import Options
from reserve_torch.policy import Bounds
from reserve_torch.storage import read_versioned, stamp, write_json

FORMAT_VERSION = 1
LOG_COLUMNS = DataSpec(top_bid="bid", floor="floor", features=("segment",), categorical=("segment",))
_REMEMBERED_ARMS = 200
_FIRST_WIDTH = 1.25
_MAX_FLOORS = 16

Arm = tuple[int, NonNegativeFloat, PositiveFloat, NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
"""One entry of `Observations`."""


class _Settings(Bounds):
    max_step: PositiveFloat
    min_auctions: PositiveInt


class _Segment(Options):
    floors: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
    rounds: int = 0
    arms: tuple[Arm, ...] = ()
    """Those of round `rounds` are still waiting for enough auctions."""


class _State(Options):
    settings: _Settings
    segments: dict[str, _Segment]
    logs: tuple[str, ...] = ()


class FloorExperiment:
    """Finds the best first-price floor of each segment by serving a low and a high floor side by side.

    A floor moves by a ratio of at most 1 + `max_step` a round, and stays within `min_reserve` and `max_reserve`.
    A segment holds, and saves up its data, until two floors have `min_auctions` each.

    >>> experiment = FloorExperiment(start={"home": 0.2})
    >>> experiment.propose().rows()
    [('home', 'low', 0.16), ('home', 'high', 0.25)]
    """

    def __init__(
        self,
        start: Mapping[str, float],
        *,
        min_reserve: float = 0.0,
        max_reserve: float | None = None,
        max_step: float = 0.5,
        min_auctions: int = 30,
    ) -> None:
        given = {
            "min_reserve": min_reserve,
            "max_reserve": max_reserve,
            "max_step": max_step,
            "min_auctions": min_auctions,
        }
        self._settings = _Settings.parse(given)
        self._segments: dict[str, _Segment] = {}
        self._logs: list[str] = []
        if not isinstance(start, Mapping):
            raise InputError("start must give a floor for each segment, as in {home: 0.2, video: 1.5}.")
        for segment, floor in start.items():
            self.add(segment, floor)

    @property
    def floors(self) -> dict[str, float]:
        """The best guess at each segment's floor."""
        return {name: segment.floors[1] for name, segment in self._segments.items()}

    def add(self, segment: str, floor: float) -> None:
        """Start a new segment. One that first appears in a log starts by itself, from the floor logged there."""
        name = str(segment).strip()
        if name in self._segments:
            raise InputError(f"The experiment already has a segment {name!r}.")
        if isinstance(floor, str | bool) or floor is None or not 0 < floor < math.inf:
            raise InputError(f"The starting floor of {name!r} must be a number above 0, not {floor!r}.")
        self._segments[name] = _Segment(floors=self._limits.around(float(floor), _FIRST_WIDTH, _FIRST_WIDTH))

    def configure(self, **changes: float | None) -> None:
        """Change any of the constructor's limits. Floors and arms move inside new bounds at once."""
        self._settings = _Settings.parse(self._settings.model_dump() | changes)
        for name, segment in self._segments.items():
            low, floor, high = segment.floors
            if low < self._settings.min_reserve or high > self._settings.cap:
                self._segments[name] = segment.replace(floors=self._limits.around(floor, _FIRST_WIDTH, _FIRST_WIDTH))

    def propose(self) -> pl.DataFrame:
        """The floors to serve next, each on a random half of its segment: columns segment, arm and floor."""
        rows = [
            (name, arm, segment.floors[side])
            for name, segment in self._segments.items()
            for arm, side in (("low", 0), ("high", 2))
        ]
        return pl.DataFrame(rows, {"segment": pl.String, "arm": pl.String, "floor": pl.Float64}, orient="row")

    def observe(self, log: Frame) -> dict[str, str]:
        """Update from one row an auction: segment, floor, and bid (0 or empty where unsold).

        Returns what became of each segment: "updated", "held" or "new". A log seen before changes nothing.
        """
        return self.observe_log(read_log(LOG_COLUMNS, log, may_be_empty=True))

    def observe_log(self, log: Log) -> dict[str, str]:
        outcome = dict.fromkeys(self._segments, "held")
        if not len(log):
            return outcome
        totals, digest = _summarise(log)
        if digest in self._logs:
            warn("This log has been observed before, so it is not counted again.")
            return outcome
        for (name,), arms in totals.partition_by("segment", as_dict=True, include_key=False).items():
            outcome[name] = self._update(name, arms.to_numpy())
        self._logs.append(digest)
        return outcome

    def save(self, path: str | Path) -> None:
        """Write the state to one JSON file, atomically."""
        state = _State(settings=self._settings, segments=self._segments, logs=tuple(self._logs))
        write_json(Path(path), stamp("experiment", FORMAT_VERSION) | {"state": state.model_dump(mode="json")})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        content = read_versioned(Path(path), "experiment", FORMAT_VERSION)
        try:
            state = _State.parse(content.get("state", {}), "state")
        except InputError as error:
            raise InputError(f"{path} is damaged: {error}") from None
        experiment = cls({}, **state.settings.model_dump())
        experiment._segments, experiment._logs = dict(state.segments), list(state.logs)
        return experiment

    @property
    def _limits(self) -> Limits:
        return Limits(self._settings.min_reserve, self._settings.cap, 1 + self._settings.max_step)

    def _update(self, name: str, totals: np.ndarray) -> str:
        """`totals` has a row for each floor: the floor, auctions, sales, and the sums of bids and of their squares."""
        is_new = name not in self._segments
        if is_new:
            auctions, sales, bids = totals[:, 1:4].sum(0)
            start = totals[:, 0] @ totals[:, 1] / auctions or bids / max(sales, 1) / 2
            if not start:
                note(f"The new segment {name!r} has neither a floor nor a bid yet, so it is not started.")
                return "held"
            self.add(name, float(start))
        segment = self._segments[name]
        waiting = [arm[1:] for arm in segment.arms if arm[0] == segment.rounds]
        merged = _by_floor(np.array([*waiting, *totals]))
        earlier = [arm for arm in segment.arms if arm[0] < segment.rounds]
        arms = (*earlier, *((segment.rounds, *row) for row in merged.tolist()))[-_REMEMBERED_ARMS:]
        if is_new or (merged[:, 1] >= self._settings.min_auctions).sum() < 2:
            self._segments[name] = segment.replace(arms=arms)
            return "new" if is_new else "held"
        floors: Proposal = next_floors(Observations(*np.array(arms).T), segment.floors[1], self._limits)
        self._segments[name] = segment.replace(floors=floors, rounds=segment.rounds + 1, arms=arms)
        return "updated"


def _summarise(log: Log) -> tuple[pl.DataFrame, str]:
    """The totals of each segment and floor, and a digest of the rows that their order does not change."""
    weight, bid = pl.col(WEIGHT), pl.col(TOP) * (pl.col(TOP) >= pl.col(FLOOR) * (1 - 1e-6))
    sums = {"auctions": weight, "sales": weight * (bid > 0), "bids": weight * bid, "squares": weight * bid**2}
    # Sums of whole numbers are exact in any order, which those of floats are not.
    bits = (pl.col(TOP).clip(1e-300).log() * 2**20).cast(pl.Int64)
    keys = [pl.nth(0).alias("segment"), pl.col(FLOOR).alias("floor")]
    parts = [
        frame.select(log.schema.labels[0], FLOOR, TOP, WEIGHT)
        .filter(weight > 0)
        .group_by(keys)
        .agg(**{name: amount.sum() for name, amount in sums.items()}, rows=pl.len(), bits=bits.sum())
        for frame in log.frames()
    ]
    totals = pl.concat(parts).group_by("segment", "floor").sum().sort("segment", "floor")
    digest = hashlib.sha256(repr(totals.select("segment", "floor", "rows", "bits").rows()).encode()).hexdigest()
    return totals.drop("rows", "bits"), digest[:32]


def _by_floor(totals: np.ndarray) -> np.ndarray:
    """Add up the rows of equal floors, and of neighbouring ones where a log has more than a few."""
    _, rank = np.unique(totals[:, 0].astype(np.float32), return_inverse=True)
    group = rank * min(1, _MAX_FLOORS / (rank.max() + 1))
    totals = np.column_stack([totals[:, 0] * totals[:, 1], totals[:, 1:]])
    merged = np.column_stack([np.bincount(group.astype(int), column) for column in totals.T]).astype(float)
    merged[:, 0] /= merged[:, 1]
    return merged

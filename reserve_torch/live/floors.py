"""A live experiment on first-price floors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
import safetensors
from pydantic import Field, NonNegativeFloat

from reserve_torch.data.io.chunk import Request
from reserve_torch.data.io.numbers import read_numbers
from reserve_torch.data.io.sources import Frame, read_frame
from reserve_torch.data.log import Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import Schema, as_labels
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.keys import idle, takes_keys
from reserve_torch.live.by_segment import SegmentLearner, StepBounds, checked_start
from reserve_torch.live.intake import PAUSED, TABLE_LABELS, Intake, Receipt
from reserve_torch.live.lift import Round, judged, lift_of
from reserve_torch.live.pooled import PooledLearner, significant
from reserve_torch.live.traffic import CONTROL, NO_ROUND, ReportColumns, Traffic, of_auctions, of_report
from reserve_torch.messages import warn
from reserve_torch.options import Names
from reserve_torch.policy import Bounds, Policy
from reserve_torch.storage import read_versioned, stamp, write_json

FORMAT_VERSION = 2
_RECEIPTS = 10
_RECENT_ROUNDS, _RECENT_ALARM = 7, 0.002
_UNCHANGED: Any = object()


class _Settings(StepBounds):
    features: Names | None = Field(default=None, min_length=1)
    control: float = Field(default=0.0, ge=0, lt=1)
    control_floor: NonNegativeFloat | str = 0.0
    aa: bool = False
    seed: int = Field(default=0, ge=0)

    @property
    def bounds(self) -> Bounds:
        return Bounds(min_reserve=self.min_reserve, max_reserve=self.max_reserve)


class FloorExperiment:
    """Finds first-price floors on live traffic, and measures their lift against a randomised control arm.

    With `features` or one `start` for all, a single model learns across segments (after Feng et al. 2021). With
    only a dict for `start`, each named segment learns alone, from a low and a high floor.

    Args:
        start: The first floor: one number, or one for each segment.
        features: The columns that make a segment, all taken as labels; by default the one column "segment".
        control: The share of the traffic in the control arm: by default 0.05, or 0 where segments learn alone.
        control_floor: That arm's floor: a number, or the column of the requests that has your present floors.
        aa: Give every arm the control's floors, to check that the split and the log show no lift.
        seed: Fixes the draws of `assign`.
        min_reserve: No floor that the experiment picks goes below this.
        max_reserve: Nor above this.
        max_step: Where segments learn alone, a floor moves by a ratio of at most 1 + this a round.
        min_auctions: And a segment holds until two floors have this many auctions each.

    >>> experiment = FloorExperiment(start={"home": 0.2})
    >>> experiment.propose().rows()
    [('home', 'low', 0.16), ('home', 'high', 0.25)]
    """

    @takes_keys
    def __init__(
        self,
        start: float | Mapping[str, float],
        *,
        features: Sequence[str] | None = None,
        control: float | None = None,
        control_floor: float | str = 0.0,
        aa: bool = False,
        seed: int = 0,
        min_reserve: float = 0.0,
        max_reserve: float | None = None,
        max_step: float = 0.5,
        min_auctions: int = 30,
    ) -> None:
        features = ("segment",) if features is None and not isinstance(start, Mapping) else features
        control = 0.05 * (features is not None) if control is None else control
        keys = dict(locals())
        self.settings = _Settings.parse({key: keys[key] for key in _Settings.model_fields})
        self.learner = self._new_learner(start)
        self.rounds = [self._new_round()]
        self.is_paused = False
        self.remembered: dict[str, Any] = {}
        """What the command line keeps between its steps."""
        self._watched_from, self._latest, self._assigned = 0, 0, 0
        self._logs: list[str] = []
        self._receipts: list[Receipt] = []

    @property
    def floors(self) -> dict[str, float]:
        """The best guess at the floor of each segment seen so far. Several features are joined by |."""
        segments = self.learner.segments
        return dict(zip(self._names(segments), self.learner.best_floors(segments).tolist(), strict=True))

    @property
    def policy(self) -> Policy:
        """The best floors so far, without exploration. Later rounds leave it alone."""
        return replace(self.learner.policy, metrics=self.metrics)

    @property
    def metrics(self) -> dict[str, Any]:
        """`lift` and `lift_ci` of all other traffic over the control arm, over all rounds; `verdict`; and `paused`.

        The interval is a 95% confidence sequence, so it may be read every day.
        """
        facts = {"rounds": len(self.rounds) - 1, "paused": self.is_paused, "aa": self.settings.aa}
        return judged(self.compared_rounds, self.remembered.get("split_slack", 0.0)) | facts

    @property
    def compared_rounds(self) -> list[Round]:
        """An A/A run and a real one are judged apart."""
        return [one for one in self.rounds if one.is_aa == self.settings.aa]

    def version(self, arm: str = "floors") -> str:
        return f"{PAUSED if self.is_paused else arm}-r{len(self.rounds) - 1}"

    def assign(self, requests: Frame) -> pl.DataFrame:
        """Draw an arm for each request.

        Args:
            requests: A pandas or Polars frame, or a dict of columns, that has the features.

        Returns:
            The rows in order, plus floor, arm and version. Log these with each auction's bid.
        """
        settings, learner = self.settings, self.learner
        chunk = read_frame(requests, Request(learner.features, all_columns=True))
        labels = pl.DataFrame(
            {key: as_labels(chunk.column(name)) for key, name in zip(learner.keys, learner.features, strict=True)}
        )
        segments = labels.unique(maintain_order=True)
        segment = labels.join(segments.with_row_index("row"), on=learner.keys, maintain_order="left")["row"].to_numpy()
        shares = np.array([*learner.arms.values()]) / 100 * (1 - settings.control)
        rng = np.random.default_rng([settings.seed, len(self.rounds), self._assigned])
        arm = rng.choice(len(shares) + 1, len(labels), p=[*shares, settings.control])
        arm[:] = len(shares) if self.is_paused else arm
        self._assigned += 1

        floors = learner.arm_floors(segments) if len(segments) else np.zeros((0, len(shares)))
        floors = significant(floors).clip(settings.min_reserve, settings.cap) if settings.features else floors
        present: Any = settings.control_floor
        if isinstance(present, str):
            present = read_numbers(chunk, [present], None)[present].values.fill_null(0.0).to_numpy()
        floor = np.where((arm == len(shares)) | settings.aa, present, floors[segment, arm % len(shares)])
        for name in {"floor", "arm", "version"} & set(chunk.frame.columns) - {settings.control_floor}:
            warn(f"The requests have a column {name!r} already, which the experiment's own replaces.")
        names = pl.Series([*learner.arms, CONTROL])
        return chunk.frame.with_columns(floor=floor, arm=names.gather(arm), version=pl.lit(self.version()))

    def propose(self) -> pl.DataFrame:
        """The floors to serve next in each segment seen so far: columns segment, arm and floor."""
        segments, arms = self.learner.segments, list(self.learner.arms)
        floors = self.learner.arm_floors(segments) if len(segments) else np.zeros(0)
        if self.is_paused or self.settings.aa:
            floors = np.full_like(
                floors, np.nan if isinstance(self.settings.control_floor, str) else self.settings.control_floor
            )
        columns = {"segment": np.repeat(self._names(segments), len(arms)).tolist(), "arm": arms * len(segments)}
        return pl.DataFrame(
            columns | {"floor": floors.flatten().tolist()},
            {"segment": pl.String, "arm": pl.String, "floor": pl.Float64},
        )

    def observe(self, log: Frame) -> dict[str, str]:
        """Learn from a round's traffic. A log seen before changes nothing.

        Args:
            log: One row an auction, unsold ones included: the features, floor, and bid (0 or empty where unsold);
                and for the lift, arm and version. Or a daily report: day, the features, rung (the floor as a CPM),
                arm, requests, impressions and revenue.

        Returns:
            What became of each segment: "updated", "held" or "new".
        """
        features, columns = self.learner.features, ReportColumns()
        chunk = read_frame(
            log, Request([], optional=(*features, *TABLE_LABELS, "bid", "floor", *dict(columns).values()))
        )
        if chunk.find("bid") is None and chunk.find(columns.impressions):
            days = list(of_report([chunk], columns, features, DataSpec(), 1.0))
            return self.observe_days(days)
        labels = (*features, *(name for name in TABLE_LABELS if chunk.find(name) and name not in features))
        spec = DataSpec(top_bid="bid", floor="floor", features=labels)
        return self.observe_log(read_log(spec, chunk.frame, schema=Schema(labels=labels), may_be_empty=True), features)

    def observe_log(
        self, log: Log, features: Sequence[str], served: Collection[str | None] | None = None, scale: float = 1.0
    ) -> dict[str, str]:
        """`observe`, for a log that has been read."""
        intake = Intake(log, features, len(self.rounds) - 1, served, not self.settings.features, scale)
        if not len(log) or not intake.is_new(self._receipts):
            return self._held()
        traffic = of_auctions(map(self._own_rows, intake.frames()), self.learner.keys, self.learner.expected)
        if traffic is None or self._is_counted(traffic):
            return self._held()
        if self.settings.control and not log.spec.events and "arm" not in log.schema.labels:
            warn("The log has no column 'arm', so it teaches the model but does not count in the lift.")
        self._receipts = [*self._receipts, *filter(None, [intake.receipt()])][-_RECEIPTS:]
        return self._take(traffic, intake.rounds.most_common(1)[0][0])

    def observe_days(self, days: Sequence[Traffic]) -> dict[str, str]:
        """`observe`, for the days of a report."""
        outcome = self._held()
        for day in days:
            if not self._is_counted(day):
                number = NO_ROUND if self.is_paused else len(self.rounds) - 1
                is_late = any(int(seen[4:]) > int(day.digest[4:]) for seen in self._logs if seen.startswith("day "))
                day = replace(day, arms={(number, is_control): totals for (_, is_control), totals in day.arms.items()})
                outcome = self._take(day, 0 if is_late else number)
        return outcome

    def add(self, segment: str, floor: float) -> None:
        """Start a segment that learns alone. One that first appears in a log starts from the floor logged there."""
        if not isinstance(self.learner, SegmentLearner):
            raise InputError("This experiment prices new segments by itself, so they need not be added.")
        self.learner.add(segment, floor)

    @takes_keys
    def configure(
        self,
        *,
        control: float = _UNCHANGED,
        aa: bool = _UNCHANGED,
        min_reserve: float = _UNCHANGED,
        max_reserve: float | None = _UNCHANGED,
        max_step: float = _UNCHANGED,
        min_auctions: int = _UNCHANGED,
    ) -> None:
        """Change any of these settings of the constructor. Floors and arms move inside new bounds at once."""
        changes = {key: value for key, value in locals().items() if key != "self" and value is not _UNCHANGED}
        self.settings = _Settings.parse(self.settings.model_dump() | changes)
        if isinstance(self.learner, SegmentLearner):
            self.learner.configure(self.settings)
        else:
            idle("max_step", "min_auctions", why="they are for segments that learn alone")
            self.learner.configure(self.settings.bounds)
        if (self.rounds[-1].share, self.rounds[-1].is_aa) != (self.settings.control, self.settings.aa):
            self.rounds.append(self._new_round())

    def resume(self) -> None:
        """Serve the experiment's floors again after a pause. Only the rounds from now on can pause it again."""
        if self.is_paused:
            self.is_paused, self._watched_from = False, len(self.rounds)
            self.rounds.append(self._new_round())

    def save(self, path: str | Path) -> None:
        """Write the state to one JSON file, atomically."""
        state = {
            "settings": self.settings.model_dump(mode="json"),
            "remembered": self.remembered,
            "paused": self.is_paused,
            "counters": [self._watched_from, self._latest, self._assigned],
            "rounds": [one.model_dump() for one in self.rounds],
            "logs": self._logs,
            "receipts": [receipt.model_dump(mode="json") for receipt in self._receipts],
            "segments": self.learner.describe(),
        }
        write_json(Path(path), stamp("experiment", FORMAT_VERSION) | {"state": state})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Go on from `save`, or from the state.json of `reserve-torch experiment`."""
        content = read_versioned(Path(path), "experiment", FORMAT_VERSION)
        try:
            state = content["state"]
            settings = _Settings.parse(state["settings"], "state.settings")
            experiment = cls(1.0 if settings.features else {}, features=settings.features)
            experiment.settings = settings
            experiment.learner.bounds = settings.bounds if settings.features else settings
            experiment.learner.take_up(state["segments"])
            # Version 1 has the settings, the segments and the logs alone.
            experiment.rounds = [Round.parse(one) for one in state.get("rounds", [{"share": 0.0}])]
            experiment._receipts = [Receipt.parse(one) for one in state.get("receipts", ())]
            experiment._watched_from, experiment._latest, experiment._assigned = state.get("counters", (0, 0, 0))
            experiment.remembered, experiment.is_paused = dict(state.get("remembered", {})), bool(state.get("paused"))
            experiment._logs = list(state.get("logs", ()))
        except (ValueError, LookupError, TypeError, AttributeError, RuntimeError, safetensors.SafetensorError) as error:
            raise InputError(
                f"{path} is damaged: {f'{error} is missing.' if isinstance(error, KeyError) else error}"
            ) from None
        return experiment

    def _new_learner(self, start: Any) -> PooledLearner | SegmentLearner:
        if self.settings.features is None:
            return SegmentLearner(start, self.settings)
        idle("max_step", "min_auctions", why="they are for segments that learn alone")
        if taken := {"floor", "bid", *TABLE_LABELS} & set(self.settings.features):
            raise InputError(f"{taken.pop()!r} is a column of the experiment's own log, so it cannot be a feature.")
        is_named = isinstance(start, Mapping) and start
        start = {str(k): checked_start(v, k) for k, v in start.items()} if is_named else checked_start(start, "start")
        return PooledLearner(start, self.settings.features, self.settings.bounds)

    def _new_round(self) -> Round:
        return Round(share=self.settings.control, is_aa=self.settings.aa)

    def _names(self, segments: pl.DataFrame) -> list[str]:
        return ["|".join(row) for row in segments.select(self.learner.keys).rows()]

    def _held(self) -> dict[str, str]:
        return dict.fromkeys(self._names(self.learner.segments), "held")

    def _own_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Prebid ignores case, and the segments that a seller's own floors cover stay out of the experiment."""
        if self.settings.features or not self.remembered.get("fields"):
            return rows
        names = {name.lower(): name for name in self.learner.segments["0"]}
        own = pl.col("0").str.to_lowercase().replace_strict(names, default=None, return_dtype=pl.String)
        return rows.with_columns(own if self.remembered.get("base") else own.fill_null(pl.col("0"))).drop_nulls("0")

    def _is_counted(self, traffic: Traffic) -> bool:
        if is_counted := traffic.digest in self._logs:
            what = "Some days of this report have" if traffic.digest.startswith("day ") else "This log has"
            warn(f"{what} been observed before, and will not be counted again.")
        return is_counted

    def _take(self, traffic: Traffic, number: int) -> dict[str, str]:
        outcome, is_late = self._held(), NO_ROUND < number < self._latest
        learnt = self.learner.learn(traffic.cells, is_late)
        if learnt is None:
            learnt = {
                name: "updated" if name in outcome else "new"
                for name in self._names(traffic.cells.unique(self.learner.keys))
            }
        for (served, is_control), totals in traffic.arms.items():
            if served != NO_ROUND:
                arm, one = "control" if is_control else "floored", self.rounds[served]
                self.rounds[served] = one.replace(**{arm: getattr(one, arm).plus(totals)})
        self._latest = max(self._latest, number)
        self._logs.append(traffic.digest)
        self.rounds.append(self._new_round())
        self._watch()
        return outcome | learnt

    def _watch(self) -> None:
        """A long gain can hide a fresh loss, so the latest rounds are watched by themselves too."""
        watched = [one for one in self.rounds[self._watched_from :] if not one.is_aa]
        recent = lift_of(watched[-_RECENT_ROUNDS - 1 :], _RECENT_ALARM)["lift_ci"]
        whole = judged(watched, self.remembered.get("split_slack", 0.0))["verdict"]
        is_losing = whole == "loss" or (whole != "unproven" and recent is not None and recent[1] < 0)
        if is_losing and not self.is_paused and self.remembered.get("may_pause", True):
            self.is_paused = True
            warn(
                "The floors clearly earn less than the control arm, so the experiment is paused: "
                "all traffic gets the control's floors."
            )

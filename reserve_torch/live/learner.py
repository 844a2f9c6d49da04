"""The online second-price learner, for a serving process."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reserve_torch import limits
from reserve_torch.data.encoder import Encoder, LabelColumn, NumberColumn, check_level_count
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import SECOND, TOP, WEIGHT, Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.keys import given, idle
from reserve_torch.mechanisms import SecondPrice
from reserve_torch.models.online import Online
from reserve_torch.policy import Bounds, Policy, load
from reserve_torch.solvers import online

DEFAULT_SWITCH = 2_000
_UNUSED = (
    *("path", "test", "validation", "paid", "propensity", "known", "rule", "stream", "events", "floors_file"),
    *("names", "member", "records", "sheet", "encoding", "delimiter"),
)


class OnlineLearner:
    """Sets second-price reserves, and updates itself after each auction.

    It takes the `data.*` keys that name columns (`top_bid`, `second_bid`, `features`, `categorical`, `group`,
    `time`, `weight`), the keys of `solver=online`, and `min_reserve`, `max_reserve` and `min_fill_rate`.
    How a log is cut into calls makes no difference, and neither does saving and loading in between.

    >>> learner = OnlineLearner(top_bid="bid", features=["slot"])
    >>> learner = learner.partial_fit({"slot": ["home", "video"] * 500, "bid": [1.0, 4.0] * 500})
    >>> home, video = learner.predict({"slot": ["home", "video"]})
    >>> bool(0.5 < home <= 1 and 2 < video <= 4)
    True
    """

    def __init__(self, **settings: Any) -> None:
        known = [*DataSpec.model_fields, *Bounds.model_fields, *Online.Settings.model_fields]
        for key in settings.keys() - known:
            raise InputError(f"Unknown key {key}. {suggest(key, known)}")

        def own(kind: Any) -> dict[str, Any]:
            return {key: value for key, value in settings.items() if key in kind.model_fields}

        self._spec, self._bounds = DataSpec.parse(own(DataSpec)), Bounds.parse(own(Bounds))
        self._settings = Online.Settings.parse(own(Online.Settings))
        self._policy: Policy | None = None
        defaults = DataSpec()
        with given(key for key in own(DataSpec) if getattr(self._spec, key) != getattr(defaults, key)):
            idle("floor", why="the learner takes bids as they are, and one that a floor hid as 0")
            idle(*_UNUSED, why="the learner neither reads files nor scores itself")

    def predict(self, frame: Frame) -> NDArray[np.float64]:
        """The reserves that the learner would set now. Before any `partial_fit`, they are `min_reserve`."""
        cold = self._policy or self._new_policy(Schema())
        return cold.predict(frame)

    def partial_fit(self, frame: Frame) -> Self:
        """Learn from finished auctions: in order of `time` if that is named, and otherwise as they come."""
        log = read_log(
            self._spec,
            frame,
            schema=self._policy.encoder.columns if self._policy else None,
            may_be_empty=True,
        )
        if len(log):
            self.step(log.collect(), log.schema)
        return self

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole state as a run folder, which `reserve_torch.load` and `export` also open."""
        if self._policy is None:
            raise InputError("The learner has seen no auctions, so there is nothing to save.")
        self._policy.save(folder, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Go on from `save`, or from a run of `train solver=online`."""
        return cls.from_policy(load(folder))

    @classmethod
    def of(cls, spec: DataSpec, **settings: Any) -> Self:
        """For a log that a run has read, and whose keys it has accounted for."""
        learner = cls(**{"group": spec.group} | settings)
        learner._spec = spec
        return learner

    @classmethod
    def from_policy(cls, policy: Policy) -> Self:
        if not isinstance(policy.model, Online):
            raise InputError(f"This run holds a {policy.model.name} model, not an online learner.")
        learner = cls.of(policy.spec, **policy.bounds.model_dump() | policy.model.settings.model_dump())
        learner._policy = replace(policy, model=copy.deepcopy(policy.model))
        return learner

    @property
    def policy(self) -> Policy:
        """A snapshot of the present reserves, which later learning leaves alone."""
        policy = self._policy or self._new_policy(Schema())
        return replace(policy, model=copy.deepcopy(policy.model))

    def step(self, auctions: pl.DataFrame, schema: Schema) -> NDArray[np.float64]:
        """Learn from checked auctions. Returns the reserve that each was given before its bids were seen."""
        policy = self._policy = _with_new_levels(self._policy or self._new_policy(schema), auctions)
        model = policy.model
        assert isinstance(model, Online)
        numeric, codes = policy.encoder.encode(auctions)
        keys, group = model.locate(codes)
        numbers = np.where(numeric[:, 1::2] > 0, np.nan, numeric[:, ::2])
        key_rows = np.stack(keys, 1) if keys else np.zeros((len(auctions), 0), np.int64)
        state = online.State(*(getattr(model, name).numpy() for name in online.State._fields))
        bids = (auctions[key].to_numpy(writable=True) for key in (TOP, SECOND, WEIGHT))
        return online.learn(state, self._rules(model), numbers, key_rows, group.contiguous().numpy(), *bids)

    def _new_policy(self, schema: Schema) -> Policy:
        for name in set(self._settings.feature_l2 or ()) - set(schema.features) if schema.features else ():
            raise InputError(f"feature_l2 names {name!r}, which is not a feature. {suggest(name, schema.features)}")
        encoder = Encoder(
            numbers=tuple(NumberColumn(name=name, clip=limits.PRICE, flags_missing=True) for name in schema.numeric),
            labels=tuple(LabelColumn(name=name) for name in schema.labels),
        )
        return Policy(
            Online(encoder.layout, **self._settings.model_dump()),
            encoder,
            self._spec,
            SecondPrice(),
            self._bounds,
        )

    def _rules(self, model: Online) -> online.Rules:
        settings = self._settings
        penalties = [(settings.feature_l2 or {}).get(name, settings.l2) for name in model.feature_names]
        rates = np.geomspace(settings.max_lr, settings.min_lr, settings.learning_rates)
        return online.Rules(
            rates=rates,
            start=model.starting_weights().numpy(),
            # Any stronger, and the fastest rate would overshoot zero.
            penalty=np.minimum([0.0, *penalties], 0.5 / rates.max()),
            alpha=settings.alpha,
            switch_every=settings.switch_every or DEFAULT_SWITCH,
            low=self._bounds.min_reserve,
            cap=self._bounds.cap,
            fill_target=settings.min_fill_rate or 0.0,
        )


def _with_new_levels(policy: Policy, auctions: pl.DataFrame) -> Policy:
    """Levels are numbered in order of first sight, which no cutting of the log can change."""
    labels = []
    for column in policy.encoder.labels:
        new = auctions[column.name].filter(column.encode(auctions) == 0).unique(maintain_order=True)
        check_level_count(column.name, len(column.levels) + len(new))
        labels.append(LabelColumn(name=column.name, levels=(*column.levels, *new)) if len(new) else column)
    if all(new is old for new, old in zip(labels, policy.encoder.labels, strict=True)):
        return policy
    encoder = Encoder(numbers=policy.encoder.numbers, labels=tuple(labels))
    assert isinstance(policy.model, Online)
    return replace(policy, model=policy.model.grown(encoder.layout), encoder=encoder)

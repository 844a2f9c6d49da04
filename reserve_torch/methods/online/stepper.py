"""The online learner at work: a policy that changes with each checked auction."""

import copy
from dataclasses import replace
from typing import Self, cast

import numpy as np
import polars as pl

from reserve_torch._core import limits
from reserve_torch._core.types import Floats
from reserve_torch.data.schema import SECOND, TOP, WEIGHT, Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.features.columns.labels import LabelColumn, check_level_count
from reserve_torch.features.columns.numbers import NumberColumn
from reserve_torch.features.encoder import Encoder
from reserve_torch.mechanisms import SecondPrice
from reserve_torch.models.online import Online
from reserve_torch.policy import Bounds, Policy
from reserve_torch.solvers import online

DEFAULT_SWITCH = 2_000
_MOST_SHRINKAGE_A_STEP = 0.5
"""With any stronger penalty, the fastest learning rate would push a weight past zero."""


class OnlineStepper:
    """Holds the learner's state as a policy, `current`, and hands it to the compiled loop of `solvers/online.py`."""

    def __init__(self, spec: DataSpec, bounds: Bounds, settings: Online.Settings) -> None:
        self.spec = spec
        self._bounds = bounds
        self._settings = settings
        self.current: Policy | None = None
        """None until the first auctions have shown what the features are."""

    @classmethod
    def resuming(cls, policy: Policy) -> Self:
        """Go on from a copy of a saved learner."""
        if not isinstance(policy.model, Online):
            raise InputError(f"This run holds a {policy.model.name} model, not an online learner.")
        stepper = cls(policy.spec, policy.bounds, policy.model.settings)
        stepper.current = _snapshot(policy)
        return stepper

    @property
    def policy(self) -> Policy:
        """A snapshot of the present reserves, which later learning leaves alone."""
        return _snapshot(self.current or self._new_policy(Schema()))

    def step(self, auctions: pl.DataFrame, schema: Schema) -> Floats:
        """Learn from checked auctions. Returns the reserve that each was given before its bids were seen."""
        policy = self.current = _with_new_levels(self.current or self._new_policy(schema), auctions)
        model = cast(Online, policy.model)
        numeric, codes = policy.encoder.encode(auctions)
        # Each number is followed by its flag for missing, and the loop takes NaN for that.
        numbers = np.where(numeric[:, 1::2] > 0, np.nan, numeric[:, ::2])
        keys, group = model.locate(codes)
        key_rows = np.stack(keys, 1) if keys else np.zeros((len(auctions), 0), np.int64)
        prices = [auctions[column].to_numpy(writable=True) for column in (TOP, SECOND, WEIGHT)]
        # These arrays share their memory with the model's buffers, so the loop changes the model in place.
        state = online.State(*(getattr(model, name).numpy() for name in online.State._fields))
        return online.learn(state, self._rules(model), numbers, key_rows, group.contiguous().numpy(), *prices)

    def _new_policy(self, schema: Schema) -> Policy:
        unknown = [name for name in self._settings.feature_l2 or () if name not in schema.features]
        if unknown and schema.features:
            hint = suggest(unknown[0], schema.features)
            raise InputError(f"feature_l2 names {unknown[0]!r}, which is not a feature. {hint}")
        # Numbers go in unscaled: the learner keeps running moments of its own.
        encoder = Encoder(
            numbers=tuple(NumberColumn(name=name, clip=limits.PRICE, flags_missing=True) for name in schema.numeric),
            labels=tuple(LabelColumn(name=name) for name in schema.labels),
        )
        model = Online.of(encoder.layout, self._settings.model_dump())
        return Policy(model, encoder, self.spec, SecondPrice(), self._bounds)

    def _rules(self, model: Online) -> online.Rules:
        settings = self._settings
        own_penalties = settings.feature_l2 or {}
        # The first weight is the constant's, which is not shrunk.
        penalties = [0.0, *(own_penalties.get(name, settings.l2) for name in model.feature_names)]
        rates = np.geomspace(settings.max_lr, settings.min_lr, settings.learning_rates)
        return online.Rules(
            rates=rates,
            start=model.starting_weights().numpy(),
            penalty=np.minimum(penalties, _MOST_SHRINKAGE_A_STEP / rates.max()),
            alpha=settings.alpha,
            switch_every=settings.switch_every or DEFAULT_SWITCH,
            low=self._bounds.min_reserve,
            cap=self._bounds.cap,
            fill_target=settings.min_fill_rate or 0.0,
        )


def _snapshot(policy: Policy) -> Policy:
    """A copy on the host, where the learner's loop runs."""
    return replace(policy, model=copy.deepcopy(policy.model).cpu())


def _with_new_levels(policy: Policy, auctions: pl.DataFrame) -> Policy:
    """The policy, with room for the levels that it meets here for the first time.

    Levels are numbered in order of first sight, which no cutting of the log can change.
    """
    labels = []
    has_grown = False
    for column in policy.encoder.labels:
        distinct = auctions[column.name].unique(maintain_order=True)
        new_levels = [label for label in distinct.to_list() if label not in column.codes]
        check_level_count(column.name, len(column.levels) + len(new_levels))
        if new_levels:
            column = LabelColumn(name=column.name, levels=(*column.levels, *new_levels))
            has_grown = True
        labels.append(column)
    if not has_grown:
        return policy
    encoder = Encoder(numbers=policy.encoder.numbers, labels=tuple(labels))
    return replace(policy, model=cast(Online, policy.model).grown(encoder.layout), encoder=encoder)

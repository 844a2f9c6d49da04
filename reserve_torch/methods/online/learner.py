"""The online second-price learner, for a serving process."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reserve_torch._core.keys import checks_keys
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.log import Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.methods.online.stepper import OnlineStepper
from reserve_torch.models.online import Online
from reserve_torch.policy import Bounds, Policy, load
from reserve_torch.policy.comparison import refuse_log_in_other_currency
from reserve_torch.policy.profile import LogProfile, random_sample

_FEWEST_PROFILED = 500
"""A call with fewer auctions says too little of what is usual to be worth the time of a profile."""


class OnlineLearner:
    """Sets second-price reserves, and updates itself after each auction (Austin, Seljan, Monello and Tzeng 2016).

    How a log is cut into calls makes no difference, and neither does saving and loading in between.

    Args:
        top_bid: One row an auction: the highest bid.
        second_bid: The second highest; without it, 0, which is a posted price.
        auction_id: One row a bid: the column, or [columns], that names the auction.
        bid: One row a bid: the bid.
        bidder: One row a bid: who bid; a bidder's highest bid counts once.
        features: The columns known before the auction; by default, all the others.
        categorical: Those of them that are labels even if they look like numbers.
        time: Orders the auctions of each call.
        weight: How many auctions a row stands for.
        group: One model for each value, such as the publisher.
        on_bad_rows: Error, or skip to go on and count them.
        keep: Use only rows with these values: {status:[won,lost]}.
        decimal: Point or comma, where 1,234 is ambiguous.
        day_first: True or false, where 03/04/2026 is ambiguous.
        date_format: A strftime pattern for an unusual time, or excel or excel1904 for a spreadsheet's day numbers.
        currency: The column of currency codes, if it is not named currency.
        rates: The worth of each currency, where they are mixed: {USD:1,EUR:1.08}.
        alpha: The sharpness of the smoothed revenue, in units of one over the top bid.
        learning_rates: How many learning rates run side by side.
        min_lr: The lowest of them.
        max_lr: The highest.
        switch_every: The auctions between switches to the best of them; by default 2,000.
        l2: The regularisation weight of each feature.
        feature_l2: Other weights for some.
        min_reserve: No reserve goes below this.
        max_reserve: Nor above this.
        min_fill_rate: Give up revenue to sell at least this share.

    >>> learner = OnlineLearner(top_bid="bid", features=["slot"])
    >>> learner = learner.partial_fit({"slot": ["home", "video"] * 500, "bid": [1.0, 4.0] * 500})
    >>> home, video = learner.predict({"slot": ["home", "video"]})
    >>> bool(0.5 < home <= 1 and 2 < video <= 4)
    True
    """

    @partial(checks_keys, passed_over=DataSpec.model_fields)
    def __init__(
        self,
        *,
        top_bid: str | None = None,
        second_bid: str | None = None,
        auction_id: str | Sequence[str] | None = None,
        bid: str | None = None,
        bidder: str | None = None,
        features: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
        time: str | None = None,
        weight: str | None = None,
        group: str | None = None,
        on_bad_rows: Literal["error", "skip"] = "error",
        keep: Mapping[str, Sequence[str]] | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
        date_format: str | None = None,
        currency: str | None = None,
        rates: Mapping[str, float] | None = None,
        alpha: float = 20.0,
        learning_rates: int = 10,
        min_lr: float = 1e-5,
        max_lr: float = 1e-2,
        switch_every: int | None = None,
        l2: float = 1e-4,
        feature_l2: Mapping[str, float] | None = None,
        min_reserve: float = 0.0,
        max_reserve: float | None = None,
        min_fill_rate: float | None = None,
    ) -> None:
        data_keys = {
            "top_bid": top_bid,
            "second_bid": second_bid,
            "auction_id": auction_id,
            "bid": bid,
            "bidder": bidder,
            "features": features,
            "categorical": categorical,
            "time": time,
            "weight": weight,
            "group": group,
            "on_bad_rows": on_bad_rows,
            "keep": keep,
            "decimal": decimal,
            "day_first": day_first,
            "date_format": date_format,
            "currency": currency,
            "rates": rates,
        }
        learning_keys = {
            "alpha": alpha,
            "learning_rates": learning_rates,
            "min_lr": min_lr,
            "max_lr": max_lr,
            "switch_every": switch_every,
            "l2": l2,
            "feature_l2": feature_l2,
            "group": group,
            "min_fill_rate": min_fill_rate,
        }
        self._stepper = OnlineStepper(
            DataSpec.parse(data_keys),
            Bounds.parse({"min_reserve": min_reserve, "max_reserve": max_reserve}),
            Online.Settings.parse(learning_keys),
        )

    @property
    def policy(self) -> Policy:
        """A snapshot of the present reserves, which later learning leaves alone."""
        return self._stepper.policy

    def predict(self, frame: Frame) -> NDArray[np.float64]:
        """The reserves that the learner would set now. Before any `partial_fit`, they are `min_reserve`.

        Args:
            frame: A pandas or Polars frame, or a dict of columns, that has the features.

        Returns:
            Reserves of shape (rows,), in the log's units.
        """
        return (self._stepper.current or self.policy).predict(frame)

    def partial_fit(self, frame: Frame) -> Self:
        """Learn from finished auctions: in order of `time` if that is named, and otherwise as they come.

        Args:
            frame: A pandas or Polars frame, or a dict of columns, that has the bids and the features.

        Returns:
            The learner itself.
        """
        current = self._stepper.current
        # The first auctions settle which columns are features, and of what kind.
        schema = None if current is None else current.encoder.columns
        time_form = None if current is None else current.time_form
        log = read_log(self._stepper.spec, frame, schema=schema, may_be_empty=True, time_form=time_form)
        if current is not None:
            refuse_log_in_other_currency(current, log)
        if len(log):
            self._stepper.step(log.collect(), log.schema)
        if len(log) >= _FEWEST_PROFILED and self._stepper.current is not None:
            _add_to_profile(self._stepper.current, log)
        return self

    def step(self, auctions: pl.DataFrame, schema: Schema) -> NDArray[np.float64]:
        """Learn from checked auctions. Returns the reserve that each was given before its bids were seen."""
        return self._stepper.step(auctions, schema)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole state as a run folder, which `reserve_torch.load` and `export` also open.

        Args:
            folder: Where to write.
            overwrite: Whether to replace a run that is there.
        """
        if self._stepper.current is None:
            raise InputError("The learner has seen no auctions, so there is nothing to save.")
        self._stepper.current.save(folder, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Go on from a folder that `save` or `train solver=online` wrote."""
        return cls.from_policy(load(folder))

    @classmethod
    def from_policy(cls, policy: Policy) -> Self:
        """Go on from a snapshot, which is left alone."""
        learner = cls()
        learner._stepper = OnlineStepper.resuming(policy)
        return learner


def _add_to_profile(policy: Policy, log: Log) -> None:
    """Let `predict` take requests like those of `log` as usual too."""
    earlier = policy.provenance
    profile = LogProfile.of(log, random_sample(log))
    if earlier.profile is not None:
        profile = earlier.profile.widened(profile)
    policy.provenance = earlier.replace(profile=profile, currency=earlier.currency or log.currency)

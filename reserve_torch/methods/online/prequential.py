"""Prequential scoring: each auction is given its reserve before the learner sees its bids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
import torch
from torch import Tensor

from reserve_torch._core.types import Floats
from reserve_torch.data.log import Log
from reserve_torch.data.schema import SECOND, TOP
from reserve_torch.evaluation.assessment import Assessment, assess
from reserve_torch.evaluation.intervals import BlockSums
from reserve_torch.features.encoder import Encoder
from reserve_torch.mechanisms import SecondPrice
from reserve_torch.methods.online.stepper import OnlineStepper
from reserve_torch.models.constant import Constant
from reserve_torch.policy import Policy
from reserve_torch.solvers.online import one_shot

_NAMING_AUCTIONS = 1000
_RIVAL_AUCTIONS = 200_000
_SUMS_A_BLOCK = 100
"""Enough to draw any stretch of the log."""


@dataclass(kw_only=True)
class OnlineAssessment(Assessment):
    timeline: Floats
    """A column for each short stretch of all that the learner has seen. The rows are its number of auctions, and the
    revenue of the learner, the one-shot rule, the constant and no reserve."""


class Prequential:
    """Takes a learner, and the paper's one-shot rule beside it, through successive stretches of one log.

    Args:
        learner: It is changed by each stretch.
        constant: The reserve of the constant baseline, in a log without a time.
        complete: Fills in hidden bids for the learner to learn from. It is still scored on the bids as logged.
    """

    def __init__(
        self,
        learner: OnlineStepper,
        constant: float,
        complete: Callable[[pl.DataFrame], pl.DataFrame] | None = None,
    ) -> None:
        self.learner = learner
        self.constant = constant
        self._complete = complete
        self._one_shot_reserves: dict[str, float] = {}
        self._timeline: list[Floats] = []

    def assess(self, log: Log) -> OnlineAssessment:
        """Go on through `log`, and score the reserves that were set on the way."""
        # The reserves come from the learner, so this policy is there for the baselines and the feature names alone.
        encoder = Encoder.fit(log.slice(0, _NAMING_AUCTIONS).collect(), log.schema)
        stand_in = Policy(Constant(encoder.layout), encoder, log.spec, SecondPrice(), constant=self.constant)
        if log.spec.time:
            # The learner goes on learning through the log, so its rival is the best constant on that very log.
            stand_in.constant = stand_in.mechanism.best_constant(stand_in.batch(log.sample(_RIVAL_AUCTIONS)))
        one_shot_sums = BlockSums(len(log), is_timed=True)
        done = 0

        def set_reserves(auctions: pl.DataFrame) -> Tensor:
            nonlocal done
            completed = auctions if self._complete is None else self._complete(auctions)
            learnt = torch.from_numpy(self.learner.step(completed, log.schema))
            reserves = {
                "learner": learnt,
                "one shot": self._follow_one_shot_rule(completed, log.spec.group),
                "constant": torch.full_like(learnt, stand_in.constant),
                "no reserve": torch.zeros_like(learnt),
            }
            batch = stand_in.batch(auctions)
            weight = batch.weight.numpy()
            revenues = {name: stand_in.mechanism.settle(one, batch).revenue.numpy() for name, one in reserves.items()}
            one_shot_sums.add(done, weight, {"revenue": revenues["one shot"]})
            self._extend_timeline(weight * np.stack(list(revenues.values())))
            done += len(batch)
            return learnt

        scored = assess(stand_in, log, set_reserves)
        return OnlineAssessment(
            policy=stand_in,
            replay=scored.replay,
            metrics=scored.metrics | {"revenue_one_shot": one_shot_sums.mean("revenue")},
            mechanism=scored.mechanism,
            has_fixed_model=False,
            timeline=np.concatenate(self._timeline, axis=1),
        )

    def _follow_one_shot_rule(self, auctions: pl.DataFrame, group: str | None) -> Tensor:
        """The reserves of the rule that nudges each group's reserve after every auction."""
        labels = auctions[group] if group else pl.repeat("", len(auctions), eager=True)
        names = labels.unique(maintain_order=True).to_list()
        groups = labels.replace_strict(names, list(range(len(names))), return_dtype=pl.Int64)
        present = np.array([self._one_shot_reserves.get(name, 0.0) for name in names])
        columns = [column.to_numpy(writable=True) for column in (groups, auctions[TOP], auctions[SECOND])]
        # This also moves `present` on, to where the rule stands after these auctions.
        served = one_shot(present, *columns)
        self._one_shot_reserves.update(zip(names, present.tolist(), strict=True))
        return torch.from_numpy(served)

    def _extend_timeline(self, revenues: Floats) -> None:
        auctions = revenues.shape[1]
        starts = np.unique(np.linspace(0, auctions, _SUMS_A_BLOCK, endpoint=False).astype(int))
        amounts = np.vstack([np.ones(auctions), revenues])
        self._timeline.append(np.add.reduceat(amounts, starts, axis=1))

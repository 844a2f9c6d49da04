"""A fitting problem: the rows to learn from, the rows to select on, and how reserves are scored."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from reserve_torch.auctions import Outcome
from reserve_torch.data.batch import Batch
from reserve_torch.data.encoder import Encoder, Layout
from reserve_torch.data.loader import Rows
from reserve_torch.mechanisms import Mechanism
from reserve_torch.models import ReserveModel
from reserve_torch.training.session import Session
from reserve_torch.training.settings import Settings

VALIDATION_AUCTIONS = 200_000


@dataclass(frozen=True)
class Fitted:
    label: str
    model: ReserveModel
    refit: Callable[[Rows], ReserveModel] | None = None
    """Learns from the validation rows too, once every choice has been made."""

    def final(self, rows: Rows) -> ReserveModel:
        return self.model if self.refit is None else self.refit(rows)


@dataclass(frozen=True)
class Task:
    settings: Settings
    mechanism: Mechanism
    encoder: Encoder
    train: Rows
    validation: Batch
    session: Session

    @property
    def layout(self) -> Layout:
        return self.encoder.layout

    @property
    def limits(self) -> dict[str, float]:
        return {"low": self.settings.min_reserve, "cap": self.settings.cap}

    @cached_property
    def _on_device(self) -> Batch:
        return self.validation.to(self.session.device)

    def validation_for(self, model: ReserveModel) -> Batch:
        return self._on_device if model.multiple.is_cuda else self.validation

    def settle(self, reserve: Tensor, batch: Batch) -> Outcome:
        return self.mechanism.settle(self.settings.apply(reserve), batch)

    def outcome(self, model: ReserveModel) -> Outcome:
        batch = self.validation_for(model)
        return self.settle(model.predict(batch), batch)

    def revenue(self, model: ReserveModel) -> float:
        """The true mean revenue on the validation auctions."""
        return self.validation_for(model).weighted_mean(self.outcome(model).revenue)

    def line_search(self, model: ReserveModel) -> tuple[float, float]:
        """The best multiple of the model's reserves on the validation auctions, and its revenue."""
        batch = self.validation_for(model)
        reserve = model.predict(batch).nan_to_num(0.0, 0.0, 0.0)
        # A hair under the optimum, which leaves room for the move from float32 to float64.
        multiples = (1.0, self.mechanism.best_multiple(reserve, batch) * (1 - 1e-5))
        earned = {
            multiple: batch.weighted_mean(self.settle(reserve * multiple, batch).revenue) for multiple in multiples
        }
        return max(earned.items(), key=lambda item: item[1])

    def advantage(self, revenue: Tensor, baseline: Tensor) -> float:
        """By how many standard errors one revenue beats another, paired over the validation auctions."""
        gain, weight = revenue - baseline, self.validation.weight
        mean = self.validation.weighted_mean(gain)
        error = float(torch.linalg.vector_norm(weight * (gain - mean)) / weight.sum())
        return mean / error if error > 0 else math.inf * (1 if mean > 0 else -1)

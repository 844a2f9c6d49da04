"""The callbacks that tie one stage of `fit` to the rest of its run."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from reserve_torch._core import distributed
from reserve_torch._core.findings import Epoch
from reserve_torch._core.plugins import instantiate
from reserve_torch.training.callbacks import KeepBest
from reserve_torch.training.context import RunContext
from reserve_torch.training.objectives import Score
from reserve_torch.training.revenue import evaluating

_RECENT_EPOCHS = 2
_HOPED_FOR_REPEATS = 10
"""A model may yet gain this many times what it gained in its recent epochs."""
_PEAK_MULTIPLE = 4
"""A cycle stays at its peak so briefly that it can go well past a rate that could be held."""
_RISING_SHARE = 0.15
"""The share of a cycle's steps in which the learning rate rises."""


class SeedEachEpoch(Callback):
    """Seeds each epoch by its number, so that a resumed run draws what an unbroken one would."""

    def __init__(self, context: RunContext, stage: str) -> None:
        self.context = context
        self.stage = stage

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.context.reseed(f"{self.stage} {module.epoch} {distributed.rank()}")


class Record(Callback):
    """Keeps each epoch's loss and score, and passes them on to the run."""

    def __init__(self, context: RunContext, name: str, metric: str) -> None:
        self.context = context
        self.name = name
        self.metric = metric
        self.epochs: list[Epoch] = []

    def add(self, epoch: Epoch) -> None:
        self.epochs.append(epoch)
        self.context.record(epoch)

    def scores_of(self, name: str) -> list[float]:
        """The score after each epoch, of the model that is recorded under this `name`."""
        return [epoch.score for epoch in self.epochs if epoch.stage == name and epoch.score is not None]

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not module.has_diverged:
            self.add(Epoch(self.name, module.epoch + 1, module.epoch_loss(), module.epoch_score(), self.metric))


class KeepBestBy(KeepBest):
    """`KeepBest` by a score of its own, and not by the one that is recorded."""

    def __init__(self, score: Score, patience: int, min_epochs: int) -> None:
        super().__init__(patience, min_epochs)
        self.score = score

    def score_of(self, module: Any) -> float:
        with evaluating(module.judged_model):
            return distributed.agree(self.score.of(module.judged_model))


class GiveUpWhenBehind(Callback):
    """Stops a model that is gaining too slowly to reach the score that it `needs`."""

    def __init__(self, needs: float, record: Record) -> None:
        self.needs = needs
        self.record = record

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if is_hopeless(self.record.scores_of(self.record.name), self.needs):
            trainer.should_stop = True


def is_hopeless(scores: Sequence[float], needed: float) -> bool:
    """Whether a model with these scores, one for each epoch, gains too slowly to reach the one that is `needed`.

    >>> is_hopeless([5.0, 6.0, 7.0], needed=20), is_hopeless([7.0, 7.0, 7.1], needed=20)
    (False, True)
    """
    if len(scores) <= _RECENT_EPOCHS:
        return False
    recent_gain = max(scores) - max(scores[:-_RECENT_EPOCHS])
    return max(scores) + _HOPED_FOR_REPEATS * recent_gain < needed


class OneCycle(Callback):
    """Raises the learning rate to four times the optimiser's, and then lowers it to nothing (Smith and Topin 2019).

    The rate is a function of the step alone, so a resumed stage goes on where it was.
    """

    def __init__(self, epochs: int, steps_an_epoch: int) -> None:
        self.steps = epochs * steps_an_epoch
        self.steps_an_epoch = steps_an_epoch

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._optimizer = trainer.optimizers[0]
        self._peaks = [_PEAK_MULTIPLE * group["lr"] for group in self._optimizer.param_groups]
        self._step = module.first_epoch * self.steps_an_epoch
        module.before_step.append(self._set_rate)

    def _set_rate(self) -> None:
        progress = (self._step + 0.5) / self.steps
        self._step += 1
        if progress < _RISING_SHARE:
            share = progress / _RISING_SHARE
        else:
            fallen = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
            share = (1 + math.cos(math.pi * fallen)) / 2
        # The groups are looked up each time, since resuming replaces them.
        for group, peak in zip(self._optimizer.param_groups, self._peaks, strict=True):
            group["lr"] = peak * share


class FollowSchedule(Callback):
    """Steps the user's `trainer.scheduler` after each epoch, which Lightning does not where we step the optimiser."""

    def __init__(self, scheduler: Any, record: Record) -> None:
        self.choice = scheduler
        self.record = record

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._scheduler = instantiate(self.choice, "trainer.scheduler", trainer.optimizers[0])
        # A resumed stage goes through its earlier epochs. PyTorch warns that the optimiser took no step in them.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            for epoch in self.record.epochs:
                self._step(epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not module.has_diverged:
            self._step(self.record.epochs[-1])

    def _step(self, epoch: Epoch) -> None:
        if isinstance(self._scheduler, ReduceLROnPlateau):
            score = -epoch.loss if epoch.score is None else epoch.score
            self._scheduler.step(score if self._scheduler.mode == "max" else -score)
        else:
            self._scheduler.step()

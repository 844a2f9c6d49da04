"""The callbacks that tie one stage of `fit` to the rest of its run."""

import warnings
from typing import Any

from lightning.pytorch import Callback, Trainer

from reserve_torch._core import distributed
from reserve_torch._core.findings import Epoch
from reserve_torch._core.plugins import instantiate
from reserve_torch.training.callbacks import KeepBest
from reserve_torch.training.context import RunContext
from reserve_torch.training.objectives import Score
from reserve_torch.training.recipe import step_schedule
from reserve_torch.training.revenue import evaluating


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

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not module.has_diverged:
            self.add(Epoch(self.name, module.epoch + 1, module.epoch_loss(), module.epoch_score(), self.metric))


class KeepBestBy(KeepBest):
    """`KeepBest` by a score of its own, and not by the one that is recorded."""

    def __init__(self, score: Score, patience: int, min_epochs: int) -> None:
        super().__init__(patience, min_epochs)
        self.score = score

    def score_of(self, module: Any) -> float:
        with evaluating(module.model):
            return distributed.agree(self.score.of(module.model))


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
        step_schedule(self._scheduler, -epoch.loss if epoch.score is None else epoch.score)

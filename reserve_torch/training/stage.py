"""One stage of `fit`: a `ReserveModule` on a single objective, with the callbacks that average, stop and save it."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from lightning.pytorch import Callback

from reserve_torch._core import distributed
from reserve_torch._core.messages import progress, warn
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import Batches, EncodedLog, PackedLog
from reserve_torch.losses import Loss
from reserve_torch.losses.custom import CustomLoss
from reserve_torch.models import ReserveModel
from reserve_torch.training.callbacks import KeepBest, StopOnDivergence, WeightAverage
from reserve_torch.training.checkpoint import StageCheckpoint
from reserve_torch.training.context import RunContext
from reserve_torch.training.graphs import ReplaySteps, can_be_captured
from reserve_torch.training.module import ReserveModule
from reserve_torch.training.objectives import Objective, Score
from reserve_torch.training.recipe import weight_decay_for
from reserve_torch.training.stage_callbacks import (
    FollowSchedule,
    KeepBestBy,
    Record,
    SeedEachEpoch,
)
from reserve_torch.training.trainer import build_trainer, quiet_lightning, run_trainer

_USUAL_PATIENCE = 5
_STEPS_PER_CALL = 16
_FEWEST_PACKED_ROWS = 64
"""A packed row holds one set of features, and a step should still see many."""


@dataclass(frozen=True)
class Stage:
    """One run of the optimiser over a model."""

    name: str
    """It seeds the stage and names its checkpoint."""
    objective: Objective
    score: Score | None
    """What to select on. Without it, the stage runs all its epochs and keeps the last."""
    epochs: int
    min_epochs: int = 0
    lr_share: float = 1.0
    """The share of the model's learning rate that the stage gets."""
    steps_an_epoch: int | None = None
    """Fewer than the usual number, for larger batches. The user's `batch_size` overrules it."""
    keeps_by: Score | None = None
    """What picks the best epoch, if `score` is only to be recorded."""
    loss: Loss | None = None
    """The objective's loss, whose own parameters are trained too."""

    @property
    def metric(self) -> str:
        return "revenue" if self.score is None else self.score.metric


def _new_module(model: ReserveModel, auctions: EncodedLog, stage: Stage, context: RunContext) -> ReserveModule:
    """The Lightning module that trains `model` in this stage."""
    settings = context.trainer
    objective = stage.objective
    if settings.compile:
        objective = copy.copy(objective)
        objective.loss = torch.compile(stage.objective.loss)  # type: ignore[method-assign]
    return ReserveModule(
        model.train(),
        stage.loss,
        lr=model.settings.lr * stage.lr_share,
        weight_decay=weight_decay_for(model, len(auctions.log)) if settings.optimizer is None else None,
        optimizer=settings.optimizer,
        objective=objective,
        score=stage.score,
    )


def train_stage(model: ReserveModel, auctions: EncodedLog, stage: Stage, context: RunContext) -> int:
    """Train `model` in place, from the stage's checkpoint if there is one, and leave its best weights in it.

    Returns:
        For how many epochs those weights were trained.
    """
    module = _new_module(model.to(context.device), auctions, stage, context)
    keep_best = _new_keep_best(model, stage, context)
    record = Record(context, context.unique_name(stage.name), stage.metric)
    settings = context.trainer
    batches = _batches(auctions, stage, context)
    batches.epoch = lambda: module.epoch

    # The falling rate of a cycle steadies the weights, so they need no averaging.
    module.has_cycle &= settings.scheduler is None
    average = WeightAverage(1 if module.has_cycle else WeightAverage.usual_steps(len(batches)))
    divergence = StopOnDivergence()
    callbacks: list[Callback] = [SeedEachEpoch(context, stage.name), average, divergence, keep_best, record]
    if settings.scheduler is not None:
        callbacks.append(FollowSchedule(settings.scheduler, record))

    had_finished = False
    if context.checkpoints is not None:
        path = context.checkpoints / f"{record.name}.safetensors"
        checkpoint = StageCheckpoint(
            path, settings.checkpoint_seconds, stage.epochs, average, divergence, keep_best, record
        )
        had_finished = checkpoint.resume(module)
        callbacks.append(checkpoint)

    if had_finished:
        keep_best.restore(module.model)
    else:
        _fit(module, batches, callbacks, stage, context)
    if divergence.reason is not None:
        last_whole_epoch = record.epochs[-1].number if record.epochs else 0
        _report_divergence(module, stage, divergence.reason, last_whole_epoch + 1, keep_best.best_epoch)
    model.cpu().eval()
    return keep_best.best_epoch


def _new_keep_best(model: ReserveModel, stage: Stage, context: RunContext) -> KeepBest:
    # Much of a cycle's gain comes at its end, so only the user's own patience cuts it short.
    usual_patience = stage.epochs if model.trains_in_one_cycle else _USUAL_PATIENCE
    patience = context.trainer.patience or usual_patience
    if stage.keeps_by is None:
        return KeepBest(patience, stage.min_epochs)
    return KeepBestBy(stage.keeps_by, patience, stage.min_epochs)


def _batches(auctions: EncodedLog, stage: Stage, context: RunContext) -> Batches:
    size = context.trainer.batch_size or auctions.usual_batch_size(context.device, stage.steps_an_epoch)
    if isinstance(auctions, PackedLog):
        size = max(size, _FEWEST_PACKED_ROWS)
    return Batches(auctions, size, context.seed_for(stage.name), context.device)


def _fit(module: ReserveModule, batches: Batches, callbacks: list[Callback], stage: Stage, context: RunContext) -> None:
    # Lightning's hooks cost as much as a small step, so it steps the optimiser only where it has work to do there:
    # reducing gradients across processes, or applying the user's own Trainer settings.
    module.automatic_optimization = distributed.size() > 1 or not context.trainer.is_bare
    module.steps_an_epoch = 0 if module.automatic_optimization else len(batches)
    loader = batches if module.automatic_optimization else _Grouped(batches)
    if _replays_steps(module, stage, context):
        callbacks = [*callbacks, ReplaySteps()]
    has_revenue = stage.score is not None and stage.metric == "revenue"
    with quiet_lightning(), context.seeded(stage.name), progress(f"Training {stage.name}", None) as advance:
        module.before_step.append(lambda: advance(1))
        trainer = build_trainer(context, stage.epochs - module.first_epoch, callbacks, has_revenue)
        run_trainer(trainer, module, loader)


def _replays_steps(module: ReserveModule, stage: Stage, context: RunContext) -> bool:
    """Whether the stage's step is to be recorded as a CUDA graph."""
    settings = context.trainer
    if not settings.cuda_graph or context.device.type != "cuda":
        return False
    # Neither a compiled loss nor every objective is known to work in a graph on a real GPU.
    if settings.compile or not stage.objective.is_replayable:
        return False
    # A replay runs no Python, so neither Lightning nor the user's code may have a part in the step.
    has_users_optimizer = settings.optimizer is not None or settings.scheduler is not None
    return not module.automatic_optimization and not has_users_optimizer and can_be_captured(module)


def _report_divergence(module: ReserveModule, stage: Stage, reason: str, epoch: int, best_epoch: int) -> None:
    has_users_code = module.model.is_users_own or isinstance(module.loss, CustomLoss)
    if has_users_code and epoch == 1 and "nan" in reason:
        raise InputError(
            f"Your model and loss must give finite numbers, but gave NaN in the first epoch of {stage.name}. "
            "The loss also gets reserves below 0, and bids of 0. If neither is the cause, lower model.lr."
        )
    warn(
        f"Training of {stage.name} diverged in epoch {epoch}: {reason}. "
        f"The best model so far, from epoch {best_epoch}, is kept. Try a lower model.lr."
    )


@dataclass
class _Grouped:
    """A loader that gives several batches at a time, so that Lightning's hooks run once for them all."""

    batches: Batches

    def __len__(self) -> int:
        return math.ceil(len(self.batches) / _STEPS_PER_CALL)

    def __iter__(self) -> Iterator[Iterator[Batch]]:
        batches = iter(self.batches)
        while group := list(itertools.islice(batches, _STEPS_PER_CALL)):
            # Lightning would search a list for tensors to move, and these are on the device already.
            yield iter(group)

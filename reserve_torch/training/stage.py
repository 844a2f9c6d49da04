"""One stage of `fit`: a `ReserveModule` on a single objective, with the callbacks that average, stop and save it."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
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
from reserve_torch.training.stage_callbacks import (
    FollowSchedule,
    GiveUpWhenBehind,
    KeepBestBy,
    OneCycle,
    Record,
    SeedEachEpoch,
)
from reserve_torch.training.trainer import build_trainer, quiet_lightning, run_trainer

_STEPS_PER_CALL = 16
_FEWEST_PACKED_ROWS = 64
"""A packed row holds one set of features, and a step should still see many."""
_FULL_DECAY_AUCTIONS = 30_000
"""A log of up to this size gets the model's whole weight decay."""
_WITHIN_REACH = 0.98
"""The share of the leader's revenue that a model must hope to reach."""


@dataclass(frozen=True)
class Stage:
    """One run of the optimiser over a model."""

    name: str
    """It seeds the stage and names its checkpoint, so it must not change between releases."""
    objective: Objective
    score: Score | None
    """What to select on. Without it, the stage runs all its epochs and keeps the last."""
    epochs: int
    min_epochs: int = 0
    lr_share: float = 1.0
    """The share of the model's learning rate that the stage gets."""
    decay_share: float = 1.0
    """The same for its weight decay."""
    may_give_up: bool = False
    """Whether it stops once it has no hope of coming near the best candidate so far."""
    racing_share: float | None = None
    """A stricter bar, for `auto`'s race: it stops once it has no hope of this share of `revenue_to_beat`."""
    is_one_cycle: bool = False
    """Whether the learning rate rises and falls once over its `epochs`. Otherwise it is constant."""
    steps_an_epoch: int | None = None
    """Fewer than the usual number, for larger batches. The user's `batch_size` overrules it."""
    patience: int | None = None
    """It replaces `trainer.patience`."""
    keeps_by: Score | None = None
    """What picks the best epoch, if `score` is only to be recorded."""
    loss: Loss | None = None
    """The objective's loss, whose own parameters are trained too."""

    @property
    def metric(self) -> str:
        return "revenue" if self.score is None else self.score.metric

    def new_keep_best(self, context: RunContext) -> KeepBest:
        """The callback that stops one model, and keeps its best weights."""
        patience = self.patience or context.trainer.patience
        if self.keeps_by is None:
            return KeepBest(patience, self.min_epochs)
        return KeepBestBy(self.keeps_by, patience, self.min_epochs)

    def score_needed(self, context: RunContext, best_variant: float = -math.inf) -> float:
        """The revenue that a model must hope to reach, for its training to go on."""
        needed = -math.inf if self.racing_share is None else self.racing_share * context.revenue_to_beat
        if self.may_give_up and context.recipe.gives_up_when_behind:
            return max(needed, _WITHIN_REACH * context.leading_revenue, _WITHIN_REACH * best_variant)
        return needed


def train_stage(model: ReserveModel, auctions: EncodedLog, stage: Stage, context: RunContext) -> int:
    """Train `model` in place, and leave its best weights in it. Returns for how many epochs those were trained."""
    module = new_module(model.to(context.device), auctions, stage, context)
    keep_best = stage.new_keep_best(context)
    record = Record(context, context.unique_name(stage.name), stage.metric)
    give_up = GiveUpWhenBehind(stage.score_needed(context), record)
    run_stage(module, auctions, stage, context, keep_best, record, further=[record, give_up])
    model.cpu().eval()
    return keep_best.best_epoch


def new_module(model: ReserveModel, auctions: EncodedLog, stage: Stage, context: RunContext) -> ReserveModule:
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
        weight_decay=eased_decay(model, auctions) * stage.decay_share if settings.optimizer is None else None,
        optimizer=settings.optimizer,
        objective=objective,
        score=stage.score,
    )


def eased_decay(model: ReserveModel, auctions: EncodedLog) -> float:
    """The model's weight decay for this log. A larger one needs less shrinking.

    Beyond 30,000 auctions the decay falls with the root of their number. Under Adam, that acts as a penalty of 1/n.
    """
    easing = min(1.0, math.sqrt(_FULL_DECAY_AUCTIONS / len(auctions.log)))
    return float(model.settings.weight_decay * easing)


def run_stage(
    module: ReserveModule,
    auctions: EncodedLog,
    stage: Stage,
    context: RunContext,
    keep_best: KeepBest,
    record: Record,
    further: Sequence[Callback] = (),
) -> None:
    """Train the module, from the stage's checkpoint if there is one.

    Args:
        module: From `new_module`.
        auctions: The training auctions.
        stage: What to train for.
        context: The run.
        keep_best: Decides when to stop, and which weights to keep.
        record: Holds the stage's epochs, and its name within the run.
        further: Callbacks to run after `keep_best`.
    """
    settings = context.trainer
    batches = _batches(auctions, stage, context)
    batches.epoch = lambda: module.epoch

    # The falling rate of a cycle steadies the weights, so they need no averaging.
    has_cycle = stage.is_one_cycle and settings.scheduler is None
    average = WeightAverage(1 if has_cycle else WeightAverage.usual_steps(len(batches)))
    divergence = StopOnDivergence()
    callbacks: list[Callback] = [SeedEachEpoch(context, stage.name), average, divergence, keep_best, *further]
    if has_cycle:
        callbacks.append(OneCycle(stage.epochs, len(batches)))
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


def _batches(auctions: EncodedLog, stage: Stage, context: RunContext) -> Batches:
    size = context.trainer.batch_size or auctions.usual_batch_size(context.device, stage.steps_an_epoch)
    if isinstance(auctions, PackedLog):
        size = max(size, _FEWEST_PACKED_ROWS)
    return Batches(auctions, size, context.seed_for(stage.name), context.device)


def _fit(module: ReserveModule, batches: Batches, callbacks: list[Callback], stage: Stage, context: RunContext) -> None:
    # Lightning's hooks cost as much as a small step, so it steps the optimiser only where it has work to do there:
    # reducing gradients across processes, or applying the user's own Trainer settings.
    module.automatic_optimization = distributed.size() > 1 or not context.trainer.is_bare
    loader = batches if module.automatic_optimization else _Grouped(batches)
    if _replays_steps(module, context):
        callbacks = [*callbacks, ReplaySteps()]
    has_revenue = stage.score is not None and stage.metric == "revenue"
    with quiet_lightning(), context.seeded(stage.name), progress(f"Training {stage.name}", None) as advance:
        module.before_step.append(lambda: advance(1))
        trainer = build_trainer(context, stage.epochs - module.first_epoch, callbacks, has_revenue)
        run_trainer(trainer, module, loader)


def _replays_steps(module: ReserveModule, context: RunContext) -> bool:
    """Whether the step can be a CUDA graph: it can if neither Lightning nor the user's code has a part in it."""
    if context.device.type != "cuda" or module.automatic_optimization:
        return False
    settings = context.trainer
    return settings.optimizer is None and settings.scheduler is None and can_be_captured(module)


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

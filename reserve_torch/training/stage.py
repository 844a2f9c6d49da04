"""One stage of `fit`: a `ReserveModule` under a `Trainer`, with the callbacks that stop, record and save it."""

from dataclasses import dataclass

from lightning.pytorch.callbacks import Callback, LambdaCallback

from reserve_torch._core import distributed
from reserve_torch._core.messages import progress, warn
from reserve_torch.errors import InputError
from reserve_torch.losses import Loss
from reserve_torch.losses.custom import CustomLoss
from reserve_torch.models import ReserveModel
from reserve_torch.training.callbacks import KeepBest, StopOnDivergence
from reserve_torch.training.checkpoint import StageCheckpoint
from reserve_torch.training.context import RunContext
from reserve_torch.training.data import EncodedAuctions
from reserve_torch.training.graphs import ReplaySteps, can_be_captured
from reserve_torch.training.module import ReserveModule
from reserve_torch.training.objectives import Objective, Score
from reserve_torch.training.settings import TrainerSettings
from reserve_torch.training.stage_callbacks import (
    FollowSchedule,
    KeepBestBy,
    Record,
    SeedEachEpoch,
)
from reserve_torch.training.trainer import build_trainer, quiet_lightning, run_trainer


@dataclass(frozen=True)
class Stage:
    """One cycle of training."""

    name: str
    """It seeds the stage and names its checkpoint."""
    epochs: int
    score: Score | None = None
    """What to select on. Without it, the stage keeps its last epoch."""
    keeps_by: Score | None = None
    """What picks the best epoch, if `score` is only to be recorded."""
    loss: Loss | None = None
    """For a model that gives a reserve. Its own parameters are trained too."""
    has_warm_start: bool = True
    objective: Objective | None = None
    """What to minimise, in place of the module's usual objective."""
    lr_share: float = 1.0
    """The share of the model's learning rate that the stage gets."""

    @property
    def metric(self) -> str:
        return "revenue" if self.score is None else self.score.metric


def train_stage(model: ReserveModel, data: EncodedAuctions, stage: Stage, context: RunContext) -> int:
    """Train `model` in place, from the stage's checkpoint if there is one, and leave its best weights in it.

    Returns:
        For how many epochs those weights were trained.
    """
    settings = context.trainer
    module = _new_module(model.to(context.device), stage, settings)
    divergence = StopOnDivergence()
    keep_best = _new_keep_best(stage, settings, data)
    record = Record(context, context.unique_name(stage.name), stage.metric)
    callbacks: list[Callback] = [SeedEachEpoch(context, stage.name), divergence, keep_best, record]
    if settings.scheduler is not None:
        callbacks.append(FollowSchedule(settings.scheduler, record))
    if _replays_steps(module, context):
        callbacks.append(ReplaySteps())

    had_finished = False
    if context.checkpoints is not None:
        path = context.checkpoints / f"{record.name}.safetensors"
        checkpoint = StageCheckpoint(path, settings.checkpoint_seconds, stage.epochs, divergence, keep_best, record)
        had_finished = checkpoint.resume(module)
        callbacks.append(checkpoint)

    if had_finished:
        keep_best.restore(module.model)
    else:
        _fit(module, data, callbacks, stage, context)
    if divergence.reason is not None:
        last_whole_epoch = record.epochs[-1].number if record.epochs else 0
        _report_divergence(module, stage, divergence.reason, last_whole_epoch + 1, keep_best.best_epoch)
    model.cpu().eval()
    return keep_best.best_epoch


def _new_module(model: ReserveModel, stage: Stage, settings: TrainerSettings) -> ReserveModule:
    module = ReserveModule(
        model.train(),
        stage.loss,
        lr=model.settings.lr * stage.lr_share,
        optimizer=settings.optimizer,
        warm_start_epochs=None if stage.has_warm_start else 0,
        objective=stage.objective,
        score=stage.score,
    )
    module.usual_epochs = stage.epochs
    module.has_cycle = settings.scheduler is None
    module.compiles_loss = settings.compile
    # Lightning's hooks cost as much as a small step, so it steps the optimiser only where it has work to do there:
    # reducing gradients across processes, or applying the user's own Trainer settings.
    module.automatic_optimization = distributed.size() > 1 or not settings.is_bare
    return module


def _new_keep_best(stage: Stage, settings: TrainerSettings, data: EncodedAuctions) -> KeepBest:
    # Much of a cycle's gain comes at its end, so only the user's own patience cuts it short.
    patience = settings.patience or stage.epochs
    min_epochs = data.train.epochs_per_pass
    if stage.keeps_by is None:
        return KeepBest(patience, min_epochs)
    return KeepBestBy(stage.keeps_by, patience, min_epochs)


def _fit(
    module: ReserveModule, data: EncodedAuctions, callbacks: list[Callback], stage: Stage, context: RunContext
) -> None:
    has_revenue = stage.score is not None and stage.metric == "revenue"
    with quiet_lightning(), context.seeded(stage.name), progress(f"Training {stage.name}", None) as advance:
        show_progress = LambdaCallback(on_train_batch_end=lambda *_: advance(1))
        trainer = build_trainer(context, stage.epochs - module.first_epoch, [show_progress, *callbacks], has_revenue)
        run_trainer(trainer, module, data)


def _replays_steps(module: ReserveModule, context: RunContext) -> bool:
    """Whether the stage's step is to be recorded as a CUDA graph."""
    settings = context.trainer
    if not settings.cuda_graph or context.device.type != "cuda":
        return False
    # A compiled loss is not known to work in a graph on a real GPU.
    if settings.compile:
        return False
    # A replay runs no Python, so neither Lightning nor the user's code may have a part in the step.
    has_users_optimizer = settings.optimizer is not None or settings.scheduler is not None
    return module.takes_own_steps and not has_users_optimizer and can_be_captured(module)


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

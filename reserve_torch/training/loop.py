"""Running a stage under Lightning's Trainer, in one process or in many."""

import inspect
import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy

from reserve_torch import _distributed
from reserve_torch.data.loader import Batches, Rows
from reserve_torch.errors import InputError, suggest
from reserve_torch.messages import progress
from reserve_torch.models import ReserveModel
from reserve_torch.training.context import RunContext
from reserve_torch.training.module import ReserveModule, Stage
from reserve_torch.training.settings import TrainerSettings


def optimise(model: ReserveModel, rows: Rows, stage: Stage, context: RunContext) -> int:
    """Train `model` in place, and return the epoch whose weights it is left with."""
    size = context.trainer.batch_size or batch_size(len(rows))
    batches = Batches(rows, size, context.seed_for(stage.name), context.device)
    module = ReserveModule(model.to(context.device), stage, context, batches)
    module.start()
    if not module.progress.finished:
        with (
            quiet_lightning(),
            context.seeded(stage.name),
            progress(f"Training {stage.name}", None) as module.advance,
        ):
            _fit(_trainer(context, stage.epochs), module)
    module.finish()
    return module.progress.best_epoch


def batch_size(auctions: int) -> int:
    """A power of two that makes an epoch about 60 steps."""
    return min(4096, max(32, 2 ** round(math.log2(auctions / 60))))


def join_processes(settings: TrainerSettings, may_launch: bool = True) -> None:
    """Start the other processes of a distributed run, or join those that torchrun or SLURM started."""
    known = inspect.signature(Trainer.__init__).parameters
    for key in settings.model_extra or ():
        if key not in known:
            raise InputError(f"Unknown key trainer.{key}. {suggest(key, [*TrainerSettings.model_fields, *known])}")
    kind = RunContext(settings).device.type
    if settings.processes > _distributed.size():
        if not may_launch and not {"LOCAL_RANK", "SLURM_LOCALID"} & os.environ.keys():
            raise InputError("Several devices need one process each: use torchrun, or `reserve-torch train`.")
        if kind == "cuda" and settings.devices > torch.cuda.device_count():
            raise InputError(f"trainer.devices={settings.devices}, but there are {torch.cuda.device_count()} GPUs.")
        with quiet_lightning():
            Fabric(accelerator=kind, devices=settings.devices, num_nodes=settings.num_nodes, strategy="ddp").launch()


def _trainer(context: RunContext, epochs: int) -> Trainer:
    settings = context.trainer
    arguments: dict[str, Any] = {
        "accelerator": context.device.type,
        "devices": settings.devices,
        "num_nodes": settings.num_nodes,
        "strategy": DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)
        if _distributed.size() > 1
        else "auto",
        "max_epochs": epochs,
        "use_distributed_sampler": False,
        # The module keeps its own checkpoints and record, which cost nothing between epochs.
        "barebones": True,
    }
    if extra := settings.model_extra:
        quiet = dict.fromkeys(
            ("barebones", "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"),
            False,
        )
        arguments |= quiet | extra
    try:
        return Trainer(**arguments)
    except Exception as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from None


def _fit(trainer: Trainer, module: ReserveModule) -> None:
    """Lightning turns Ctrl-C into a plain exit, and SIGTERM into a successful one. Callers need to tell."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module)
    except SystemExit:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        raise KeyboardInterrupt from None
    finally:
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

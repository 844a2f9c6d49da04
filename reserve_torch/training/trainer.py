"""Building and running Lightning's `Trainer` for a stage of `fit`, in one process or in many."""

import copy
import inspect
import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from reserve_torch._core import distributed
from reserve_torch._core.plugins import TARGET, instantiate
from reserve_torch.errors import InputError, suggest
from reserve_torch.training.context import RunContext
from reserve_torch.training.settings import TrainerSettings

_LAUNCHER_VARIABLES = {"LOCAL_RANK", "SLURM_LOCALID"}
_SIGNAL_EXIT_BASE = 128


def join_processes(settings: TrainerSettings, may_launch: bool = True) -> None:
    """Check the trainer's keys. Then start the other processes of a run, or join those of torchrun or SLURM."""
    lightning_keys = inspect.signature(Trainer.__init__).parameters
    for key in settings.model_extra or ():
        if key not in lightning_keys:
            hint = suggest(key, [*TrainerSettings.model_fields, *lightning_keys])
            raise InputError(f"Unknown key trainer.{key}. {hint}")
    accelerator = settings.device(repays_a_gpu=False).type
    if settings.processes <= distributed.size():
        return
    has_launcher = not _LAUNCHER_VARIABLES.isdisjoint(os.environ)
    if not may_launch and not has_launcher:
        raise InputError("Several devices need one process each: use torchrun, or `reserve-torch train`.")
    if accelerator == "cuda" and settings.devices > torch.cuda.device_count():
        raise InputError(f"trainer.devices={settings.devices}, but there are {torch.cuda.device_count()} GPUs.")
    plugins = [] if has_launcher else _without_a_cluster([])
    with quiet_lightning():
        Fabric(
            accelerator=accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy="ddp",
            plugins=plugins,
        ).launch()


def build_trainer(context: RunContext, epochs: int, own_callbacks: list[Callback], has_revenue: bool) -> Trainer:
    """A Trainer with no more machinery than the user asked for.

    Args:
        context: The run.
        epochs: The most to train for.
        own_callbacks: The stage's, which go after the user's.
        has_revenue: Whether the stage logs "validation/revenue".
    """
    settings = context.trainer
    strategy: Any = "auto"
    if distributed.size() > 1:
        strategy = DDPStrategy(broadcast_buffers=False, find_unused_parameters=True)
    users_callbacks = _users_callbacks(settings.callbacks, has_revenue)
    arguments: dict[str, Any] = {
        "accelerator": context.device.type,
        "devices": settings.devices,
        "num_nodes": settings.num_nodes,
        "strategy": strategy,
        "max_epochs": epochs,
        "use_distributed_sampler": False,
        "callbacks": [*users_callbacks, *own_callbacks],
        "barebones": settings.is_bare,
    }
    if not settings.is_bare:
        arguments |= {
            "logger": (context.logger or DummyLogger()) if users_callbacks else False,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in users_callbacks),
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in users_callbacks),
            "enable_model_summary": False,
            **(settings.model_extra or {}),
        }
    if distributed.size() == 1:
        arguments["plugins"] = _without_a_cluster(_as_list(arguments.get("plugins")))
    try:
        return Trainer(**arguments)
    except Exception as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from None


def run_trainer(trainer: Trainer, module: LightningModule, data: LightningDataModule) -> None:
    """`trainer.fit`, but a signal ends it as it ends any program.

    Lightning turns Ctrl-C into a plain exit, and SIGTERM into a successful one. Callers need to tell them apart.
    """
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, data)
    except SystemExit:
        if trainer.received_sigterm:
            raise SystemExit(_SIGNAL_EXIT_BASE + signal.SIGTERM) from None
        raise KeyboardInterrupt from None
    finally:
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Keep Lightning's banners and hints out of the output, for the block."""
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


def _without_a_cluster(plugins: list[Any]) -> list[Any]:
    """The plugins for a lone process. Lightning would take a SLURM job, or an installed mpi4py, for its cluster."""
    if any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return plugins
    return [*plugins, LightningEnvironment()]


def _users_callbacks(given: Any, has_revenue: bool) -> list[Callback]:
    """Build `trainer.callbacks`. One that watches validation revenue sits out the stages that have none."""
    callbacks = []
    for choice in _as_list(given):
        callback = choice if isinstance(choice, Callback) else instantiate(choice, "trainer.callbacks")
        watched = getattr(callback, "monitor", None)
        if watched not in (None, "train/loss", "validation/revenue"):
            raise InputError(f"A callback monitors {watched!r}, but `fit` logs 'validation/revenue' and 'train/loss'.")
        if watched == "validation/revenue" and not has_revenue:
            continue
        if isinstance(callback, EarlyStopping):
            # Each stage needs a patience of its own.
            callback = copy.deepcopy(callback)
        callbacks.append(callback)
    return callbacks


def _as_list(callbacks: Any) -> list[Any]:
    """They may come as a list, as a dict under any names, or as a single one."""
    if isinstance(callbacks, Mapping) and TARGET not in callbacks:
        return list(callbacks.values())
    if isinstance(callbacks, list | tuple):
        return list(callbacks)
    return [callbacks] if callbacks else []

"""The state of a training stage on disk, as one safetensors file, so that resuming runs no pickle."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.optim import Optimizer

from reserve_torch._core import distributed
from reserve_torch._core.findings import Epoch
from reserve_torch._core.messages import note, warn
from reserve_torch._core.storage import write_bytes
from reserve_torch.training.callbacks import KeepBest, StopOnDivergence, Weights
from reserve_torch.training.module import ReserveModule
from reserve_torch.training.stage_callbacks import Record

FORMAT_VERSION = "1"
Groups = dict[str, Weights]


@dataclass(eq=False)
class StageCheckpoint(Callback):
    """Saves a stage every few seconds, and resumes it. It goes last, to see what the other callbacks decided."""

    path: Path
    seconds: float
    """The least time between saves."""
    max_epochs: int
    divergence: StopOnDivergence
    keep_best: KeepBest
    record: Record
    _moments: Weights = field(default_factory=dict)
    _saved_at: float = field(default_factory=time.monotonic)

    def resume(self, module: ReserveModule) -> bool:
        """Put the saved state, if there is any, in the module and the callbacks. Returns whether it had finished."""
        saved = distributed.agree(load_checkpoint(self.path) if distributed.is_leader() else None)
        if saved is None:
            return False
        groups, facts = saved
        progress = facts["progress"]
        module.first_epoch = progress["epochs"]
        module.model.load_state_dict(groups["model"])
        module.loss.load_state_dict(groups.get("loss", {}))
        self.keep_best.load_state_dict(progress | {"best": groups["best"]})
        self.divergence.reason = progress["divergence"]
        self._moments = groups.get("optimizer", {})
        note(f"Resumed {self.record.name} from its checkpoint, after epoch {module.first_epoch}.")
        for epoch in facts["history"]:
            self.record.add(Epoch(*epoch))
        return bool(progress["finished"])

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self._moments:
            _load_moments(trainer.optimizers[0], self._moments)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        epochs = module.epoch + 1
        is_finished = trainer.should_stop or epochs >= self.max_epochs
        is_due = time.monotonic() - self._saved_at >= self.seconds
        if not distributed.is_leader() or not (is_finished or is_due):
            return
        progress = self.keep_best.state_dict()
        groups = {
            "model": module.model.state_dict(),
            "best": progress.pop("best"),
            "loss": module.loss.state_dict(),
            "optimizer": _moments_of(trainer.optimizers[0]),
        }
        progress |= {"epochs": epochs, "finished": is_finished, "divergence": self.divergence.reason}
        save_checkpoint(self.path, groups, {"progress": progress, "history": self.record.epochs})
        self._saved_at = time.monotonic()


def save_checkpoint(path: Path, groups: Groups, facts: Mapping[str, Any]) -> None:
    """Write named groups of tensors, and `facts` as JSON beside them."""
    tensors = {}
    for group, members in groups.items():
        for name, tensor in members.items():
            tensors[f"{group}/{name}"] = tensor.detach().cpu().clone().contiguous()
    metadata = {"version": FORMAT_VERSION, "facts": json.dumps(facts)}
    write_bytes(path, safetensors.torch.save(tensors, metadata))


def load_checkpoint(path: Path) -> tuple[Groups, dict[str, Any]] | None:
    """What `save_checkpoint` wrote, or None if the file is missing or cannot be read."""
    if not path.exists():
        return None
    groups: Groups = {}
    try:
        with safetensors.safe_open(path, "pt") as file:
            if file.metadata()["version"] != FORMAT_VERSION:
                raise ValueError("it has another format version")
            for key in file.keys():  # noqa: SIM118
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
            return groups, json.loads(file.metadata()["facts"])
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        warn(f"The checkpoint {path} cannot be read ({error}), so its stage starts again.")
        return None


def _moments_of(optimizer: Optimizer) -> Weights:
    """The optimiser's tensors, such as Adam's moments, under the names "PARAMETER.NAME"."""
    moments = {}
    for parameter, state in optimizer.state_dict()["state"].items():
        for name, value in state.items():
            if isinstance(value, Tensor):
                moments[f"{parameter}.{name}"] = value
    return moments


def _load_moments(optimizer: Optimizer, moments: Weights) -> None:
    state: dict[int, Weights] = {}
    for key, value in moments.items():
        parameter, _, name = key.partition(".")
        state.setdefault(int(parameter), {})[name] = value
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})

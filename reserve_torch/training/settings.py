"""The `trainer.*` keys."""

from typing import Annotated, Any, Literal

import torch
from pydantic import ConfigDict, Field, NonNegativeFloat, PositiveInt

from reserve_torch._core import distributed
from reserve_torch._core.devices import HOST
from reserve_torch._core.options import Options
from reserve_torch.errors import InputError

Seed = Annotated[int, Field(ge=0, lt=2**32)]


class TrainerSettings(Options):
    """How `fit` trains by gradient. Any other key goes to Lightning's `Trainer`."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    max_epochs: PositiveInt | None = None
    patience: PositiveInt | None = None
    batch_size: PositiveInt | None = None
    refit: bool = True
    compile: bool = False
    cuda_graph: bool = True
    callbacks: Any = None
    optimizer: Any = None
    scheduler: Any = None
    checkpoint_seconds: NonNegativeFloat = 5.0

    @property
    def is_bare(self) -> bool:
        """Whether the user gave Lightning no work of its own to do between steps."""
        return not (self.model_extra or self.callbacks)

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes

    def device(self, repays_a_gpu: bool) -> torch.device:
        """Where a run is to work. With `accelerator=auto`, one that is too small to repay a GPU stays on the CPU."""
        is_too_small = self.accelerator == "auto" and self.processes == 1 and not repays_a_gpu
        if self.accelerator == "cpu" or is_too_small:
            return HOST
        if torch.cuda.is_available():
            index = torch.cuda.current_device() if distributed.size() > 1 else 0
            return torch.device("cuda", index)
        if self.accelerator == "auto":
            return HOST
        raise InputError("trainer.accelerator asks for CUDA, but PyTorch finds no CUDA device here.")

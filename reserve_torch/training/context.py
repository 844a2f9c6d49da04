"""What the stages of one run share: the device, the seed, the checkpoint folder and the record of progress."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from lightning.pytorch.loggers import Logger

from reserve_torch._core.devices import HOST
from reserve_torch._core.findings import Epoch
from reserve_torch.training.settings import TrainerSettings


@dataclass
class RunContext:
    """The state of one run, which each of its stages reads and adds to."""

    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    seed: int = 0
    device: torch.device = HOST
    checkpoints: Path | None = None
    """The folder in which stages save their state. Without one, the run cannot be resumed."""
    on_epoch: Callable[[Epoch], None] | None = None
    logger: Logger | None = None
    """For what the user's callbacks log."""
    history: list[Epoch] = field(default_factory=list)
    _stage_counts: Counter[str] = field(default_factory=Counter)

    @property
    def is_watched(self) -> bool:
        """Whether anything reads each epoch's validation revenue: a logger, a search, a callback or a schedule."""
        return self.on_epoch is not None or not self.trainer.is_bare or self.trainer.scheduler is not None

    def unique_name(self, stage: str) -> str:
        """A name for a stage's checkpoint and record. Two candidates of one kind have stages of the same name."""
        self._stage_counts[stage] += 1
        count = self._stage_counts[stage]
        return stage if count == 1 else f"({count}) {stage}"

    def record(self, epoch: Epoch) -> None:
        self.history.append(epoch)
        if self.on_epoch is not None:
            self.on_epoch(epoch)

    def seed_for(self, purpose: str) -> int:
        """A seed that depends on the run's seed and on `purpose` alone."""
        digest = hashlib.sha256(f"{self.seed} {purpose}".encode()).digest()
        return int.from_bytes(digest[:4])

    @contextmanager
    def seeded(self, purpose: str) -> Iterator[None]:
        """Seed PyTorch for the block, and leave the caller's random numbers as they were."""
        devices = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=devices):
            self.reseed(purpose)
            yield

    def reseed(self, purpose: str) -> None:
        """Seed the CPU and the run's device. `torch.manual_seed` would also seed any GPU outside the run."""
        seed = self.seed_for(purpose)
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            with torch.cuda.device(self.device):
                torch.cuda.manual_seed(seed)

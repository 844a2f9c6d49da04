"""What the stages of one run share: the device, the seed, the checkpoint folder and the record of progress."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from lightning.pytorch.loggers import Logger

from reserve_torch._core.devices import HOST
from reserve_torch._core.findings import Epoch
from reserve_torch.training.settings import TrainerSettings


@dataclass(frozen=True)
class Recipe:
    """The refinements that `fit` makes by itself. A benchmark can switch one off, to see what it is worth."""

    follows_price_level: bool = True
    """Take the drift of prices over time out of a timed log, and forecast it."""
    finds_breakpoints: bool = True
    """Search the numbers for jumps in price, and give a network ramps and steps there."""
    learns_kernel_metric: bool = True
    """Also try a kernel machine on a few learnt directions."""
    packs_repeated_rows: bool = True
    """Run a demand network once for many auctions that have the same features."""
    gives_up_when_behind: bool = True
    """Stop training a candidate that has no hope of catching the best so far."""
    mixes_bumps: bool = True
    """Give the demand network a mixture of bumps and shared layers, and not an output for each price."""
    trains_variants_together: bool = True
    """Train the variants of an MLP as the members of one batched product."""
    favours_demand: bool = True
    """In `auto`, train the demand network first, and keep it unless another candidate clearly beats it."""


ONE_BY_ONE_RECIPE = Recipe(mixes_bumps=False, trains_variants_together=False, favours_demand=False)
"""The recipe of the second release. A run that resumes from its checkpoints must go on with its stages and layers."""

PLAIN_RECIPE = replace(
    ONE_BY_ONE_RECIPE,
    follows_price_level=False,
    finds_breakpoints=False,
    learns_kernel_metric=False,
    packs_repeated_rows=False,
    gives_up_when_behind=False,
)
"""The same for the first release."""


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
    recipe: Recipe = field(default_factory=Recipe)
    history: list[Epoch] = field(default_factory=list)
    leading_revenue: float = -math.inf
    """The best validation revenue of any candidate so far."""
    revenue_to_beat: float = -math.inf
    """The validation revenue under which a candidate that is yet to train would not be chosen."""
    _stage_counts: Counter[str] = field(default_factory=Counter)

    @property
    def is_watched(self) -> bool:
        """Whether anything reads each epoch's validation revenue: a logger, a search, a callback or a schedule."""
        return self.on_epoch is not None or not self.trainer.is_bare or self.trainer.scheduler is not None

    @property
    def has_race(self) -> bool:
        return math.isfinite(self.revenue_to_beat)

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

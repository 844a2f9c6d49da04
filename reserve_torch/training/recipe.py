"""How every model is trained, under `fit` and under a plain `Trainer` alike: in one cycle of the learning rate."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from lightning.pytorch.callbacks import Timer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from reserve_torch.features.loader import EncodedLog
from reserve_torch.models import ReserveModel

_FEWEST_EPOCHS = 4
_SHORTENS_BEYOND = 15_000
_SHORTENING_RATE = 0.35
"""Beyond so many auctions, the epochs fall with this power of their number."""
_MOST_PLANNED_EPOCHS = 200
"""A Trainer with a higher `max_epochs` is taken to wait for something else to stop it."""
_SHORT_WARM_EPOCHS = 3
"""The length of the warm start in a run that may stop early."""

_RISING_SHARE = 0.15
"""The share of a cycle's steps in which the learning rate rises."""
_MULTIPLE_AFTERWARDS = 0.05
"""The multiple of the learning rate that a Trainer gets if it goes on once the cycle has ended."""

_DECAY_GAIN = 1.6
"""AdamW's decay grows with the learning rate. So a model's is scaled by this, over the height of its cycle."""
_AMPLE_AUCTIONS_A_FEATURE = 160
_MOST_DECAY_FOR_WIDTH = 4
"""A log with fewer auctions for each feature gets more decay in proportion, up to this multiple."""
_FULL_DECAY_AUCTIONS = 30_000
"""A log of up to this size gets the model's whole weight decay."""


def usual_epochs(model: ReserveModel, auctions: EncodedLog) -> int:
    """The length of a cycle. A larger log needs fewer passes, but every auction is seen at least once."""
    shortening = min(1.0, _SHORTENS_BEYOND / auctions.epoch_auctions) ** _SHORTENING_RATE
    return max(round(model.epochs_on_a_small_log * shortening), _FEWEST_EPOCHS, auctions.epochs_per_pass)


@dataclass(frozen=True)
class Cycle:
    """A learning rate that rises to `peak` times the optimiser's, and falls to 0 (Smith and Topin 2019)."""

    epochs: int
    steps_an_epoch: int
    peak: float
    may_be_cut_short: bool = False

    @classmethod
    def under(cls, trainer: Any, steps_an_epoch: int, peak: float, usual_epochs: int, epochs_done: int) -> Self:
        """The cycle that fills a Lightning Trainer's run, which may go on from one that got through `epochs_done`.

        Much of a cycle's gain comes at its end. So if the run may stop early, it is no longer than `usual_epochs`.
        """
        limits = [sys.maxsize]
        if (trainer.max_epochs or 0) > 0:
            limits.append(epochs_done + trainer.max_epochs)
        if trainer.max_steps > 0:
            limits.append(max(1, trainer.max_steps // steps_an_epoch))
        epochs = min(limits)

        def may_stop(callback: Any) -> bool:
            return isinstance(callback, Timer) or getattr(callback, "patience", epochs) < epochs

        if epochs > _MOST_PLANNED_EPOCHS or any(map(may_stop, trainer.callbacks)):
            return cls(min(epochs, usual_epochs), steps_an_epoch, peak, may_be_cut_short=True)
        return cls(epochs, steps_an_epoch, peak)

    def warm_epochs(self, asked: int | None) -> int:
        """For how long a model that gives a reserve regresses on the top bid."""
        half = self.epochs // 2
        if asked is not None:
            return min(asked, half)
        # A long warm start would level off, and a callback would then stop the run before the loss had its turn.
        return min(_SHORT_WARM_EPOCHS, half) if self.may_be_cut_short else half

    def rate(self, epochs_done: int = 0) -> Callable[[int], float]:
        """For `LambdaLR`. Unlike `OneCycleLR`, it can start part way, as a resumed stage must, and go past its end.

        >>> rate = Cycle(epochs=2, steps_an_epoch=5, peak=4).rate()
        >>> [round(rate(step), 2) for step in (0, 1, 5, 9, 10)]
        [1.33, 4.0, 2.18, 0.03, 0.05]
        """

        def multiple(step: int) -> float:
            progress = (epochs_done + (step + 0.5) / self.steps_an_epoch) / self.epochs
            if progress < _RISING_SHARE:
                return self.peak * progress / _RISING_SHARE
            if progress > 1:
                return _MULTIPLE_AFTERWARDS
            fallen = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
            return self.peak * (1 + math.cos(math.pi * fallen)) / 2

        return multiple


def step_schedule(scheduler: Any, score: float | None) -> None:
    """Step any scheduler. One that watches for a plateau is told that a higher `score` is better, whatever its mode."""
    if isinstance(scheduler, ReduceLROnPlateau) and score is not None:
        scheduler.step(score if scheduler.mode == "max" else -score)
    else:
        scheduler.step()


def weight_decay_for(model: ReserveModel, auctions: int | None) -> float:
    """The model's weight decay, or the weakest of its decays, for a log of so many auctions if that is known."""
    decays = getattr(model.settings, "weight_decay", 0.0)
    decay: float = min(decays) if isinstance(decays, tuple) else decays
    if auctions is None:
        return decay
    # A cycle is not stopped early, so on a wide log the decay alone must keep it from learning noise.
    features = len(model.layout.numeric) + len(model.layout.labels)
    for_width = min(_MOST_DECAY_FOR_WIDTH, max(1.0, _AMPLE_AUCTIONS_A_FEATURE * features / auctions))
    # A large log needs less shrinking. Under Adam, a decay that falls with the root of n acts as a penalty of 1/n.
    for_length = min(1.0, math.sqrt(_FULL_DECAY_AUCTIONS / auctions))
    return decay * _DECAY_GAIN / model.peak_lr_multiple * for_width * for_length

"""How every model is trained, under `fit` and under a plain `Trainer` alike: in one cycle of the learning rate."""

import math
from collections.abc import Callable

from reserve_torch.features.loader import EncodedLog
from reserve_torch.models import ReserveModel

_FEWEST_EPOCHS = 4
_SHORTENS_BEYOND = 15_000
_SHORTENING_RATE = 0.35
"""Beyond so many auctions, the epochs fall with this power of their number."""

_RISING_SHARE = 0.15
"""The share of a cycle's steps in which the learning rate rises."""
_MULTIPLE_AFTERWARDS = 0.05
"""For a Trainer that goes on once the cycle has ended."""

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


def one_cycle(peak: float, steps: float, steps_done: float = 0) -> Callable[[int], float]:
    """For `LambdaLR`: a rate that rises to `peak` times the optimiser's, and falls to 0 (Smith and Topin 2019).

    Unlike `OneCycleLR`, it can start after any number of `steps_done`, as a resumed stage must, and go on past its end.

    >>> [round(one_cycle(peak=4, steps=10)(step), 2) for step in (0, 1, 5, 9, 10)]
    [1.33, 4.0, 2.18, 0.03, 0.05]
    """

    def multiple(step: int) -> float:
        progress = (steps_done + step + 0.5) / steps
        if progress < _RISING_SHARE:
            return peak * progress / _RISING_SHARE
        if progress > 1:
            return _MULTIPLE_AFTERWARDS
        fallen = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
        return peak * (1 + math.cos(math.pi * fallen)) / 2

    return multiple


def weight_decay_for(model: ReserveModel, auctions: int) -> float:
    """The model's weight decay, or the weakest of its decays, for a log of so many auctions."""
    decays = getattr(model.settings, "weight_decay", 0.0)
    decay: float = min(decays) if isinstance(decays, tuple) else decays
    # A cycle is not stopped early, so on a wide log the decay alone must keep it from learning noise.
    features = len(model.layout.numeric) + len(model.layout.labels)
    for_width = min(_MOST_DECAY_FOR_WIDTH, max(1.0, _AMPLE_AUCTIONS_A_FEATURE * features / auctions))
    # A large log needs less shrinking. Under Adam, a decay that falls with the root of n acts as a penalty of 1/n.
    for_length = min(1.0, math.sqrt(_FULL_DECAY_AUCTIONS / auctions))
    return decay * _DECAY_GAIN / model.peak_lr_multiple * for_width * for_length

"""How a model's learning rate and weight decay are set, under `fit` and under a plain `Trainer` alike."""

import math
from collections.abc import Callable

from reserve_torch.models import ReserveModel

_PEAK_MULTIPLE = 4
"""A cycle stays at its peak so briefly that it can go well past a rate that could be held."""
_RISING_SHARE = 0.15
"""The share of a cycle's steps in which the learning rate rises."""
_DECAY_SHARE_IN_A_CYCLE = 0.4
"""AdamW's decay grows with the learning rate, which is higher in a cycle."""
_AMPLE_AUCTIONS_A_FEATURE = 160
_MOST_DECAY_FOR_WIDTH = 4
"""A log with fewer auctions for each feature gets more decay in proportion, up to this multiple."""
_FULL_DECAY_AUCTIONS = 30_000
"""A log of up to this size gets the model's whole weight decay."""


def one_cycle(steps: float, steps_done: float = 0) -> Callable[[int], float]:
    """For `LambdaLR`: a rate that rises to four times the optimiser's, and falls to nothing (Smith and Topin 2019).

    Unlike `OneCycleLR`, it can start after any number of `steps_done`, as a resumed stage must.

    >>> [round(one_cycle(steps=10)(step), 1) for step in (0, 1, 5, 9)]
    [1.3, 4.0, 2.2, 0.0]
    """

    def multiple(step: int) -> float:
        progress = min(1.0, (steps_done + step + 0.5) / steps)
        if progress < _RISING_SHARE:
            return _PEAK_MULTIPLE * progress / _RISING_SHARE
        fallen = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
        return _PEAK_MULTIPLE * (1 + math.cos(math.pi * fallen)) / 2

    return multiple


def weight_decay_for(model: ReserveModel, auctions: int | None) -> float:
    """The model's weight decay, or the weakest of its decays, for a log of so many auctions if that is known."""
    decays = getattr(model.settings, "weight_decay", 0.0)
    decay: float = min(decays) if isinstance(decays, tuple) else decays
    if model.trains_in_one_cycle:
        decay *= _DECAY_SHARE_IN_A_CYCLE
    if auctions is None:
        return decay
    if model.trains_in_one_cycle:
        # A cycle is not stopped early, so on a wide log the decay alone must keep it from learning noise.
        features = len(model.layout.numeric) + len(model.layout.labels)
        decay *= min(_MOST_DECAY_FOR_WIDTH, max(1.0, _AMPLE_AUCTIONS_A_FEATURE * features / auctions))
    # A large log needs less shrinking. Under Adam, a decay that falls with the root of n acts as a penalty of 1/n.
    return decay * min(1.0, math.sqrt(_FULL_DECAY_AUCTIONS / auctions))

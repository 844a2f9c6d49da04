"""What the routines that train by gradient have in common."""

import copy
import math
from dataclasses import replace
from typing import TypeVar

from reserve_torch.features.loader import EncodedLog
from reserve_torch.models import ReserveModel
from reserve_torch.training.context import RunContext
from reserve_torch.training.stage import Stage, train_stage

Model = TypeVar("Model", bound=ReserveModel)

_FEWEST_REFIT_EPOCHS = 2
_EPOCHS_PER_REFIT_EPOCH = 3
"""A refit runs one epoch for each this many that the model needed at first."""


def trained_further(model: Model, auctions: EncodedLog, stage: Stage, context: RunContext) -> Model:
    """A copy of the model after all the epochs of `stage`, on auctions that include the validation ones.

    In a timed log those are the freshest. Nothing is left to stop on.
    """
    final = copy.deepcopy(model)
    train_stage(final, auctions, replace(stage, name=f"{stage.name} refit", score=None, keeps_by=None), context)
    return final


def refit_epochs(stage: Stage, best_epoch: int) -> int:
    """A few epochs, which go by how many the model needed in `stage`, and are at most half of what that allowed."""
    epochs = max(_FEWEST_REFIT_EPOCHS, best_epoch // _EPOCHS_PER_REFIT_EPOCH)
    return min(epochs, math.ceil(stage.epochs / 2))


def epochs_per_pass(auctions: EncodedLog) -> int:
    """How many epochs it takes to see every auction: more than one where the log is streamed."""
    return math.ceil(len(auctions) / auctions.epoch_auctions)

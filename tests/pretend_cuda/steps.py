"""Where each training step begins and ends.

`fit` takes several steps in one call of `training_step`. Under Lightning's automatic optimisation it is the other way
round, and the optimiser's step calls `training_step`. Either way, a step ends when the optimiser has stepped,
or when a graph has been replayed in its place.
"""

import functools
from contextlib import contextmanager
from unittest.mock import patch

from torch.optim.optimizer import register_optimizer_step_post_hook

from reserve_torch.training import ReserveModule
from tests.pretend_cuda.tally import Step


@contextmanager
def steps_recorded(tally):
    """Add each step that a `ReserveModule` takes in the block to `tally.steps`."""
    training_step = ReserveModule.training_step
    optimizers = []
    in_training_step = False

    @functools.wraps(training_step)
    def recorded_training_step(module, *arguments):
        nonlocal in_training_step
        optimizer = module.trainer.optimizers[0]
        if optimizer not in optimizers:
            optimizers.append(optimizer)
        # Where gradients are accumulated, a step takes several calls.
        tally.open_step = tally.open_step or Step(stage=optimizers.index(optimizer))
        in_training_step = True
        try:
            return training_step(module, *arguments)
        finally:
            in_training_step = False
            if not module.automatic_optimization:
                tally.open_step = None

    def end_step(optimizer, arguments, keywords):
        tally.end_step()
        if not in_training_step:
            tally.open_step = None

    with (
        patch.object(ReserveModule, "training_step", recorded_training_step),
        register_optimizer_step_post_hook(end_step),
    ):
        yield

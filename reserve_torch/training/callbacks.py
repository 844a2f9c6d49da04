"""Callbacks for a `ReserveModule`. Give them to a Trainer in the order in which they stand here."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from reserve_torch._core import distributed

Weights = dict[str, Tensor]

_AVERAGED_SHARE_OF_EPOCH = 0.5


class WeightAverage(Callback):
    """Puts a moving average of the weights in the model for validation, between epochs, and when training ends.

    The average is steadier than the weights, which helps where the learning rate stays high. Lightning's own
    `WeightAveraging` copies a module before that has taken its prices from the log.

    Args:
        steps: About how many steps the average reaches back; by default, half an epoch.
    """

    def __init__(self, steps: float | None = None) -> None:
        self.steps = steps
        self._average: Weights = {}
        self._set_aside: Weights = {}
        """The weights in training, while the average has their place."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        restored = self._average or dict(module.model.named_parameters())
        self._average = {name: weight.detach().to(module.device, copy=True) for name, weight in restored.items()}

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self._set_aside:
            _load_parameters(module.model, self._set_aside)
            self._set_aside = {}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        steps = self.steps or _AVERAGED_SHARE_OF_EPOCH * trainer.num_training_batches
        for name, weight in module.model.named_parameters():
            self._average[name].lerp_(weight.detach(), min(1.0, 1 / steps))

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        self._put_average_in(module.model)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self._put_average_in(module.model)

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        self._average = {}
        self._set_aside = {}

    def state_dict(self) -> dict[str, Weights]:
        return {"model": self._set_aside, "average": self._average}

    def load_state_dict(self, state_dict: dict[str, Weights]) -> None:
        self._set_aside = state_dict["model"]
        self._average = state_dict["average"]

    def _put_average_in(self, model: nn.Module) -> None:
        if self._average and not self._set_aside:
            self._set_aside = _copy_of_weights(model)
            _load_parameters(model, self._average)


class StopOnDivergence(Callback):
    """Stops training once the loss is not finite, or a weight is huge. `reason` then says which.

    Args:
        largest_weight: The size at which a weight counts as huge. Inputs and prices are scaled to about 1, so no
            working weight comes near the default.
    """

    def __init__(self, largest_weight: float = 1e4) -> None:
        self.largest_weight = largest_weight
        self.reason: str | None = None

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        loss = module.epoch_loss()
        weights = torch.cat([weight.detach().flatten() for weight in module.model.parameters()])
        largest = float(weights.abs().max())
        if math.isfinite(loss) and largest < self.largest_weight:
            return
        self.reason = f"its loss is {loss:.3g} and its largest weight {largest:.3g}"
        module.has_diverged = True
        trainer.should_stop = True


class KeepBest(Callback):
    """Stops training once the validation score no longer improves, and puts the best weights back in the model.

    It keeps them in memory, and its least gain is relative, so that it means the same in any currency. Where there
    is nothing to validate on, the last weights that had not diverged count as the best.

    Args:
        patience: How many epochs to wait for a gain.
        min_epochs: Never stop before this many.
        min_gain: The share by which a score must beat the best, to be worth waiting for another.
    """

    def __init__(self, patience: int = 5, min_epochs: int = 0, min_gain: float = 3e-4) -> None:
        self.patience = patience
        self.min_epochs = min_epochs
        self.min_gain = min_gain
        self.best: Weights = {}
        self.best_score = -math.inf
        self.best_epoch = 0
        """How many epochs the best weights were trained for."""
        self.gain_epoch = 0
        """The same, for the last weights that were better by `min_gain`."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Training may only make the model worse, so the model as it comes is the first to beat.
        if not self.best:
            self._keep(module.model, self.score_of(module), epochs=0)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.has_diverged:
            return
        score = self.score_of(module)
        if score is None and trainer.enable_validation:
            # This Trainer does not validate after every epoch.
            return
        epochs = module.epoch + 1
        if score is None or score - self.best_score > self.min_gain * abs(score):
            self.gain_epoch = epochs
        if score is None or score > self.best_score:
            self._keep(module.model, score, epochs)
        if epochs >= max(self.min_epochs, self.gain_epoch + self.patience):
            trainer.should_stop = True

    def score_of(self, module: Any) -> float | None:
        """What the weights are judged by. A subclass may choose something else than the module's own score."""
        score: float | None = module.epoch_score()
        return score

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.best:
            self.restore(module.model)

    def restore(self, model: nn.Module) -> None:
        """Put the best weights in `model`. All processes take the leader's, since each has buffers of its own."""
        on_host = {name: tensor.cpu() for name, tensor in self.best.items()}
        model.load_state_dict(distributed.agree(on_host))

    def state_dict(self) -> dict[str, Any]:
        return {
            "best": self.best,
            "best_score": self.best_score,
            "best_epoch": self.best_epoch,
            "gain_epoch": self.gain_epoch,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]
        self.best_score = state_dict["best_score"]
        self.best_epoch = state_dict["best_epoch"]
        self.gain_epoch = state_dict["gain_epoch"]

    def _keep(self, model: nn.Module, score: float | None, epochs: int) -> None:
        self.best = _copy_of_weights(model)
        self.best_epoch = epochs
        if score is not None:
            self.best_score = score


def _copy_of_weights(model: nn.Module) -> Weights:
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


@torch.no_grad()
def _load_parameters(model: nn.Module, weights: Weights) -> None:
    """Copy `weights` into the model's parameters. Its buffers stay: they are constants, or running means already."""
    for name, parameter in model.named_parameters():
        parameter.copy_(weights[name])

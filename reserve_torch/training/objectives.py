"""What training minimises, and the scores by which its epochs are compared.

Each objective takes a sample of the training auctions, by which it scales prices and weights to about 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from reserve_torch.features.batch import Batch
from reserve_torch.losses import Loss
from reserve_torch.mechanisms import Mechanism
from reserve_torch.models import CurveModel, DirectModel, ReserveModel
from reserve_torch.models.prices import positive_quantiles
from reserve_torch.policy import Bounds
from reserve_torch.training.revenue import evaluating, rescale

_LOWEST_RESCALING = 0.3
"""After the warm start, reserves shrink by at most this factor. Near zero they would have no gradient left."""
_ORDINARY_BID_QUANTILE = 0.97
_MOST_ORDINARY_BIDS = 5
"""No auction counts for more than this many of the dearest ordinary ones."""
_RESCALING_AUCTIONS = 20_000
_SCORED_ROWS = 4000
_WARMING = 0
_EARNING = 1


class Score(NamedTuple):
    """How a model is judged after each epoch.

    Args:
        metric: The name under which it is logged, as "validation/NAME".
        of: A function from the model to a number, where higher is better.
    """

    metric: str
    of: Callable[[Any], float]


class Objective:
    """What a `ReserveModule` minimises. A subclass writes `loss`, and may write the other two."""

    is_replayable = True
    """Whether its step may be replayed as a CUDA graph."""
    phase = 0
    """A number that changes whenever `loss` comes to run other operations, so that a graph is recorded anew."""

    def loss(self, model: Any, batch: Batch) -> Tensor:
        """The mean loss of the model on a batch, as a tensor of no dimensions."""
        raise NotImplementedError

    def start_epoch(self, model: Any, epoch: int) -> None:
        """Get ready for an epoch, counted from 0."""

    def lr_schedule(self) -> Callable[[int], float] | None:
        """A function from the epoch to the share of the learning rate that it gets, or None for a constant rate."""
        return None


class Likelihood(Objective):
    """The weighted mean of a curve model's own `loss`.

    Args:
        sample: Training auctions.
        view: Turns a batch into the auctions that the model is fitted to. By default they are the batch's own.
    """

    def __init__(self, sample: Batch, view: Callable[[Batch], Batch] | None = None) -> None:
        self.view = view or (lambda batch: batch)
        self.mean_weight = float(self.view(sample).weight.mean())

    def loss(self, model: CurveModel, batch: Batch) -> Tensor:
        auctions = self.view(batch)
        weight = auctions.weight / self.mean_weight
        return (model.loss(auctions) * weight.float()).mean()

    @torch.no_grad()
    def held_out(self, model: CurveModel, validation: Batch) -> float:
        """Minus the loss on the validation auctions, as a score."""
        batch = validation.deflated().to(model.multiple.device)
        batch.numeric = model.as_input(batch.numeric)
        total = sum(self.loss(model, part) * len(part) for part in batch.split(_SCORED_ROWS))
        return -float(total) / len(batch)


class Regression(Objective):
    """Absolute error against the top bid, or against each bid where reserves are personal."""

    def __init__(self, sample: Batch) -> None:
        self.mean_weight = float(sample.weight.mean())

    def loss(self, model: DirectModel, batch: Batch) -> Tensor:
        bids = batch.top
        weight = batch.weight
        if batch.personal:
            bids, auction = batch.ragged()
            weight = weight[auction]
        # Auctions without a bid earn nothing at any reserve, and would only drag the median down.
        weight = weight * (bids > 0) / self.mean_weight

        target = model.score_for(bids / model.scale)
        error = model.score(batch.numeric, batch.codes) - target.float()
        return (error.abs() * weight.float()).mean()


class Revenue(Objective):
    """A loss that stands in for revenue, weighted so that a few huge bids cannot take over.

    Args:
        mechanism: The kind of auction.
        sample: Training auctions.
        surrogate: The loss. It is at its sharpest throughout.
    """

    def __init__(self, mechanism: Mechanism, sample: Batch, surrogate: Loss) -> None:
        self.mechanism = mechanism
        self.surrogate = surrogate
        # The eager auction's loss is not known to work in a graph on a real GPU.
        self.is_replayable = mechanism.name != "eager"
        self.mean_weight = float(sample.weight.mean())
        (dearest_ordinary,) = positive_quantiles(sample.top, [_ORDINARY_BID_QUANTILE])
        self.highest_counted = _MOST_ORDINARY_BIDS * dearest_ordinary

    def start_epoch(self, model: DirectModel, epoch: int) -> None:
        self.surrogate.progress = 1.0

    def loss(self, model: DirectModel, batch: Batch) -> Tensor:
        reserve = model.relative(batch.numeric, batch.codes)
        losses = self.mechanism.loss(self.surrogate, reserve, batch, model.scale)
        # A loss grows with the bids, so an auction above the limit has its weight cut in proportion.
        limit = self.highest_counted
        weight = batch.weight * (limit / self.mean_weight) / batch.top.clamp_min(limit)
        return (losses * weight.float()).mean()


class WarmStartedRevenue(Objective):
    """`Regression` for the first epochs, and then `Revenue`, which is flat far from the bids.

    The loss sharpens from then until the last of the `epochs`. A baseline is a regression itself, and starts at once.
    """

    def __init__(self, revenue: Revenue, bounds: Bounds, sample: Batch, epochs: int, warm_epochs: int) -> None:
        self.revenue = revenue
        self.regression = Regression(sample)
        self.bounds = bounds
        self.sample = sample
        self.warm_epochs = 0 if revenue.surrogate.is_baseline else warm_epochs
        self.sharpening_epochs = epochs - self.warm_epochs
        self.is_replayable = revenue.is_replayable

    def start_epoch(self, model: DirectModel, epoch: int) -> None:
        self.phase = _WARMING if epoch < self.warm_epochs else _EARNING
        self.revenue.surrogate.progress = max(0, epoch - self.warm_epochs) / max(1, self.sharpening_epochs - 1)
        if epoch == self.warm_epochs and epoch > 0:
            self._move_from_bids_to_reserves(model)

    def loss(self, model: DirectModel, batch: Batch) -> Tensor:
        if self.phase == _EARNING:
            return self.revenue.loss(model, batch)
        # Training on several devices wants a gradient for every parameter at every step.
        nothing = sum(0 * weight.sum() for weight in self.revenue.surrogate.parameters())
        return self.regression.loss(model, batch) + nothing

    def _move_from_bids_to_reserves(self, model: DirectModel) -> None:
        """Regression aims at the median bid, and a good reserve lies lower. Fold the best multiple into the scale."""
        auctions = self.sample.subsample(_RESCALING_AUCTIONS).to(model.scale.device)
        with evaluating(model):
            rescale(self.revenue.mechanism, self.bounds, model, auctions)
        model.scale *= model.multiple.clamp_min(_LOWEST_RESCALING)
        model.multiple.fill_(1)


def is_trainable(model: ReserveModel) -> bool:
    """Whether one of these objectives suits the model."""
    return isinstance(model, DirectModel) or model.price_curves is not None

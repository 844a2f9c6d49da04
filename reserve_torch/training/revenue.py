"""What a model earns on a batch, by the true rules of the auction and with no smoothing."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from reserve_torch.auctions import Outcome
from reserve_torch.features.batch import Batch
from reserve_torch.mechanisms import Mechanism
from reserve_torch.models import ReserveModel
from reserve_torch.policy import Bounds
from reserve_torch.solvers.tail import Tail

_JUST_UNDER = 1 - 1e-5
"""The best multiple puts some reserve exactly on a bid. Rounding must not lift it over, and lose that sale."""


def settle(mechanism: Mechanism, bounds: Bounds, reserve: Tensor, batch: Batch) -> Outcome:
    """Run the auctions, with the reserves held within their bounds as a served policy holds them."""
    served = bounds.apply(reserve, mechanism.lowest_reserve(batch))
    return mechanism.settle(served, batch)


def line_search(mechanism: Mechanism, bounds: Bounds, model: ReserveModel, batch: Batch) -> tuple[float, float]:
    """The best multiple of the model's reserves on `batch`, and the mean revenue at that multiple.

    This is the last step of Mohri and Muñoz Medina (2014), section 4.1.
    """
    reserve = model.predict(batch).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)

    def revenue_at(multiple: float, auctions: Batch) -> float:
        return auctions.weighted_mean(settle(mechanism, bounds, reserve * multiple, auctions).revenue)

    # All reserves move together, so a few dear auctions must not carry the others along.
    tamed = batch.capped(Tail(batch.top, batch.weight).highest_supported())
    exact = mechanism.best_multiple(reserve, tamed) * _JUST_UNDER
    # The exact search knows nothing of the bounds, so leaving the reserves as they are may still be better.
    best = max((1.0, exact), key=lambda multiple: revenue_at(multiple, tamed))
    return best, revenue_at(best, batch)


def rescale(mechanism: Mechanism, bounds: Bounds, model: ReserveModel, batch: Batch) -> float:
    """Give the model's reserves their best multiple on `batch`. Returns what they then earn."""
    model.multiple.fill_(1)
    multiple, revenue = line_search(mechanism, bounds, model, batch)
    model.multiple.fill_(multiple)
    return revenue


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode for the block, then give each of its parts the mode that it had."""
    in_training = [part for part in model.modules() if part.training]
    model.eval()
    try:
        yield
    finally:
        for part in in_training:
            part.training = True

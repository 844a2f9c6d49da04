"""What fitting and scoring need from a kind of auction.

Most auctions' revenue is a weighted sum of second-price revenues, called its terms. A mechanism says what its terms
are, and then one set of losses and solvers serves all.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from reserve_torch._core.options import Options
from reserve_torch.auctions import Outcome, is_sold, second_price_revenue
from reserve_torch.features.batch import Batch, Requests
from reserve_torch.losses import Loss
from reserve_torch.solvers import best_multiple, best_reserve


class Terms(NamedTuple):
    """The second-price auctions whose revenues, each times its `share`, add up to those of a batch."""

    top: Tensor
    """Of shape (auctions, terms)."""
    second: Tensor
    """Of shape (auctions, terms)."""
    share: Tensor | float = 1.0
    """Of shape (terms,), or 1 where each auction is a single term."""
    rows: Tensor | None = None
    """Where each bid has its own reserve: which one each term faces, of shape (auctions, terms)."""

    def reserves(self, reserve: Tensor) -> Tensor:
        """The reserve that each term faces, in a shape that broadcasts with `top`."""
        return reserve[:, None] if self.rows is None else reserves_at(reserve, self.rows)

    def total(self, amounts: Tensor) -> Tensor:
        """Add up an amount for each term into one for each auction."""
        return (self.share * amounts).sum(1)


def reserves_at(reserve: Tensor, rows: Tensor) -> Tensor:
    """`reserve[rows]`, with a gradient that a GPU adds up without sorting the rows first."""
    return reserve.index_select(0, rows.flatten()).view(rows.shape)


@functools.lru_cache(maxsize=64)
def constants(values: tuple[float, ...], device: torch.device) -> Tensor:
    """Some settings as a float64 tensor, which is copied to each device once and not at every step."""
    # A tensor that was first made during validation must still be usable in training.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device=device)


class Mechanism(Options):
    """The base of every kind of auction. Its fields are the `auction.*` keys, and its methods those of second price.

    A `reserve` has one entry for each auction of the batch, or one for each bid if the mechanism is `personal`.
    """

    name: ClassVar[str]
    personal: ClassVar[bool] = False
    """Whether each bid has its own reserve."""
    has_exact_terms: ClassVar[bool] = True
    """Whether its revenue is exactly that of its terms. If not, a model that is fitted to them is only a guess."""

    @property
    def needs_bids(self) -> bool:
        """Whether more than the two highest bids matter."""
        return self.personal

    @property
    def is_randomised(self) -> bool:
        """Whether a reserve can be judged only by the auctions that were given it, and not by replay."""
        return False

    @property
    def assumption(self) -> str:
        """What the revenue figures rest on, in words for the user."""
        return "Bids are replayed as logged: this assumes that bidders do not react to the reserve."

    @property
    def capacity(self) -> float:
        """The most that one auction earns from bids of 1."""
        return 1.0

    def describe(self) -> dict[str, Any]:
        """The name and settings as JSON, from which `build_mechanism` makes this mechanism again."""
        return {"name": self.name, **self.model_dump(mode="json")}

    def prepare(self, batch: Batch) -> Batch:
        """Turn logged bids into what stays the same when the reserve changes, such as the bidders' values."""
        return batch

    def lowest_reserve(self, requests: Requests) -> Tensor | None:
        """The seller's own value, under which no reserve goes, or None if there is no such limit."""
        # With randomised floors, that value might be a floor that was never tried.
        if requests.value is None or self.is_randomised:
            return None
        return requests.per_reserve(requests.value)

    def terms(self, batch: Batch) -> Terms:
        """The batch's revenue as a weighted sum of second-price revenues."""
        return Terms(batch.top[:, None], batch.second[:, None])

    def settle(self, reserve: Tensor, batch: Batch) -> Outcome:
        """Run each auction under `reserve`. One that no bid wins earns its fallback payoff, if it has one."""
        terms = self.terms(batch)
        reserves = terms.reserves(reserve)
        sold = is_sold(reserves, terms.top)
        revenue = second_price_revenue(reserves, terms.top, terms.second)
        if batch.fallback_payoff is not None:
            revenue = torch.where(sold, revenue, batch.fallback_payoff[:, None])
            sold = sold | batch.has_deal[:, None]
        return Outcome(
            revenue=terms.total(revenue),
            welfare=terms.total(terms.top * sold),
            sold=terms.total(sold.double()),
        )

    def oracle(self, batch: Batch) -> Tensor:
        """Each auction's revenue under the best reserve in hindsight."""
        if batch.fallback_payoff is None:
            return batch.top
        return batch.top.maximum(batch.fallback_payoff)

    def loss(self, loss: Loss, reserve: Tensor, batch: Batch, unit: Tensor) -> Tensor:
        """Each auction's loss, where `reserve` is in multiples of the price `unit`."""
        terms = self.terms(batch)
        reserves = terms.reserves(reserve)
        top = terms.top
        second = terms.second
        if batch.fallback_payoff is not None:
            # Counted from what the seller keeps anyway, this is an auction like any other.
            fallback = batch.fallback_payoff[:, None]
            reserves = reserves - (fallback / unit).to(reserve.dtype)
            top = (top - fallback).clamp_min(0)
            second = (second - fallback).clamp_min(0)

        losses = loss(reserves, (top / unit).to(reserve.dtype), (second / unit).to(reserve.dtype))
        is_single_term = isinstance(terms.share, float)
        return losses[:, 0] if is_single_term else terms.total(losses)

    def as_second_price(self, batch: Batch) -> Batch:
        """The terms as a batch of their own, for models that are fitted to second-price auctions."""
        terms = self.terms(batch)
        per_auction = terms.top.shape[1]

        def features_of_terms(features: Tensor) -> Tensor:
            if terms.rows is not None:
                return features[terms.rows.flatten()]
            return features.repeat_interleave(per_auction, 0) if per_auction > 1 else features

        carried_names = ["fallback_payoff", "value", "level"]
        if per_auction == 1:
            # What a logged floor hid is known for an auction, and not for each of several terms.
            carried_names += ["floor", "at_least"]
        carried = {}
        for name in carried_names:
            column = getattr(batch, name)
            if column is not None:
                carried[name] = column.repeat_interleave(per_auction)

        weight = (batch.weight[:, None] * terms.share).expand_as(terms.top)
        return Batch(
            numeric=features_of_terms(batch.numeric),
            codes=features_of_terms(batch.codes),
            top=terms.top.flatten(),
            second=terms.second.flatten(),
            weight=weight.flatten(),
            **carried,
        )

    def best_constant(self, batch: Batch, low: float = 0.0, cap: float = math.inf) -> float:
        """The best reserve from `low` to `cap` to share among all auctions and bidders. No few bids decide it."""
        auctions = self.as_second_price(batch).worth_selling()
        # The sweep sorts faster without weights.
        has_equal_weights = (auctions.weight == auctions.weight[0]).all()
        weight = None if has_equal_weights else auctions.weight
        kept = auctions.fallback_payoff
        return best_reserve(auctions.top, auctions.second, weight, low=low, cap=cap, kept=kept, robust=True)

    def best_multiple(self, reserve: Tensor, batch: Batch) -> float:
        """The best factor by which to scale `reserve`. No few bids decide it."""
        terms = self.terms(batch)
        reserves = terms.reserves(reserve).expand_as(terms.top).flatten()
        auctions = self.as_second_price(batch).worth_selling()
        kept = auctions.fallback_payoff
        return best_multiple(reserves, auctions.top, auctions.second, auctions.weight, kept=kept, robust=True)


class SecondPrice(Mechanism):
    """One item and one reserve. The winner pays the larger of the reserve and the second bid."""

    name = "second_price"

"""Encoded auctions as tensors."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

_AUCTION_PRICES = ("top", "second", "floor", "paid", "fallback_payoff", "value")
"""The fields of a batch that hold one price for each auction."""


# Not frozen, since Lightning sets the fields of a batch when it changes their precision.
@dataclass
class Requests:
    """What is known when reserves are set. Each optional field has shape (auctions,)."""

    numeric: Tensor
    """Standardised numbers, of shape (rows, D)."""
    codes: Tensor
    """The codes of labels, of shape (rows, L)."""
    _: KW_ONLY
    floor: Tensor | None = None
    """The floor that the seller's present rules give."""
    level: Tensor | None = None
    """The price level at the request's time, by which a model's reserve is multiplied."""
    value: Tensor | None = None
    """What an unsold lot is worth to its seller."""

    def per_reserve(self, values: Tensor) -> Tensor:
        """Repeat each auction's entry of `values` for each of its reserves. A request has just one."""
        return values

    def for_model_on(self, device: torch.device) -> "Requests":
        """What a model reads, on its `device`, with a request for each reserve. Any bids stay behind."""

        def moved(values: Tensor | None) -> Tensor | None:
            return None if values is None else self.per_reserve(values).to(device)

        numeric = self.numeric.to(device)
        codes = self.codes.to(device)
        return Requests(numeric, codes, floor=moved(self.floor), level=moved(self.level), value=moved(self.value))


@dataclass
class Batch(Requests):
    """Auctions with their bids. Prices are float64 in the log's units, so that a reserve can sit exactly on a bid.

    Features have a row for each reserve: one an auction, or one a bid where `personal`. Every other tensor but `bids`
    has shape (auctions,).
    """

    top: Tensor
    """The highest bid, or 0 if there was none."""
    second: Tensor
    weight: Tensor
    bids: Tensor | None = None
    """Every bid, auction after auction and highest first."""
    count: Tensor | None = None
    """How many of `bids` belong to each auction."""
    personal: bool = False
    """Whether each bid has a reserve of its own."""
    paid: Tensor | None = None
    """What the seller really got."""
    propensity: Tensor | None = None
    """The chance with which the logged floor was drawn."""
    fallback_payoff: Tensor | None = None
    """What the seller still has if no bid clears the reserve: a deal that floors do not bind, or `value`."""
    at_least: Tensor | None = None
    """Whether the top bid is known only to have reached the floor."""
    unit: Tensor | None = None
    """A number that auctions share if they depend on each other."""

    def __len__(self) -> int:
        return len(self.top)

    @property
    def device(self) -> torch.device:
        return self.top.device

    def floor_or_zero(self) -> Tensor:
        return torch.zeros_like(self.top) if self.floor is None else self.floor

    @property
    def has_deal(self) -> Tensor:
        """Whether the auction sells whatever its reserve."""
        if self.fallback_payoff is None:
            return torch.zeros_like(self.top, dtype=torch.bool)
        own_value = 0 if self.value is None else self.value
        return self.fallback_payoff > own_value

    def with_own_value(self, paid: Tensor) -> Tensor:
        """The seller's payoff, where nothing paid means that the lot was kept."""
        return paid if self.value is None else paid.where(paid > 0, self.value)

    def deflated(self) -> "Batch":
        """The batch with every price restated at a price level of 1."""
        if self.level is None:
            return self
        restated: dict[str, Any] = {}
        for name in _AUCTION_PRICES:
            prices = getattr(self, name)
            if prices is not None:
                restated[name] = prices / self.level
        if self.bids is not None:
            bids, auction_of_bid = self.ragged()
            restated["bids"] = bids / self.level[auction_of_bid]
        return replace(self, **restated, level=None)

    def capped(self, ceiling: Tensor) -> "Batch":
        """The batch with no bid above `ceiling`, which is one price or has one for each auction."""
        ceiling = ceiling.expand_as(self.top)
        capped = replace(self, top=self.top.minimum(ceiling), second=self.second.minimum(ceiling))
        if self.bids is None:
            return capped
        bids, auction_of_bid = self.ragged()
        return replace(capped, bids=bids.minimum(ceiling[auction_of_bid]))

    def worth_selling(self) -> "Batch":
        """The batch with its bids as they count once no sale goes under the fallback payoff.

        A top bid under that payoff counts as none, and the payoff is the least that any other winner pays.
        """
        if self.fallback_payoff is None:
            return self
        top = self.top * (self.top >= self.fallback_payoff)
        fallback_payoff = self.fallback_payoff * (top > 0)
        second = self.second.maximum(fallback_payoff).minimum(top)
        return replace(self, top=top, second=second, fallback_payoff=fallback_payoff)

    def per_reserve(self, values: Tensor) -> Tensor:
        """Repeat each auction's entry of `values` for each of its reserves."""
        if not self.personal:
            return values
        _, auction_of_bid = self.ragged()
        return values[auction_of_bid]

    def ragged(self) -> tuple[Tensor, Tensor]:
        """The bids, and the number of each one's auction."""
        assert self.bids is not None and self.count is not None
        return self.bids, torch.repeat_interleave(self.count, output_size=len(self.bids))

    def leading(self, width: int) -> tuple[Tensor, Tensor]:
        """Each auction's `width` highest bids.

        Returns:
            Their places in `bids`, and the bids themselves with 0 past an auction's last. Both have shape
            (auctions, width).
        """
        assert self.bids is not None and self.count is not None
        rank = torch.arange(width, device=self.count.device)
        places = (run_starts(self.count)[:, None] + rank).clamp_max(len(self.bids) - 1)
        is_real = rank < self.count[:, None]
        return places, self.bids[places] * is_real

    def take(self, index: Tensor) -> "Batch":
        """A copy of the auctions at `index`, each with all of its bids."""
        bid_index = index
        if self.count is not None:
            count = self.count[index]
            # An auction's bids all move by the same distance, from their old start to their new one.
            shift = run_starts(self.count)[index] - run_starts(count)
            bid_index = shift.repeat_interleave(count)
            bid_index += torch.arange(len(bid_index), device=index.device)
        return self._select(index, bid_index)

    def take_padded(self, index: Tensor, bids_a_group: int) -> "Batch":
        """`take`, for an `index` of shape (groups, auctions), so that each group has the same number of bids.

        A group's last auction gets further bids of 0, which count as none. No group may have more real ones.
        """
        assert self.bids is not None and self.count is not None
        count = self.count[index]
        padded_count = count.clone()
        padded_count[:, -1] += bids_a_group - count.sum(1)
        padded_count = padded_count.flatten()
        index = index.flatten()

        all_bids = len(count) * bids_a_group
        auction_of_bid = torch.repeat_interleave(padded_count, output_size=all_bids)
        rank = torch.arange(all_bids, device=index.device) - run_starts(padded_count)[auction_of_bid]
        # The padding has the features of the bids that come next in the log, so a model sees nothing unusual.
        bid_index = (run_starts(self.count)[index][auction_of_bid] + rank) % len(self.bids)
        taken = self._select(index, bid_index)
        is_real = rank < count.flatten()[auction_of_bid]
        return replace(taken, bids=self.bids[bid_index] * is_real, count=padded_count)

    def split(self, size: int) -> Iterator["Batch"]:
        """Views of `size` auctions each. Any read from the device happens once, before the first."""
        cuts = [*range(0, len(self), size), len(self)]
        bid_cuts = cuts
        if self.count is not None:
            last_auctions = [cut - 1 for cut in cuts[1:]]
            bid_cuts = [0, *self.count.cumsum(0)[last_auctions].tolist()]
        for auctions, bids in zip(itertools.pairwise(cuts), itertools.pairwise(bid_cuts), strict=True):
            yield self._slice(slice(*auctions), slice(*bids))

    def subsample(self, most: int) -> "Batch":
        """At most `most` auctions, evenly spaced."""
        step = math.ceil(len(self) / most)
        if step <= 1:
            return self
        return self.take(torch.arange(0, len(self), step, device=self.device))

    def to(self, device: torch.device) -> "Batch":
        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device)

        return self._map(per_auction=move, per_bid=move)

    def clone(self) -> "Batch":
        return self._map(per_auction=torch.clone, per_bid=torch.clone)

    def tensors(self) -> list[Tensor]:
        """All the fields that hold one, in a fixed order."""
        return [value for value in vars(self).values() if isinstance(value, Tensor)]

    @staticmethod
    def concat(batches: Sequence["Batch"]) -> "Batch":
        """Join batches that have the same fields."""
        first = batches[0]
        if len(batches) == 1:
            return first
        joined = {}
        for field in fields(Batch):
            if isinstance(getattr(first, field.name), Tensor):
                joined[field.name] = torch.cat([getattr(batch, field.name) for batch in batches])
        return Batch(**joined, personal=first.personal)

    def weighted_mean(self, values: Tensor) -> float:
        return float((values * self.weight).sum() / self.weight.sum())

    def unit_sums(self, values: Tensor) -> Tensor:
        """The sum of `values` over each unit of evidence. Without units, each auction is one."""
        if self.unit is None:
            return values
        units, unit_of_auction = self.unit.unique(return_inverse=True)
        return values.new_zeros(len(units)).index_add(0, unit_of_auction, values)

    def _select(self, auctions: Tensor, bids: Tensor) -> "Batch":
        return self._map(
            per_auction=lambda tensor: tensor.index_select(0, auctions),
            per_bid=lambda tensor: tensor.index_select(0, bids),
        )

    def _slice(self, auctions: slice, bids: slice) -> "Batch":
        return self._map(per_auction=lambda tensor: tensor[auctions], per_bid=lambda tensor: tensor[bids])

    def _map(self, per_auction: Callable[[Tensor], Tensor], per_bid: Callable[[Tensor], Tensor]) -> "Batch":
        """Change every tensor, by one function if it has a row for each auction, and by the other if for each bid."""
        bid_fields = ("bids", "numeric", "codes") if self.personal else ("bids",)
        changed = {}
        for name, tensor in vars(self).items():
            if isinstance(tensor, Tensor):
                changed[name] = per_bid(tensor) if name in bid_fields else per_auction(tensor)
        return Batch(**changed, personal=self.personal)


def run_starts(lengths: Tensor) -> Tensor:
    """Where each run starts, when runs of these `lengths` lie end to end."""
    return lengths.cumsum(0) - lengths

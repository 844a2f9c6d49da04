"""What a logged floor hides."""

from typing import NamedTuple

import torch
from torch import Tensor

from reserve_torch.features.batch import Batch


class LoggedBids(NamedTuple):
    """One bid of each auction, such as the top one, where some are known only in part. All have one shape."""

    bids: Tensor
    hidden_below: Tensor | None = None
    """Where it is positive, the bid is known only to lie below it. None if the log has no floors."""
    at_least: Tensor | None = None
    """Where it is true, the bid is known only to be that high. It is used only with `hidden_below`."""


def hidden_below(batch: Batch) -> tuple[Tensor | None, Tensor | None]:
    """For the top and the second bid: the price that an unknown bid lies below, and 0 for a known bid.

    A bid that was logged is known, even one under the floor. A second bid equal to the floor is taken for
    the price that a lone bidder paid.

    Returns:
        Two tensors of shape (auctions,), or two Nones if the log has no floors.
    """
    if batch.floor is None:
        return None, None
    is_top_hidden = batch.top == 0
    is_second_hidden = (batch.second == 0) | (batch.second == batch.floor)
    second_limit = torch.where(batch.top > 0, torch.minimum(batch.top, batch.floor), batch.floor)
    return batch.floor * is_top_hidden, second_limit * is_second_hidden


def hides_bids(batch: Batch, has_second_bids: bool) -> bool:
    """Whether the logged floors hid some bids, so that a replay cannot show what another reserve earns."""
    if batch.at_least is not None and batch.at_least.any():
        return True
    top_limit, second_limit = hidden_below(batch)
    if top_limit is None or second_limit is None:
        return False
    return bool(top_limit.any() or (has_second_bids and second_limit.any()))

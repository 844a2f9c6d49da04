"""The rules of each auction: who wins and what is paid, as pure tensor functions."""

from reserve_torch.auctions.personal import Outcome, eager_auction, lazy_auction
from reserve_torch.auctions.position import (
    equilibrium_bids,
    gsp_revenue,
    recover_values,
    vcg_revenue,
)
from reserve_torch.auctions.single import first_price_revenue, is_sold, second_price_revenue

__all__ = [
    "Outcome",
    "eager_auction",
    "equilibrium_bids",
    "first_price_revenue",
    "gsp_revenue",
    "is_sold",
    "lazy_auction",
    "recover_values",
    "second_price_revenue",
    "vcg_revenue",
]

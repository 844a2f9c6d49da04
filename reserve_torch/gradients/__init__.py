"""Estimates of the slope of first-price revenue in the floor, batched over any leading dimensions."""

from reserve_torch.gradients.demand import LogisticDemand, NetworkDemand, SharedDemand
from reserve_torch.gradients.estimators import (
    Arm,
    Estimate,
    bid_truncation,
    choose_quantile,
    model_demand,
    naive_demand,
    naive_gradient,
    quantile_truncation,
)

__all__ = [
    "Arm",
    "Estimate",
    "LogisticDemand",
    "NetworkDemand",
    "SharedDemand",
    "bid_truncation",
    "choose_quantile",
    "model_demand",
    "naive_demand",
    "naive_gradient",
    "quantile_truncation",
]

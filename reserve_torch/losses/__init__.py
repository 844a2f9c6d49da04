"""Differentiable stand-ins for revenue, as pure functions and as modules that hold their settings."""

from reserve_torch.losses.functional import (
    convex_loss,
    gamma_loss,
    gamma_upper_loss,
    l1_loss,
    quantile_loss,
    revenue_loss,
    ridge_loss,
    smoothed_revenue,
    smoothed_revenue_slope,
)
from reserve_torch.losses.modules import (
    ConvexLoss,
    GammaLoss,
    GammaUpperLoss,
    L1Loss,
    Loss,
    QuantileLoss,
    RevenueLoss,
    RidgeLoss,
    SmoothedLoss,
    geometric_schedule,
)
from reserve_torch.losses.multi_bid import smoothed_eager_revenue, smoothed_gsp_revenue, smoothed_lazy_revenue

__all__ = [
    "ConvexLoss",
    "GammaLoss",
    "GammaUpperLoss",
    "L1Loss",
    "Loss",
    "QuantileLoss",
    "RevenueLoss",
    "RidgeLoss",
    "SmoothedLoss",
    "convex_loss",
    "gamma_loss",
    "gamma_upper_loss",
    "geometric_schedule",
    "l1_loss",
    "quantile_loss",
    "revenue_loss",
    "ridge_loss",
    "smoothed_eager_revenue",
    "smoothed_gsp_revenue",
    "smoothed_lazy_revenue",
    "smoothed_revenue",
    "smoothed_revenue_slope",
]

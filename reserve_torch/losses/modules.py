"""The losses as modules. Their settings are free of units, and can sharpen as training goes on.

Each loss's defaults are in its `Settings`, from which `help` and `inspect.signature` show them.
"""

from typing import Any, ClassVar

from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from reserve_torch._core.options import Options, SettingsInSignature
from reserve_torch.losses import functional
from reserve_torch.losses.fused import fused_smoothed_loss
from reserve_torch.losses.shapes import check_one_for_each_auction

LOSSES: dict[str, type["Loss"]] = {}
"""Every subclass of `Loss` that has a `name`, under that name."""


def geometric_schedule(start: float, end: float, progress: float) -> float:
    """Move from `start` to `end` by equal ratios as `progress` goes from 0 to 1, then stay.

    Args:
        start: The value at a progress of 0. It must be above 0.
        end: The value at a progress of 1 or more. It must be above 0.
        progress: The share of the way that has been gone.

    Returns:
        start · (end / start)^progress.

    >>> geometric_schedule(2.0, 32.0, progress=0.5)
    8.0
    """
    # A captured CUDA graph is given the progress as a tensor, so that it can change between replays.
    share: Any = progress.clamp_max(1) if isinstance(progress, Tensor) else min(progress, 1.0)
    value: float = start * (end / start) ** share
    return value


class Loss(nn.Module):
    """The base of the losses. Calling one as `loss(reserve, top, second)` gives a loss for each auction.

    The reserve, the top bid, the second bid and the result have one shape, such as (auctions,). Nothing is reduced.
    Our losses refuse reserves of shape (auctions, 1) beside bids of shape (auctions,). They have second derivatives,
    and work under `torch.func` and `torch.compile(fullgraph=True)`.

    A subclass writes `forward`, and lists any settings with their defaults in a nested `Settings`. If it has a `name`,
    it can be chosen as `loss=NAME`.

    Args:
        **settings: Values for the fields of `Settings`. An unknown or impossible one is an `InputError`.

    Attributes:
        settings: The checked settings, with their defaults filled in.
        progress: How far training has gone, from 0 to 1. Set it to move a loss along its schedule.

    >>> import torch
    >>> class Shortfall(Loss):
    ...     def forward(self, reserve, top, second):
    ...         return (top - reserve).relu()
    >>> Shortfall()(torch.tensor([1.0, 5.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([3., 0.])
    """

    name: ClassVar[str]
    Settings: ClassVar[type[Options]] = Options
    settings: Any
    __signature__ = SettingsInSignature()
    is_baseline: ClassVar[bool] = False
    """Regression and convex losses are baselines: they get no warm start and no line search."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES[cls.name] = cls

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = self.Settings.parse(settings, "loss")
        self.progress = 0.0


class SmoothedLoss(Loss):
    """Minus the revenue, with its kink and its cliff rounded off (Austin et al. 2016, eq. 8).

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape.

    Args:
        alpha: The sharpness at the start of training, in units of one over each top bid.
        final_alpha: The sharpness at the end.

    >>> import torch
    >>> SmoothedLoss(alpha=7.5)(torch.tensor([50.0]), torch.tensor([75.0]), torch.tensor([25.0]))
    tensor([-44.3106])
    """

    name = "smoothed"

    class Settings(Options):
        alpha: PositiveFloat = 10.0
        final_alpha: PositiveFloat = 50.0

    @property
    def alpha(self) -> float:
        """The sharpness at the present `progress`."""
        return geometric_schedule(self.settings.alpha, self.settings.final_alpha, self.progress)

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return fused_smoothed_loss(reserve, top, second, self.alpha)


class GammaLoss(Loss):
    """Lγ: minus the revenue, with a ramp above the top bid for its cliff (Mohri and Muñoz Medina 2014, eq. 4).

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape.

    Args:
        gamma: The ramp's width at the start of training, as a share of the top bid.
        final_gamma: Its width at the end.

    >>> import torch
    >>> GammaLoss(gamma=0.5)(torch.tensor([3.0, 5.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([-3., -2.])
    """

    name = "gamma"

    class Settings(Options):
        gamma: PositiveFloat = 0.5
        final_gamma: PositiveFloat = 0.1

    @property
    def gamma(self) -> float:
        """The ramp's width at the present `progress`."""
        return geometric_schedule(self.settings.gamma, self.settings.final_gamma, self.progress)

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.gamma_loss(reserve, top, second, self.gamma)


class GammaUpperLoss(GammaLoss):
    """L'γ: minus the revenue, with a ramp below the top bid for its cliff (Mohri and Muñoz Medina 2014, section 3.1).

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape.

    Args:
        gamma: The ramp's width at the start of training, as a share of the top bid.
        final_gamma: Its width at the end.

    >>> import torch
    >>> GammaUpperLoss(gamma=0.5)(torch.tensor([3.0, 5.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([-1.,  0.])
    """

    name = "gamma_upper"

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.gamma_upper_loss(reserve, top, second, self.gamma)


class RevenueLoss(Loss):
    """Minus the exact revenue (Mohri and Muñoz Medina 2014, eq. 1). Its gradient never sees the cliff at the top bid.

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape. It has no settings.

    >>> import torch
    >>> RevenueLoss()(torch.tensor([1.0, 3.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([-2., -3.])
    """

    name = "revenue"

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.revenue_loss(reserve, top, second)


class ConvexLoss(Loss):
    """Lα: a convex stand-in for minus the revenue (Mohri and Muñoz Medina 2014, section 5).

    It is a baseline, since the reserve that minimises it need not earn the most, however long the log.
    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape.

    Args:
        alpha: Where the loss turns, from the top bid (0) to the second (1).

    >>> import torch
    >>> ConvexLoss(alpha=0.5)(torch.tensor([3.0, 5.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([-3.,  3.])
    """

    name = "convex"
    is_baseline = True

    class Settings(Options):
        alpha: float = Field(default=0.5, gt=0, le=1)

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.convex_loss(reserve, top, second, self.settings.alpha)


class RidgeLoss(Loss):
    """Squared error against the top bid: the baseline of Mohri and Muñoz Medina (2014), section 5.

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape. It has no settings.

    >>> import torch
    >>> RidgeLoss()(torch.tensor([1.0, 6.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([9., 4.])
    """

    name = "ridge"
    is_baseline = True

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.ridge_loss(reserve, top)


class L1Loss(Loss):
    """Absolute error against the top bid, which is least at its median. It is a baseline.

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape. It has no settings.

    >>> import torch
    >>> L1Loss()(torch.tensor([1.0, 6.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([3., 2.])
    """

    name = "l1"
    is_baseline = True

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.l1_loss(reserve, top)


class QuantileLoss(Loss):
    """The pinball loss of Koenker and Bassett (1978), against the top bid. It is a baseline.

    Call it with `(reserve, top, second)`, all of one shape, for losses of that shape.

    Args:
        quantile: The quantile of the top bid at which it is least.

    >>> import torch
    >>> QuantileLoss(quantile=0.25)(torch.tensor([0.0, 8.0]), torch.tensor([4.0, 4.0]), torch.tensor([2.0, 2.0]))
    tensor([1., 3.])
    """

    name = "quantile"
    is_baseline = True

    class Settings(Options):
        quantile: float = Field(default=0.3, gt=0, lt=1)

    def forward(self, reserve: Tensor, top: Tensor, second: Tensor) -> Tensor:
        check_one_for_each_auction(reserve, top, second)
        return functional.quantile_loss(reserve, top, self.settings.quantile)

"""Fitting `PooledCurves` to the totals of each segment and floor, by penalised likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from reserve_torch.models.pooled import KNOTS, PooledCurves

# The prior spread of each trait: for everyone, for a label's level, and for what a segment adds to its labels.
Spreads = Sequence[Sequence[float]]
FIRST_SPREADS = ((10.0, 3.0, 0.5, 0.3, 3.0, 0.2), (1.0, 0.7, 0.15, 0.08, 0.5, 0.04), (0.2, 0.3, 0.07, 0.08, 0.2, 0.02))
# About what one auction tells of each trait.
_INFORMATION = (2.0, 0.15, 1.0, 0.3, 0.1, 0.3)
_SPLINE_KNOTS = 21
# For the three shared curves: the spread of a bend between neighbouring knots, and of the whole curve.
_BENDS, _SIZES = (0.25, 0.25, 0.04), (3.0, 8.0, 0.8)
_STEPS = 80


class Cells(NamedTuple):
    """One entry for each segment and floor."""

    segment: Tensor
    floor: Tensor
    auctions: Tensor
    sales: Tensor
    on_floor: Tensor
    total: Tensor
    is_new: Tensor


class Fit(NamedTuple):
    shift: float
    """By how much the log price level of the new cells is higher."""
    surprise: float
    """How far they differ from the older ones beyond that and beyond chance; 0 if not at all."""
    level: Tensor
    """Each segment's log price level."""
    spreads: Spreads
    """The priors for the next fit."""


def fit_curves(model: PooledCurves, codes: Tensor, cells: Cells, spreads: Spreads) -> Fit:
    """Set the model's weights, at the level of the new cells. `codes` has a row for each segment."""
    rows = model.rows_of_effects(codes[:, :0], codes)
    kind = (torch.arange(len(model.effects)) > 0).long() + (torch.arange(len(model.effects)) >= model.offsets[-1])
    spread = torch.tensor(spreads, dtype=torch.float64)[kind]
    auctions = torch.bincount(cells.segment, cells.auctions, len(codes))
    mass = torch.bincount(rows.flatten(), auctions.repeat_interleave(rows.shape[1]), len(spread))
    basis = F.interpolate(torch.eye(_SPLINE_KNOTS).double()[None], KNOTS, mode="linear", align_corners=True)[0]
    bends, sizes = (torch.tensor(values).double()[:, None] for values in (_BENDS, _SIZES))
    usual, start = _usual_curves(model.grid), _starting_effects(rows, cells, spread)
    centre = F.pad(start[:1], (0, 0, 0, len(start) - 1))
    # In these units the loss curves about alike in every direction, which L-BFGS needs.
    units = (
        (spread**-2 + mass[:, None] * torch.tensor(_INFORMATION)).rsqrt(),
        (6 / bends**2 + auctions.sum() / 200).rsqrt().expand(-1, _SPLINE_KNOTS),
        (1 + auctions.sum() / 2).rsqrt(),
    )
    steps = [torch.zeros_like(unit, requires_grad=True) for unit in units]

    def evaluate() -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...]]:
        moves, spline, shift = (step * unit for step, unit in zip(steps, units, strict=True))
        effects, shared = start + moves, usual + spline @ basis
        shapes = model.shapes(effects[rows].sum(1), shared)
        penalty = sum(
            x.square().sum() for x in ((effects - centre) / spread, spline.diff(2) / bends, spline / sizes, shift)
        )
        expected = shapes.at(cells.floor, cells.segment, -shift * ~cells.is_new)
        return effects, shared, penalty / 2 + _deviance(cells, *expected), expected

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = evaluate()[2]
        loss.backward()
        return loss

    optimizer = torch.optim.LBFGS(
        steps, max_iter=_STEPS, history_size=15, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )
    with torch.enable_grad():
        optimizer.step(closure)
    with torch.no_grad():
        effects, shared, _, expected = evaluate()
        model.effects.copy_(effects)
        model.shared.copy_(shared)
        # MacKay's update: segments that prove unlike their labels are trusted more, and alike ones less.
        first, determined = torch.tensor(FIRST_SPREADS).double(), 1 - (units[0] / spread) ** 2
        squares, counts = (torch.zeros_like(first).index_add(0, kind, x) for x in ((effects - centre) ** 2, determined))
        learnt = ((squares + 2 * first**2) / (counts + 2)).sqrt().clamp(first / 4, first * 4)
        levels, learnt[0] = effects[rows].sum(1)[:, 0], first[0]
        return Fit(float(steps[2] * units[2]), _surprise(cells, *expected), levels, learnt.tolist())


def _deviance(cells: Cells, fill: Tensor, on_floor: Tensor, excess: Tensor) -> Tensor:
    """Binomial for the sales and for those on the floor, and Gamma for the mean excess of the others."""
    above, ratio, mean = _excess_ratio(cells, fill, on_floor, excess)
    # Past 4 times its mean, a cell counts by its log, so that one wild bid moves little.
    tamed = ratio.clamp_max(4) + 4 * (ratio / 4).clamp_min(1).log()
    loss = (above * (mean.log() + tamed)).sum()
    for hits, tries, chance in ((cells.sales, cells.auctions, fill), (cells.on_floor, cells.sales, on_floor)):
        loss = loss - (hits * (chance + 1e-6).log() + (tries - hits) * (1 + 1e-6 - chance).log()).sum()
    return loss


def _excess_ratio(cells: Cells, fill: Tensor, on_floor: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    above = cells.sales - cells.on_floor
    mean = (excess + 1e-30) / (fill * (1 - on_floor) + 1e-30)
    return above, (cells.total - cells.floor * cells.sales).clamp_min(0) / above.clamp_min(1e-9) / mean, mean


def _surprise(cells: Cells, fill: Tensor, on_floor: Tensor, excess: Tensor) -> float:
    """New residuals are compared with old ones, so that a lasting misfit is not taken for a change."""
    above, ratio, _ = _excess_ratio(cells, fill, on_floor, excess)
    heads = (
        (cells.sales - cells.auctions * fill, cells.auctions * fill * (1 - fill)),
        (cells.on_floor - cells.sales * on_floor, cells.sales * on_floor * (1 - on_floor)),
        (above * (ratio.clamp_max(4) - 1), 1.5 * above),
    )
    surprise, segments = 0.0, int(cells.segment.max()) + 1
    for residual, variance in heads:
        sums = [
            torch.bincount(2 * cells.segment + cells.is_new, x, 2 * segments).view(-1, 2) for x in (residual, variance)
        ]
        for (error, weight), chance in ((sums, 1.5), ([x.sum(0, keepdim=True) for x in sums], 25.0)):
            is_full = weight.amin(1) > 10
            squares = (error / weight)[is_full].diff().square()[:, 0] / (1 / weight[is_full]).sum(1)
            surprise = max(surprise, float(squares.sum() / (chance * (len(squares) + 3 * len(squares) ** 0.5) + 1)) - 1)
    return surprise


def _usual_curves(grid: Tensor) -> Tensor:
    """Log-normal values, and few bids on a floor that is low."""
    z = (grid - 0.1) / 0.7
    hazard = (-z.square() / 2 - 0.92 - torch.special.log_ndtr(-z) + 0.36).exp() + 0.01
    return torch.stack([hazard.log(), -2 + 2 * grid.clamp(-2.5, 0.5), 0 * grid])


def _starting_effects(rows: Tensor, cells: Cells, spread: Tensor) -> Tensor:
    sales, total = (torch.bincount(cells.segment, x, len(rows)) for x in (cells.sales, cells.total))
    left, effects = (total / sales).log().nan_to_num(0, 0, 0), torch.zeros_like(spread)
    for column in [*rows.T[:-1]] * 3 + [rows.T[-1]]:
        move = torch.bincount(column, sales * left, len(spread)) / (
            torch.bincount(column, sales, len(spread)) + spread[:, 0] ** -2
        )
        effects[:, 0] += move
        left = left - move[column]
    effects[0, 1] = (cells.sales.sum() / cells.auctions.sum()).clamp(0.02, 0.9).logit()
    return effects

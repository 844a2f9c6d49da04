"""The DC algorithm for a linear reserve under Lγ (Mohri and Muñoz Medina 2014, section 4.2).

DC stands for a difference of convex functions. Lγ = u - v, where

    u = max(-r, (r - (1+γ)b1)/γ)
    v = max(b2 - r, 0) + max((r - (1+γ)b1)/γ, 0)

Each step replaces v by its tangent, and minimises the convex function that is left. The paper prints v with its second
hinge at b1, which does not give Lγ.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from reserve_torch.losses import gamma_loss
from reserve_torch.solvers.sweep import best_multiple

ConvexStep = Callable[[Tensor, Tensor, Tensor, float, Tensor], Tensor]
"""A solver for the convex step, with the first five arguments and the result of `LinearProblem.convex_step`."""

_RELAXATION = 1.7
"""How far each step of ADMM overshoots. It would be 1 for plain ADMM."""
_STIFFNESS = 0.7
"""ADMM's penalty, in units of the mean change of slope at the kinks over the mean distance to them."""
_LEAST_DISTANCE = 1e-9
_STEPS_A_BLOCK = 5
"""Convergence is checked after each block of steps."""
_BLOCKS_BETWEEN_READS_ON_A_GPU = 4
"""To read the result of a check, the host must wait for the device."""

_STEEPEST = 50
"""The most that Lα may slope."""
_LEAST_MARGIN = 1e-12
_TINY = 1e-30
_LEAST_EIGENVALUE = 1e-10
"""As a share of the largest. The features are taken not to vary in a direction with less."""


class _Eigenbasis(NamedTuple):
    """The directions in which the features vary, in which least squares is a division."""

    values: Tensor
    """The eigenvalues of Xᵀ·diag(weight)·X, of shape (directions,)."""
    vectors: Tensor
    """Of shape (features, directions)."""
    features: Tensor
    """X in this basis, in float32, of shape (directions, auctions)."""


class LinearProblem:
    """Auctions whose reserves are X·w, for coefficients w that are to be found. Prices should be scaled to about 1.

    Args:
        x: The features X, of shape (auctions, features).
        top: The highest bids, of shape (auctions,).
        second: The second highest bids, of the same shape.
        weight: How much each auction counts, of the same shape. By default all count alike.
    """

    def __init__(self, x: Tensor, top: Tensor, second: Tensor, weight: Tensor | None = None) -> None:
        self.x = x
        self.top = top
        self.second = second
        self.weight = torch.full_like(top, 1 / len(top)) if weight is None else weight / weight.sum()

    def objective(self, w: Tensor, gamma: float) -> float:
        """The weighted mean of Lγ."""
        return float(self.weight @ gamma_loss(self.x @ w, self.top, self.second, gamma))

    def minimise(
        self,
        start: Tensor,
        gamma: float,
        norm: float,
        max_steps: int = 60,
        tolerance: float = 3e-4,
        convex_step: ConvexStep | None = None,
    ) -> tuple[Tensor, list[float]]:
        """Find a local minimum of Lγ, by DC steps in turn with the exact line search (eq. 9 and figure 5).

        Args:
            start: The first coefficients, of shape (features,).
            gamma: The width of Lγ's ramp, as a share of the top bid.
            norm: The greatest length of w, which is the paper's Λ.
            max_steps: The most DC steps to take.
            tolerance: It stops once a step gains less than this share of the objective.
            convex_step: Another solver for the convex step, to compare ours with.

        Returns:
            The coefficients; and the objective at the start and after each step, which always falls.
        """
        solve = convex_step or self.convex_step
        w = self.line_search(start, gamma, norm)
        objectives = [self.objective(w, gamma)]
        for _ in range(max_steps):
            # u has its kink at the top bid, where its slope goes from -1 to 1/γ.
            slope_of_v = self._slope_of_v(w, gamma)
            left = -1 - slope_of_v
            right = 1 / gamma - slope_of_v
            direction = solve(self.top, left, right, norm, w)
            candidate = self.line_search(direction, gamma, norm)

            objective = self.objective(candidate, gamma)
            gain = objectives[-1] - objective
            if gain <= 0:
                break
            w = candidate
            objectives.append(objective)
            if gain < tolerance * abs(objective):
                break
        return w, objectives

    def line_search(self, w: Tensor, gamma: float, norm: float) -> Tensor:
        """The best vector in the direction of `w`, among those no longer than `norm`."""
        length = float(w.norm())
        if length == 0:
            return w
        cap = norm / length
        multiple = best_multiple(self.x @ w, self.top, self.second, self.weight, gamma=gamma, cap=cap, robust=True)
        return w * multiple

    def ridge(self, penalty: float = 1e-3) -> Tensor:
        """The coefficients of a ridge regression on the top bid. `penalty` is a share of the mean eigenvalue.

        The convex step needs the eigenbasis anyway, and there this is exact and almost free.
        """
        basis = self._eigenbasis
        moments = basis.vectors.T @ (self.x.T @ (self.weight * self.top))
        return basis.vectors @ (moments / (basis.values + penalty * basis.values.mean()))

    def convex_surrogate(self, alpha: float, norm: float) -> Tensor:
        """The coefficients that minimise Lα (section 5), among those no longer than `norm`.

        A near tie between the bids makes Lα nearly vertical, so its slope is capped.
        """
        margin = alpha * (self.top - self.second)
        kink = self.top - margin
        left = -torch.ones_like(kink)
        right = (kink / margin.clamp_min(_LEAST_MARGIN)).clamp_max(_STEEPEST)
        return self.convex_step(kink, left, right, norm, start=self.ridge())

    def convex_step(
        self,
        kink: Tensor,
        left: Tensor,
        right: Tensor,
        norm: float,
        start: Tensor,
        tolerance: float = 6e-3,
        max_steps: int = 300,
    ) -> Tensor:
        """Minimise the weighted mean of one hinge for each auction, as a function of its reserve (eq. 10).

        This is ADMM on z = X·w. It fits w to z by least squares, then moves z down the hinges, until the two agree.
        In the eigenbasis, a step costs two products with X.

        Args:
            kink: The reserve at which each hinge bends, of shape (auctions,).
            left: Each hinge's slope under its kink.
            right: Its slope above the kink, which must be no less.
            norm: The greatest length of w.
            start: The first coefficients, of shape (features,).
            tolerance: It stops once z is this near to X·w and to its last value, as a share of its size.
            max_steps: The most steps to take, which is rounded up to whole blocks of 5.

        Returns:
            The coefficients, of shape (features,).
        """
        basis = self._eigenbasis
        first_reserve = self.x @ start
        distance = self.weight @ (first_reserve - kink).abs()
        rho = _STIFFNESS * (self.weight @ (right - left)) / distance.clamp_min(_LEAST_DISTANCE)

        # Float32 will do: the loop is bound by memory, and the line search that follows needs only the direction.
        z = first_reserve.float()
        kink = kink.float()
        weight = self.weight.float()
        least_dual = (left / rho).float()
        most_dual = (right / rho).float()
        dual = torch.zeros_like(kink)
        ball = _Ball(basis.values.float(), norm)

        answer = basis.features.new_zeros(len(basis.values))
        has_converged = torch.zeros((), dtype=torch.bool, device=z.device)
        blocks_between_reads = _BLOCKS_BETWEEN_READS_ON_A_GPU if z.is_cuda else 1
        for block in range(1, math.ceil(max_steps / _STEPS_A_BLOCK) + 1):
            for step in range(_STEPS_A_BLOCK):
                moments = basis.features @ (weight * (z - dual))
                # The moments change fastest in the first block.
                if step == 0 or block == 1:
                    ball.tune(moments)
                w = ball.least_squares(moments)
                reserve = w @ basis.features

                target = torch.lerp(z, reserve, _RELAXATION) + dual
                dual = (target - kink).clamp(least_dual, most_dual)
                previous_z = z
                z = target - dual

            # Blocks that run before the host hears of convergence leave the answer as it is.
            answer = torch.where(has_converged, answer, w)
            squared_error = weight @ ((reserve - z).square() + (z - previous_z).square())
            has_converged |= squared_error < tolerance**2 * (weight @ z.square())
            if block % blocks_between_reads == 0 and has_converged:
                break
        return basis.vectors @ answer.to(basis.vectors.dtype)

    def _slope_of_v(self, w: Tensor, gamma: float) -> Tensor:
        """For each auction: -1 under the second bid, 1/γ past the end of the ramp, and 0 between."""
        reserve = self.x @ w
        is_past_ramp = reserve > (1 + gamma) * self.top
        is_under_second = reserve < self.second
        return is_past_ramp.to(w.dtype) / gamma - is_under_second.to(w.dtype)

    @cached_property
    def _eigenbasis(self) -> _Eigenbasis:
        values, vectors = torch.linalg.eigh(self.x.T @ (self.weight[:, None] * self.x))
        is_spanned = values > _LEAST_EIGENVALUE * values[-1]
        vectors = vectors[:, is_spanned]
        return _Eigenbasis(values[is_spanned], vectors, features=(vectors.T @ self.x.T).float())


class _Ball:
    """Least squares in the eigenbasis, among the coefficients no longer than `norm`, for moments that change slowly.

    The coefficients are moments / (eigenvalues + λ), for the least λ ≥ 0 that makes them short enough. That λ is
    followed by one Newton step on 1/|w| now and then, so the host never waits to see whether it has been found.
    """

    def __init__(self, eigenvalues: Tensor, norm: float) -> None:
        self._eigenvalues = eigenvalues
        self._norm = eigenvalues.new_full((), norm)
        self._penalty = eigenvalues.new_zeros(())
        self._divisors = eigenvalues
        self._least_excess = eigenvalues.new_ones(())

    def tune(self, moments: Tensor) -> None:
        """Move λ from its last value towards that of these moments."""
        w = moments / self._divisors
        length = torch.linalg.vector_norm(w)
        shrinking_rate = w @ (w / self._divisors)
        change = (length / self._norm - 1) * length.square() / shrinking_rate
        # Moments of 0 give 0/0, and need no penalty.
        self._penalty = (self._penalty + change).nan_to_num(0.0).clamp_min(0)
        self._divisors = self._eigenvalues + self._penalty
        # While λ is above 0 the answer is on the surface. Letting w sink under it would make λ swing to and fro.
        self._least_excess = torch.where(self._penalty > 0, _TINY, 1.0).to(w.dtype)

    def least_squares(self, moments: Tensor) -> Tensor:
        """The coefficients at the present λ, scaled to the length `norm` where that λ lags behind the moments."""
        w = moments / self._divisors
        excess = torch.linalg.vector_norm(w) / self._norm
        return w / excess.maximum(self._least_excess)

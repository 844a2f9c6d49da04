"""The DC algorithm for a linear reserve under Lγ (Mohri and Muñoz Medina 2014, section 4.2).

Lγ = u - v with u = max(-r, (r - (1+γ)b1)/γ) and v = max(b2 - r, 0) + max((r - (1+γ)b1)/γ, 0).
The paper prints v with its second hinge at b1, which does not give Lγ.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from reserve_torch.losses import gamma_loss
from reserve_torch.solvers.sweep import best_multiple

ConvexStep = Callable[[Tensor, Tensor, Tensor, float, Tensor], Tensor]
"""(kink, left slope, right slope, norm, start) to the w in the ball that minimises the mean of those hinges of X·w."""

_RELAXATION = 1.7
_STIFFNESS = 0.7


class LinearProblem:
    """Auctions with features X of shape (m, d), for reserves X·w. Prices should be scaled to about 1."""

    def __init__(self, x: Tensor, top: Tensor, second: Tensor, weight: Tensor | None = None) -> None:
        self.x, self.top, self.second = x, top, second
        self.weight = torch.full_like(top, 1 / len(top)) if weight is None else weight / weight.sum()

    def objective(self, w: Tensor, gamma: float) -> float:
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
        """Alternate DC steps with the exact line search. Returns w, and the objective after each step, which falls."""
        w = self.line_search(start, gamma, norm)
        objectives = [self.objective(w, gamma)]
        for _ in range(max_steps):
            reserve = self.x @ w
            slope_of_v = (reserve > (1 + gamma) * self.top).to(w.dtype) / gamma - (reserve < self.second).to(w.dtype)
            step = (convex_step or self.convex_step)(self.top, -1 - slope_of_v, 1 / gamma - slope_of_v, norm, w)
            candidate = self.line_search(step, gamma, norm)
            objective = self.objective(candidate, gamma)
            if objective >= objectives[-1]:
                break
            w = candidate
            objectives.append(objective)
            if objectives[-2] - objective < tolerance * abs(objective):
                break
        return w, objectives

    def line_search(self, w: Tensor, gamma: float, norm: float) -> Tensor:
        """The best vector in the direction of `w`, among those no longer than `norm`."""
        if not w.any():
            return w
        columns = (column.cpu().numpy() for column in (self.x @ w, self.top, self.second, self.weight))
        return w * best_multiple(*columns, gamma=gamma, cap=norm / float(w.norm()))

    def ridge(self, penalty: float = 1e-3) -> Tensor:
        """Ridge regression on the top bid."""
        values, vectors, _ = self._eigenbasis
        return vectors @ (vectors.T @ (self.x.T @ (self.weight * self.top)) / (values + penalty * values.mean()))

    def convex_surrogate(self, alpha: float, norm: float) -> Tensor:
        """The minimiser of Lα in the ball. A near tie makes Lα nearly vertical, so its slope is capped."""
        drop = alpha * (self.top - self.second)
        steepness = ((self.top - drop) / drop.clamp_min(1e-12)).clamp_max(50)
        return self.convex_step(self.top - drop, -torch.ones_like(drop), steepness, norm, self.ridge())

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
        """A `ConvexStep` by ADMM on z = X·w. In the eigenbasis of X, a step costs two products with X."""
        values, vectors, rotated = self._eigenbasis
        residual = float(self.weight @ (self.x @ start - kink).abs())
        rho = _STIFFNESS * float(self.weight @ (right - left)) / max(residual, 1e-9)
        # The loop is bound by memory, and the line search that follows needs only the direction.
        z, kink, least, most, weight = (x.float() for x in (self.x @ start, kink, left / rho, right / rho, self.weight))
        dual = torch.zeros_like(kink)
        for step in range(max_steps):
            w = _least_squares_in_ball(values, (rotated @ (weight * (z - dual))).to(values.dtype), norm)
            reserve = w.float() @ rotated
            target = torch.lerp(z, reserve, _RELAXATION) + dual
            dual = (target - kink).clamp(least, most)
            z, before = target - dual, z
            if step % 5 == 4 and weight @ ((reserve - z).square() + (z - before).square()) < tolerance**2 * (
                weight @ z.square()
            ):
                break
        return vectors @ w

    @cached_property
    def _eigenbasis(self) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.x.T @ (self.weight[:, None] * self.x))
        spanned = values > 1e-10 * values[-1]
        return values[spanned], vectors[:, spanned], (vectors[:, spanned].T @ self.x.T).float()


def _least_squares_in_ball(values: Tensor, moments: Tensor, norm: float) -> Tensor:
    """moments / (values + λ) for the least λ ≥ 0 that keeps it in the ball, by Newton's method on 1/|w|."""
    shift = 0.0
    for _ in range(50):
        w = moments / (values + shift)
        length = float(w.norm())
        if length <= norm * (1 + 1e-6):
            break
        shift += (length / norm - 1) * length**2 / float((w.square() / (values + shift)).sum())
    return w * min(1.0, norm / length) if length else w

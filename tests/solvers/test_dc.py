import itertools

import pytest
import torch

from benchmarks.baselines import qp_step
from reserve_torch.solvers.dc import LinearProblem


@pytest.fixture
def problem():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(300, 6, dtype=torch.float64, generator=generator)
    x[:, 0], x[:, 5] = 1, x[:, 4]
    top = (1 + 0.4 * x[:, 1] + 0.2 * torch.randn(300, dtype=torch.float64, generator=generator)).clamp_min(0)
    second = top * torch.rand(300, dtype=torch.float64, generator=generator).mul(1.2).clamp_max(1)
    return LinearProblem(x, top, second, 0.5 + torch.rand(300, dtype=torch.float64, generator=generator))


@pytest.mark.parametrize("norm", [0.3, 5.0])
@pytest.mark.parametrize("gamma", [0.1, 1.0])
def test_the_convex_step_matches_a_qp_solver(problem, norm, gamma):
    left, right = -torch.ones_like(problem.top), torch.full_like(problem.top, 1 / gamma)
    arguments = problem.top, left, right, norm, problem.ridge()

    def cost(w):
        gap = problem.x @ w - problem.top
        return float(problem.weight @ torch.maximum(left * gap, right * gap))

    w = problem.convex_step(*arguments, tolerance=1e-5, max_steps=3000)
    assert w.norm() <= norm * (1 + 1e-6)
    assert cost(w) == pytest.approx(cost(qp_step(problem)(*arguments)), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_objective_never_rises_and_ends_where_the_qp_version_does(problem, seed):
    start = torch.randn(6, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    start[0] = start[0].abs()
    w, objectives = problem.minimise(start, 0.3, 2.0)
    assert len(objectives) > 2
    assert all(after < before for before, after in itertools.pairwise(objectives))
    assert objectives[-1] == problem.objective(w, 0.3)
    assert objectives[-1] == pytest.approx(
        problem.minimise(start, 0.3, 2.0, convex_step=qp_step(problem))[1][-1], rel=5e-3
    )

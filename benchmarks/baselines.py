"""Plain versions of the hot paths. The benchmarks time ours against them, and the tests check that they agree."""

import numpy as np
import torch
from scipy import sparse

from reserve_torch.solvers.dc import ConvexStep, LinearProblem
from reserve_torch.solvers.online import Rules, State


def qp_step(problem: LinearProblem) -> ConvexStep:
    """The DC algorithm's convex step, handed to Clarabel.

    A hinge is its left line plus a slack s ≥ max(0, x·w - kink) times the jump in slope, which puts X in the
    constraints once, where the paper's eq. 10 has it twice.
    """
    import clarabel

    x, weight = problem.x.numpy(), problem.weight.numpy()
    rows, width = x.shape
    slack, ball = -sparse.eye_array(rows), -sparse.eye_array(width + 1, width, k=-1)
    constraints = sparse.block_array([[sparse.csc_array(x), slack], [None, slack], [ball, None]], format="csc")
    cones = [clarabel.NonnegativeConeT(2 * rows), clarabel.SecondOrderConeT(width + 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def step(kink, left, right, norm, start):
        cost = np.concatenate([x.T @ (weight * left.numpy()), weight * (right - left).numpy()])
        limits = np.concatenate([kink.numpy(), np.zeros(rows), [norm], np.zeros(width)])
        quadratic = sparse.csc_array((rows + width, rows + width))
        solution = clarabel.DefaultSolver(quadratic, cost, constraints, limits, cones, settings).solve()
        return torch.tensor(solution.x[:width], dtype=torch.float64)

    return step


def online_inputs(auctions: int, switch_every: int = 12_500) -> tuple:
    """Arguments for `solvers.online.learn`: 10 features, the constant included, and 10 learning rates."""
    rng, start = np.random.default_rng(0), np.eye(10)[0] / 2
    numbers = rng.random((auctions, 9))
    top = (1 + numbers[:, :3].sum(1)) * rng.lognormal(0, 0.3, auctions)
    counters = np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1), np.zeros(1)
    state = State(np.tile(start, (1, 10, 1)), np.zeros((1, 11)), *counters, np.zeros((10, 3)), np.zeros((0, 3)))
    rules = Rules(np.geomspace(1e-2, 1e-5, 10), start, np.full(10, 1e-4), 20.0, switch_every, 0.0, np.inf, 0.0)
    keys, group = np.zeros((auctions, 0), np.int64), np.zeros(auctions, np.int64)
    return state, rules, numbers, keys, group, top, top * rng.random(auctions), np.ones(auctions)


def numpy_online(state, rules, numbers, keys, group, top, second, weight) -> np.ndarray:
    """The same updates for `online_inputs`, with NumPy across features and rates and Python across auctions."""
    weights, earned, active, level = state.weights[0], state.earned[0], 0, 0.0
    mean, squares, x, reserves = np.zeros(9), np.zeros(9), np.ones(10), np.empty(len(top))
    rates, decay = rules.rates[:, None], 2 * rules.penalty
    for i, row in enumerate(numbers):
        x[1:] = ((row - mean) / np.sqrt(squares / i)).clip(-4, 4) if i > 1 else 0
        reserve = weights @ x
        reserves[i] = max(level * reserve[active], 0)
        if i:
            b1, b2, first = top[i] / level, second[i] / level, rules.start @ x
            earned[:-1] += np.maximum(reserve, b2) * (reserve <= b1)
            earned[-1] += max(first, b2) * (first <= b1)
            s1 = 1 / (1 + np.exp(rules.alpha / b1 * (b1 - reserve)))
            s2 = 1 / (1 + np.exp(rules.alpha / b1 * (b2 - reserve)))
            weights += rates * ((s2 - s1 - rules.alpha * s1 * (1 - s1))[:, None] * x - decay * weights)
        level += max(1 / (i + 1), 1 / 500) * ((min(top[i], 10 * level) if i else top[i]) - level)
        deviation = row - mean
        mean += deviation / (i + 1)
        squares += deviation * (row - mean)
        if (i + 1) % rules.switch_every == 0:
            active = int(earned[:-1].argmax())
            if earned[active] < 0.8 * earned[-1]:
                weights[active] = rules.start
            weights[earned[:-1] < 0.97 * earned.max()] = weights[active]
            earned[:] = 0
    return reserves


def numpy_gradients(low_floor, low_bids, high_floor, high_bids) -> np.ndarray:
    """Bid truncation with naive demand, and its standard error, vectorised over the segments."""
    r_low, r_high = low_floor[:, None], high_floor[:, None]
    low, high = np.clip(low_bids - r_low, 0, r_high - r_low) + r_low * (low_bids > 0), r_high * (high_bids > 0)
    error = np.sqrt(low.var(1, ddof=1) / low.shape[1] + high.var(1, ddof=1) / high.shape[1])
    return np.column_stack([high.mean(1) - low.mean(1), error]) / (r_high - r_low)

import numpy as np
import pytest
from scipy.optimize import brentq

from reserve_torch.solvers.sampling import SamplingPlan


@pytest.mark.parametrize(
    ("rounds", "slots", "best", "bound"),
    [
        (5e6, 2, 143_229, 0.95430),
        (5e6, 3, 103_379, 0.94946),
        (5e6, 4, 82_193, 0.94579),
        (5e7, 2, 824_806, 0.97315),
        (5e7, 3, 599_668, 0.97036),
        (5e7, 4, 478_806, 0.96822),
    ],
)
def test_reference_values(rounds, slots, best, bound):
    plan = SamplingPlan(rounds=rounds, bidders=5, slots=slots)
    assert plan.best_rounds() == best
    assert plan.bound(best) == pytest.approx(bound, abs=5e-6)


@pytest.mark.parametrize("rounds", [1, 2, 7, 300])
@pytest.mark.parametrize(("bidders", "slots", "c"), [(2, 1, 1.0), (5, 4, 0.01), (30, 1, 50.0)])
def test_the_plan_matches_brute_force(rounds, bidders, slots, c):
    def bound(tau):
        error = brentq(lambda e: c * e**-3 * np.log(1 / e) - tau * bidders, 1e-9, 1, xtol=1e-15)
        return tau / rounds * (1 - slots / bidders) + (1 - tau / rounds) * (1 - error) ** 2

    best = max(range(1, rounds + 1), key=bound)
    assert SamplingPlan(rounds=rounds, bidders=bidders, slots=slots, c=c).best_rounds() == best

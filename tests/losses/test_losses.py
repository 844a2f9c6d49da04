import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

from reserve_torch import losses
from reserve_torch.auctions import eager_auction, lazy_auction, vcg_revenue
from reserve_torch.losses.modules import LOSSES

prices = st.floats(0, 10).map(lambda price: round(price, 2))


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def test_smoothed_revenue_and_its_slope_match_the_reference_values():
    reserve = tensor(0, 0.25, 0.5, 0.75, 1).requires_grad_()
    arguments = reserve, tensor(0.75), tensor(0.25), 10.0
    revenue = losses.smoothed_revenue(*arguments)
    assert revenue.tolist() == pytest.approx([0.257419, 0.313624, 0.443106, 0.306357, 0.049060], abs=1e-6)
    slope = pytest.approx([0.071162, 0.443447, 0.322506, -1.381693, -0.450472], abs=1e-6)
    assert torch.autograd.grad(revenue.sum(), reserve)[0].tolist() == slope
    assert losses.smoothed_revenue_slope(*arguments).tolist() == slope


@given(prices, prices, prices, st.floats(0.01, 2))
def test_the_surrogates_bracket_the_loss_and_gamma_splits_into_convex_parts(r, one, other, gamma):
    arguments = tensor(r), tensor(max(one, other)), tensor(min(one, other))
    lower, exact = losses.gamma_loss(*arguments, gamma), losses.revenue_loss(*arguments)
    assert lower - 1e-9 <= exact <= losses.gamma_upper_loss(*arguments, gamma) + 1e-9
    ramp = (r - (1 + gamma) * max(one, other)) / gamma
    assert lower.item() == pytest.approx(max(-r, ramp) - max(min(one, other) - r, 0) - max(ramp, 0), abs=1e-9)


def test_the_convex_loss_is_convex():
    curve = losses.convex_loss(torch.linspace(0, 3, 301, dtype=torch.float64), tensor(2), tensor(1), 0.3)
    assert (curve.diff().diff() >= -1e-12).all()


@pytest.mark.parametrize("name", LOSSES)
def test_gradients_match_finite_differences(name):
    reserve = (0.013 + torch.arange(12, dtype=torch.float64) / 5).requires_grad_()
    assert gradcheck(lambda r: LOSSES[name]()(r, tensor(1.5), tensor(0.5)), reserve)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "loss",
    [
        *(kind() for kind in LOSSES.values()),
        *(losses.SmoothedLoss(alpha=alpha) for alpha in (1e-8, 1e12)),
        losses.GammaLoss(gamma=1e-9),
        lambda *arguments: losses.smoothed_revenue(*arguments, 1e30),
    ],
)
def test_values_and_gradients_are_finite_at_ties_and_zeros(loss, dtype):
    reserve = tensor(-1, 0, 1, 1e6, dtype=dtype)[:, None].repeat(1, 4).requires_grad_()
    value = loss(reserve, tensor(0, 1, 1, 1e-6, dtype=dtype), tensor(0, 1, 0, 0, dtype=dtype))
    value.sum().backward()
    assert value.isfinite().all()
    assert reserve.grad.isfinite().all()


@pytest.mark.parametrize("name", ["smoothed", "gamma", "gamma_upper", "convex"])
def test_a_setting_means_the_same_in_any_unit(name):
    arguments = tensor(0.2, 0.9, 1.1), tensor(1), tensor(0.4)
    assert torch.allclose(LOSSES[name]()(*(1e6 * x for x in arguments)), 1e6 * LOSSES[name]()(*arguments))


@given(st.floats(-3, 30), prices, st.floats(0, 1), st.sampled_from([0.1, 5.0, 300.0]))
def test_the_fused_loss_equals_the_plain_formula(r, top, share, alpha):
    results = []
    for bids_need_gradients in (False, True):
        reserve = tensor(r).requires_grad_()
        loss = losses.SmoothedLoss(alpha=alpha)(
            reserve, tensor(top).requires_grad_(bids_need_gradients), tensor(share * top)
        )
        results.append([loss.item(), torch.autograd.grad(loss, reserve)[0].item()])
    assert results[0] == pytest.approx(results[1], abs=1e-9)


def test_schedules_run_from_start_to_end_and_stay():
    loss, seen = losses.SmoothedLoss(alpha=2, final_alpha=32), []
    for loss.progress in (0, 0.25, 1, 3):
        seen.append(loss.alpha)
    assert seen == pytest.approx([2, 4, 32, 32])


def test_multi_bid_revenues_tend_to_the_exact_rules_and_are_differentiable():
    generator = torch.Generator().manual_seed(0)
    bids = torch.rand(40, 4, dtype=torch.float64, generator=generator).sort(descending=True).values
    bids[::3, 2:] = 0
    reserves, ctr = torch.rand(40, 4, dtype=torch.float64, generator=generator), tensor(1, 0.5)
    flat = reserves.flatten(), bids.flatten(), torch.arange(40).repeat_interleave(4), 40
    cases = [
        (lambda r, alpha: losses.smoothed_lazy_revenue(r, bids, alpha), lazy_auction(*flat).revenue),
        (lambda r, alpha: losses.smoothed_eager_revenue(r, bids, alpha), eager_auction(*flat).revenue),
        (
            lambda r, alpha: losses.smoothed_gsp_revenue(r[:, 0], bids, ctr, alpha),
            vcg_revenue(reserves[:, 0], bids, ctr),
        ),
    ]
    for smoothed, exact in cases:
        assert torch.allclose(smoothed(reserves, 1e7), exact, atol=1e-5)
        assert gradcheck(smoothed, (reserves.clone().requires_grad_(), 3.0), fast_mode=True)

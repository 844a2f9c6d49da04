import pytest
import torch

from reserve_torch import gradients as g
from reserve_torch.gradients.ascent import Ascent
from reserve_torch.simulation import FirstPriceMarket

REPEATS = 20_000
PERFECT, EQUILIBRIUM = FirstPriceMarket(), FirstPriceMarket(response="equilibrium")


def arms(market, floor, sizes=(50, 50), repeats=REPEATS):
    generator = torch.Generator().manual_seed(0)
    floors = [torch.full((repeats,), floor * ratio, dtype=torch.float64) for ratio in (0.9, 1.1)]
    return [g.Arm(r, market.bids(r[:, None].expand(-1, n), generator)) for r, n in zip(floors, sizes, strict=True)]


def with_demand(bidding, *settings):
    return lambda low, high: bidding(low, high, *settings) + g.naive_demand(low, high)


@pytest.mark.parametrize(
    ("estimator", "variance", "bound"),
    [(g.naive_gradient, 1.3, 1 / (2 * 0.02**2 * 50)), (with_demand(g.bid_truncation), 0.11, 1.3)],
)
def test_unbiased_estimators_have_the_reference_variance(estimator, variance, bound):
    value = estimator(*arms(PERFECT, 0.1)).value
    assert value.mean() == pytest.approx(0.05, abs=4 * (variance / REPEATS) ** 0.5)
    assert value.var() == pytest.approx(variance, rel=0.06)
    assert value.var() < bound


def test_bid_truncation_keeps_to_theorem_4_2():
    market = FirstPriceMarket(response="bounded", epsilon=0.01)
    low, high = arms(market, 0.2)
    truth = market.revenue(torch.tensor([0.18, 0.22], dtype=torch.float64)).diff() / 0.04
    assert g.bid_truncation(low, high).value.var() <= 1 / (4 * 50)
    assert abs(with_demand(g.bid_truncation)(low, high).value.mean() - truth) <= 2 * 0.01 / 0.04


def test_quantile_truncation_keeps_to_theorem_4_3():
    q, n, delta, (low, high) = 0.7, 400, 0.06, arms(EQUILIBRIUM, 0.3, (400, 400), 4000)
    t = q**0.5
    bias = (g.quantile_truncation(low, high, q).value - g.quantile_truncation(low, high, 1.0).value).mean()
    assert 0 < -bias <= (1 - q) * (0.33**2 - 0.27**2) / (2 * t) / delta
    assert g.quantile_truncation(low, high, q).value.var() <= 2 * t**2 / (n * delta**2)


@pytest.mark.parametrize(
    ("market", "floor", "estimator", "mean"),
    [
        (PERFECT, 0.45, with_demand(g.quantile_truncation, 0.8), -0.10),
        (PERFECT, 0.45, with_demand(g.quantile_truncation), 0.10),
        (EQUILIBRIUM, 0.3, with_demand(g.bid_truncation), -0.09),
        (EQUILIBRIUM, 0.3, g.naive_gradient, 0.24),
    ],
)
def test_fixed_truncations_can_point_the_wrong_way_and_a_chosen_quantile_does_not(market, floor, estimator, mean):
    assert estimator(*arms(market, floor, (500, 500), 4000)).value.mean() == pytest.approx(mean, abs=0.012)


def test_a_chosen_quantile_beats_naive_where_the_top_bids_do_not_respond():
    low, high = arms(PERFECT, 0.1, (500, 500), 2000)
    errors = [
        (estimator(low, high).value - 0.05).square().mean()
        for estimator in (with_demand(g.quantile_truncation), g.naive_gradient)
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    "estimator",
    [
        g.naive_gradient,
        g.naive_demand,
        with_demand(g.bid_truncation),
        with_demand(g.quantile_truncation, 0.75),
    ],
)
def test_standard_errors_match_the_spread_with_unequal_arms(estimator):
    estimate = estimator(*arms(PERFECT, 0.2, (310, 130), 4000))
    assert estimate.error.square().mean().sqrt() == pytest.approx(estimate.value.std().item(), rel=0.05)


@pytest.mark.parametrize("estimator", [g.naive_gradient, g.bid_truncation, g.quantile_truncation])
def test_a_padded_batch_equals_its_segments_one_by_one(estimator):
    low, high = arms(PERFECT, 0.2, (30, 30), 6)
    sizes = torch.tensor([30, 7, 12, 19, 5, 23])
    mask = (torch.arange(30) < sizes[:, None]).view(2, 3, 30)
    batch = estimator(
        *(g.Arm(arm.floor.view(2, 3), arm.bids.view(2, 3, 30).where(mask, torch.nan), mask) for arm in (low, high))
    )
    for i, size in enumerate(sizes):
        one = estimator(*(g.Arm(arm.floor[i], arm.bids[i, :size]) for arm in (low, high)))
        assert torch.allclose(batch.value.flatten()[i], one.value)
        assert torch.allclose(batch.error.flatten()[i], one.error)


@pytest.mark.parametrize("kind", [g.LogisticDemand, g.NetworkDemand, g.SharedDemand])
def test_demand_curves_learn_each_segment_and_give_an_error(kind):
    torch.manual_seed(0)
    unit = torch.tensor([1.0, 300.0], dtype=torch.float64)
    relative, middle = torch.linspace(0.1, 0.9, 30, dtype=torch.float64), torch.tensor([[0.35], [0.6]])
    truth, auctions = (8 * (middle - relative)).sigmoid(), torch.full((2, 30), 400.0, dtype=torch.float64)
    curve = kind(unit, members=6).fit(unit[:, None] * relative, torch.binomial(auctions, truth), auctions)
    fitted = curve(unit[:, None] * relative).detach()
    assert (fitted.mean(0) - truth).abs().max() < 0.05
    assert kind is g.NetworkDemand or (fitted.diff() <= 0).all()
    floors, chances = (unit[:, None] * relative)[:, [10, 16]], truth[:, [10, 16]]
    estimate = g.model_demand(*(g.Arm(floor, torch.zeros(2, 2)) for floor in floors.T), curve)
    assert torch.allclose(estimate.value, ((floors * chances).diff() / floors.diff())[:, 0], atol=0.1)
    assert ((estimate.error > 0.001) & (estimate.error < 0.15)).all()


@pytest.mark.parametrize("demand", ["naive", "logistic", "network"])
@pytest.mark.parametrize("bidding", ["naive", "quantile_truncation"])
def test_ascent_reaches_95_percent(bidding, demand):
    torch.manual_seed(0)
    generator, start = torch.Generator().manual_seed(0), torch.full((8,), 0.25, dtype=torch.float64)
    trace = Ascent(bidding=bidding, demand=demand).run(
        lambda floors: PERFECT.bids(floors, generator), start, 1.0, 40, 500
    )
    assert PERFECT.revenue(trace.floor[-1]).mean() >= 0.95 * 0.25

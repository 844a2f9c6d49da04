import polars as pl
import pytest
import torch

from reserve_torch import InputError
from reserve_torch.simulation import MARKETS, FirstPriceMarket, build_market


@pytest.mark.parametrize("name", MARKETS)
def test_a_seed_fixes_the_log(name):
    market = MARKETS[name](auctions=200)
    assert market.log(1).equals(market.log(1))
    assert not market.log(1).equals(market.log(2))


def test_closed_forms():
    floors = torch.tensor([0.0, 0.2, 0.4, 0.7, 1.5], dtype=torch.float64)
    assert FirstPriceMarket().revenue(floors).tolist() == pytest.approx([0.2, 0.21, 0.24, 0.21, 0], abs=1e-4)
    assert FirstPriceMarket().optimum == pytest.approx((0.5, 0.25), abs=2e-3)
    assert FirstPriceMarket(response="equilibrium").optimum == pytest.approx((0.5, 5 / 12), abs=1e-3)
    assert FirstPriceMarket(response="none").optimum == pytest.approx((0, 0.2), abs=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"response": "bounded", "epsilon": 0.2},
        {"response": "equilibrium", "bidders": 4, "scale": 50},
        {"response": {"perfect": 1, "none": 2, "bounded": 1}, "values": "lognormal"},
        {"response": "bounded", "path": True},
    ],
)
def test_the_true_curve_is_the_mean_of_the_draws(settings, tmp_path):
    if "path" in settings:
        pl.DataFrame({"bid": [1.0, 2.0, 2.0, 7.0]}).write_csv(tmp_path / "bids.csv")
        settings = settings | {"path": str(tmp_path / "bids.csv")}
    market = FirstPriceMarket(**settings)
    floors = market.unit * torch.linspace(0, 1, 9, dtype=torch.float64)
    bids = market.bids(floors[:, None].expand(-1, 200_000), torch.Generator().manual_seed(0))
    assert ((bids == 0) | (bids >= floors[:, None])).all()
    assert ((bids.mean(1) - market.revenue(floors)).abs() <= 4 * bids.std(1) / 200_000**0.5 + 1e-4).all()


def test_a_changed_market_forgets_the_old_optimum():
    market = FirstPriceMarket()
    assert market.optimum[0] > 0
    assert market.replace(response="none").optimum[0] == 0


def test_impossible_markets_are_refused():
    with pytest.raises(InputError, match="rises"):
        build_market({"name": "search", "ctr": [0.5, 1.0]})
    with pytest.raises(InputError, match="closed form"):
        build_market({"name": "first_price", "response": "equilibrium", "values": "lognormal"})

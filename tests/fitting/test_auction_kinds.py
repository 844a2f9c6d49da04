import numpy as np
import polars as pl
import pytest
import torch

import reserve_torch as rt
from reserve_torch.auctions import eager_auction, equilibrium_bids, gsp_revenue, lazy_auction
from reserve_torch.simulation import AdMarket, BidderMarket, FirstPriceMarket, SearchMarket

QUICK = {"max_epochs": 8}
BIDDERS = BidderMarket(auctions=8000)
FIRST_PRICE = FirstPriceMarket.columns | {"auction": "first_price"}


def replayed(rule, policy, frame):
    bids, auction = torch.tensor(frame["bid"].to_numpy()), torch.tensor(frame["auction"].to_numpy())
    return rule(torch.from_numpy(policy.predict(frame)), bids, auction - auction.min(), frame["auction"].n_unique())


@pytest.mark.parametrize(("auction", "rule"), [("lazy", lazy_auction), ("eager", eager_auction)])
def test_personal_metrics_are_the_replay_of_predict(auction, rule):
    frame = BIDDERS.log().with_columns(time=pl.col("auction"))
    policy = rt.fit(frame, **BIDDERS.columns, time="time", auction=auction, model="constant", test=0.25)
    outcome = replayed(rule, policy, frame.filter(pl.col("auction") >= 6000))
    assert (policy.metrics["revenue"], policy.metrics["fill_rate"]) == pytest.approx(
        (outcome.revenue.mean().item(), outcome.sold.double().mean().item())
    )
    assert policy.metrics["lift_over_constant"] > 0


def test_eager_search_beats_its_starts_and_features_add_a_tenth():
    def held_out(model):
        policy = rt.fit(BidderMarket().log(0), **BIDDERS.columns, auction="eager", model=model)
        return replayed(eager_auction, policy, BIDDERS.replace(auctions=30_000).log(1)).revenue.mean()

    searched = held_out("constant")
    assert searched >= max(held_out({"name": "constant", "method": method}) for method in ("lazy", "monopoly"))
    assert held_out({"name": "mlp", "weight_decay": 0.05}) >= 1.1 * searched


def test_rare_and_unseen_bidders_share_a_reserve():
    frame = pl.DataFrame(
        {
            "auction": range(200),
            "bidder": ["big" if i % 2 else f"rare {i % 50}" for i in range(200)],
            "bid": [2.0, 9.0] * 100,
        }
    )
    policy = rt.fit(
        frame, auction_id="auction", bid="bid", bidder="bidder", features=[], auction="lazy", model="constant"
    )
    assert policy.predict({"bidder": ["big", "rare 2", "unseen"]}).tolist() == [9, 2, 2]


def test_gsp_finds_myersons_reserve_and_is_scored_at_the_new_equilibrium():
    market = SearchMarket(auctions=20_000, keywords=1)
    policy = rt.fit(market.log(), **market.columns, auction="gsp", model="constant", test=0.5)
    reserve = torch.tensor(policy.predict({"keyword": ["keyword-0"]})[0])
    assert reserve.item() == pytest.approx(3, rel=0.12)
    values, ctr = (
        torch.tensor(np.random.default_rng(1).exponential(3, (200_000, 5))),
        torch.tensor(market.ctr).double(),
    )
    truth = gsp_revenue(reserve, equilibrium_bids(reserve, values, ctr), ctr).mean().item()
    assert policy.metrics["revenue"] == pytest.approx(truth, rel=0.02)
    assert policy.metrics["fits_no_equilibrium"] == 0


def test_gsp_with_features_quality_and_wrong_click_rates():
    market = SearchMarket(auctions=5000)
    frame = (
        market.log()
        .with_columns(quality=1 + pl.int_range(pl.len()) % 3)
        .with_columns(bid=pl.col("bid") / pl.col("quality"))
    )
    keys = market.columns | {"quality": "quality", "trainer": QUICK}
    policy = rt.fit(frame, **keys, auction="gsp", model="linear", test=0.3)
    assert policy.metrics["lift_over_constant_ci"][0] > 0
    plain, better = policy.predict({"keyword": ["keyword-1"] * 2, "quality": [1, 2]})
    assert plain == 2 * better
    with pytest.warns(rt.ReserveWarning, match="fit no symmetric equilibrium"):
        rt.fit(frame, **keys, auction={"name": "gsp", "ctr": [1, 0.5, 0.49]}, model="constant")
    with pytest.raises(rt.InputError, match=r"auction.ctr=.* rises"):
        rt.fit(frame, **keys, auction={"name": "gsp", "ctr": [0.5, 1]})


def true_revenue(market, policy):
    scale = market.segment_scale(np.arange(market.segments))
    floors = policy.predict({"segment": [f"segment-{i}" for i in range(market.segments)]})
    return float((market.revenue(torch.tensor(floors / scale)).numpy() * scale).mean()), scale.mean()


@pytest.mark.parametrize("settings", [{}, {"response": "equilibrium", "arms": 0}, {"response": "none"}], ids=str)
def test_floors_learnt_from_a_randomised_log_are_near_the_optimum_and_honestly_scored(settings):
    market = FirstPriceMarket(auctions=40_000, **settings)
    policy = rt.fit(market.log(), **FIRST_PRICE, model={"name": "demand", "members": 1}, test=0.4, trainer=QUICK)
    truth, scale = true_revenue(market, policy)
    assert truth >= 0.95 * market.optimum[1] * scale
    low, high = policy.metrics["gain_over_logged_ci"]
    assert abs(policy.metrics["revenue"] - truth) < 0.75 * (high - low)


def test_floors_drawn_differently_in_each_segment_are_compared_within_it():
    market, rng = FirstPriceMarket(segments=2), np.random.default_rng(0)
    segment = rng.integers(2, size=30_000)
    scale, relative = market.segment_scale(segment), rng.choice([0.1, 0.5, 0.8], 30_000, p=[0.6, 0.2, 0.2])
    bids = market.bids(torch.tensor(relative), torch.Generator().manual_seed(0)).numpy()
    frame = {
        "segment": np.char.add("segment-", segment.astype(str)),
        "floor": relative * scale,
        "bid": bids * scale,
    }
    policy = rt.fit(frame, **FIRST_PRICE, model={"name": "demand", "members": 1}, test=0.5, trainer=QUICK)
    truth, mean_scale = true_revenue(market, policy)
    assert truth == pytest.approx(0.25 * mean_scale, rel=1e-3)
    assert policy.metrics["revenue"] == pytest.approx(truth, rel=0.06)
    assert policy.metrics["revenue_constant"] is None


@pytest.mark.parametrize(
    ("floor", "reason"),
    [
        (pl.lit(0.1), "never vary"),
        (pl.col("segment").rank("dense") / 10, "do not vary enough among auctions with the same segment"),
        (pl.col("time") // 500 / 10, "never served side by side"),
    ],
)
def test_no_gain_is_claimed_without_randomised_floors(floor, reason):
    frame = FirstPriceMarket(auctions=3000).log().with_row_index("time").with_columns(floor=floor)
    with pytest.raises(rt.InputError, match=f"{reason}.*auction.response"):
        rt.fit(frame, **FIRST_PRICE, time="time")


def test_a_named_response_model_gives_that_markets_optimum_and_is_marked():
    bids = 0.4 * np.random.default_rng(0).random(40_000)
    auction = {"name": "first_price", "response": "perfect", "shading": 0.4}
    metrics = rt.fit({"bid": bids}, top_bid="bid", auction=auction, model="constant", test=0.5).metrics
    assert (metrics["revenue"], metrics["revenue_no_reserve"]) == pytest.approx((0.25, 0.2), rel=0.02)
    assert metrics["rests_on_response_model"] == "perfect"


@pytest.mark.parametrize("model", [{"name": "demand", "members": 1}, "segments"], ids=str)
def test_censored_bids_are_not_zeros_and_the_bounds_hold_the_truth(model):
    complete = AdMarket(auctions=16_000, slots=10).log()
    floor = pl.Series(np.random.default_rng(0).choice([0.5, 4.0], 16_000, p=[0.15, 0.85]))
    hidden = complete.with_columns(
        pl.col(name) * (pl.col(name) >= floor) for name in ("top_bid", "second_bid")
    ).with_columns(floor=floor)
    test, keys = (
        complete[-4000:],
        AdMarket.columns | {"model": model, "test": 0.25, "trainer": {"max_epochs": 15}},
    )

    def truth(reserve):
        return np.where(
            reserve <= test["top_bid"].to_numpy(), np.maximum(reserve, test["second_bid"].to_numpy()), 0
        ).mean()

    aware, naive = rt.fit(hidden, **keys, floor="floor"), rt.fit(hidden, **keys)
    earned, metrics = truth(aware.predict(test)), aware.metrics
    assert earned > 1.1 * truth(naive.predict(test))
    assert metrics["revenue_bounds"][0] < earned < metrics["revenue_bounds"][1]
    assert metrics["revenue_no_reserve_bounds"][0] < truth(0) < metrics["revenue_no_reserve_bounds"][1]
    assert metrics["revenue_estimate"] == pytest.approx(earned, rel=0.1)
    assert metrics["revenue_logged"] == pytest.approx(truth(floor[-4000:].to_numpy()))
    assert metrics["below_logged_floor"] == pytest.approx((aware.predict(test) < floor[-4000:].to_numpy()).mean())

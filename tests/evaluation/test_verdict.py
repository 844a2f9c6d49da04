"""Logs on which a replay shows a gain that is not there, and logs on which a true one must still be found."""

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.simulation import FirstPriceMarket

FIRST_PRICE = {"auction": "first_price", "top_bid": "bid", "floor": "floor", "trainer": {"max_epochs": 8}}


def judge(log, **keys):
    metrics = rt.fit(log, **{"test": 0.2, "model": "segments"} | keys).metrics
    return metrics["verdict"], " ".join(metrics["verdict_reasons"])


@pytest.fixture
def sales():
    rng = np.random.default_rng(0)
    room = rng.integers(3, size=1500)
    offer = (100 * 3.0**room * rng.lognormal(0, 0.3, 1500)).round()
    return pl.DataFrame({"room": room.astype(str), "opening": 20.0, "offer": offer, "fee": offer / 4})


def test_a_true_gain_is_called_one_only_on_unseen_auctions(sales, cli, metrics):
    assert judge(sales, top_bid="offer", features=["room"])[0] == "gain"
    assert judge(sales, top_bid="offer", features=["room"], test=0)[0] == "unproven"
    sales[:1000].write_csv("seen.csv")
    sales[:1000].reverse()[:400].write_csv("part.csv")
    sales[1000:].write_csv("fresh.csv")
    cli("train", "data.path=seen.csv", "data.top_bid=offer", "data.features=[room]", "model=segments", "out=run")
    for name, verdict in (("seen", "unproven"), ("part", "unproven"), ("fresh", "gain")):
        assert f"Verdict: {verdict}" in cli("evaluate", "run=run", f"data.path={name}.csv", f"out={name}").out
        assert metrics(name)["verdict"] == verdict


def test_an_opening_price_is_not_what_the_seller_got(sales):
    keys = {"top_bid": "offer", "floor": "opening", "features": ["room"]}
    verdict, why = judge(sales, **keys)
    assert (verdict, "data.paid" in why) == ("unproven", True)
    # Each sale is then replayed at its reserve alone, which is far under what was paid.
    verdict, why = judge(sales, **keys, paid="offer")
    assert (verdict, "data.second_bid=offer" in why) == ("unproven", True)


def test_a_feature_that_is_an_outcome(sales):
    verdict, why = judge(sales, top_bid="offer", features=["room", "fee"])
    assert (verdict, "'fee'" in why) == ("unproven", True)
    assert judge(sales, top_bid="offer", features=["room", "fee"], known=["fee"])[0] == "gain"
    with pytest.raises(rt.InputError, match="holds bids"):
        judge(sales, top_bid="offer", features=[" OFFER"])


def test_bids_under_a_ceiling_and_over_an_unnamed_floor(sales):
    tenders = sales.with_columns(ceiling=pl.col("offer") * 1.1, low=pl.col("offer") * 0.9)
    assert "ceiling" in judge(tenders, top_bid="offer", second_bid="low", floor="ceiling", features=["room"])[1]
    floor = np.random.default_rng(1).uniform(50, 300, len(sales))
    hidden = sales.select("room", least=floor, top=pl.col("offer") * (pl.col("offer") >= floor))
    assert "data.floor=least" in judge(hidden, top_bid="top")[1]


def test_a_forced_reserve_that_loses_is_a_loss_though_a_floor_hid_one_bid():
    top = np.random.default_rng(0).uniform(1, 2, 1500)
    log = {"top": top * (np.arange(1500) % 100 > 0), "floor": 0.5 * (np.arange(1500) % 100 == 0)}
    log["second"] = 0.97 * log["top"]
    keys = {"top_bid": "top", "second_bid": "second", "features": [], "min_reserve": 1.5}
    assert judge(log, **keys, model="auto")[0] == judge(log, **keys, model="constant", floor="floor")[0] == "loss"


def test_a_short_log_that_missed_the_rare_losses_claims_nothing():
    claims = 0
    for seed in range(100):
        log = {"top": np.where(np.random.default_rng(seed).random(60) < 0.05, 1.0, 1.05), "second": np.ones(60)}
        claims += judge(log, top_bid="top", second_bid="second", features=[], model="constant")[0] == "gain"
    assert claims <= 5


def test_the_logged_floors_stay_where_they_know_more_than_the_features():
    rng = np.random.default_rng(0)
    worth = rng.lognormal(0, 1, 2000)
    log = {"floor": 0.9 * worth, "top": worth, "second": 0.2 * worth, "slot": rng.choice(["a", "b"], 2000)}
    model = {"name": "auto", "candidates": ["segments"]}
    policy = rt.fit(log, top_bid="top", second_bid="second", floor="floor", model=model, trainer={"max_epochs": 1})
    assert policy.metrics["model"] == "logged floors"
    assert np.array_equal(policy.predict(log), log["floor"])


def test_first_price_floors_must_be_random_or_have_their_propensity():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 5))
    scale = np.exp(0.25 * x.sum(1))

    def under(floor):
        value = scale * rng.random(len(x))
        return pl.DataFrame(x).with_columns(floor=floor, bid=np.maximum(0.4 * value, floor) * (value >= floor))

    verdict, why = judge(under(scale / 2), **FIRST_PRICE, model="demand")
    assert (verdict, "not drawn at random" in why) == ("unproven", True)
    chance = 0.15 + 0.7 / (1 + np.exp(-x.sum(1)))
    is_high = rng.random(len(x)) < chance
    log = under(np.where(is_high, 1.5, 0.3)).with_columns(p=np.where(is_high, chance, 1 - chance))
    assert judge(log.drop("p"), **FIRST_PRICE, model="demand")[0] == "unproven"
    assert judge(log, **FIRST_PRICE, model="demand", propensity="p")[0] == "gain"
    assert judge(FirstPriceMarket(auctions=10_000).log(), **FIRST_PRICE, model="auto")[0] == "gain"

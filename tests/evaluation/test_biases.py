"""All that we know to bias a figure reaches the verdict, and sound logs raise no alarm."""

import re
import warnings
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reserve_torch as rt

BIASED = re.compile(r"biased|not real|no figure compares|lean high|may be an outcome|all one bid|only on rows")


def fit(log, recwarn, **keys):
    """The run's metrics, and all its warnings as one text."""
    recwarn.clear()
    warnings.simplefilter("always", rt.ReserveWarning)
    metrics = rt.fit(log, **{"test": 0.2, "model": "segments"} | keys).metrics
    return metrics, " ".join(str(warning.message) for warning in recwarn)


def grades(rng, size=1000):
    grade = rng.integers(4, size=size)
    return pl.DataFrame({"grade": grade.astype(str), "price": 10 * 3.0**grade * rng.lognormal(0, 0.2, size)})


def sound(rng):
    return grades(rng), {"top_bid": "price"}


def unsold_lots_skipped(rng):
    log = grades(rng).with_columns(pl.when(pl.Series(rng.random(1000) < 0.7)).then("price"))
    return log, {"top_bid": "price", "on_bad_rows": "skip"}


def sale_prices(rng):
    return grades(rng).rename({"price": "sale_price"}), {"top_bid": "sale_price"}


def one_offer_for_each_channel(rng):
    log = grades(rng).with_row_index("round")[np.arange(1000).repeat(rng.integers(1, 4, 1000))]
    return log, {"auction_id": "round", "bid": "price"}


def round_prices_copied_and_shuffled(rng):
    labels = {name: rng.integers(25, size=400).astype(str) for name in ("site", "ad")}
    log = pl.DataFrame(labels | {"price": 5.0 * rng.integers(1, 21, 400)})
    return log[rng.permutation(np.arange(400).repeat(rng.integers(1, 15, 400)))], {"top_bid": "price", "model": "auto"}


@pytest.mark.parametrize(
    "make", [sound, unsold_lots_skipped, sale_prices, one_offer_for_each_channel, round_prices_copied_and_shuffled]
)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_no_gain_comes_with_a_warning_of_bias(recwarn, make, seed):
    log, keys = make(np.random.default_rng(seed))
    metrics, warned = fit(log, recwarn, **keys)
    is_biased = make is not sound
    assert bool(BIASED.search(warned)) == bool(BIASED.search(" ".join(metrics["verdict_reasons"]))) == is_biased
    assert metrics["verdict"] == ("unproven" if is_biased else "gain")


def test_a_price_list_over_two_labels_is_no_copy(recwarn):
    rng = np.random.default_rng(0)
    site, ad = rng.integers(12, size=(2, 1500))
    log = pl.DataFrame({"site": site.astype(str), "ad": ad.astype(str), "price": 5.0 * (1 + site + ad)})
    assert fit(log, recwarn, top_bid="price")[0]["verdict"] == "gain"


def test_rows_with_bad_dates_are_not_blamed_on_the_outcome(recwarn):
    log, keys = unsold_lots_skipped(np.random.default_rng(0))
    days = pl.Series(["2026-03-04", "some day"] * 500)
    _, warned = fit(log.with_columns(day=days), recwarn, **keys, time="day")
    assert f" {log['price'].null_count()} of them go with the outcome" in warned


def test_quiet_months_and_a_busy_day_of_split_orders_raise_no_alarm(recwarn):
    rng = np.random.default_rng(0)
    seconds = np.sort(np.append(rng.uniform(0, 120, 50), rng.uniform(120, 121, 400))) * 86_400
    orders = pl.DataFrame({"second": seconds.round(), "price": rng.uniform(80, 180, 450)})
    sales = orders[np.arange(450).repeat(np.append(np.ones(50, int), rng.integers(1, 4, 400)))]
    log = sales.with_row_index().select(
        "price",
        sale=pl.format("s{}", pl.col("index").hash()),
        closed=datetime(2026, 1, 1) + pl.duration(seconds=pl.col("second") + pl.col("index")),
    )
    assert fit(log, recwarn, top_bid="price", time="closed")[1] == ""


@pytest.mark.parametrize("slots", [1, 4])
def test_a_rolling_median_of_earlier_bids_is_no_leak_and_a_fee_is_one(recwarn, slots):
    rng = np.random.default_rng(0)
    slot = rng.integers(slots, size=3000)
    price = np.exp(slot + rng.normal(0, 0.03, 3000).cumsum() + rng.normal(0, 0.03, 3000))
    log = pl.DataFrame({"minute": range(3000), "slot": slot.astype(str), "price": price})
    history = log.with_columns(bid_level=pl.col("price").rolling_median(9).shift().over("slot"))
    assert "outcome" not in fit(history, recwarn, top_bid="price", time="minute")[1]
    assert "outcome" in fit(log.with_columns(fee=pl.col("price") / 4), recwarn, top_bid="price", time="minute")[1]


def test_the_constant_is_as_fresh_as_the_model_in_training_and_afterwards(recwarn, tmp_path):
    rng = np.random.default_rng(0)
    bid = np.where(np.arange(7000) < 3000, 100, 75) * rng.lognormal(0, 0.15, 7000)
    log = pl.DataFrame({"minute": range(7000), "noise": rng.normal(size=7000), "bid": bid})
    policy = rt.fit(log[:6000], top_bid="bid", time="minute", test=0.2)
    policy.save(tmp_path)
    for metrics in (policy.metrics, rt.evaluate(tmp_path, log[6000:])):
        assert -0.05 < metrics["lift_over_constant"] < 0.01
        assert metrics["verdict"] != "gain"
    assert rt.fit(log[:6000], top_bid="bid", time="minute", solver="online", test=0.2).metrics["verdict"] != "gain"


def test_a_missed_fill_target_is_in_the_headline(cli):
    rng = np.random.default_rng(0)
    bid = np.where(np.arange(2000) < 1600, 100, 70) * rng.lognormal(0, 0.3, 2000)
    days = [datetime(2026, 1, 1) + timedelta(hours=hour) for hour in range(2000)]
    pl.DataFrame({"day": days, "bid": bid}).write_csv("log.csv")
    keys = "train", "data.path=log.csv", "data.top_bid=bid", "model=constant", "min_fill_rate=0.9"
    headline = cli(*keys, "data.time=day", "out=fallen").out.split("Verdict: ")[1].splitlines()[1]
    assert re.search(r"The fill target was missed: \d\d\.\d% sold, where 90.0% was asked for", headline)


def test_an_interval_stops_at_losing_everything():
    policy = rt.fit({"top": [50.0] * 40}, top_bid="top", model="constant")
    metrics = rt.evaluate(policy, {"top": np.linspace(2, 3, 30), "second": [1.0] * 30}, second_bid="second")
    assert metrics["lift_ci"] == [-1, -1]

"""A few bids set no reserve, and a real heavy tail still does."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reserve_torch as rt
from reserve_torch.export import to_table
from reserve_torch.solvers import best_reserve, best_reserve_by_group

WIDE = {"top_bid": "top", "second_bid": "second", "features": ["slot"]}
LONG = {"auction_id": "id", "bid": "bid", "bidder": "who", "features": []}


def draw(rng, size):
    slot = rng.integers(3, size=size)
    second, top = np.sort(2.0**slot * rng.lognormal(0, 0.7, (2, size)), 0)
    return pl.DataFrame({"slot": slot.astype(str), "top": top, "second": second})


def mistyped(log, rows, bid, columns=("top",)):
    return log.with_columns(log[name].clone().scatter(rows, bid) for name in columns)


def one_row_a_bid(log):
    bids = log.with_row_index("id").unpivot(["top", "second"], index="id", value_name="bid")
    is_first = (pl.col("variable") == "top") ^ (pl.col("id") % 2 == 0)
    return bids.select("id", "bid", who=is_first.cast(pl.String))


def earned(policy, auctions):
    reserve = policy.predict(auctions)
    return (np.maximum(reserve, auctions["second"].to_numpy()) * (reserve <= auctions["top"].to_numpy())).mean()


@pytest.mark.parametrize(
    "keys",
    [{}, *({"model": name} for name in ("constant", "segments", "linear")), {"solver": "dc"}],
    ids=str,
)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), row=st.integers(0, 2999), bid=st.sampled_from([99_999.0, 300.0, 1e12]))
def test_changing_one_bid_moves_revenue_by_under_one_percent(keys, seed, row, bid):
    rng = np.random.default_rng(seed)
    log, fresh = draw(rng, 3000), draw(rng, 30_000)
    clean, changed = (rt.fit(one, **WIDE, **keys) for one in (log, mistyped(log, [row], bid)))
    assert earned(changed, fresh) == pytest.approx(earned(clean, fresh), rel=0.01)


@pytest.mark.parametrize("auction", ["lazy", "eager", {"name": "gsp", "ctr": [1.0]}], ids=str)
def test_nor_do_a_few_set_the_reserves_of_other_auctions(auction):
    log = draw(np.random.default_rng(0), 2000)
    bids = one_row_a_bid(mistyped(log, [3, 40, 500], 99_999.0))
    assert rt.fit(bids, **LONG, auction=auction, model="constant").predict(bids).max() < 10


def test_a_wild_first_bid_does_not_set_the_online_learners_level():
    log = mistyped(draw(np.random.default_rng(0), 500), [0], 99_999.0)
    assert rt.OnlineLearner(**WIDE).partial_fit(log).predict(log).max() < 10


def test_a_plain_regression_is_not_carried_off_by_one_auction():
    rng = np.random.default_rng(0)
    log, fresh = draw(rng, 2000), draw(rng, 10_000)
    changed = mistyped(log, [7], 1e9, ["top", "second"])
    clean, changed = (rt.fit(one, **WIDE, model="linear", loss="ridge") for one in (log, changed))
    assert earned(changed, fresh) == pytest.approx(earned(clean, fresh), rel=0.03)


def test_the_line_is_named_and_the_constant_is_sound(tmp_path):
    log = draw(np.random.default_rng(0), 300).filter(slot="0")
    mistyped(log, [17], 40_000.0).write_csv(tmp_path / "log.csv")
    with pytest.warns(rt.ReserveWarning, match=r"40,000 \(.*log.csv, line 19\)"):
        metrics = rt.fit(tmp_path / "log.csv", **WIDE, test=0.2).metrics
    assert metrics["fill_rate_constant"] > 0.5


def test_a_bid_that_is_usual_elsewhere_sets_no_reserve_for_a_cheap_slot(tmp_path):
    rng = np.random.default_rng(0)
    slot = np.where(np.arange(600) % 20 == 0, "dear", "cheap")
    log = pl.DataFrame({"slot": slot, "top": np.where(slot == "dear", 600, rng.lognormal(0, 0.2, 600))})
    log = mistyped(log, [10], 999.0)
    assert rt.fit(log, top_bid="top", model="segments").predict({"slot": ["cheap"]}) < 1

    # This model knows nothing of slots, so the rules come from the bids.
    unaware = rt.fit(log.with_columns(noise=rng.normal(size=600)), top_bid="top", features=["noise"], model="linear")
    to_table(unaware, tmp_path / "rules.csv", log.with_columns(noise=rng.normal(size=600)), ["slot"])
    assert 0.5 < pl.read_csv(tmp_path / "rules.csv")["reserve"].min() < 1


@pytest.mark.parametrize("model", ["auto", "constant"])
def test_a_real_heavy_tail_still_counts(model):
    top = np.where(np.random.default_rng(0).random(4000) < 0.01, 1000.0, 1.0)
    assert rt.fit({"top": top}, top_bid="top", model=model).predict({"any": [0]}) == 1000


def test_a_row_that_stands_for_many_auctions_is_no_stray():
    log = {"top": [1.0, 2.0, 3.0] * 8 + [500.0], "count": [100] * 24 + [200]}
    assert best_reserve(log["top"], weight=log["count"], robust=True) == 500
    assert best_reserve(log["top"], robust=True) == 2
    assert best_reserve([*log["top"][:24] * 40, 500.0], weight=[10] * 960 + [300], robust=True) == 2


@given(seed=st.integers(0, 9999), size=st.sampled_from([1, 2, 17, 200, 3000]))
def test_a_robust_sweep_is_the_best_of_the_prices_that_more_than_a_few_reach(seed, size):
    rng = np.random.default_rng(seed)
    top = rng.pareto(0.7, size) + 0.01
    second = top * rng.random(size) ** 8
    few = min(int(size**0.25), size // 2)
    prices = np.append(0, np.sort(top)[: size - few])
    revenue = (np.maximum(prices[:, None], second) * (prices[:, None] <= top)).sum(1)
    by_group = best_reserve_by_group(np.zeros(size), 1, top, second, np.ones(size), robust=True)
    assert best_reserve(top, second, robust=True) == by_group[0] == prices[revenue.argmax()]

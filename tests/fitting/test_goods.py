"""Sellers of goods: their own value, unsold lots, sealed bids, and their files."""

import numpy as np
import onnxruntime
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import reserve_torch as rt
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import SECOND, SOLD, TOP
from reserve_torch.data.spec import DataSpec
from reserve_torch.export.onnx import onnx_inputs, to_onnx
from reserve_torch.solvers import best_reserve, myerson_reserve

PAIR = {"top_bid": "b1", "second_bid": "b2", "features": []}
SEALED = {"auction_id": "lot", "bid": "bid", "auction": {"name": "first_price", "response": "equilibrium"}}


@pytest.fixture(scope="module")
def lots():
    rng = np.random.default_rng(0)
    second, top = np.sort(rng.random((8000, 2)), 1).T
    return pl.DataFrame({"b1": top, "b2": second, "c": rng.uniform(0, 0.8, 8000)})


def payoff(reserve, value):
    return 1 / 3 + reserve**2 - 4 * reserve**3 / 3 + value * reserve**2


def read(frame, **keys):
    return read_log(DataSpec.parse(keys), frame).collect()


@given(st.lists(st.tuples(*[st.integers(0, 9)] * 3), min_size=1, max_size=8))
def test_the_sweep_with_a_kept_value_equals_brute_force(rows):
    one, other, kept = np.array(rows, float).T
    top, second = np.maximum(one, other), np.minimum(one, other)
    top = top * (top >= kept)
    kept = kept * (top > 0)
    second = np.maximum(second, kept).clip(max=top)

    def earned(reserve):
        return np.where(reserve <= top, np.maximum(reserve, second), kept).sum()

    assert earned(best_reserve(top, second, kept=kept)) == max(map(earned, range(11)))


@pytest.mark.parametrize("model", ["linear", "demand"])
def test_the_reserve_is_halfway_from_the_sellers_value_to_the_top(lots, model):
    policy, value = rt.fit(lots, **PAIR, seller_value="c", model=model, test=0.4), lots["c"].to_numpy()
    reserve = policy.predict(lots.select("c"))
    assert payoff(reserve, value).mean() > 0.99 * payoff((1 + value) / 2, value).mean()
    assert (policy.metrics["verdict"], policy.metrics["baseline"]) == ("gain", "own_value")
    assert policy.metrics["revenue"] == pytest.approx(payoff(reserve, value).mean(), rel=0.02)
    rows = pl.DataFrame({"c": [0.0, 0.3, 0.6, 5.0]})
    session = onnxruntime.InferenceSession(to_onnx(policy))
    assert session.run(None, onnx_inputs(session, rows))[0] == pytest.approx(policy.predict(rows), rel=1e-9)
    assert policy.predict(rows)[-1] >= 5
    with pytest.raises(rt.InputError, match=r"row 1, column 'c'.*missing"):
        policy.predict({"c": [0.2, None]})


def test_a_value_of_zero_changes_nothing_and_a_number_will_do(lots):
    keys = PAIR | {"model": "constant"}
    plain = rt.fit(lots, **keys)
    for value in (0, "zero"):
        policy = rt.fit(lots.with_columns(zero=0.0), **keys, seller_value=value)
        assert (policy.metrics["revenue"], policy.metrics["lift"]) == (plain.metrics["revenue"], plain.metrics["lift"])
    assert rt.fit(lots, **keys, seller_value=0.6).predict(lots[:1]) == pytest.approx([0.8], abs=0.06)


@pytest.mark.parametrize("auction", ["lazy", "eager", {"name": "first_price", "response": "perfect"}], ids=str)
def test_other_auctions_count_the_value_of_a_lot_that_stays(lots, auction):
    bids = lots[:500].with_row_index("lot").unpivot(["b1", "b2"], index="lot", variable_name="who", value_name="bid")
    policy = rt.fit(bids, auction_id="lot", bid="bid", bidder="who", auction=auction, seller_value=3, model="constant")
    assert [policy.metrics[key] for key in ("revenue", "revenue_oracle", "fill_rate")] == pytest.approx([3, 3, 0])


def test_sold_or_not_at_random_openings_finds_the_best_price():
    rng, values = np.random.default_rng(0), stats.lognorm(0.5, scale=20)
    opening = rng.uniform(1, 60, 20_000).round(2)
    log = {"opening": opening, "sold": np.where(values.rvs(20_000, rng) >= opening, "Yes", "No")}
    policy, best = rt.fit(log, floor="opening", sold="sold", test=0.2), myerson_reserve(values)
    (price,) = policy.predict({"lot": [1]})
    assert price * values.sf(price) > 0.97 * best * values.sf(best)
    assert policy.curves({"lot": [1]}, [price])["fill"][0] == pytest.approx(values.sf(price), abs=0.05)
    assert policy.metrics["verdict"] == "gain"


@pytest.mark.parametrize("shows_bids", [False, True])
def test_openings_that_sellers_chose_leave_the_gain_unproven(shows_bids):
    rng = np.random.default_rng(0)
    x, luck, habit = rng.standard_normal((3, 3000))
    value, opening = np.exp(x + luck / 2), np.exp(x + habit / 4)
    log = {"x": x, "opening": opening, "sold": value >= opening, "price": np.where(value > 2 * opening, value, opening)}
    keys = {"top_bid": "price"} if shows_bids else {}
    log = log if shows_bids else {key: log[key] for key in log if key != "price"}
    metrics = rt.fit(
        log, **keys, floor="opening", sold="sold", model="demand", test=0.2, trainer={"max_epochs": 3}
    ).metrics
    assert metrics["verdict"] == "unproven"
    assert "Sellers who choose their opening prices" in " ".join(metrics["verdict_reasons"])


def test_sealed_bids_give_the_best_reserve_its_interval_and_the_revenue_of_any_other():
    rng = np.random.default_rng(1)
    bidders, size = rng.integers(1, 5, 8000), rng.choice([1.0, 3.0], 8000)
    lot = np.arange(8000).repeat(bidders)
    bids = size[lot] * rng.random(len(lot)) * (1 - 1 / bidders[lot].clip(2))
    policy = rt.fit({"lot": lot, "bid": bids, "size": size[lot].astype(str)}, **SEALED)
    rows = pl.DataFrame({"size": ["1.0", "3.0"]})
    assert policy.predict(rows) == pytest.approx([0.5, 1.5], rel=0.1)
    low, high = np.array(policy.metrics["best_reserve_ci"]) / policy.metrics["best_reserve"] * policy.predict(rows)[0]
    assert low < 0.5 < high
    r, n = np.array([0.0, 0.3, 0.5, 0.7]), np.arange(2, 5)[:, None]
    truth = (r**n * (1 - r) * n + (n - 1) / (n + 1) - (n - 1) * r**n + n * (n - 1) / (n + 1) * r ** (n + 1)).mean(0)
    assert policy.curves(rows[:1], r)["revenue"].to_numpy() == pytest.approx(truth, abs=0.015)
    session = onnxruntime.InferenceSession(to_onnx(policy))
    assert session.run(None, onnx_inputs(session, rows))[0] == pytest.approx(policy.predict(rows))


@pytest.mark.parametrize("cell", ["[3.5, 7, 1]", "3.5;7;1", "3.5|7|1", "$3.50 $7 $1", "['3.5', '7']", [3.5, 7.0, 1.0]])
def test_bids_in_one_cell(cell):
    empty = [] if isinstance(cell, list) else "[]"
    auctions = read(pl.DataFrame({"all": [cell, empty, cell], "x": list("abc")}), bids="all")
    assert auctions.select("x", TOP, SECOND).rows() == [("a", 7, 3.5), ("b", 0, 0), ("c", 7, 3.5)]


def test_lists_stream_like_a_row_a_bid(cli, metrics, lots):
    rows = lots[:900].with_row_index("lot").unpivot(["b1", "b2"], index="lot", value_name="bid").sort("lot")
    rows.select("lot", "bid").write_csv("rows.csv")
    lots[:900].select(bids=pl.format("[{}, {}]", "b2", "b1")).write_csv("lists.csv")
    cli("train", "data.path=rows.csv", "data.auction_id=lot", "data.bid=bid", "out=rows")
    cli("train", "data.path=lists.csv", "data.bids=bids", "out=lists")
    assert metrics("lists")["revenue"] == metrics("rows")["revenue"]
    cli(
        "train",
        "data.path=lists.csv",
        "data.bids=bids",
        "data.stream=true",
        "auction=first_price",
        "auction.response=equilibrium",
        "out=run",
    )
    assert metrics()["auctions"] == 180


def test_what_bidders_know_and_the_log_lacks_does_not_raise_the_reserve_into_a_loss():
    rng, lot = np.random.default_rng(0), np.arange(8000).repeat(3)
    values = rng.lognormal(0, 0.6, 8000)[lot] * rng.uniform(1, 2, len(lot))
    with pytest.warns(rt.ReserveWarning, match="more alike"):
        policy = rt.fit({"lot": lot, "bid": 0.85 * values}, **SEALED)
    (reserve,), (_, second, top) = policy.predict({"any": [1]}), np.sort(values.reshape(-1, 3)).T
    assert (np.maximum(reserve, second) * (top >= reserve)).mean() > 0.99 * second.mean()


def test_totals_are_averages_that_prove_nothing():
    log = {"unit": ["a", "b", "c"] * 40, "shown": [100, 50, 0] * 40, "revenue": [200.0, 250.0, 0.0] * 40}
    policy = rt.fit(log, total="revenue", weight="shown", model="segments", test=0.2)
    assert policy.predict({"unit": ["a", "b"]}).tolist() == [2, 5]
    assert (policy.metrics["verdict"], "average" in policy.metrics["verdict_reasons"][0]) == ("unproven", True)


def test_a_price_in_a_phrase_and_a_result_that_no_key_names(cli, metrics):
    pl.DataFrame({"make": ["a", "b"] * 30, "end": ["Sold for $23,550", "Bid to $9,100 on 3/4/21"] * 30}).write_csv(
        "log.csv"
    )
    keys = "train", "data.path=log.csv", "data.top_bid=end", "data.features=[make]", "model=segments"
    assert "data.phrases=true" in cli(*keys, status=2).err
    assert "data.sold=end" in cli(*keys, "data.phrases=true", "out=run").err
    assert metrics()["verdict"] == "unproven"
    auctions = read(None, path="log.csv", top_bid="end", phrases=True, sold={"end": "Sold for"})
    assert auctions.select(TOP, SOLD).rows()[:2] == [(23_550, True), (9100, False)]
    cli(*keys, "data.phrases=true", "data.sold={end:Sold for}", "data.seller_value=10000", "out=named")
    assert metrics("named")["revenue"] > metrics("named")["revenue_no_reserve"]
    assert not any("fees" in note for note in metrics("named")["notes"])


@pytest.mark.parametrize(
    ("keys", "named"), [({"top_bid": "bids"}, "data.bids"), ({"top_bid": "q", "quality": "q"}, "one row a bid")]
)
def test_keys_for_another_shape_of_log_name_the_right_ones(keys, named):
    with pytest.raises(rt.InputError, match=named):
        read({"bids": ["[1, 2]", "[]"], "q": [1, 2]}, **keys)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": [1, -1]}, "'c': the value is negative"),
        ({"c": [1, None]}, "'c': the seller value is missing"),
        ({"sold": ["yes", "withdrawn"]}, "'sold': the value means neither"),
        ({"price": [5, 1]}, "'price': the lot sold below its own reserve"),
        ({"sold": ["yes", "no"]}, "'price': the lot is unsold above its reserve"),
    ],
)
def test_a_bad_lot_is_named(change, message):
    log = {"price": [5, 5], "reserve": [2, 2], "sold": ["yes", "yes"], "c": [1, 1]} | change
    with pytest.raises(rt.InputError, match=f"row 1, column {message}"):
        read(log, top_bid="price", floor="reserve", sold="sold", seller_value="c")

"""Prices that move, jump with a number, or hide in words."""

from datetime import timedelta

import numpy as np
import onnxruntime
import polars as pl
import pytest
import torch
from scipy import stats

import reserve_torch as rt
from reserve_torch.export.onnx import onnx_inputs, to_onnx
from reserve_torch.features.batch import Batch
from reserve_torch.methods.replay.breakpoints import find_breakpoints
from reserve_torch.models.curves.distribution import _WithBell
from reserve_torch.simulation import GaussianMarket
from reserve_torch.simulation.goods import MovingMarket, ShapedMarket, TitleMarket
from reserve_torch.solvers import myerson_reserve

LOG_LINEAR = {"name": "linear", "link": "log"}


def best_share(noise):
    """Of the oracle, for one who knows all but the log-normal noise."""
    values = stats.lognorm(noise)
    return (price := myerson_reserve(values)) * values.sf(price) / values.mean()


def served_by_onnx(policy, rows):
    session = onnxruntime.InferenceSession(to_onnx(policy))
    return session.run(None, onnx_inputs(session, rows))[0]


@pytest.mark.parametrize(
    ("path", "share"), [("fall", 0.97), ("rise", 0.97), ("jump", 0.97), ("season", 0.97), ("slots", 0.9)]
)
def test_a_moving_level_is_followed_past_the_end_of_the_log(path, share):
    market = MovingMarket(path=path, auctions=8000, world=7)
    policy = rt.fit(market.log(), **market.columns, model=LOG_LINEAR, test=0.2)
    assert policy.metrics["share_of_oracle"] > share * best_share(0.2)


def test_steady_prices_and_atoms_are_left_as_they_are(log, columns):
    steady = MovingMarket(path="steady", auctions=5000)
    assert rt.fit(steady.log(), **steady.columns, model="segments").encoder.level is None
    assert rt.fit(log, **columns, time="time", model="segments").encoder.level is None


@pytest.mark.parametrize(("path", "slope"), [("rise", 1.2), ("fall", -1.2)])
def test_a_forecast_leans_lower_further_ahead(path, slope):
    market, days = MovingMarket(path=path, auctions=6000), np.array([0, 150, 500])
    policy, end = rt.fit(market.log(), **market.columns, model="segments"), market.log()["time"].max()
    rows = pl.DataFrame({"slot": "slot-0", "size": 0.5, "time": [end + timedelta(int(ahead)) for ahead in days]})
    now, soon, late = policy.predict(rows) / np.exp(slope * days / 720)
    assert late < soon < now


def test_a_forecast_warns_far_ahead_and_is_served_alike(cli, tmp_path):
    log = MovingMarket(path="slots", auctions=6000).log()
    log.write_csv("log.csv")
    cli(
        "train",
        "data.path=log.csv",
        "data.top_bid=top_bid",
        "data.time=time",
        "model=segments",
        "model.by=[slot]",
        "data.test=0",
        "out=run",
    )
    assert "The price level" in (tmp_path / "run/report.html").read_text()
    policy, end = rt.load("run"), log["time"].max()
    rows = pl.DataFrame({"slot": "slot-0", "size": 0.5, "time": [end + timedelta(days) for days in (0, 150, 700)]})
    with pytest.warns(rt.ReserveWarning, match="long after"):
        now = policy.predict(rows)[0]
    assert now == pytest.approx(policy.predict(rows[:1].drop("time"))[0])
    rows = pl.concat([log.select(rows.columns).cast(rows.schema)[::50], rows])
    assert served_by_onnx(policy, rows) == pytest.approx(policy.predict(rows), rel=1e-9)
    assert f"rules are for {end:%Y-%m-%d}" in cli("export", "run=run", "format=table", "data.path=log.csv").err


def test_plain_numbers_serve_as_times_and_other_auctions_follow_them_too():
    rng = np.random.default_rng(0)
    year = np.sort(rng.integers(1990, 2010, 3000)).repeat(2)
    bids = {"id": np.arange(6000) // 2, "who": ["a", "b"] * 3000, "year": year}
    bids["bid"] = 1.1 ** (year - 2009) * np.tile([1, 0.2], 3000) * rng.lognormal(0, 0.1, 6000)
    policy = rt.fit(bids, auction_id="id", bid="bid", bidder="who", time="year", auction="lazy", model="segments")
    rows = pl.DataFrame({"who": "a", "year": [1999, 2009, 2011]})
    assert policy.predict(rows) / 1.1 ** np.array([-10, 0, 2]) == pytest.approx(0.85, abs=0.08)
    assert served_by_onnx(policy, rows) == pytest.approx(policy.predict(rows), rel=1e-9)


def test_steps_are_found_where_they_are_and_noise_is_left_out():
    log = ShapedMarket(auctions=8000).log()
    top = torch.tensor(log["top_bid"].to_numpy())
    batch = Batch(torch.tensor(log.drop("top_bid").to_numpy()), torch.zeros(8000, 0).long(), top, 0 * top, top**0)
    pieces = find_breakpoints(batch, []).pieces
    assert set(pieces[:, 0].tolist()) == {0, 1, 2, 3}
    for number, cut in ((0, 0.3), (1, 0.0), (2, -0.4), (3, np.pi / 5)):
        assert (pieces[(pieces[:, 0] == number) & (pieces[:, 2] > 1000), 1] - cut).abs().min() < 0.01
    assert find_breakpoints(Batch(batch.numeric, batch.codes, top.flip(0), 0 * top, top**0), []) is None


def test_a_network_of_pieces_nears_the_true_function():
    log = ShapedMarket(auctions=8000).log()
    policy = rt.fit(log, top_bid="top_bid", model={"name": "mlp", "weight_decay": 0.05}, test=0.25)
    assert policy.metrics["share_of_oracle"] > 0.96 * best_share(0.15)
    assert served_by_onnx(policy, log[:200]) == pytest.approx(policy.predict(log[:200]), rel=1e-9)


def test_the_kernel_finds_one_direction_among_many():
    market = GaussianMarket(auctions=6000, dimensions=50, sigma=0.5)
    assert rt.fit(market.log(), **market.columns, model="kernel", test=0.3).metrics["lift_over_constant"] > 0.35


def test_small_segments_that_clearly_differ_keep_their_own_reserves():
    noise = np.random.default_rng(0).lognormal(0, 0.1, 76)
    log = {"room": ["a", "b"] * 38, "bid": np.tile([1.0, 5.0], 38) * noise}
    assert rt.fit(log, top_bid="bid", model="segments").predict({"room": ["a", "b"]}) == pytest.approx(
        [0.85, 4.3], rel=0.12
    )


def test_words_in_any_script_stream_and_are_served_from_raw_text(cli, metrics, tmp_path):
    rng, words = np.random.default_rng(0), ["Gold", "золото", "金表", "ทอง", "सोना", "broken"]
    has = rng.random((3000, 6)) < 0.3
    titles = [f"Lot {rng.integers(999)}, {' '.join(np.array(words)[row])} with a box" for row in has]
    price = np.exp(has @ [0.9, 0.7, 0.5, 0.6, 0.4, -1] + rng.normal(0, 0.1, 3000))
    pl.DataFrame({"title": titles, "price": price}).write_csv("log.csv")
    keys = "train", "data.path=log.csv", "data.top_bid=price"
    assert "data.text" in cli(*keys, "model=constant", "out=plain").err
    cli(*keys, "data.text=[title]", "data.stream=true", "model=linear", "model.link=log", "out=run")
    assert metrics()["share_of_oracle"] > 0.93 * best_share(0.1)
    assert all(word in (tmp_path / "run/report.html").read_text() for word in ("золото", "broken"))
    policy = rt.load("run")
    rows = pl.DataFrame(
        {"title": [*titles[:50], "", None, "?!", "never seen", "GOLD", "gold", "x " * 500_000 + "gold"]}
    )
    reserves = policy.predict(rows)
    assert reserves[-3] == reserves[-2] > 2 * reserves[-4] > 0
    assert served_by_onnx(policy, rows[:-1]) == pytest.approx(reserves[:-1], rel=1e-9)
    assert served_by_onnx(policy, rows[-1:]) == pytest.approx(reserves[-1:], rel=1e-9)
    cli("export", "run=run", "format=onnx")


def test_words_that_mean_nothing_claim_nothing_even_on_validation_auctions():
    log = TitleMarket(auctions=2000).log().with_columns(pl.col("top_bid").shuffle(0))
    assert rt.fit(log, **TitleMarket.columns, model=LOG_LINEAR).metrics["lift_over_constant_ci"][0] < 0


def test_the_fused_bell_has_the_true_gradient():
    torch.manual_seed(0)
    free, center, slope = (torch.rand(2, 3, size).double().requires_grad_() for size in (5, 1, 1))
    assert torch.autograd.gradcheck(_WithBell.apply, (free, center, slope, torch.randn(5).double()))


@pytest.mark.parametrize("model", ["segments", "demand"])
def test_one_row_and_repeated_rows_get_what_any_other_call_gives(log, columns, model):
    policy = rt.fit(log, **columns, time="time", model=model, min_reserve=0.8, trainer={"max_epochs": 2})
    rows = log[::25]
    expected = policy.predict(rows)
    assert [policy.predict(row)[0] for row in rows.to_dicts() * 2] == [*expected, *expected]
    assert np.array_equal(policy.predict(pl.concat([rows] * 30)), np.tile(expected, 30))

import numpy as np
import polars as pl
import pytest
import torch
from scipy.optimize import minimize

import reserve_torch as rt
from benchmarks.baselines import numpy_online, online_inputs
from reserve_torch.data.reader import read_log
from reserve_torch.data.spec import DataSpec
from reserve_torch.losses import smoothed_revenue_slope
from reserve_torch.simulation import DriftingMarket
from reserve_torch.solvers import online

COLUMNS = DriftingMarket.columns


def served(learner, frame, **columns):
    log = read_log(DataSpec(**columns or COLUMNS), frame)
    return learner.step(log.collect(), log.schema)


def revenue(reserve, frame):
    return np.where(
        reserve <= frame["top_bid"].to_numpy(), np.maximum(reserve, frame["second_bid"].to_numpy()), 0
    ).mean()


def test_the_compiled_loop_matches_plain_numpy():
    ours, theirs = online_inputs(3000, switch_every=250), online_inputs(3000, switch_every=250)
    assert np.allclose(online.learn(*ours), numpy_online(*theirs))
    assert np.allclose(ours[0].weights, theirs[0].weights)


def test_one_update_follows_the_slope_of_the_smoothed_revenue():
    learner = rt.OnlineLearner(top_bid="b1", second_bid="b2", features=[], learning_rates=1, max_lr=0.1, alpha=3)
    learner.partial_fit({"b1": [2.0, 2.0], "b2": [0.6, 0.6]})
    slope = smoothed_revenue_slope(torch.tensor(0.5), torch.tensor(1.0), torch.tensor(0.3), 3.0).item()
    assert learner.predict({"any": [0]}) == pytest.approx(2 * (0.5 + 0.1 * slope))


def test_any_cutting_of_the_log_with_a_restart_gives_the_same_model(tmp_path):
    frame = DriftingMarket(auctions=6000).log().with_columns(pl.when(pl.col("interest") > 0.1).then("interest"))
    settings = COLUMNS | {"switch_every": 700, "min_fill_rate": 0.95}
    whole = rt.OnlineLearner(**settings).partial_fit(frame)
    rt.OnlineLearner(**settings).partial_fit(frame[:3]).partial_fit(frame[3:3]).partial_fit(frame[3:2500]).save(
        tmp_path
    )
    resumed = rt.OnlineLearner.load(tmp_path).partial_fit(frame[2500:])
    for name, value in whole.policy.model.state_dict().items():
        assert torch.equal(value, resumed.policy.model.state_dict()[name]), name


def test_each_reserve_comes_from_the_past_alone_and_equals_predict():
    frame = DriftingMarket(auctions=300).log()
    reserves, learner = served(rt.OnlineLearner(**COLUMNS), frame), rt.OnlineLearner(**COLUMNS)
    for row in range(80):
        assert learner.predict(frame[row].drop("top_bid", "second_bid"))[0] == pytest.approx(reserves[row])
        learner.partial_fit(frame[row])


def test_a_new_publisher_starts_from_the_pooled_model():
    frame = DriftingMarket(auctions=20_000, factor=1).log()
    learner, newcomer = (
        rt.OnlineLearner(**COLUMNS).partial_fit(frame),
        frame[:500].with_columns(publisher=pl.lit("new")),
    )
    assert revenue(learner.predict(newcomer), newcomer) > 1.3 * newcomer["second_bid"].mean()


def test_the_fill_target_the_bounds_and_a_features_own_penalty_hold():
    frame = DriftingMarket(auctions=60_000, factor=1).log()
    reserves = served(rt.OnlineLearner(**COLUMNS, min_fill_rate=0.97, min_reserve=0.2, max_reserve=3), frame)
    assert (reserves <= frame["top_bid"].to_numpy())[20_000:].mean() == pytest.approx(0.97, abs=0.005)
    assert (reserves.min(), reserves.max()) == (0.2, 3)
    probe = frame[:1].drop("interest").join(pl.DataFrame({"interest": [0.1, 0.9]}), how="cross")
    free, held = (
        np.ptp(rt.OnlineLearner(**COLUMNS, feature_l2={"interest": l2}).partial_fit(frame).predict(probe))
        for l2 in (0, 20)
    )
    assert held < 0.2 * free


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_recovery_after_prices_jump(factor):
    frame = DriftingMarket(auctions=200_000, publishers=1, factor=factor).log()
    reserves, last = served(rt.OnlineLearner(**COLUMNS), frame)[-30_000:], frame[-30_000:]
    x = last.select("interest", "viewability").hstack(last.select("placement").to_dummies()).to_numpy()
    w = np.linalg.lstsq(x, last["top_bid"].to_numpy())[0]
    best = -minimize(lambda multiple: -revenue(multiple[0] * x @ w, last), [0.7], method="Nelder-Mead").fun
    assert revenue(reserves, last) >= 0.97 * best

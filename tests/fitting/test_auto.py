"""What the default trains, on which auctions, and what it then serves."""

import numpy as np
import polars as pl
import pytest

import reserve_torch as rt
from reserve_torch.fitting import api
from reserve_torch.fitting.run import context_for
from reserve_torch.simulation import ShapedMarket, build_market


@pytest.fixture
def fit_with_stages(monkeypatch):
    """`fit`, which also gives the number of epochs of each stage."""

    def fit(log, **keys):
        contexts = []

        def kept_context(*arguments):
            contexts.append(context_for(*arguments))
            return contexts[0]

        monkeypatch.setattr(api, "context_for", kept_context)
        policy = rt.fit(log, **keys)
        return policy, {epoch.stage: epoch.number for epoch in contexts[0].history}

    return fit


def curved(noise=0.3, auctions=600):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, auctions)
    return {"x": x, "top": np.exp(3 * x**2 + noise * rng.standard_normal(auctions))}


def test_one_network_is_checked_briefly_and_then_trained_on_all_auctions(fit_with_stages):
    policy, stages = fit_with_stages(curved(), top_bid="top")
    assert stages == {"demand": 5, "demand refit": 7}
    assert list(policy.metrics["candidates"]) == ["no reserve", "constant", "demand"]
    assert policy.metrics["model"] == "demand"


@pytest.mark.parametrize("keys", [{"trainer": {"refit": False}}, {"min_fill_rate": 0.5}], ids=str)
def test_a_network_that_is_served_as_it_was_checked_gets_its_whole_length(fit_with_stages, keys):
    _, stages = fit_with_stages(curved(), top_bid="top", **keys)
    assert stages == {"demand": 12}


def test_a_nearly_exact_price_gets_a_longer_cycle(fit_with_stages):
    _, stages = fit_with_stages(curved(noise=0.01), top_bid="top", trainer={"refit": False, "batch_size": 400})
    assert stages == {"demand": 24}


def test_a_network_that_finds_nothing_is_tried_at_full_length_and_is_not_served(fit_with_stages):
    rng = np.random.default_rng(0)
    log = {"noise": rng.random(1000), "top": rng.random(1000)}
    policy, stages = fit_with_stages(log, top_bid="top")
    assert stages == {"demand": 5, "(2) demand": 12, "linear": 32}
    assert policy.metrics["model"] == "constant"
    assert policy.predict({"noise": [0.5]})[0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("longest_refitted_log", [10**6, 100], ids=["a small log", "a huge one"])
def test_the_served_network_knows_what_only_the_latest_auctions_show(monkeypatch, longest_refitted_log):
    monkeypatch.setattr("reserve_torch.methods.base._MOST_REFITTED_AUCTIONS", longest_refitted_log)
    rng = np.random.default_rng(0)
    time = np.arange(3000)
    slot = np.where((time > 2500) & (rng.random(3000) < 0.3), 2, rng.integers(2, size=3000))
    top = np.array([1.0, 8.0, 4.0])[slot] * rng.uniform(1, 1.1, 3000)
    policy = rt.fit({"time": time, "slot": np.array(["a", "b", "new"])[slot], "top": top}, top_bid="top", time="time")
    assert policy.predict({"slot": ["a", "b", "new"]}) == pytest.approx([1, 8, 4], rel=0.1)


def test_segments_are_blended_in_where_each_has_prices_of_its_own():
    rng = np.random.default_rng(0)
    slot = rng.integers(60, size=6000)
    own_prices = rng.integers(20, 50, size=60)
    top = np.where(rng.random(6000) < 0.6, own_prices[slot], rng.integers(1, 60, 6000))
    log = pl.DataFrame({"slot": [f"slot {number}" for number in slot], "top": top})
    policy = rt.fit(log, top_bid="top")
    assert policy.metrics["model"] == "demand+segments"
    ours, best = ((reserve * (reserve <= top)).sum() for reserve in (policy.predict(log), own_prices[slot]))
    assert ours > 0.99 * best


def test_a_loss_of_ones_own_choice_brings_in_the_models_that_take_one():
    def revenues(loss):
        return rt.fit(curved(), top_bid="top", loss=loss, trainer={"max_epochs": 2}).metrics["candidates"]

    gamma, quantile = revenues("gamma"), revenues("quantile")
    assert gamma["mlp"] != quantile["mlp"]
    assert gamma["demand"] == quantile["demand"]


def test_eager_auctions_try_the_models_that_learn_from_their_own_rules():
    market = build_market({"name": "bidders", "auctions": 300})
    policy = rt.fit(market.log(), **market.data_keys, auction="eager", trainer={"max_epochs": 2})
    assert {"constant", "segments", "linear", "mlp", "demand"} <= set(policy.metrics["candidates"])


def test_a_candidate_earns_what_it_does_alone_and_is_served_if_that_is_more():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 1000)
    log = {"x": x, "top": x * rng.uniform(1, 1.05, len(x))}
    coarse = {"name": "demand", "price_points": 8}
    policy = rt.fit(log, top_bid="top", model={"name": "auto", "candidates": [coarse, "linear"]})
    assert policy.metrics["model"] == "linear"
    assert policy.metrics["share_of_oracle"] > 0.93
    assert policy.predict(log).tolist() == rt.fit(log, top_bid="top", model="linear").predict(log).tolist()


def test_an_mlp_also_tries_the_breakpoints_alone(fit_with_stages):
    market = ShapedMarket(auctions=3000)
    _, stages = fit_with_stages(market.log(), **market.data_keys, model="mlp", trainer={"max_epochs": 1})
    assert "mlp of pieces" in stages


def test_a_kernel_also_tries_a_learnt_metric(fit_with_stages):
    log = dict(zip(["x", "y", "z", "top"], np.random.default_rng(0).random((4, 300)), strict=True))
    _, stages = fit_with_stages(log, top_bid="top", model="kernel", trainer={"max_epochs": 1})
    assert "kernel, learnt metric" in stages


def test_auctions_whose_features_repeat_are_packed(monkeypatch):
    dimensions = set()
    likelihood = rt.models.Demand.loss

    def watched(model, batch):
        if model.training:
            dimensions.add(batch.top.ndim)
        return likelihood(model, batch)

    monkeypatch.setattr(rt.models.Demand, "loss", watched)
    rng = np.random.default_rng(0)
    log = {"slot": rng.choice(["a", "b"], 8000), "top": rng.random(8000)}
    rt.fit(log, top_bid="top", model="demand", trainer={"max_epochs": 1})
    assert dimensions == {2}


@pytest.mark.parametrize("key", ["trainer.patience=5", "trainer.max_epochs=60", "loss=gamma"])
def test_a_runs_config_gives_the_same_model_again(cli, key):
    pl.DataFrame(curved(auctions=200)).write_csv("log.csv")
    cli("train", "data.path=log.csv", "data.top_bid=top", "trainer.batch_size=100", key, "out=first")
    cli("train", "--config-path", "first", "--config-name", "config", "out=again")
    requests = {"x": np.linspace(-1, 1, 50)}
    assert rt.load("again").predict(requests).tolist() == rt.load("first").predict(requests).tolist()


def test_a_linear_model_is_tried_where_the_network_shows_no_gain():
    """A few heavy rows make most of the evidence."""
    served = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal(300)
        top = rng.lognormal(0.5 * x, 0.4)
        log = {"x": x, "top": top, "second": top * rng.random(300), "weight": np.ceil(rng.lognormal(0, 2, 300))}
        metrics = rt.fit(log, top_bid="top", second_bid="second", weight="weight", seed=seed).metrics
        assert metrics["model"] == "demand" or "linear" in metrics["candidates"]
        served.append(metrics["model"])
    assert "linear" in served


def test_the_refit_does_not_learn_the_noise_that_the_best_epoch_was_spared():
    def lots(rows, seed):
        rng = np.random.default_rng(seed)
        return {f"noise{number}": rng.standard_normal(rows) for number in range(60)} | {
            "top": rng.lognormal(0, 0.3, rows)
        }

    fresh = lots(4000, seed=1)
    reserves = rt.fit(lots(150, seed=0), top_bid="top", model="demand").predict(fresh)
    best_constant = max(price * (fresh["top"] >= price).mean() for price in np.linspace(0.5, 1.2, 50))
    assert (reserves * (reserves <= fresh["top"])).mean() > 0.97 * best_constant

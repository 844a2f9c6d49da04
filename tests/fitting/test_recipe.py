"""The refinements that a run leaves out when it resumes from an earlier release's checkpoints."""

from dataclasses import replace

import numpy as np
import pytest

import reserve_torch as rt
from reserve_torch.fitting import api
from reserve_torch.fitting.run import context_for
from reserve_torch.simulation import MovingMarket, ShapedMarket, build_market
from reserve_torch.training.context import PLAIN_RECIPE, Recipe

BRIEFLY = {"max_epochs": 1}


@pytest.fixture
def fit_both_ways(monkeypatch):
    """Fits a log with a refinement and without. Gives each policy, and the epochs behind it."""

    def fit_one_way(recipe, log, keys):
        contexts = []

        def context(*arguments):
            contexts.append(replace(context_for(*arguments), recipe=recipe))
            return contexts[0]

        monkeypatch.setattr(api, "context_for", context)
        return rt.fit(log, **keys), contexts[0].history

    def fit(refinement, log, **keys):
        assert not getattr(PLAIN_RECIPE, refinement)
        return [fit_one_way(Recipe(**{refinement: is_on}), log, keys) for is_on in (True, False)]

    return fit


def stages(history):
    return {epoch.stage for epoch in history}


def test_following_the_price_level(fit_both_ways):
    market = MovingMarket(auctions=2000)
    (today, _), (first, _) = fit_both_ways("follows_price_level", market.log(), **market.data_keys, model="segments")
    assert today.encoder.level is not None
    assert first.encoder.level is None


def test_finding_breakpoints(fit_both_ways):
    market = ShapedMarket(auctions=3000)
    (_, today), (_, first) = fit_both_ways(
        "finds_breakpoints", market.log(), **market.data_keys, model="mlp", trainer={"max_epochs": 1}
    )
    assert "mlp of pieces" in stages(today) - stages(first)


def test_learning_a_kernels_metric(fit_both_ways):
    rng = np.random.default_rng(0)
    log = dict(zip(["x", "y", "z", "top"], rng.random((4, 300)), strict=True))
    (_, today), (_, first) = fit_both_ways(
        "learns_kernel_metric", log, top_bid="top", model="kernel", trainer={"max_epochs": 1}
    )
    assert "kernel, learnt metric" in stages(today) - stages(first)


def test_packing_auctions_whose_features_repeat(fit_both_ways, monkeypatch):
    shapes = []
    likelihood = rt.models.Demand.loss

    def watched(model, batch):
        if model.training:
            shapes.append(batch.top.ndim)
        return likelihood(model, batch)

    monkeypatch.setattr(rt.models.Demand, "loss", watched)
    rng = np.random.default_rng(0)
    log = {"slot": rng.choice(["a", "b"], 8000), "top": rng.random(8000)}
    fit_both_ways("packs_repeated_rows", log, top_bid="top", model="demand", trainer={"max_epochs": 1, "refit": False})
    assert (shapes[0], shapes[-1]) == (2, 1)


def test_giving_up_on_a_model_that_is_far_behind(fit_both_ways):
    rng = np.random.default_rng(0)
    slot, device = rng.integers(2, size=(2, 1000))
    # Segments earn all of this, and no sum of two offsets comes near them.
    log = {"slot": np.array(["a", "b"])[slot], "device": np.array(["a", "b"])[device], "top": 1.0 + 2 * (slot ^ device)}
    keys = {"model": {"name": "auto", "candidates": ["segments", "linear"]}, "trainer": {"max_epochs": 8}}
    (_, today), (_, first) = fit_both_ways("gives_up_when_behind", log, top_bid="top", **keys)
    epochs_today, epochs_first = (sum(epoch.stage == "linear" for epoch in run) for run in (today, first))
    assert epochs_today < epochs_first == 8


def test_mixing_bumps(fit_both_ways):
    log = ShapedMarket(auctions=300).log()
    (today, _), (second, _) = fit_both_ways("mixes_bumps", log, top_bid="top_bid", model="demand", trainer=BRIEFLY)
    assert (today.model.settings.bumps, second.model.settings.bumps) == (3, 0)


def test_training_variants_together(fit_both_ways):
    log = ShapedMarket(auctions=200).log()
    (_, today), (_, second) = fit_both_ways(
        "trains_variants_together", log, top_bid="top_bid", model="mlp", trainer={"max_epochs": 2, "refit": False}
    )
    assert [epoch.number for epoch in today] == [1, 1, 2, 2] * 2
    assert [epoch.number for epoch in second] == [1, 2] * 4


def test_a_model_that_only_ties_with_the_demand_network_stops_early_and_is_not_chosen(fit_both_ways):
    rng = np.random.default_rng(1)
    slot = rng.integers(3, size=2000)
    log = {"slot": slot.astype(str), "top": (1 + slot) * rng.lognormal(0, 0.3, len(slot))}
    model = {"name": "auto", "candidates": ["linear", "demand"]}
    (policy, today), (earlier, second) = fit_both_ways("favours_demand", log, top_bid="top", model=model)

    epochs_today, epochs_second = (sum(epoch.stage == "linear" for epoch in run) for run in (today, second))
    assert epochs_today < 8 <= epochs_second
    # Its multiple was picked on the validation auctions, so there it seems the better of the two.
    assert policy.metrics["candidates"]["linear"] > policy.metrics["candidates"]["demand"]
    assert (policy.metrics["model"], earlier.metrics["model"]) == ("demand", "linear")


@pytest.mark.parametrize(("fewest_in_a_segment", "served"), [(100, "segments"), (10**6, "demand")])
def test_a_large_log_gets_the_quicker_model_only_if_that_earns_as_much(fewest_in_a_segment, served):
    rng = np.random.default_rng(0)
    slot = rng.integers(3, size=160_000)
    log = {"slot": slot.astype(str), "top": (1 + slot) * rng.choice([0.5, 1.0, 1.0, 1.2], len(slot))}
    segments = {"name": "segments", "min_auctions": fewest_in_a_segment}
    policy = rt.fit(log, top_bid="top", model={"name": "auto", "candidates": ["demand", segments]})
    assert policy.metrics["model"] == served
    assert policy.predict({"slot": ["0", "1", "2"]}).tolist() == [1, 2, 3]


def test_a_model_that_clearly_beats_the_demand_network_is_chosen():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 1000)
    coarse = {"name": "demand", "price_points": 8}
    log = {"x": x, "top": x * rng.uniform(1, 1.05, len(x))}
    policy = rt.fit(log, top_bid="top", model={"name": "auto", "candidates": ["linear", coarse]})
    assert policy.metrics["model"] == "linear"
    assert policy.metrics["share_of_oracle"] > 0.93


@pytest.mark.parametrize(("noise", "epochs"), [(0.3, 16), (0.01, 32)])
def test_a_nearly_exact_price_gets_a_longer_cycle(fit_both_ways, noise, epochs):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 500)
    log = {"x": x, "top": np.exp(3 * x**2 + noise * rng.standard_normal(len(x)))}
    trainer = {"refit": False, "batch_size": 400}
    (_, history), _ = fit_both_ways("finds_breakpoints", log, top_bid="top", model="demand", trainer=trainer)
    assert len(history) == epochs


def test_there_is_no_race_where_the_demand_networks_curves_are_not_the_auctions(fit_both_ways):
    market = build_market({"name": "bidders", "auctions": 300})
    model = {"name": "auto", "candidates": ["linear", "demand"]}
    keys = market.data_keys | {"auction": "eager", "model": model, "trainer": {"max_epochs": 2}}
    (_, today), (_, second) = fit_both_ways("favours_demand", market.log(), **keys)
    assert today == second

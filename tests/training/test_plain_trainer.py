"""Every model under Lightning's own Trainer, and the callbacks that `fit` trains with."""

import copy

import lightning
import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

import reserve_torch as rt
from reserve_torch.models import MLP, Demand, Kernel, Linear
from reserve_torch.training import (
    AuctionDataModule,
    KeepBest,
    Objective,
    ReserveModule,
    Score,
    StopOnDivergence,
    WeightAverage,
)

KEYS = {"top_bid": "top", "second_bid": "second", "features": ["x", "slot"]}


class Net(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(len(layout.numeric), 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))

    def forward(self, numeric, codes):
        return self.layers(numeric)[:, 0]


def market(size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, size)
    top = 100 * np.exp(x) * rng.lognormal(0, 0.1, size)
    return pl.DataFrame({"x": x, "slot": rng.choice(["a", "b"], size), "top": top, "second": 0.2 * top})


def earned(reserve, top, second):
    return float((np.maximum(reserve, second) * (reserve <= top)).mean())


def trainer(**settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(**quiet | {"enable_checkpointing": False} | settings)


@pytest.fixture
def data():
    torch.manual_seed(0)
    return AuctionDataModule(market(1500), **KEYS, test=0.2, batch_size=64)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
@pytest.mark.parametrize("kind", [Linear, MLP, lambda layout: Kernel(layout, landmarks=32), Demand, Net])
def test_every_model_trains_validates_tests_and_predicts(data, kind, precision):
    module = ReserveModule(kind(data.layout), lr=0.02)
    runner = trainer(max_epochs=4, precision=precision)
    runner.fit(module, data)
    (validated,) = runner.validate(module, data, verbose=False)
    (tested,) = runner.test(module, data, verbose=False)
    (reserve,) = runner.predict(module, data)

    top, second = data.test.top.numpy(), data.test.second.numpy()
    best_constant = max(earned(price, top, second) for price in top)
    assert tested["test/revenue"] == pytest.approx(earned(reserve.numpy(), top, second))
    assert tested["test/fill_rate"] == pytest.approx((reserve.numpy() <= top).mean())
    assert tested["test/revenue"] > 1.2 * best_constant
    policy = module.policy()
    assert policy.metrics["validation_revenue"] == pytest.approx(validated["validation/revenue"], rel=1e-4)
    assert policy.reserves(data.test).numpy() == pytest.approx(reserve.numpy(), rel=1e-3)


def test_a_demand_model_sets_logged_prices_and_comes_back_from_a_checkpoint(tmp_path):
    log = market(1000).with_columns((pl.col("top") / 10).round() * 10)
    data = AuctionDataModule(log, **KEYS, max_reserve=150)
    module = ReserveModule(Demand(data.layout))
    runner = trainer(max_epochs=3)
    runner.fit(module, data)
    runner.save_checkpoint(tmp_path / "demand.ckpt")
    reserves = module.policy().predict(log)
    assert np.isin(reserves, log["top"]).all()
    assert reserves.max() == 150
    restored = ReserveModule.load_from_checkpoint(tmp_path / "demand.ckpt", model=Demand(data.layout))
    assert np.array_equal(restored.policy().predict(log), reserves)
    (predicted,) = trainer().predict(restored, data.val_dataloader())
    assert torch.equal(predicted, module.policy().reserves(data.validation))


def test_testing_never_tunes_the_reserves_to_the_test_auctions(data):
    module = ReserveModule(Linear(data.layout))
    runner = trainer(max_epochs=2)
    runner.fit(module, data)
    data.test.top = data.test.top / 100
    assert runner.test(module, data, verbose=False)[0]["test/revenue"] == 0


def test_without_a_test_share_the_validation_auctions_stand_in_with_a_warning():
    data = AuctionDataModule(market(300), **KEYS)
    module = ReserveModule(Linear(data.layout))
    runner = trainer(max_epochs=1)
    runner.fit(module, data)
    with pytest.warns(rt.ReserveWarning, match="lean high"):
        (tested,) = runner.test(module, data, verbose=False)
    assert tested["test/revenue"] == pytest.approx(module.policy().metrics["validation_revenue"])


def test_another_data_module_is_spoken_of_and_leaves_the_policy_alone(data):
    module = ReserveModule(Linear(data.layout))
    runner = trainer(max_epochs=1)
    runner.fit(module, data)
    before = module.policy().predict(market(5))
    other = AuctionDataModule(market(300, seed=1).with_columns(pl.col("x") + 5), **KEYS, test=0.2)
    with pytest.warns(rt.ReserveWarning, match="in another way"):
        runner.test(module, other, verbose=False)
    assert np.array_equal(module.policy().predict(market(5)), before)


def test_half_precision_prices_are_refused(data):
    with pytest.raises(rt.InputError, match="round prices"):
        trainer(max_epochs=1, precision="bf16-true").fit(ReserveModule(Linear(data.layout)), data)


@pytest.mark.parametrize("model", ["auto", "kernel", Net])
def test_fit_runs_in_double_precision(model):
    log = market(400).with_columns(floor=60.0).with_columns(pl.col("top", "second") * (pl.col("top") >= 60))
    policy = rt.fit(log, **KEYS, floor="floor", model=model, trainer={"precision": "64-true", "max_epochs": 2})
    assert policy.metrics["revenue"] > policy.metrics["revenue_logged"]


class Drift(Objective):
    """Under plain gradient descent, the bias rises by the learning rate at each step."""

    def loss(self, model, batch):
        return -model.bias


def drifting(data, **more):
    return ReserveModule(Linear(data.layout), lr=1.0, optimizer=torch.optim.SGD, objective=Drift(), **more)


def test_the_average_is_the_moving_average_and_ends_up_in_the_model(data):
    module = drifting(data)
    trainer(max_epochs=2, callbacks=[WeightAverage(steps=8)]).fit(module, data)
    steps = len(data.train_dataloader())
    expected = 0.0
    for bias in range(1, 2 * steps + 1):
        expected += (bias - expected) / 8
    assert module.model.bias.item() == pytest.approx(expected)


def test_the_best_epoch_is_kept_and_patience_ends_the_run(data):
    steps = len(data.train_dataloader())
    module = drifting(data, score=Score("nearness", lambda model: -abs(model.bias.item() - 2 * steps) - 1))
    runner = trainer(max_epochs=50, limit_val_batches=0, callbacks=[KeepBest(patience=3)])
    runner.fit(module, data)
    assert (module.model.bias.item(), runner.current_epoch) == (2 * steps, 5)


def test_divergence_stops_the_run_and_the_last_sound_weights_stay(data):
    steps = len(data.train_dataloader())
    module, divergence = drifting(data), StopOnDivergence(largest_weight=2.5 * steps)
    runner = trainer(max_epochs=50, limit_val_batches=0, callbacks=[divergence, KeepBest()])
    runner.fit(module, data)
    assert (module.model.bias.item(), runner.current_epoch) == (2 * steps, 3)
    assert f"largest weight {3 * steps}" in divergence.reason


def test_a_run_with_all_three_resumes_from_lightnings_checkpoint_as_if_unbroken(data, tmp_path):
    untrained = MLP(data.layout, level_dropout=0)

    def run(max_epochs=6, resume=None, more=()):
        module = ReserveModule(copy.deepcopy(untrained), warm_start_epochs=1)
        callbacks = [WeightAverage(), StopOnDivergence(), KeepBest(patience=9), *more]
        trainer(max_epochs=max_epochs, callbacks=callbacks, enable_checkpointing=bool(more)).fit(
            module, data, ckpt_path=resume
        )
        return module.policy().predict(market(20))

    saver = ModelCheckpoint(tmp_path, filename="{epoch}", save_top_k=-1)
    unbroken = run(more=[saver])
    assert run(resume=tmp_path / "epoch=2.ckpt") == pytest.approx(unbroken, rel=1e-5)


def test_fit_trains_the_public_module_with_the_public_callbacks():
    seen = set()

    def look(runner, module):
        seen.update([type(module), *map(type, runner.callbacks)])

    rt.fit(
        market(200), **KEYS, model="demand", trainer={"max_epochs": 1, "callbacks": LambdaCallback(on_fit_start=look)}
    )
    assert {ReserveModule, StopOnDivergence, KeepBest} <= seen


def test_a_loader_of_ones_own_leaves_the_model_its_weight_decay(data):
    module = ReserveModule(Linear(data.layout, weight_decay=0.3), objective=Drift())
    runner = trainer(max_epochs=1)
    runner.fit(module, data.train_dataloader())
    assert runner.optimizers[0].param_groups[0]["weight_decay"] == 0.3


def test_on_an_apple_gpu_it_says_what_to_pass(log, columns, monkeypatch):
    data = AuctionDataModule(log, **columns)
    module = ReserveModule(Linear(data.layout))
    module.trainer = lightning.Trainer(accelerator="cpu", logger=False)
    monkeypatch.setattr(module.trainer.strategy, "_root_device", torch.device("mps"))
    with pytest.raises(rt.InputError, match='accelerator="cpu"'):
        module.setup("fit")

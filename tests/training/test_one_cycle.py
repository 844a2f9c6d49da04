"""The one recipe by which every model is trained, under `fit` and under a plain Trainer."""

from functools import partial

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

import reserve_torch as rt
from reserve_torch.losses.modules import LOSSES
from reserve_torch.models import MLP, Demand, Linear
from reserve_torch.simulation import AdMarket
from reserve_torch.training import AuctionDataModule, KeepBest, Objective, ReserveModule
from reserve_torch.training.recipe import Cycle
from reserve_torch.training.tracking import Tracker

LOG = AdMarket(auctions=300).log()
COLUMNS = {"top_bid": "top_bid", "features": ["viewability"]}
QUIET = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def test_it_rises_to_four_times_the_optimisers_own_rate_and_falls_to_nothing():
    rates = []
    trainer = {"optimizer": {"_target_": "torch.optim.SGD", "lr": 0.003}, "max_epochs": 6, "refit": False}
    with register_optimizer_step_pre_hook(lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])):
        rt.fit(LOG, top_bid="top_bid", features=["device"], model="demand", trainer=trainer)
    peak = int(np.argmax(rates))
    assert rates[peak] == pytest.approx(0.012, rel=0.05)
    assert (np.diff(rates[: peak + 1]) > 0).all()
    assert (np.diff(rates[peak:]) < 0).all()
    assert rates[-1] < 1e-4


@pytest.mark.parametrize(
    ("stage", "last_epoch"), [("demand", 3), ("linear", 3), ("linear", 4), ("linear", 5), ("linear refit", 2)]
)
def test_a_stopped_run_resumes_to_the_same_weights(cli, monkeypatch, stage, last_epoch):
    """The linear model's warm start ends after epoch 3."""
    model = stage.split()[0]
    LOG.write_csv("log.csv")
    keys = ["data.path=log.csv", "data.top_bid=top_bid", "data.features=[viewability]", f"model={model}"]
    keys += ["trainer.max_epochs=6", "trainer.checkpoint_seconds=0"]
    cli("train", *keys, "out=unbroken")

    def stop(tracker, epoch):
        if epoch.number == last_epoch and epoch.stage.endswith(stage.removeprefix(model)):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "epoch", stop)
        cli("train", *keys, "out=resumed", status=130)
    assert f"Resumed {model}" in cli("train", *keys, "out=resumed").err

    unbroken, resumed = (rt.load(folder).model.state_dict() for folder in ("unbroken", "resumed"))
    assert all(torch.equal(unbroken[name], resumed[name]) for name in unbroken)


def rates_during(train):
    rates = []
    with register_optimizer_step_pre_hook(lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])):
        train()
    return rates


@pytest.mark.parametrize("kind", [MLP, Demand])
@pytest.mark.parametrize(
    ("max_epochs", "patience", "epochs_in_fit"), [(4, None, 4), (-1, None, None), (1000, None, None), (100, 90, None)]
)
def test_a_plain_trainer_gets_the_cycle_of_fit(kind, max_epochs, patience, epochs_in_fit):
    model = {"name": kind.name, "weight_decay": 0.1}
    trainer = {"max_epochs": epochs_in_fit, "batch_size": 120, "refit": False}
    under_fit = rates_during(lambda: rt.fit(LOG, **COLUMNS, model=model, trainer=trainer))

    data = AuctionDataModule(LOG, **COLUMNS, batch_size=120)
    module = ReserveModule(kind(data.layout))
    callbacks = [KeepBest(patience)] if patience else []

    def stop_soon_after_the_cycle(trainer, *_):
        trainer.should_stop = trainer.global_step >= len(under_fit) + 2

    callbacks.append(LambdaCallback(on_train_batch_end=stop_soon_after_the_cycle))
    plain = lightning.Trainer(max_epochs=max_epochs, callbacks=callbacks, **QUIET)
    rates = rates_during(lambda: plain.fit(module, data))
    assert rates[: len(under_fit)] == pytest.approx(under_fit)
    assert rates[len(under_fit) :] == pytest.approx([] if epochs_in_fit else [0.05 * module.lr] * 2)


@pytest.mark.parametrize("loss", ["smoothed", "gamma", "ridge"])
def test_a_plain_trainer_takes_the_very_steps_of_fit(loss):
    """With the whole log in a batch, the order of the auctions does not matter."""

    def weights_during(train):
        weights = []

        def record(optimizer, *_):
            weights.append(
                torch.cat([x.detach().flatten() for group in optimizer.param_groups for x in group["params"]])
            )

        with register_optimizer_step_post_hook(record):
            train()
        return torch.stack(weights)

    trainer = {"max_epochs": 8, "batch_size": len(LOG), "refit": False}
    under_fit = weights_during(lambda: rt.fit(LOG, **COLUMNS, model="linear", loss=loss, trainer=trainer))

    data = AuctionDataModule(LOG, **COLUMNS, batch_size=len(LOG))
    module = ReserveModule(Linear(data.layout), LOSSES[loss]())
    plain = weights_during(lambda: lightning.Trainer(max_epochs=8, **QUIET).fit(module, data))
    assert plain[-1].abs().max() > 0.01
    torch.testing.assert_close(plain, under_fit[:8], atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"max_epochs": 20, "max_steps": 48},
        {"max_steps": 48},
        {"max_epochs": 12, "limit_train_batches": 4},
        {"max_epochs": 24, "accumulate_grad_batches": 5},
    ],
)
def test_the_cycle_fills_the_steps_that_the_trainer_will_take(limits):
    data = AuctionDataModule(LOG, **COLUMNS, batch_size=30)
    module = ReserveModule(Linear(data.layout), lr=1e-3)
    rates = rates_during(lambda: lightning.Trainer(**limits, **QUIET).fit(module, data))
    assert rates == pytest.approx([1e-3 * Cycle(1, 48, peak=2).rate()(step) for step in range(48)])
    assert module.loss.progress == 1


def test_a_patience_leaves_the_cycle_as_long_as_the_model_asks():
    model = {"name": "demand", "epochs": 20}
    trainer = {"batch_size": 120, "refit": False}
    whole = rates_during(lambda: rt.fit(LOG, **COLUMNS, model=model, trainer=trainer))
    patient = rates_during(lambda: rt.fit(LOG, **COLUMNS, model=model, trainer=trainer | {"patience": 19}))
    assert patient == whole[: len(patient)]


@pytest.mark.parametrize("mode", ["min", "max"])
def test_rising_revenue_is_no_plateau(mode):
    data = AuctionDataModule(LOG, **COLUMNS, batch_size=240)
    module = ReserveModule(Linear(data.layout), scheduler=partial(ReduceLROnPlateau, mode=mode, patience=0))
    revenues = iter([1.0, 2.0, 3.0, 2.0, 2.0])
    module._validate = lambda batch: next(revenues)
    plain = lightning.Trainer(max_epochs=5, num_sanity_val_steps=0, **QUIET)
    assert rates_during(lambda: plain.fit(module, data)) == pytest.approx([0.01] * 4 + [0.001])


def test_an_objective_may_bring_its_own_schedule():
    class Halving(Objective):
        def loss(self, model, batch):
            return model.bias

        def lr_schedule(self):
            return lambda epoch: 0.5**epoch

    data = AuctionDataModule(LOG, **COLUMNS, batch_size=240)
    module = ReserveModule(Linear(data.layout), objective=Halving())
    assert rates_during(lambda: lightning.Trainer(max_epochs=3, **QUIET).fit(module, data)) == [0.01, 0.005, 0.0025]

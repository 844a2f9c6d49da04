"""The one recipe by which every model is trained, under `fit` and under a plain Trainer."""

import lightning
import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

import reserve_torch as rt
from reserve_torch.losses.modules import LOSSES
from reserve_torch.models import MLP, Demand, Linear
from reserve_torch.simulation import AdMarket
from reserve_torch.training import AuctionDataModule, KeepBest, ReserveModule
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


@pytest.mark.parametrize(("model", "last_epoch"), [("demand", 3), ("linear", 3), ("linear", 4), ("linear", 5)])
def test_a_stopped_run_resumes_to_the_same_weights(cli, monkeypatch, model, last_epoch):
    """The linear model's warm start ends after epoch 3."""
    LOG.write_csv("log.csv")
    keys = ["data.path=log.csv", "data.top_bid=top_bid", "data.features=[viewability]", f"model={model}"]
    keys += ["trainer.max_epochs=6", "trainer.checkpoint_seconds=0"]
    cli("train", *keys, "out=unbroken")

    def stop(tracker, epoch):
        if epoch.number == last_epoch:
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
    plain = lightning.Trainer(max_epochs=max_epochs, max_steps=len(under_fit) + 2, callbacks=callbacks, **QUIET)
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

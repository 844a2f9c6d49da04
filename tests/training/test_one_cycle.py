"""The learning rate of a demand network with bumps."""

import lightning
import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import reserve_torch as rt
from reserve_torch.models import Demand
from reserve_torch.simulation import AdMarket
from reserve_torch.training import AuctionDataModule, ReserveModule
from reserve_torch.training.tracking import Tracker

LOG = AdMarket(auctions=300).log()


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


def test_a_stopped_run_resumes_to_the_same_weights(cli, monkeypatch):
    LOG.write_csv("log.csv")
    keys = ["data.path=log.csv", "data.top_bid=top_bid", "data.features=[viewability]", "model=demand"]
    keys += ["trainer.max_epochs=6", "trainer.checkpoint_seconds=0"]
    cli("train", *keys, "out=unbroken")

    def stop(tracker, epoch):
        if epoch.number == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "epoch", stop)
        cli("train", *keys, "out=resumed", status=130)
    assert "Resumed demand" in cli("train", *keys, "out=resumed").err

    unbroken, resumed = (rt.load(folder).model.state_dict() for folder in ("unbroken", "resumed"))
    assert all(torch.equal(unbroken[name], resumed[name]) for name in unbroken)


@pytest.mark.parametrize(("max_epochs", "has_cycle"), [(4, True), (-1, False), (1000, False)])
def test_a_plain_trainer_gets_the_same_cycle_if_it_has_a_planned_end(max_epochs, has_cycle):
    def rates_during(train):
        rates = []
        with register_optimizer_step_pre_hook(lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])):
            train()
        return rates

    columns = {"top_bid": "top_bid", "features": ["viewability"]}
    trainer = {"max_epochs": 4, "batch_size": 60, "refit": False}
    under_fit = rates_during(lambda: rt.fit(LOG, **columns, model="demand", trainer=trainer))

    data = AuctionDataModule(LOG, **columns, batch_size=60)
    module = ReserveModule(Demand(data.layout, bumps=3))
    plain = lightning.Trainer(max_epochs=max_epochs, max_steps=16, accelerator="cpu", barebones=True)
    assert rates_during(lambda: plain.fit(module, data)) == pytest.approx(under_fit if has_cycle else [0.005] * 16)

"""The other ways to train on the pretend device: a plain Trainer, a backtest, and the commands."""

import lightning
import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal

import reserve_torch as rt
from reserve_torch.losses import SmoothedLoss
from reserve_torch.losses.modules import LOSSES
from reserve_torch.models import MLP, Demand, Linear
from reserve_torch.training import AuctionDataModule, ReserveModule
from tests.devices.checks import assert_steps_could_be_captured
from tests.pretend_cuda import pretend_cuda


def train_plainly(log, columns, device, kind, loss=None, starts_on="cpu"):
    torch.manual_seed(0)
    data = AuctionDataModule(log[:300], **columns, test=0.2, batch_size=70)
    module = ReserveModule(kind(data.layout).to(starts_on), loss, warm_start_epochs=0)
    trainer = lightning.Trainer(accelerator=device, devices=1, max_epochs=2, barebones=True)
    trainer.fit(module, data)
    (predicted,) = trainer.predict(module, data)
    return np.concatenate([predicted.numpy(), module.policy().predict(log[:50])])


@pytest.mark.parametrize("starts_on", ["cpu", "cuda"])
@pytest.mark.parametrize("kind", [MLP, Demand])
def test_a_plain_trainer(log, columns, kind, starts_on):
    expected = train_plainly(log, columns, "cpu", kind)
    with pretend_cuda() as gpu:
        reserves = train_plainly(log, columns, "cuda", kind, starts_on=starts_on)
    assert_steps_could_be_captured(gpu)
    np.testing.assert_allclose(reserves, expected, rtol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss(log, columns, loss):
    expected = train_plainly(log, columns, "cpu", Linear, LOSSES[loss]())
    with pretend_cuda() as gpu:
        reserves = train_plainly(log, columns, "cuda", Linear, LOSSES[loss]())
    assert_steps_could_be_captured(gpu)
    np.testing.assert_allclose(reserves, expected, rtol=1e-5)


def test_a_backtest(log, columns):
    def backtest(device):
        trainer = {"accelerator": device, "max_epochs": 2, "refit": False}
        return rt.backtest(log[:240], periods=2, **columns, time="time", model="linear", trainer=trainer)

    expected = backtest("cpu")
    with pretend_cuda() as gpu:
        assert_frame_equal(backtest("cuda"), expected)
    assert_steps_could_be_captured(gpu)


@pytest.fixture
def small_run(log, tmp_path):
    log[:300].write_csv(tmp_path / "log.csv")
    data = ["data.path=log.csv", "data.top_bid=b1", "data.second_bid=b2", "data.features=[slot,score]"]
    return [*data, "model=linear", "trainer.max_epochs=2", "trainer.batch_size=100", "trainer.refit=false"]


def test_tune(cli, metrics, small_run):
    cli("tune", *small_run, "trials=2", "trainer=cpu", "out=cpu")
    with pretend_cuda() as gpu:
        cli("tune", *small_run, "trials=2", "trainer=gpu", "out=cuda")
    assert_steps_could_be_captured(gpu)
    assert metrics("cuda")["revenue"] == pytest.approx(metrics("cpu")["revenue"], rel=1e-5)


def test_train_resumes_on_the_device(cli, metrics, small_run, monkeypatch):
    cli("train", *small_run, "trainer=cpu", "out=cpu")
    start_epoch = ReserveModule.on_train_epoch_start
    epochs_started = []

    def interrupted_once(module):
        epochs_started.append(module.epoch)
        if epochs_started == [0, 1]:
            raise KeyboardInterrupt
        start_epoch(module)

    monkeypatch.setattr(ReserveModule, "on_train_epoch_start", interrupted_once)
    command = ["train", *small_run, "trainer=gpu", "trainer.checkpoint_seconds=0", "out=cuda"]
    with pretend_cuda() as gpu:
        cli(*command, status=130)
        cli(*command)
    assert epochs_started[:3] == [0, 1, 1]
    assert gpu.steps
    assert not any(step.transfers for step in gpu.steps)
    assert metrics("cuda")["revenue"] == pytest.approx(metrics("cpu")["revenue"], rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "auctions", "takes_the_gpu"),
    [
        ({"model": "linear"}, 299, False),
        ({"model": "linear"}, 300, True),
        ({"model": "segments"}, 300, False),
        ({"solver": "online"}, 300, False),
    ],
    ids=str,
)
def test_auto_takes_the_gpu_only_for_enough_work(log, columns, monkeypatch, keys, auctions, takes_the_gpu):
    monkeypatch.setattr("reserve_torch.methods.base._FEWEST_AUCTIONS_FOR_A_GPU", 300)
    with pretend_cuda() as gpu:
        rt.fit(log[:auctions], **columns, **keys, trainer={"max_epochs": 1})
    assert (gpu.operations > 0) == takes_the_gpu


def test_a_users_subclass_runs_its_python_at_every_step(log, columns):
    calls = []

    class Counted(SmoothedLoss):
        def forward(self, reserve, top, second):
            calls.append(reserve.is_cuda)
            return super().forward(reserve, top, second)

    with pretend_cuda() as gpu:
        solver = {"name": "gradient", "warm_start": False}
        trainer = {"accelerator": "cuda", "max_epochs": 2}
        rt.fit(log[:300], **columns, model="linear", loss=Counted(), solver=solver, trainer=trainer)
    assert sum(calls) == len(gpu.steps) > 0

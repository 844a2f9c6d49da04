"""What only a real GPU can show: that its kernels, with their own rounding and random numbers, earn the same."""

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

import reserve_torch as rt
from reserve_torch.gradients.ascent import Ascent
from reserve_torch.models import MLP, Demand
from reserve_torch.simulation import FirstPriceMarket
from reserve_torch.training import AuctionDataModule, ReserveModule
from tests.devices.cases import CASES, needs_cuda

pytestmark = needs_cuda


@pytest.mark.parametrize(
    "choice", [{"model": "mlp"}, {"model": "demand"}, {"model": "kernel"}, {"solver": "dc"}], ids=str
)
def test_cuda_earns_what_the_cpu_does(log, columns, choice, tmp_path):
    on_cpu = rt.fit(log, **columns, **choice, trainer={"max_epochs": 8, "accelerator": "cpu"})
    on_cuda = rt.fit(log, **columns, **choice, trainer={"max_epochs": 8, "accelerator": "cuda"})
    assert on_cuda.metrics["revenue"] == pytest.approx(on_cpu.metrics["revenue"], rel=0.05)

    expected = on_cpu.predict(log)
    np.testing.assert_allclose(on_cpu.to("cuda").predict(log), expected, rtol=1e-9, atol=1e-9)
    on_cpu.save(tmp_path)
    assert rt.load(tmp_path).predict(log).tolist() == expected.tolist()


@pytest.mark.parametrize("demand", ["naive", "logistic", "network", "shared"])
def test_an_ascent_climbs(demand):
    market = FirstPriceMarket()
    generator = torch.Generator("cuda").manual_seed(0)
    start = torch.full((50,), 0.1, dtype=torch.float64, device="cuda")
    ascent = Ascent(bidding="bid_truncation", demand=demand)
    trace = ascent.run(lambda floors: market.bids(floors, generator), start, market.unit, rounds=30, auctions=500)
    assert market.revenue(trace.floor[-1]).mean() > 1.03 * market.revenue(start).mean()


@pytest.mark.parametrize("precision", [{}, {"precision": "bf16-mixed"}], ids=["float32", "bf16"])
@pytest.mark.parametrize("name", CASES)
def test_every_fit_serves_the_same_on_both(name, precision):
    log, keys = CASES[name].log_and_keys("cuda")
    policy = rt.fit(log, **keys | {"trainer": keys["trainer"] | precision})
    reserves = policy.predict(log)
    revenue = rt.evaluate(policy, log)["revenue"]
    np.testing.assert_allclose(policy.to("cuda").predict(log), reserves, rtol=1e-5, atol=1e-7)
    assert rt.evaluate(policy, log)["revenue"] == pytest.approx(revenue, rel=1e-5)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("kind", [MLP, Demand])
def test_a_plain_trainer_learns(log, columns, kind, precision):
    data = AuctionDataModule(log, **columns)
    module = ReserveModule(kind(data.layout))
    plugins = [LightningEnvironment()]
    trainer = lightning.Trainer(accelerator="cuda", max_epochs=6, precision=precision, barebones=True, plugins=plugins)
    trainer.fit(module, data)
    assert rt.evaluate(module.policy(), log)["lift_over_constant"] > 0.2


def test_a_compiled_objective_earns_the_same(log, columns):
    def revenue(is_compiled):
        trainer = {"accelerator": "cuda", "max_epochs": 4, "compile": is_compiled, "refit": False}
        return rt.fit(log, **columns, model="demand", trainer=trainer).metrics["revenue"]

    assert revenue(True) == pytest.approx(revenue(False), rel=0.05)


@pytest.mark.parametrize("accelerator", ["cpu", "cuda"])
def test_a_fit_leaves_the_gpus_random_numbers_as_they_were(log, columns, accelerator):
    before = torch.cuda.get_rng_state()
    rt.fit(log, **columns, model="mlp", trainer={"accelerator": accelerator, "max_epochs": 1})
    assert torch.equal(torch.cuda.get_rng_state(), before)

"""What must hold both on the pretend device and on a real one."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

import reserve_torch as rt
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Layout
from reserve_torch.models import Kernel
from reserve_torch.simulation import AdMarket
from reserve_torch.solvers import best_multiple, best_reserve, best_reserve_by_group
from tests.devices.cases import needs_cuda
from tests.pretend_cuda import pretend_cuda


@pytest.fixture(params=["pretend", pytest.param("real", marks=needs_cuda)])
def gpu(request):
    with pretend_cuda() if request.param == "pretend" else nullcontext():
        yield


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "keys",
    [{"model": "demand"}, {"model": "mlp"}, {"model": "linear", "loss": "gamma"}],
    ids=["a rate for each step", "a loss that sharpens", "a ramp that narrows"],
)
def test_replayed_steps_learn_what_plain_ones_do(gpu, log, columns, keys):
    def fit(cuda_graph):
        trainer = {"accelerator": "cuda", "max_epochs": 3, "batch_size": 200, "refit": False, "cuda_graph": cuda_graph}
        return rt.fit(log, **columns, **keys, trainer=trainer).model.state_dict()

    torch.testing.assert_close(fit(cuda_graph=True), fit(cuda_graph=False), rtol=1e-3, atol=1e-3)


def test_a_kernels_reserves_keep_their_digits_under_tf32(gpu, tf32):
    torch.manual_seed(0)
    top = torch.rand(400, dtype=torch.float64)
    auctions = Batch(torch.randn(400, 8), torch.zeros(400, 0, dtype=torch.long), top, top, torch.ones(400))
    model = Kernel.for_data(Layout(numeric=tuple("abcdefgh")), auctions, bandwidth=3.0, landmarks=128)
    torch.nn.init.normal_(model.weight)
    expected = model.predict(auctions)
    found = model.to("cuda").predict(auctions.to(torch.device("cuda"))).cpu()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


def test_the_sweeps_give_the_cpus_answers(gpu):
    rng = np.random.default_rng(0)
    top = rng.lognormal(size=20_000).round(2)
    arrays = top, top * rng.random(len(top)), rng.random(len(top))
    group = (50 * rng.random(len(top)) ** 4).astype(int)
    tensors = [torch.tensor(array, device="cuda") for array in arrays]

    for settings in ({}, {"gamma": 0.3}, {"low": 1.0, "cap": 1.2}, {"kept": top / 3}):
        assert best_reserve(*tensors, **settings) == best_reserve(*arrays, **settings)
    assert best_multiple(tensors[2], *tensors) == pytest.approx(best_multiple(arrays[2], *arrays), rel=1e-12)
    reserves = best_reserve_by_group(group, 51, *tensors)
    assert reserves.is_cuda
    assert reserves.tolist() == best_reserve_by_group(group, 51, *arrays).tolist()


@pytest.mark.parametrize("has_room", [True, False], ids=["held on the device", "too large for it"])
@pytest.mark.parametrize("stream", [True, False], ids=["from disk", "from memory"])
def test_a_long_log_earns_what_it_does_on_the_cpu(gpu, tmp_path, monkeypatch, stream, has_room):
    monkeypatch.setattr("reserve_torch.features.loader.EPOCH_AUCTIONS", 1000)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**34 * has_room, 2**34))
    AdMarket(auctions=4000, slots=3).log().write_parquet(tmp_path / "log.parquet")

    def revenues(device):
        model = {"name": "auto", "candidates": ["segments", "demand"]}
        trainer = {"accelerator": device, "max_epochs": 6}
        policy = rt.fit(tmp_path / "log.parquet", **AdMarket.columns, stream=stream, model=model, trainer=trainer)
        return policy.metrics["candidates"]

    assert revenues("cuda") == pytest.approx(revenues("cpu"), rel=0.03)

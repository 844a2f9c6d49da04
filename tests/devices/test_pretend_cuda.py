"""The pretend device must catch what CUDA would, or the tests that run on it show nothing."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import reserve_torch as rt
from tests.pretend_cuda import pretend_cuda

FAULTS = {
    "a sum with a host vector": lambda x: x + torch.ones(3),
    "a view of the device with a host vector": lambda x: x[:2].detach() * torch.ones(2),
    "a join with the host": lambda x: torch.cat([x, torch.ones(1)]),
    "a stack with a host scalar": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "a write into a host scalar": lambda x: torch.zeros(()).add_(x.sum()),
    "a host tensor under a device index": lambda x: torch.ones(3)[x.long()],
    "index_select with a host index": lambda x: x.index_select(0, torch.tensor([0])),
    "host values under an index": lambda x: x.index_put((x.long(),), torch.ones(3)),
    "a search in a host table": lambda x: torch.searchsorted(torch.ones(2), x),
    "a layer left on the host": lambda x: nn.Linear(3, 1)(x),
    "a layer moved back to the host": lambda x: nn.Linear(3, 1).cuda().cpu()(x),
    "a product of integers": lambda x: x.long() @ x.long(),
    "numpy()": lambda x: x.numpy(),
    "a NumPy function": lambda x: np.asarray(x * 2),
    "a host generator": lambda x: torch.rand(3, generator=torch.Generator(), device=x.device),
    "a device generator for the host": lambda x: torch.rand(3, generator=torch.Generator("cuda")),
}
SYNCS = {
    "float": lambda x: float(x.sum()),
    "if": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "a copy into the host": lambda x: torch.zeros(3).copy_(x),
    "a mask": lambda x: x[x > 0],
    "a scalar as an index": lambda x: x[x.argmax()],
    "unique": lambda x: x.unique(),
    "repeats of unknown length": lambda x: x.repeat_interleave(x.long()),
    "a solve, which checks for failure": lambda x: torch.linalg.solve(x.diag(), x),
}
UPLOADS = {
    "to": lambda x: torch.ones(3).to(x),
    "tensor": lambda x: torch.tensor([1.0], device=x.device),
    "new_tensor": lambda x: x.new_tensor([1.0]),
    "a list as an index": lambda x: x[[0, 2]],
    "a copy from the host": lambda x: x.copy_(torch.zeros(3)),
}
FREE = {
    "a host scalar": lambda x: x * torch.tensor(2.0),
    "a number written through a mask": lambda x: x.index_put((x > 0,), torch.tensor(0.0)),
    "where with a number": lambda x: torch.where(x > 0, x, 0.0),
    "a tensor made there": lambda x: torch.arange(3, device="cuda"),
    "a tensor like one of the host": lambda x: torch.zeros_like(torch.ones(3), device="cuda"),
    "repeats of known length": lambda x: x.repeat_interleave(x.long(), output_size=3),
    "a deep copy": copy.deepcopy,
}


@pytest.fixture(params=[False, True], ids=["autograd", "inference"])
def gpu(request):
    with pretend_cuda() as tally, torch.inference_mode(request.param):
        yield tally


@pytest.mark.parametrize("fault", FAULTS)
def test_it_refuses(gpu, fault):
    with pytest.raises((RuntimeError, TypeError), match=r"device|CUDA"):
        FAULTS[fault](torch.ones(3, device="cuda"))


@pytest.mark.parametrize("name", [*SYNCS, *UPLOADS, *FREE])
def test_it_counts(gpu, name):
    result = (SYNCS | UPLOADS | FREE)[name](torch.ones(3, device="cuda"))
    assert gpu.syncs.total() == (name in SYNCS)
    assert gpu.uploads.total() == (name in UPLOADS)
    assert name in SYNCS or result.is_cuda


def test_a_layer_and_its_gradient_are_on_the_device_only_within_the_block():
    with pretend_cuda():
        layer = nn.Linear(3, 1).to("cuda")
        layer(torch.ones(2, 3, device="cuda"))[:, 0].sum().backward()
        assert layer.weight.grad.device == torch.device("cuda:0")
        assert layer.weight.grad.cpu().numpy().tolist() == [[2, 2, 2]]
    assert layer.weight.is_cpu


@pytest.mark.parametrize("trainer", [{}, {"gradient_clip_val": 1.0}], ids=["our loop", "Lightning's loop"])
def test_it_finds_each_step_and_a_sync_planted_in_it(log, columns, trainer):
    losses_taken = []

    def loss_that_syncs(reserve, top, second):
        losses_taken.append(reserve.is_cuda)
        return (reserve - top).abs() * float(top.mean())

    with pretend_cuda() as gpu:
        trainer = trainer | {"accelerator": "cuda", "max_epochs": 1, "batch_size": 16}
        rt.fit(log[:400], **columns, model="linear", loss=loss_that_syncs, trainer=trainer)
    with_sync = [step for step in gpu.steps if step.transfers]
    assert len(with_sync) == sum(losses_taken) > 16
    for step in with_sync:
        names = [operation.name for operation in step.operations]
        assert names.count("abs") == 1
        assert "sgn" in names, "the backward pass is part of a step"


def test_a_graph_changes_nothing_until_it_is_replayed_and_keeps_its_python_numbers():
    with pretend_cuda():
        total, term = torch.zeros((), device="cuda"), torch.ones((), device="cuda")
        factors = [2.0]
        graph = torch.cuda.CUDAGraph()
        graph.capture_begin()
        total += factors[0] * term
        with pytest.raises(RuntimeError, match="not permitted when stream is capturing"):
            float(total)
        graph.capture_end()
        assert total == 0

        factors[0] = 100.0
        term.fill_(3)
        graph.replay()
        assert total == 6


def test_it_counts_the_wait_in_the_gradient_of_a_running_product():
    with pretend_cuda() as gpu:
        factors = torch.ones(3, device="cuda")
        factors.cumprod(0)
        assert not gpu.syncs
        factors.requires_grad_().cumprod(0).sum().backward()
    assert gpu.syncs.total() == 1

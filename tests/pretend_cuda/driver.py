"""What `torch.cuda` and `torch.Generator` answer on a machine with one GPU."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch

from tests.pretend_cuda.memory import DEVICE, is_on_device

_HostGenerator = torch.Generator
_group_on_host = torch._C._group_tensors_by_device_and_dtype

_ANSWERS = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "get_device_name": "a pretend GPU",
    "get_device_capability": (7, 5),
    # The device draws from the CPU's stream, which PyTorch seeds and restores already.
    "get_rng_state": None,
    "get_rng_state_all": [],
    "set_rng_state": None,
    "set_rng_state_all": None,
    "manual_seed": None,
    "manual_seed_all": None,
    "set_device": None,
    "_exchange_device": 0,
    "_maybe_exchange_device": 0,
    "synchronize": None,
    "empty_cache": None,
}


class _DeviceGenerator(_HostGenerator):
    """It draws what the CPU's generator does, so that results can be compared."""

    device = DEVICE


class _EitherGenerator(type):
    def __call__(cls, device="cpu"):
        return _DeviceGenerator() if torch.device(device).type == "cuda" else _HostGenerator()

    def __instancecheck__(cls, instance):
        return isinstance(instance, _HostGenerator)


class Generator(metaclass=_EitherGenerator):
    """Stands in for `torch.Generator`, which a build without CUDA cannot make for that device."""


@contextmanager
def one_gpu_installed(free_bytes):
    with ExitStack() as stack:
        for name, answer in (_ANSWERS | {"mem_get_info": (free_bytes, free_bytes)}).items():
            stack.enter_context(patch.object(torch.cuda, name, _always(answer)))
        stack.enter_context(patch.object(torch, "Generator", Generator))
        stack.enter_context(patch.object(torch._C, "_group_tensors_by_device_and_dtype", _group_by_device))
        # Lightning calls this, which a build without CUDA lacks.
        stack.enter_context(patch.object(torch._C, "_cuda_clearCublasWorkspaces", _always(None), create=True))
        yield


def _group_by_device(tensor_lists, with_indices):
    """Optimisers and clipping ask this of C++, which sees through the pretence."""
    groups = {}
    for (device, dtype), group in _group_on_host(tensor_lists, with_indices).items():
        lists, _ = group
        groups[DEVICE if is_on_device(lists[0][0]) else device, dtype] = group
    return groups


def _always(answer):
    return lambda *arguments, **keywords: answer

"""The pretend device as Python sees it: `.device`, `.to`, `device=` and `.numpy()`."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tests.pretend_cuda.memory import DEVICE, HOST, is_on_device, place, tensors_in

_ATTRIBUTES_ON_DEVICE = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
_MOVES = {"to", "cpu", "cuda", "type_as"}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
_TO_NUMPY = {"numpy", "__array__"}
_BACKWARD_LOOKS_FOR_ZEROS = {"cumprod", "prod"}
"""On a GPU their gradients wait for that search. PyTorch skips it under a dispatch mode, so it is counted here."""


class Calls(TorchFunctionMode):
    """Takes CUDA out of each call before PyTorch sees it, and tells `Kernels` which side was meant."""

    def __init__(self, kernels):
        super().__init__()
        self.kernels = kernels
        self.tally = kernels.tally

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        name = getattr(function, "__name__", "")
        if name == "__get__":
            attribute = function.__self__.__name__
            if attribute in _ATTRIBUTES_ON_DEVICE and is_on_device(arguments[0]):
                return _ATTRIBUTES_ON_DEVICE[attribute]
            return function(*arguments)
        if name in ("device", "_parse_to"):
            return function(*arguments, **keywords)
        if name in _MOVES:
            return self._move(name, *arguments, **keywords)
        if name in _FROM_DATA:
            return self._from_data(function, arguments, keywords)
        if name == "__deepcopy__":
            with self.kernels.paused():
                return place(function(*arguments), is_on_device(arguments[0]))
        if name in _TO_NUMPY and is_on_device(arguments[0]):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "tolist" and is_on_device(arguments[0]):
            self.tally.add_sync()
        if name in _BACKWARD_LOOKS_FOR_ZEROS and is_on_device(arguments[0]) and arguments[0].requires_grad:
            self.tally.add_sync()
        return self._compute(function, arguments, keywords)

    def _compute(self, function, arguments, keywords):
        asked = keywords.get("device")
        if asked is None:
            on_device = any(map(is_on_device, tensors_in(*arguments, *keywords.values())))
        else:
            on_device = _is_cuda(asked)
        if asked is not None and on_device:
            keywords = keywords | {"device": HOST}
        generator = keywords.get("generator")
        if generator is not None and _is_cuda(generator.device) != on_device:
            raise RuntimeError(f"Expected a generator of the tensor's device, but found {generator.device}")

        self.kernels.makes_on_device = on_device
        try:
            result = function(*arguments, **keywords)
        finally:
            self.kernels.makes_on_device = False
        if asked is not None and isinstance(result, Tensor):
            # In `zeros_like(x, device=...)`, the keyword overrules the side that x is on.
            place(result, on_device)
        return result

    def _move(self, name, tensor, *arguments, copy=False, **keywords):
        if arguments and isinstance(arguments[0], Tensor):
            return self._moved(tensor, is_on_device(arguments[0]), arguments[0].dtype, copy)
        if name != "to":
            return self._moved(tensor, name == "cuda", tensor.dtype, copy)
        device, dtype, _, _ = torch._C._nn._parse_to(*arguments, **keywords)
        to_device = is_on_device(tensor) if device is None else _is_cuda(device)
        return self._moved(tensor, to_device, dtype or tensor.dtype, copy)

    def _moved(self, tensor, to_device, dtype, copy=False):
        if to_device == is_on_device(tensor):
            return tensor.to(dtype, copy=copy)
        if to_device:
            self.tally.add_upload()
        else:
            self.tally.add_sync()
        with self.kernels.paused():
            return place(tensor.to(dtype, copy=True), to_device)

    def _from_data(self, function, arguments, keywords):
        """Build the tensor where its data is, and then move it."""
        asked = keywords.get("device")
        if asked is None:
            to_device = isinstance(arguments[0], Tensor) and is_on_device(arguments[0])
        else:
            to_device = _is_cuda(asked)
        built = function(*arguments, **keywords | {"device": HOST})
        return self._moved(built, to_device, built.dtype)


def _is_cuda(device):
    return torch.device(device).type == "cuda"

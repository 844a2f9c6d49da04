"""CUDA graphs on the pretend device. As on a real one, a capture changes nothing, and a replay runs no Python."""

from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tests.pretend_cuda.memory import is_on_device, tensors_in


class Graph:
    """Stands in for `torch.cuda.CUDAGraph`. It keeps each operator with the very tensors that it read and wrote."""

    def __init__(self, kernels):
        self._kernels = kernels
        self._tally = kernels.tally
        self._calls = []
        self._overwritten = []

    def pool(self):
        return None

    def capture_begin(self, **options):
        self._random_state = torch.get_rng_state()
        self._tally.capture = self

    def run_and_record(self, operator, arguments, keywords):
        """The operator has to run for its result's shape. `capture_end` undoes what it overwrites."""
        names = [argument.name for argument in operator._schema.arguments]
        given = dict(zip(names, arguments, strict=False)) | keywords
        for argument in operator._schema.arguments:
            if argument.alias_info is not None and argument.alias_info.is_write:
                self._overwritten += [(x.detach(), x.clone()) for x in tensors_in(given.get(argument.name))]
        result = operator(*arguments, **keywords)
        built_in = tree_map_only(Tensor, _as_built_in, (arguments, keywords))
        self._calls.append((operator, *built_in, [output.detach() for output in tensors_in(result)]))
        return result

    def capture_end(self):
        self._tally.capture = None
        torch.set_rng_state(self._random_state)
        with self._unseen():
            for tensor, before in reversed(self._overwritten):
                tensor.data.copy_(before)

    def replay(self):
        with self._unseen():
            for operator, arguments, keywords, outputs in self._calls:
                results = tensors_in(operator(*arguments, **keywords))
                for output, result in zip(outputs, results, strict=True):
                    output.data.copy_(result)
                inputs = tensors_in(*arguments, *keywords.values())
                self._tally.add_operation(operator.overloadpacket.__name__, [*inputs, *outputs])
        self._tally.end_step(is_replayed=True)

    @contextmanager
    def _unseen(self):
        with self._kernels.paused(), torch._C.DisableTorchFunction(), torch.no_grad():
            yield


def _as_built_in(tensor):
    """A graph holds the address of a tensor on the device, and the value of one on the host."""
    return tensor.detach() if is_on_device(tensor) else tensor.detach().clone()


@contextmanager
def graphs_installed(kernels):
    """Every operator has ended when it returns, so there is nothing for a stream to do."""
    stream = SimpleNamespace(wait_stream=lambda other: None)
    stand_ins = {
        "CUDAGraph": lambda: Graph(kernels),
        "is_current_stream_capturing": lambda: kernels.tally.capture is not None,
        "Stream": lambda device: stream,
        "current_stream": lambda: stream,
        "stream": nullcontext,
    }
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch.object(torch.cuda, name, stand_in))
        yield

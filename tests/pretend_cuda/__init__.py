"""A pretend CUDA device, on which the tests run the real CUDA branches of the toolkit, PyTorch and Lightning.

    with pretend_cuda() as gpu:
        rt.fit(log, top_bid="bid", trainer={"accelerator": "cuda"})
    gpu.syncs, gpu.uploads, gpu.steps

Its tensors lie in ordinary memory and are computed by the CPU's kernels, but say that they are on `cuda:0`. It refuses
what CUDA refuses, and counts each time that the host would wait for the device.

It captures and replays CUDA graphs, and rounds to TF32 where that is allowed. It shows nothing else of a GPU's
rounding, nor of its speed, memory, streams or random numbers, nor of autocast, `torch.compile` or NCCL.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from reserve_torch.mechanisms.base import constants
from tests.pretend_cuda.calls import Calls
from tests.pretend_cuda.driver import one_gpu_installed
from tests.pretend_cuda.graphs import graphs_installed
from tests.pretend_cuda.kernels import Kernels
from tests.pretend_cuda.steps import steps_recorded
from tests.pretend_cuda.tally import Tally


@contextmanager
def pretend_cuda(free_bytes=2**34) -> Iterator[Tally]:
    """Give this thread one CUDA device for the block. Yields the tally of what is done on it."""
    tally = Tally()
    kernels = Kernels(tally)
    # What the toolkit keeps for `cuda:0` must not pass between this device and a real one.
    constants.cache_clear()
    try:
        with one_gpu_installed(free_bytes), graphs_installed(kernels), steps_recorded(tally), kernels, Calls(kernels):
            yield tally
    finally:
        constants.cache_clear()

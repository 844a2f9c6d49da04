"""A training step as one CUDA graph.

A step of a small network is a hundred or more short kernels. Python takes far longer to start them than the GPU takes
to run them. A graph records them once, and then starts them all with one call.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from reserve_torch.features.batch import Batch
from reserve_torch.losses.custom import CustomLoss
from reserve_torch.models.custom import Custom

_TRUSTED_PACKAGES = ("reserve_torch", "torch")


def can_be_captured(module: nn.Module) -> bool:
    """Whether all parts of a module are ours. A replay runs no Python, so it would pass over that of a user's part."""
    for part in module.modules():
        package, _, _ = type(part).__module__.partition(".")
        if package not in _TRUSTED_PACKAGES or isinstance(part, Custom | CustomLoss):
            return False
    return True


class ReplaySteps(Callback):
    """Captures a `ReserveModule`'s step, from its forward pass to fused AdamW, and replays that in place of later ones.

    A graph has its shapes and its Python numbers built in. So the learning rates and the loss's progress are given to
    it as tensors, and the step is captured anew if the shapes of the batch change, or the objective's phase.
    """

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._module = module
        self._optimizer = trainer.optimizers[0]
        self._stream = torch.cuda.Stream(module.device)
        self._rates = [torch.zeros((), device=module.device) for _ in self._optimizer.param_groups]
        self._progress = torch.zeros((), device=module.device)
        self._graph: torch.cuda.CUDAGraph | None = None
        self._inputs: list[Tensor] = []
        self._phase = module.objective.phase
        if module.objective.is_replayable:
            module.stand_in_step = self._step

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self._progress.fill_(module.loss.progress)
        if module.objective.phase != self._phase:
            self._phase = module.objective.phase
            self._free_graph(module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._release(module)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._release(module)

    def _step(self, batch: Batch) -> Tensor:
        tensors = batch.tensors()
        shapes = [tensor.shape for tensor in tensors]
        if self._graph is None or shapes != [tensor.shape for tensor in self._inputs]:
            return self._step_and_capture(batch)

        torch._foreach_copy_(self._inputs, tensors)
        for rate, group in zip(self._rates, self._optimizer.param_groups, strict=True):
            rate.fill_(group["lr"])
        self._graph.replay()
        return self._loss.clone()

    def _step_and_capture(self, batch: Batch) -> Tensor:
        """Take a plain step, which sets up the optimiser's state and CUDA's libraries. Then record another."""
        own_batch = batch.clone()
        self._inputs = own_batch.tensors()
        graph = torch.cuda.CUDAGraph()
        # The new graph takes over the memory of the last one.
        pool = None if self._graph is None else self._graph.pool()
        with _on_side_stream(self._stream):
            loss: Tensor = self._module.step(own_batch)
            with self._schedules_as_tensors(), _recording(graph, pool):
                self._loss: Tensor = self._module.step(own_batch)
        self._graph = graph
        return loss.clone()

    @contextmanager
    def _schedules_as_tensors(self) -> Iterator[None]:
        """Have the optimiser read its learning rates from the device, and the loss its progress, for the block."""
        groups = self._optimizer.param_groups
        originals = [dict(group) for group in groups]
        for group, rate in zip(groups, self._rates, strict=True):
            group.update(lr=rate, capturable=True)
        loss = self._module.loss
        progress = loss.progress
        loss.progress = self._progress
        try:
            yield
        finally:
            loss.progress = progress
            for group, original in zip(groups, originals, strict=True):
                group.update(original)

    def _release(self, module: Any) -> None:
        module.stand_in_step = None
        self._free_graph(module)

    def _free_graph(self, module: Any) -> None:
        """Free it now. The garbage collector might do so during a later capture, which CUDA forbids."""
        module.zero_grad()
        self._graph = None


@contextmanager
def _on_side_stream(stream: torch.cuda.Stream) -> Iterator[None]:
    """Run the block on `stream`, in order with the work around it. The default stream cannot be captured."""
    main_stream = torch.cuda.current_stream()
    stream.wait_stream(main_stream)
    with torch.cuda.stream(stream):
        yield
    main_stream.wait_stream(stream)


@contextmanager
def _recording(graph: torch.cuda.CUDAGraph, pool: Any) -> Iterator[None]:
    """`torch.cuda.graph`, but without emptying the allocator's cache, which would cost more than the capture."""
    graph.capture_begin(pool=pool, capture_error_mode="thread_local")
    try:
        yield
    finally:
        graph.capture_end()

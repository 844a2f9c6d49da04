"""What has been done on the pretend device."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import reserve_torch

_PACKAGE = str(Path(reserve_torch.__file__).parent)


class Operation(NamedTuple):
    """One of PyTorch's operators, as it was run on the device. Views do no work, and are not operations."""

    name: str
    shapes: tuple[tuple[int, ...], ...]
    """Those of its tensor arguments, and then of its results."""


@dataclass
class Step:
    """One step of an optimiser, from the start of its forward pass."""

    stage: int
    """Steps of the same optimiser have the same number."""
    operations: list[Operation] = field(default_factory=list)
    transfers: list[str] = field(default_factory=list)
    """The line of each sync and upload."""
    is_replayed: bool = False
    """Whether it was the replay of a CUDA graph."""


@dataclass
class Tally:
    """Syncs and uploads are counted by the line of the toolkit that caused them."""

    operations: int = 0
    syncs: Counter[str] = field(default_factory=Counter)
    """Each time that the host waits for a result."""
    uploads: Counter[str] = field(default_factory=Counter)
    """Each copy from the host to the device."""
    steps: list[Step] = field(default_factory=list)
    open_step: Step | None = None
    capture: object = None
    """The graph that is being captured."""

    def end_step(self, is_replayed=False):
        """Count the open step, and open the next."""
        if self.open_step is not None and self.capture is None:
            self.open_step.is_replayed = is_replayed
            self.steps.append(self.open_step)
            self.open_step = Step(self.open_step.stage)

    def add_operation(self, name, tensors):
        if self.capture is not None:
            return
        self.operations += 1
        if self.open_step is not None:
            shapes = tuple(tuple(tensor.shape) for tensor in tensors)
            self.open_step.operations.append(Operation(name, shapes))

    def add_sync(self):
        self._add_transfer(self.syncs)

    def add_upload(self):
        self._add_transfer(self.uploads)

    def _add_transfer(self, counts):
        line = _calling_line()
        if self.capture is not None:
            raise RuntimeError(f"CUDA error: operation not permitted when stream is capturing, at {line}")
        counts[line] += 1
        if self.open_step is not None:
            self.open_step.transfers.append(line)


def _calling_line():
    frame = sys._getframe()
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(_PACKAGE):
            return f"{file.removeprefix(_PACKAGE)[1:]}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside the toolkit"

"""Running a function over many rows, a few at a time and without gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from reserve_torch.features.distinct import distinct_rows

_CHUNK_ROWS = 2048
_SLOW_CHUNK_ROWS = 512
"""A slow model has thousands of numbers for each row, and is up to 4 times as fast on few rows at a time."""
_LARGER_ON_A_GPU = 64
"""A GPU pays for each kernel that it starts, so there a chunk is bounded by memory and not by cache."""
_LARGE_BLOCK_BYTES = 30 * 2**20
"""Just under 32 MiB, the largest block whose freeing makes glibc keep more memory."""

# Until glibc has freed one large block, it gives each chunk's memory back to the system, and the next chunk faults it
# in again. That can take three times as long as the arithmetic. This block is never touched, so it costs nothing.
torch.empty(_LARGE_BLOCK_BYTES, dtype=torch.uint8, device="cpu")


@torch.no_grad()
def in_chunks(function: Callable[..., Tensor], *matrices: Tensor, size: int = _CHUNK_ROWS) -> Tensor:
    """Apply `function` to `size` rows of the `matrices` at a time, so that its work stays in cache.

    On a GPU it takes several times as many.

    >>> in_chunks(torch.add, torch.arange(5), torch.arange(5), size=2)
    tensor([0, 2, 4, 6, 8])
    """
    if matrices[0].is_cuda:
        size *= _LARGER_ON_A_GPU
    chunks_of_each = [matrix.split(size) for matrix in matrices]
    return torch.cat([function(*chunk) for chunk in zip(*chunks_of_each, strict=True)])


def map_unique_rows(function: Callable[..., Tensor], *matrices: Tensor, size: int = _SLOW_CHUNK_ROWS) -> Tensor:
    """`in_chunks` for a slow function. Where many rows repeat, each distinct row is worked out only once."""
    found = distinct_rows(*matrices)
    if found is None:
        return in_chunks(function, *matrices, size=size)
    example_rows, example_of_row = found
    examples = [matrix[example_rows] for matrix in matrices]
    return in_chunks(function, *examples, size=size)[example_of_row]

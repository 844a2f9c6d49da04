"""Finding the rows of features that repeat. Ad logs have a few thousand contexts, and each need be priced only once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_LEAST_ROWS = 64
_PROBED_ROWS = 4096
_MOST_DISTINCT_IN_PROBE = 0.95
_MOST_DISTINCT = 0.7
"""With a larger share of distinct rows, pricing them all is as quick."""
_MIXING_SHIFT = np.uint64(31)
"""A round number has all its ones in the high bits, which a product would lose."""


class DistinctRows(NamedTuple):
    """Rows sorted into contexts, so that `matrix[examples][contexts]` is `matrix` again."""

    examples: Tensor
    """The index of one row of each context."""
    contexts: Tensor
    """Each row's context."""


def distinct_rows(*matrices: Tensor) -> DistinctRows | None:
    """Group the rows that are equal in all of `matrices`. None off the CPU, or where too few repeat to repay it."""
    rows = len(matrices[0])
    if rows < _LEAST_ROWS or matrices[0].device.type != "cpu":
        return None
    arrays = [_as_2d_array(matrix) for matrix in matrices]
    if rows > _PROBED_ROWS and _looks_distinct(arrays):
        return None

    hashes, contexts = np.unique(_row_hashes(arrays), return_inverse=True)
    if len(hashes) > _MOST_DISTINCT * rows:
        return None
    examples = np.empty(len(hashes), np.int64)
    examples[contexts] = np.arange(rows)
    # Two different rows may share a hash.
    if not all(np.array_equal(array[examples[contexts]], array) for array in arrays):
        return None
    return DistinctRows(torch.from_numpy(examples), torch.from_numpy(contexts))


def _as_2d_array(values: Tensor) -> np.ndarray:
    matrix = values if values.ndim > 1 else values[:, None]
    return matrix.detach().numpy()


def _looks_distinct(arrays: list[np.ndarray]) -> bool:
    """Whether hardly any rows repeat in an even sample, which is far cheaper to search than all of them."""
    step = len(arrays[0]) // _PROBED_ROWS
    hashes = _row_hashes([array[::step] for array in arrays])
    return len(np.unique(hashes)) > _MOST_DISTINCT_IN_PROBE * _PROBED_ROWS


def _row_hashes(arrays: list[np.ndarray]) -> np.ndarray:
    """Each row's bits, mixed and summed with a random odd factor for each column. The sums wrap around."""
    bits = np.hstack(arrays, dtype=np.float64).view(np.uint64)
    bits ^= bits >> _MIXING_SHIFT
    factors = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64) | 1
    return bits @ factors

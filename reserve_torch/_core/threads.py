"""Work on the host's cores. NumPy and Polars let go of Python's lock while they compute, so threads will do."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """As many as PyTorch may use, so that `OMP_NUM_THREADS` and `torch.set_num_threads` hold for these too."""
    # Imported here, so that reading a log's first rows need not wait for it.
    import torch

    return torch.get_num_threads()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item, in order, worked out side by side.

    >>> in_threads(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    threads = min(len(items), thread_count())
    if threads <= 1:
        return [function(item) for item in items]
    # The context says where notes and warnings go.
    context = copy_context()
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))

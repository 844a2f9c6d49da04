"""Sharing work and results among the processes of a distributed run.

Every function here also works with a single process, so callers need no special case for it.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from reserve_torch.errors import InputError

T = TypeVar("T")


def size() -> int:
    """How many processes the run has."""
    # No process has joined another without PyTorch, and a log's first rows are checked before that is imported.
    dist = sys.modules.get("torch.distributed")
    if dist is not None and dist.is_available() and dist.is_initialized():
        return int(dist.get_world_size())
    return 1


def rank() -> int:
    """This process's number, from 0."""
    if size() == 1:
        return 0
    import torch.distributed as dist

    return dist.get_rank()


def is_leader() -> bool:
    """Whether this is the one process that writes files and speaks to the user."""
    return rank() == 0


def share(items: Sequence[T]) -> Sequence[T]:
    """This process's part of the work, when the items are dealt out in turn."""
    return items[rank() :: size()]


def gather(items: list[T]) -> list[T]:
    """The items of all processes, in order of rank. Every process must call it, and it waits until all have."""
    if size() == 1:
        return items
    import torch.distributed as dist

    items_by_rank: list[Any] = [None] * size()
    dist.all_gather_object(items_by_rank, items)
    gathered = []
    for own_items in items_by_rank:
        gathered.extend(own_items)
    return gathered


def agree(value: T) -> T:
    """The leader's value, on every process."""
    offered = [value] if is_leader() else []
    return gather(offered)[0]


@contextmanager
def together() -> Iterator[None]:
    """Stop all processes if any of them meets bad input in the block.

    Otherwise the others would wait for it for ever. Only the leader raises the `InputError`, so that it is shown once.
    """
    own_faults = []
    try:
        yield
    except InputError as error:
        if size() == 1:
            raise
        own_faults.append(str(error))

    faults = gather(own_faults)
    if not faults:
        return
    if is_leader():
        raise InputError(faults[0])
    raise SystemExit(0)

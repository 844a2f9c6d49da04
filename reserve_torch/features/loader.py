"""Training batches, cut whole from tensors that already sit on the device."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from reserve_torch._core import distributed
from reserve_torch._core.messages import track
from reserve_torch.data.log import BLOCK_AUCTIONS, Log
from reserve_torch.features.batch import Batch, run_starts
from reserve_torch.features.distinct import DistinctRows, distinct_rows

EPOCH_AUCTIONS = 1_000_000
"""The most auctions that one process trains on in an epoch."""
SAMPLE_CELLS = 12_000_000
"""The most cells of a streamed log that are held at once."""
_LEAST_CAPACITY = 1000
_MEASURED_AUCTIONS = 1000
"""The size of an auction is judged from so many at the log's start."""
_EXACT_BIDS = 20_000_000
"""The most bids that an exact solver is given."""

_WORKING_BYTES = 256
"""What the sorts and sums of an exact sweep take on a GPU, for each auction."""
_SHARE_OF_FREE_MEMORY = 0.5
"""A log may take this much of a GPU. The rest is for the models, and for the next log of the run."""

_LEAST_PACKED_ROWS = 1500
_LEAST_PACKED_WIDTH = 3
_LEAST_ROWS_A_CONTEXT = 2
"""On average. Only a context's last places are padding, so more rows mean less of it."""
_FEWEST_ROWS_IN_A_PACKED_BATCH = 64
"""A packed row holds one set of features, and a step should still see many."""
_PACKED_FIELDS = ("top", "second", "weight", "floor", "at_least")

_GATHERED_ROWS = 2**16
_STEPS_AN_EPOCH = 32
_SMALLEST_BATCH = 32
_LARGEST_BATCH = 4000
"""Not a power of two: rows of that length meet in the same lines of the cache, which makes a sum down them slow."""
_LARGEST_CUDA_BATCH = 16_384
"""The longest epoch of one process still has 60 steps of this size."""
_LEAST_BATCH_OF_A_SHORT_LOG = 2
"""BatchNorm cannot train on one row."""
_SPARE_DEVIATIONS = 5
"""A batch has room for the bids of an average one, and for so many standard deviations more."""


class EncodedLog:
    """A log as tensors: all of it where it fits in memory, and otherwise a sample and a stream.

    Args:
        log: The checked auctions.
        encode: Turns a frame of them into a batch.
    """

    def __init__(self, log: Log, encode: Callable[[pl.DataFrame], Batch]) -> None:
        self.log = log
        self.encode = encode
        self._held: dict[torch.device, Batch | None] = {}

    def __len__(self) -> int:
        return len(self.log)

    @cached_property
    def capacity(self) -> int:
        """How many auctions to hold at once."""
        return capacity(self.log)

    @property
    def fits_in_memory(self) -> bool:
        return len(self) <= self.capacity

    @property
    def epoch_auctions(self) -> int:
        """How many auctions all the processes together train on in one epoch."""
        return min(len(self), self.capacity * distributed.size(), EPOCH_AUCTIONS * distributed.size())

    @property
    def epochs_per_pass(self) -> int:
        """How many epochs it takes to see every auction: more than one where the log is streamed."""
        return math.ceil(len(self) / self.epoch_auctions)

    def usual_batch_size(self, device: torch.device) -> int:
        """The auctions in a step, unless the user chooses.

        A step of a small network hardly takes a GPU longer with more rows, so there a large log gets larger batches.
        """
        largest = _LARGEST_CUDA_BATCH if device.type == "cuda" else _LARGEST_BATCH
        return min(largest, max(_SMALLEST_BATCH, math.ceil(len(self) / _STEPS_AN_EPOCH)))

    @cached_property
    def sample(self) -> Batch:
        """All the auctions, or an even sample of as many as fit."""
        return self.encode(self.log.sample(self.capacity))

    @cached_property
    def prices(self) -> Batch:
        """For the exact solvers: the bids of all auctions, up to 20M, with no feature but the bidder."""
        if self.fits_in_memory:
            return self._without_features(self.sample)
        bids_per_auction = 1 if self.sample.bids is None else len(self.sample.bids) / len(self.sample)
        step = math.ceil(len(self) * bids_per_auction / _EXACT_BIDS)
        parts = self.log.map(lambda frame: self._without_features(self.encode(frame.gather_every(step))))
        return Batch.concat(list(track(parts, "Collecting bids", len(self.log.blocks()))))

    def sample_on(self, device: torch.device) -> Batch:
        """`sample`, on the device if that has room for it."""
        is_whole_log = self.fits_in_memory and distributed.size() == 1
        return (self.held_on(device) if is_whole_log else None) or self.sample

    def held_on(self, device: torch.device) -> Batch | None:
        """All of this process's auctions, put on the device once for all stages. None if it has no room for them.

        A GPU may well hold a log that is streamed from disk. The host then still holds only a part at a time.
        """
        if device not in self._held:
            self._held[device] = self._put_on(device)
        return self._held[device]

    def _put_on(self, device: torch.device) -> Batch | None:
        if not has_room(device, self.sample, len(self)):
            return None
        if self.fits_in_memory:
            return self._share_of_sample().to(device)
        if device.type != "cuda" or distributed.size() > 1:
            return None
        parts = [self.log.slice(start, start + self.capacity) for start in range(0, len(self), self.capacity)]
        return Batch.concat([self.encode(part.collect()).to(device) for part in track(parts, "Encoding", len(parts))])

    def buffer(self, epoch: int, seed: int) -> Batch:
        """This process's auctions for one epoch. Successive epochs go through its blocks in shuffled order."""
        all_blocks = self.log.blocks()
        if len(all_blocks) < distributed.size():
            return self._share_of_sample()

        blocks = distributed.share(all_blocks)
        blocks_an_epoch = min(len(blocks), max(1, min(self.capacity, EPOCH_AUCTIONS) // BLOCK_AUCTIONS))
        parts = []
        for draw in range(epoch * blocks_an_epoch, (epoch + 1) * blocks_an_epoch):
            passes_made, place = divmod(draw, len(blocks))
            order = np.random.default_rng([seed, passes_made]).permutation(len(blocks))
            _, block = blocks[order[place]]
            parts.append(self.encode(block.collect()))
        return Batch.concat(parts)

    def _share_of_sample(self) -> Batch:
        if distributed.size() == 1:
            return self.sample
        return self.sample.take(torch.arange(distributed.rank(), len(self.sample), distributed.size()))

    def _without_features(self, batch: Batch) -> Batch:
        kept_codes = []
        if batch.personal:
            kept_codes.append(self.log.schema.labels.index(str(self.log.spec.bidder)))
        return replace(batch, numeric=batch.numeric[:, []], codes=batch.codes[:, kept_codes])


class PackedLog(EncodedLog):
    """Auctions with the same features side by side in a row, so that a network runs once for all of them.

    Prices and weights have shape (rows, width), with a weight of 0 for the padding.
    """

    def __init__(self, rows: EncodedLog, packed: Batch) -> None:
        super().__init__(rows.log, rows.encode)
        self.sample = packed
        self.capacity = len(packed)

    def __len__(self) -> int:
        return len(self.sample)

    def usual_batch_size(self, device: torch.device) -> int:
        return max(_FEWEST_ROWS_IN_A_PACKED_BATCH, super().usual_batch_size(device))

    def buffer(self, epoch: int, seed: int) -> Batch:
        return self._share_of_sample()

    @staticmethod
    def of(rows: EncodedLog, view: Callable[[Batch], Batch]) -> "PackedLog | None":
        """Pack a log. None unless it is in memory, and its contexts repeat enough.

        Args:
            rows: The log to pack.
            view: Turns its auctions into second-price ones.
        """
        if not rows.fits_in_memory:
            return None
        batch = view(rows.sample)
        distinct = distinct_rows(batch.numeric, batch.codes)
        if distinct is None:
            return None
        auctions = len(distinct.contexts)
        auctions_a_context = auctions // len(distinct.examples)
        width = min(auctions_a_context // _LEAST_ROWS_A_CONTEXT, auctions // _LEAST_PACKED_ROWS)
        if width < _LEAST_PACKED_WIDTH:
            return None
        return PackedLog(rows, _pack(batch, distinct, width))


def _pack(batch: Batch, distinct: DistinctRows, width: int) -> Batch:
    """Lay each context's auctions out in as many rows of `width` places as they need."""
    auctions_of_context = torch.bincount(distinct.contexts)
    rows_of_context = (auctions_of_context + width - 1) // width
    row_count = int(rows_of_context.sum())

    order = distinct.contexts.argsort(stable=True)
    context = distinct.contexts[order]
    rank_in_context = torch.arange(len(order)) - run_starts(auctions_of_context)[context]
    # Dealt out in turn, so that each row of a context has auctions from all of the log.
    row = run_starts(rows_of_context)[context] + rank_in_context % rows_of_context[context]
    place_in_row = rank_in_context // rows_of_context[context]

    packed: dict[str, Any] = {}
    for name in _PACKED_FIELDS:
        values = getattr(batch, name)
        if values is not None:
            packed[name] = values.new_zeros(row_count, width).index_put((row, place_in_row), values[order])
    examples = distinct.examples.repeat_interleave(rows_of_context)
    return Batch(batch.numeric[examples], batch.codes[examples], **packed)


class Batches:
    """The loader that Lightning iterates. An epoch is a function of the seed and its number, so it can resume.

    All batches have the same shapes. The last of an epoch is filled up with auctions from its first, and where
    auctions keep all their bids, a batch is filled up with bids of 0.

    Args:
        rows: The training auctions.
        batch_size: The auctions in one step, over all the processes.
        seed: Decides the order of each epoch.
        device: Where the batches are to be.
    """

    def __init__(self, rows: EncodedLog, batch_size: int, seed: int, device: torch.device) -> None:
        self.rows = rows
        self.seed = seed
        self.device = device
        # The same on every process, however uneven their shards, so that none waits for another.
        self._epoch_auctions = math.ceil(rows.epoch_auctions / distributed.size())
        whole_epoch = max(self._epoch_auctions, _LEAST_BATCH_OF_A_SHORT_LOG)
        self.size = min(max(1, batch_size // distributed.size()), whole_epoch)
        self.epoch: Callable[[], int] = itertools.count().__next__
        """Gives the number of the epoch that is starting. A trainer puts its own count here."""
        self._resident = rows.held_on(device)
        count = rows.sample.count
        self._bids_a_batch = 0 if count is None else _room_for_bids(count, self.size)

    def __len__(self) -> int:
        return math.ceil(self._epoch_auctions / self.size)

    def __iter__(self) -> Iterator[Batch]:
        epoch = self.epoch()
        buffer = self._resident or self.rows.buffer(epoch, self.seed).to(self.device)
        # One gather serves many batches, which are then views of it.
        batches_a_gather = max(1, _GATHERED_ROWS // self.size)
        for index in self._shuffled_order(len(buffer), epoch).split(self.size * batches_a_gather):
            yield from self._gather(buffer, index).split(self.size)

    def _gather(self, buffer: Batch, index: Tensor) -> Batch:
        if buffer.count is None:
            return buffer.take(index)
        index = index.view(-1, self.size)
        most_bids = int(buffer.count[index].sum(1).max())
        # No bid is ever dropped. If a batch has more than there is room for, the shapes change.
        self._bids_a_batch = max(self._bids_a_batch, most_bids)
        return buffer.take_padded(index, self._bids_a_batch)

    def _shuffled_order(self, auctions: int, epoch: int) -> Tensor:
        """The auctions of one epoch, repeated or cut short so that they make exactly `len(self)` batches.

        Where an epoch is shorter than a pass over the auctions, the next goes on in the same order, so all are seen.
        """
        places = len(self) * self.size
        passes_made, epoch_of_pass = divmod(epoch, math.ceil(auctions / places))
        seed_of_pass = hash((self.seed, passes_made, distributed.rank())) % 2**63
        generator = torch.Generator(self.device).manual_seed(seed_of_pass)
        order = torch.randperm(auctions, generator=generator, device=self.device)
        first_place = epoch_of_pass * places
        return order[torch.arange(first_place, first_place + places, device=self.device) % auctions]


def _room_for_bids(count: Tensor, auctions: int) -> int:
    """A number of bids that so many `auctions`, drawn from those with this `count` of bids each, hardly ever pass."""
    count = count.double()
    fullest = float(count.max())
    spread = float(count.std(correction=0)) * math.sqrt(auctions)
    # One very full auction may lie further out than any number of deviations.
    room = auctions * float(count.mean()) + _SPARE_DEVIATIONS * spread + fullest
    return math.ceil(min(room, auctions * fullest))


def has_room(device: torch.device, like: Batch, auctions: int) -> bool:
    """Whether a device can hold and work on a number of `auctions`, each as large as one of the batch `like`."""
    if device.type != "cuda":
        return True
    bytes_an_auction = sum(tensor.nbytes for tensor in like.tensors()) / len(like) + _WORKING_BYTES
    free_bytes, _ = torch.cuda.mem_get_info(device)
    return auctions * bytes_an_auction < _SHARE_OF_FREE_MEMORY * free_bytes


def capacity(log: Log) -> int:
    """How many of a log's auctions to hold at once: all of them, unless it is streamed from disk."""
    if not log.is_streamed:
        return len(log)
    head = log.slice(0, _MEASURED_AUCTIONS).collect()
    cells = 0
    for column in head:
        cells += len(column.explode()) if column.dtype == pl.List else len(column)
    cells_an_auction = cells / len(head)
    return max(_LEAST_CAPACITY, min(EPOCH_AUCTIONS, int(SAMPLE_CELLS / cells_an_auction)))

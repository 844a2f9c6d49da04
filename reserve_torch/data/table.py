"""Collecting checked rows, and turning them into auctions in order."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from reserve_torch._core import distributed
from reserve_torch.data.copies import Copies, find_copies
from reserve_torch.data.grouping import group_bids
from reserve_torch.data.log import Part
from reserve_torch.data.sales import apply_sales
from reserve_torch.data.schema import AUCTION, ORDER, SECOND, TIME, TOP, UNIT, WEIGHT, Schema
from reserve_torch.data.shards import Scratch, Shard
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.units import UNIT_TIME, number_units, sort_by_unit, unit_hashes

_ROWS_PER_FILE = 2**40
"""A row's ORDER is the number of its file times this, plus its place in the file."""
_SHARDS_PER_MEMORY = 8
"""Once a table is on disk, it is written out this many times as often as it would fill the memory."""


class TableBuilder:
    """Takes checked rows with `add`, and gives the parts of a log with `finish`.

    Args:
        spec: The log's settings.
        schema: Its features.
        keep_bids: Keep all bids of each auction, and not just the top two.
        seed: Shuffles a log that has no time. With None, such a log keeps its order.
        folder: Where the temporary folder goes, if one is needed.
        memory_cells: With more cells than this, the table moves to disk.
    """

    def __init__(
        self, spec: DataSpec, schema: Schema, keep_bids: bool, seed: int | None, folder: Path | None, memory_cells: int
    ) -> None:
        self.spec = spec
        self.schema = schema
        self.scratch: Scratch | None = None
        """The temporary folder, once the table is on disk."""
        self.varying: set[str] = set()
        """After `finish`, the columns that differ between the bids of one auction, though they should not."""
        self.copies: Copies | None = None
        """After `finish`, how the log repeats its auctions, if it does."""
        self.has_units = False
        """After `finish`, whether the auctions lie in units."""
        self._keep_bids = keep_bids
        self._shuffle_seed = seed if spec.time is None else None
        self._folder = folder
        self._memory_cells = memory_cells
        self._rows_of_file: Counter[int] = Counter()
        self._held: list[pl.DataFrame] = []
        self._held_cells = 0
        self._shards: list[Shard] = []

    def emptied(self) -> "TableBuilder":
        """A new table with the same settings."""
        return TableBuilder(
            self.spec, self.schema, self._keep_bids, self._shuffle_seed, self._folder, self._memory_cells
        )

    def add(self, file_number: int, rows: pl.DataFrame, may_spill: bool) -> None:
        """Take the next rows of a file. With `may_spill`, the table moves to disk if they make it too large."""
        if len(rows):
            first = file_number * _ROWS_PER_FILE + self._rows_of_file[file_number]
            rows = rows.with_columns(pl.int_range(first, first + len(rows)).alias(ORDER))
            self._rows_of_file[file_number] += len(rows)
            self._held.append(rows)
            self._held_cells += len(rows) * rows.width

        if self.scratch is None:
            is_full = may_spill and self._held_cells > self._memory_cells
        else:
            is_full = self._held_cells > self._memory_cells // _SHARDS_PER_MEMORY
        if is_full:
            self.spill()

    def spill(self) -> None:
        """Write the rows that are held to disk. From then on, the table is on disk."""
        if self.scratch is None:
            self.scratch = Scratch(self._folder)
        if self._held:
            self._shards.append(self.scratch.write(pl.concat(self._held)))
        self._held = []
        self._held_cells = 0

    def finish(self, in_units: bool) -> list[Part]:
        """All auctions in order, from every process. An empty table has no parts.

        With `in_units`, auctions that depend on each other are put together.
        """
        if self.scratch is None:
            return self._finish_in_memory(in_units)
        return self._finish_on_disk(self.scratch, in_units)

    def _finish_in_memory(self, in_units: bool) -> list[Part]:
        if not self._held:
            return []
        auctions = pl.concat(self._held)
        if self.spec.has_bid_rows:
            auctions = self._group(auctions)
        if in_units:
            self._find_units([auctions.lazy()])
        if self.has_units:
            auctions = number_units(auctions, self.copies).with_columns(self._sort_key())
        auctions = self._sort_and_complete(auctions)
        if self._shuffle_seed is not None and not self.has_units:
            order = np.random.default_rng(self._shuffle_seed).permutation(len(auctions))
            # Rows are gathered about twice as fast from columns that are in one piece.
            auctions = auctions.rechunk()[order]
        return [Part(auctions.lazy(), len(auctions))]

    def _finish_on_disk(self, scratch: Scratch, in_units: bool) -> list[Part]:
        self.spill()
        shards = distributed.gather(self._shards)
        if not shards:
            return []
        if self.spec.has_bid_rows:
            shards = scratch.grouped(shards, lambda bids: bids[AUCTION].hash(), self._group)
            self.varying = set(distributed.gather(list(self.varying)))
        if in_units:
            self._find_units([shard.scan() for shard in shards])
        if self.has_units:
            hash_of = partial(unit_hashes, copies=self.copies)
            shards = scratch.grouped(shards, hash_of, partial(number_units, copies=self.copies))
        return scratch.sorted(shards, self._sort_key(), self._sort_and_complete)

    def _find_units(self, auctions: Sequence[pl.LazyFrame]) -> None:
        if self.spec.split_by is None:
            self.copies = find_copies(auctions)
        self.has_units = bool(self.spec.split_by or self.copies)

    def _sort_key(self) -> pl.Expr:
        """What the auctions are first sorted by. Where the log is shuffled, that is scrambled."""
        if self.spec.time:
            return pl.col(UNIT_TIME if self.has_units else TIME)
        key = pl.col(UNIT if self.has_units else ORDER)
        return key if self._shuffle_seed is None else key.hash(self._shuffle_seed)

    def _group(self, bids: pl.DataFrame) -> pl.DataFrame:
        """One row for each auction. `bids` must hold all the rows of its auctions."""
        if self.spec.events and distributed.size() > 1:
            # Each process has left out its own repeats, but cannot know an event that is also in another's file.
            file_number = pl.col(ORDER) // _ROWS_PER_FILE
            bids = bids.filter(file_number == file_number.min().over(AUCTION))
        auctions, varying = group_bids(bids, self.schema, self._keep_bids)
        self.varying |= varying
        return auctions

    def _sort_and_complete(self, auctions: pl.DataFrame) -> pl.DataFrame:
        """Put the auctions in order, and give them the columns that every log has."""
        auctions = sort_by_unit(auctions) if self.has_units else _sort_by_auction(auctions)

        defaults = []
        if SECOND not in auctions:
            defaults.append(pl.lit(0.0).alias(SECOND))
        if WEIGHT not in auctions:
            defaults.append(pl.lit(1.0).alias(WEIGHT))
        # Adding zero turns -0.0 into 0.0.
        auctions = auctions.drop(ORDER).with_columns(*defaults, pl.col(TOP) + 0.0)
        return apply_sales(auctions, self.spec) if self.spec.tells_sales else auctions


def _sort_by_auction(auctions: pl.DataFrame) -> pl.DataFrame:
    keys = [TIME, ORDER] if TIME in auctions.columns else [ORDER]
    if not all(auctions[key].is_sorted() for key in keys):
        auctions = auctions.sort(keys)
    return auctions.drop(UNIT, strict=False)

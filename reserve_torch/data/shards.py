"""Logs larger than memory: checked rows go to disk, where they are grouped and sorted a shard at a time.

The processes of a distributed run share the folder and split every step between them.
"""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from reserve_torch._core import distributed
from reserve_torch._core.messages import track
from reserve_torch._core.storage import write_parquet
from reserve_torch._core.threads import in_threads
from reserve_torch.data.log import BLOCK_AUCTIONS, Part

SHARD_BYTES = 64 * 2**20
"""About how much of the log a process groups or sorts at a time."""
_EXTRA_BYTES_PER_CELL = 8
"""An allowance for strings. Each takes 16 bytes besides its text, which Polars leaves out of its estimate."""
_SAMPLED_KEYS = 100_000
"""The ranges of a sort are cut at the quantiles of about this many rows."""
_BUCKET = "\x1f"
"""The name of a working column. No user's column has it."""

_Transform = Callable[[pl.DataFrame], pl.DataFrame]
_NumberOfRows = Callable[[pl.DataFrame], pl.Series]


class Shard(NamedTuple):
    """Some rows in a Parquet file."""

    path: Path
    rows: int
    size: int
    """Bytes in memory."""

    def scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, glob=False, hive_partitioning=False)


class Scratch:
    """A temporary folder of shards, removed when nothing refers to it.

    All processes must make it together, and call `grouped` and `sorted` together. Both use up the shards that they get.
    """

    def __init__(self, parent: Path | None) -> None:
        if parent is not None:
            parent.mkdir(parents=True, exist_ok=True)
        name = ""
        if distributed.is_leader():
            # The folder lasts as long as this object.
            self._temporary = tempfile.TemporaryDirectory(prefix="shards-", dir=parent)
            name = self._temporary.name
        self._folder = Path(distributed.agree(name))
        self._file_numbers = itertools.count(1)

    def write(self, frame: pl.DataFrame) -> Shard:
        """Store the rows in a new file."""
        path = self._folder / f"{distributed.rank()}-{next(self._file_numbers)}.parquet"
        write_parquet(path, frame, compression="lz4", statistics=False, row_group_size=BLOCK_AUCTIONS // 2)
        size = int(frame.estimated_size()) + _EXTRA_BYTES_PER_CELL * len(frame) * frame.width
        return Shard(path, len(frame), size)

    def grouped(self, shards: Sequence[Shard], hash_of: _NumberOfRows, group: _Transform) -> list[Shard]:
        """Bring the rows that have the same hash together, wherever they were, and apply `group` to them."""
        bucket_count = _bucket_count(shards)

        def bucket_of(frame: pl.DataFrame) -> pl.Series:
            return hash_of(frame) % bucket_count

        written = []
        for _, rows in self._buckets(shards, bucket_of, "Grouping"):
            written.append(self.write(group(rows)))
        return distributed.gather(written)

    def sorted(self, shards: Sequence[Shard], key: pl.Expr, arrange: _Transform) -> list[Part]:
        """Split the auctions into ranges of `key`, and apply `arrange` to each range, with `key` in its column."""
        edges = _range_edges(shards, key)

        def bucket_of(frame: pl.DataFrame) -> pl.Series:
            keys = frame.select(key).to_series().to_numpy()
            return pl.Series(np.searchsorted(edges, keys))

        written = []
        for bucket, auctions in self._buckets(shards, bucket_of, "Sorting"):
            arranged = arrange(auctions.with_columns(key))
            written.append((bucket, self.write(arranged)))
        in_order = sorted(distributed.gather(written))
        return [Part(shard.scan(), shard.rows) for _, shard in in_order]

    def _buckets(
        self, shards: Sequence[Shard], bucket_of: _NumberOfRows, description: str
    ) -> Iterator[tuple[int, pl.DataFrame]]:
        """Deal all rows out into buckets, and yield the number and the rows of each of this process's share."""
        own_pieces = self._cut_into_pieces(distributed.share(shards), bucket_of, description)
        pieces_of_bucket: dict[int, list[Shard]] = {}
        for bucket, piece in distributed.gather(own_pieces):
            pieces_of_bucket.setdefault(bucket, []).append(piece)

        own_buckets = distributed.share(sorted(pieces_of_bucket))
        for bucket in track(own_buckets, description, len(own_buckets)):
            yield bucket, pl.concat(in_threads(_read_and_delete, pieces_of_bucket[bucket]))

    def _cut_into_pieces(
        self, shards: Sequence[Shard], bucket_of: _NumberOfRows, description: str
    ) -> list[tuple[int, Shard]]:
        """Replace each shard by one for each bucket that it has rows of. Returns those, with their buckets."""
        pieces: list[tuple[int, Shard]] = []
        for shard in track(shards, description, len(shards)):
            frame = _read_and_delete(shard)
            frame = frame.with_columns(bucket_of(frame).alias(_BUCKET))
            by_bucket = frame.partition_by(_BUCKET, as_dict=True, include_key=False)
            buckets = [int(bucket) for (bucket,) in by_bucket]
            pieces += zip(buckets, in_threads(self.write, list(by_bucket.values())), strict=True)
        return pieces


def _range_edges(shards: Sequence[Shard], key: pl.Expr) -> np.ndarray:
    """The values of `key` that part the rows into buckets of about equal size."""
    row_count = sum(shard.rows for shard in shards)
    step = max(1, row_count // _SAMPLED_KEYS)
    samples = []
    for shard in distributed.share(shards):
        sample = shard.scan().select(key.gather_every(step)).collect()
        samples.append(sample.to_series().to_numpy())
    keys = np.concatenate(distributed.gather(samples))
    shares = np.linspace(0, 1, _bucket_count(shards) + 1)[1:-1]
    return np.quantile(keys, shares, method="lower")


def _bucket_count(shards: Sequence[Shard]) -> int:
    """Enough buckets for each to fit in memory, and for each process to have one."""
    total_bytes = sum(shard.size for shard in shards)
    return max(distributed.size(), math.ceil(total_bytes / SHARD_BYTES))


def _read_and_delete(shard: Shard) -> pl.DataFrame:
    frame = shard.scan().collect()
    shard.path.unlink()
    return frame

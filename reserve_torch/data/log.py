"""A checked log, in memory or on disk, with one row an auction in the order in which it is split."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import polars as pl

from reserve_torch._core.findings import Doubt
from reserve_torch._core.threads import in_threads, thread_count
from reserve_torch.data.schema import PLACE, TIME, Schema
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError

BLOCK_AUCTIONS = 50_000
"""How many auctions a thread holds at a time in a pass over a log."""
MIN_AUCTIONS = 20
"""The fewest that a log must have to be trained on."""
_FEWEST_IN_SPLIT = 2
_CELLS_AT_ONCE = 12_000_000
"""Of the blocks that threads work on side by side. A wide log gets fewer threads."""

Result = TypeVar("Result")


@dataclass(frozen=True)
class Part:
    """Some consecutive auctions, in memory or in a file, and their number."""

    scan: pl.LazyFrame
    rows: int


@dataclass(frozen=True)
class Log:
    """The auction table, and what was learnt while reading it.

    The table's columns are the features and those that `schema.py` names. Cutting and joining logs reads no rows.
    """

    parts: Sequence[Part]
    spec: DataSpec
    schema: Schema
    skipped: Counter[str] = field(default_factory=Counter)
    """The bad rows, or bad Prebid events, that were left out, by cause."""
    scratch: object | None = None
    """The temporary folder of a streamed log, which lasts as long as any piece of the log does."""
    currency: str | None = None
    """That of its prices, if the log names one."""
    currency_column: str | None = None
    """The column that was known by its values to hold the currency."""
    day_first: bool | None = None
    """Whether its dates have the day before the month, if that had to be settled."""
    varying: tuple[str, ...] = ()
    """Features that differ between the bids of one auction, and were taken from its first row."""
    guessed_floors: int = 0
    """Prebid auctions whose floor neither a bid nor a floors file gave."""
    unknown_floors: int = 0
    """Those of them for which like auctions gave none either."""
    sale_columns: tuple[str, ...] = ()
    """Columns that seem to say whether a lot sold, though `data.sold` names none."""
    without_floors: int = 0
    """Prebid requests, one for each ad unit of an event, that were left out because they got no floors in time."""
    has_units: bool = False
    """Whether some auctions depend on each other. `units.py` says how they then lie."""
    highest_bids: Sequence[tuple[float, str]] = ()
    """The few highest bids, each with its place in the source."""
    doubts: Sequence[Doubt] = ()
    """The biases that reading it showed. The user has been warned of each."""
    wins: pl.DataFrame | None = None
    """Of Prebid's bidWon events, if the log has any and `data.seller_value` is set: see `table_of_wins`."""

    def __len__(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def is_streamed(self) -> bool:
        """Whether the auctions are on disk, so that they may be too many to `collect`."""
        return self.scratch is not None

    @property
    def has_copies(self) -> bool:
        """Whether its units are the copies of one auction, which were found without the user naming them."""
        return self.has_units and not self.spec.split_by

    def start_of_unit(self, position: int) -> int:
        """The last position up to this one at which the log can be cut without parting a unit."""
        if not self.has_units or position == len(self):
            return position
        auction = self.slice(position, position + 1).collect()
        return position - int(auction[PLACE][0])

    def time_span(self) -> tuple[float, float]:
        """The first and the last time of a timed log. One with units need not be in order of time."""
        times = pl.concat([part.scan.select(TIME) for part in self.parts])
        first, last = times.select(first=pl.col(TIME).min(), last=pl.col(TIME).max()).collect().row(0)
        return first, last

    def slice(self, start: int, stop: int) -> "Log":
        """The auctions from position `start` up to `stop`."""
        parts = []
        part_start = 0
        for part in self.parts:
            begin = max(start - part_start, 0)
            end = min(stop - part_start, part.rows)
            if begin < end:
                rows = end - begin
                parts.append(Part(part.scan.slice(begin, rows), rows))
            part_start += part.rows
        return replace(self, parts=parts)

    def join(self, later: "Log") -> "Log":
        """This log, followed by the auctions of another piece of the same one."""
        return replace(self, parts=[*self.parts, *later.parts])

    def split(self, share: float) -> tuple["Log", "Log"]:
        """The log without its last `share` of auctions, and those. A unit that would be parted goes with those."""
        held_out = max(_FEWEST_IN_SPLIT, round(share * len(self))) if share else 0
        cut = self.start_of_unit(max(0, len(self) - held_out))
        if cut < _FEWEST_IN_SPLIT:
            cause = " data.split_by needs more values." if self.spec.split_by else ""
            raise InputError(f"Holding out {share:.0%} of {len(self):,} auctions leaves too few to train on.{cause}")
        return self.slice(0, cut), self.slice(cut, len(self))

    def blocks(self) -> list[tuple[int, "Log"]]:
        """Pieces small enough to hold, each with the position of its first auction."""
        starts = range(0, len(self), BLOCK_AUCTIONS)
        return [(start, self.slice(start, start + BLOCK_AUCTIONS)) for start in starts]

    def frames(self) -> Iterator[pl.DataFrame]:
        """The auctions, a block at a time."""
        return self.map(lambda frame: frame)

    def map(self, function: Callable[[pl.DataFrame], Result]) -> Iterator[Result]:
        """The function of each block's auctions, in order. A few blocks at a time are read and worked on at once."""
        blocks = [block for _, block in self.blocks()]
        cells_a_block = BLOCK_AUCTIONS * (len(self.schema.features) + 1)
        at_once = max(1, min(thread_count(), _CELLS_AT_ONCE // cells_a_block))
        for first in range(0, len(blocks), at_once):
            yield from in_threads(lambda block: function(block.collect()), blocks[first : first + at_once])

    def collect(self) -> pl.DataFrame:
        """All auctions, in memory."""
        return pl.concat([part.scan.collect() for part in self.parts])

    def digest(self) -> str:
        """A checksum of every cell, in order. It stays the same whatever the version of Polars."""
        digest = hashlib.sha256()
        for frame in self.frames():
            for column in frame:
                if column.dtype == pl.List:
                    digest.update(_as_bytes(column.list.len().cast(pl.Int64)))
                    column = column.explode()
                digest.update(_as_bytes(column))
        return digest.hexdigest()

    def sample(self, most: int) -> pl.DataFrame:
        """All auctions if there are at most `most`; otherwise evenly spaced ones."""
        step = math.ceil(len(self) / most)
        if step == 1:
            return self.collect()
        return pl.concat(self.map(lambda frame: frame.gather_every(step)), rechunk=True)


def _as_bytes(column: pl.Series) -> bytes:
    if column.dtype == pl.String:
        return column.str.join("\x1f").item().encode()
    return column.to_numpy().tobytes()

"""Two traces by which auctions are known again after their bids were rounded, converted or otherwise rewritten.

Where the features or the time tell auctions apart, the same auctions still have their bids in the same order. Where
nothing does, the same auctions still fill the same ranges of the bids, more exactly than fresh ones would.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import polars as pl

from reserve_torch._core.options import Options
from reserve_torch._core.types import Floats
from reserve_torch.data.log import Log
from reserve_torch.data.price_steps import step_of, usual_steps
from reserve_torch.data.schema import SECOND, TIME, TOP
from reserve_torch.data.stored_hashes import LowestHashes, hash_rows, mixed, pack, unpack

_MOST_KEYS = 1024
_LEAST_SHARE_UNIQUE = 0.5
"""A key tells auctions apart if this share of them are alone with theirs."""
_FEWEST_FALLS_BY_CHANCE = 8
"""With fewer, bids could be in order by luck."""
_IN_ORDER = 0.2
_OUT_OF_ORDER = 0.5
"""Both are the number of times that a bid is under the one before it, as a share of what a shuffle would give."""
_SAME_LOTS = 0.7
"""Two logs are of the same lots if they share this much of the shorter one's keys."""
_CHANCE_MARGIN = 1.5
_CHANCE_DEVIATIONS = 4

_STEP_SAMPLE = 2000
"""How many auctions show to what step a log's bids are rounded."""
_MOST_ROUNDED_HISTOGRAMS = 8
_MOST_CELLS = 512
_FEWEST_SHARED_CELLS = 10
_MOST_SCATTER = 0.85
_SCATTER_DEVIATIONS = 4
"""Counts are too alike if they scatter less than `_MOST_SCATTER` of what chance gives, by this many deviations."""
_CELL_SHIFT = np.uint64(32)
_CELL_TYPE = "<u4"


class BidOrder(Options):
    """Some auctions that are alone with their key, in the order of their top bids. A key is a hash without any bid."""

    keys: str
    has_time: bool
    """Whether the time is in a key, as well as the features."""
    recurrence: float
    """The chance that one fresh auction has a given one of the keys (Good and Turing)."""

    @classmethod
    def of(cls, seen: Log, features: tuple[str, ...]) -> Self | None:
        """Returns None if neither the features nor the time tell the auctions apart."""
        for has_time in (False, True) if seen.spec.time else (False,):
            lowest = LowestHashes(_MOST_KEYS)
            candidates = []
            for keys, bids in _keys_and_bids(seen, features, has_time):
                lowest.add(keys)
                candidates.append(_table_up_to(lowest.hashes[-1], keys, bids))
                if lowest.share_unique < _LEAST_SHARE_UNIQUE:
                    break
            if lowest.share_unique < _LEAST_SHARE_UNIQUE:
                continue

            unique = pl.DataFrame({"key": lowest.hashes[lowest.counts == 1]})
            in_order = pl.concat(candidates).join(unique, on="key").sort("bid", "key")["key"].to_numpy()
            # Half a count is added, so that the chance is never 0.
            expected_repeats = 2 * ((lowest.counts == 2).sum() + 0.5) / len(unique)
            return cls(keys=pack(in_order), has_time=has_time, recurrence=expected_repeats / len(seen))
        return None

    def is_in(self, log: Log, features: tuple[str, ...]) -> bool | None:
        """True if the log has these auctions, False if it has the same lots with other bids, and otherwise None."""
        if self.has_time and not log.spec.time:
            return None
        keys = unpack(self.keys)
        bids, keys_in_range = self._bids_in(log, features, keys)
        if not len(bids):
            return None
        _, counts = np.unique(bids, return_counts=True)
        chance_of_a_tie = ((counts / len(bids)) ** 2).sum()
        falls_by_chance = len(bids) * (1 - chance_of_a_tie) / 2
        if falls_by_chance < _FEWEST_FALLS_BY_CHANCE:
            return None

        disorder = (np.diff(bids) < 0).sum() / falls_by_chance
        are_same_lots = len(bids) >= _SAME_LOTS * min(len(keys), keys_in_range)
        if are_same_lots and disorder > _OUT_OF_ORDER:
            return False
        # Where the features fix the price, fresh auctions that happen to have the keys are in order too.
        by_chance = _CHANCE_MARGIN * len(keys) * -math.expm1(-self.recurrence * len(log))
        is_beyond_chance = len(bids) > by_chance + _CHANCE_DEVIATIONS * math.sqrt(by_chance)
        return True if disorder < _IN_ORDER and is_beyond_chance else None

    def _bids_in(self, log: Log, features: tuple[str, ...], keys: np.ndarray) -> tuple[Floats, int]:
        """The log's top bid for each of the keys that it has once, and how many keys it has in their range."""
        found = [_table_up_to(keys.max(), *block) for block in _keys_and_bids(log, features, self.has_time)]
        distinct = pl.concat(found).unique()
        once = distinct.filter(pl.col("key").is_unique())
        in_order = pl.DataFrame({"key": keys}).join(once, on="key", maintain_order="left")
        return in_order["bid"].to_numpy(), len(distinct)


class Histogram(Options):
    """How many auctions lie in each of some cells. A cell is a hash of the top two bids, rounded to `step`."""

    step: float
    """0 stands for bids as they are."""
    cells: str
    """The lowest hashes, which are an even sample of all."""
    counts: str

    def is_in(self, log: Log) -> bool:
        """Whether the log's counts are closer to these than those of fresh auctions could be."""
        cells = unpack(self.cells, _CELL_TYPE)
        highest = cells[-1] if len(cells) == _MOST_CELLS else np.iinfo(cells.dtype).max
        blocks = (_cells(frame, self.step) for frame in log.frames())
        log_cells = np.concatenate([block[block <= highest] for block in blocks])

        all_cells = np.union1d(cells, log_cells)
        old = np.bincount(np.searchsorted(all_cells, cells), unpack(self.counts, _CELL_TYPE), len(all_cells))
        new = np.bincount(np.searchsorted(all_cells, log_cells), minlength=len(all_cells))
        return _are_too_alike(old, new)


class Traces(Options):
    """Both traces of the auctions that a model has seen."""

    order: BidOrder | None = None
    histograms: tuple[Histogram, ...] = ()
    """One for the bids as they were, and one for each usual step to which they could yet be rounded."""

    @classmethod
    def of(cls, seen: Log, features: tuple[str, ...]) -> Self:
        return cls(order=BidOrder.of(seen, features), histograms=_histograms(seen))

    def are_in(self, log: Log, features: tuple[str, ...]) -> bool | None:
        """Whether the log holds some of the auctions, or None if the traces cannot tell."""
        by_order = None if self.order is None else self.order.is_in(log, features)
        if by_order is not None:
            return by_order
        # In cells that are coarser than the log's own, like lots would look the same whatever was bid for them.
        step = step_of(_some_bids(log))
        is_too_alike = any(histogram.step == step and histogram.is_in(log) for histogram in self.histograms)
        return True if is_too_alike else None


def _keys_and_bids(log: Log, features: tuple[str, ...], has_time: bool) -> Iterator[tuple[np.ndarray, Floats]]:
    """The auctions' keys and top bids, a block at a time."""

    def of_block(frame: pl.DataFrame) -> tuple[np.ndarray, Floats]:
        keys = hash_rows(frame[list(features)]) if features else np.zeros(len(frame), np.uint64)
        if has_time:
            keys = mixed(keys, frame[TIME].cast(pl.Float64).to_numpy().view(np.uint64))
        return keys, frame[TOP].to_numpy()

    return log.map(of_block)


def _table_up_to(highest_key: np.uint64, keys: np.ndarray, bids: Floats) -> pl.DataFrame:
    is_kept = keys <= highest_key
    return pl.DataFrame({"key": keys[is_kept], "bid": bids[is_kept]})


def _some_bids(log: Log) -> Floats:
    auctions = log.sample(_STEP_SAMPLE)
    return np.concatenate([auctions[TOP].to_numpy(), auctions[SECOND].to_numpy()])


def _histograms(seen: Log) -> tuple[Histogram, ...]:
    bids = _some_bids(seen)
    if not bids.any():
        return ()
    own_step = step_of(bids)
    coarser_steps = [step for step in usual_steps(float(np.median(bids[bids > 0]))) if step > own_step]
    counters = {step: LowestHashes(_MOST_CELLS) for step in (own_step, *coarser_steps[:_MOST_ROUNDED_HISTOGRAMS])}
    for cells_by_step in seen.map(lambda frame: {step: _cells(frame, step) for step in counters}):
        for step, cells in cells_by_step.items():
            counters[step].add(cells)
    return tuple(
        Histogram(step=step, cells=pack(counter.hashes, _CELL_TYPE), counts=pack(counter.counts, _CELL_TYPE))
        for step, counter in counters.items()
    )


def _cells(auctions: pl.DataFrame, step: float) -> np.ndarray:
    """Each auction's cell, as a hash of 32 bits."""
    hashes = np.zeros(len(auctions), np.uint64)
    for name in (TOP, SECOND):
        bids = auctions[name].to_numpy()
        if step:
            # NumPy and pandas multiply too, so a bid that lies halfway goes the same way as there.
            bids = np.rint(bids * (1 / step))
        hashes = mixed(hashes, bids.astype(np.float32).view(np.uint32))
    return hashes >> _CELL_SHIFT


def _are_too_alike(old: np.ndarray, new: np.ndarray) -> bool:
    """The lower tail of Pearson's test that two histograms are independent draws from one distribution.

    An auction that is in both takes its luck into both, so the counts differ by less than chance would make them.
    """
    if ((old > 0) & (new > 0)).sum() < _FEWEST_SHARED_CELLS:
        return False
    totals = old + new
    share = new.sum() / totals.sum()
    spread = share * (1 - share)
    cells = len(totals)
    scatter = ((new - share * totals) ** 2 / (spread * totals)).sum() / (cells - 1)

    # The variance given the two logs' sizes, which holds for small counts too (Haldane 1940).
    variance = (2 + (1 - 6 * spread) / (spread * totals)).sum() - cells**2 * (1 - 4 * spread) / (spread * totals.sum())
    deviation = math.sqrt(max(variance, 0)) / (cells - 1)
    # The cube root of the scatter is close to normal (Wilson and Hilferty 1931).
    is_beyond_chance = scatter ** (1 / 3) < 1 - _SCATTER_DEVIATIONS * deviation / 3
    return bool(scatter < _MOST_SCATTER and is_beyond_chance)

"""Finding out whether a log repeats its auctions, as it does after a join or a double load.

Rows can also be equal by nature: one slot may sell at 1.00 a thousand times. So the search looks only at *rare* rows,
which two separate auctions would hardly ever share. If those come in groups, the log has copies, and the sizes of the
groups tell how many. Where prices are too round for any row to be rare, copies may still show by lying in runs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from reserve_torch._core.types import Floats, Integers
from reserve_torch.data.schema import ORDER, SECOND, TIME, TOP

_SAMPLED_GROUPS = 50_000
_ROWS_AT_A_TIME = 100_000
_HASH_RANGE = 2**64

_FEW_PRICES = 30
"""In a log with no more top bids than this, no price is rare."""
_FEWEST_COUNTS = 30
_FEWEST_RARE_GROUPS = 20
_RARE = 0.05
"""A row is rare if fewer separate auctions than this are expected to equal it."""
_VERY_RARE = 0.01
_SPREAD_OF_PRICES = 0.5
"""Like auctions are taken to spread their prices over a range of this share of the price."""
_ROUND_STEPS = (0.001, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)
"""The steps that people round to, as shares of a price's power of ten."""
_ROUNDING = 1e-4
_MOST_SHARED_MEASUREMENTS = 0.1
"""The numbers and the time tell auctions apart if a row shares them with fewer other rows than this, on average."""

_LEAST_SHARE_COPIED = 0.05
_CHANCE_MARGIN = 4
"""Prices may crowd more than `_SPREAD_OF_PRICES` says, so this many times the expected repeats count as chance."""
_MOST_USUAL_COPIES = 20
"""Larger groups, of uneven sizes, are taken for fixed bids that recur."""
_LARGEST_OVER_USUAL = 10
"""A group that is this many times the usual size is taken to hold several auctions."""

_LEAST_SHARE_IN_RUNS = 0.2
"""Copies lie in runs if this share of the rows equal the one before."""
_MOST_RETURNS = 0.1
"""Rows that are equal by nature come back soon: after more than this share of the runs, the next but one is alike."""
_SHARES_RISING = (0.4, 0.6)
"""Outside these, so many of the prices rise or fall from run to run that the log must be sorted by them."""


@dataclass(frozen=True)
class Copies:
    """How a log repeats its auctions."""

    columns: tuple[str, ...]
    """Those in which the copies of an auction agree."""
    usual: int
    """How many rows an auction usually has."""
    most: int
    """Up to so many equal rows are one auction. More are several, of the `usual` size."""
    are_neighbours: bool = False
    """Whether equal rows are one auction just where they follow each other. The sizes then do not matter."""


@dataclass(frozen=True)
class _Groups:
    """An even sample of a log's groups of equal rows. Each array has an entry for each group."""

    size: Integers
    by_chance: Floats
    """How many separate auctions are expected to equal the group's row."""

    @property
    def has_uneven_sizes(self) -> bool:
        return bool(self.size.min() < self.size.max())


def find_copies(scans: Sequence[pl.LazyFrame]) -> Copies | None:
    """How the auctions of a table are repeated, or None if they are not. `scans` hold all its rows between them."""
    first_rows = scans[0].head(_ROWS_AT_A_TIME).collect()
    exact_key = _columns_but_ids(first_rows)
    loose_key = _columns_that_go_with_prices(first_rows, exact_key)
    samples = {key: _GroupSample(key) for key in (loose_key, exact_key)}
    for frame in _frames(scans):
        for sample in samples.values():
            sample.add(frame)

    in_runs = _copies_in_runs(first_rows, loose_key)
    exact = _exact_copies(samples[exact_key].groups(), exact_key)
    if loose_key == exact_key:
        return exact or in_runs
    if TIME in first_rows and TIME not in loose_key and any(map(_is_id_of_a_sale, first_rows)):
        # With a time and an id of their own, they are separate sales, as the parts of one large order are.
        return exact
    # The loose key comes first, since it also finds the exact copies.
    return _near_copies(samples[loose_key].groups(), loose_key) or in_runs or exact


def _columns_but_ids(rows: pl.DataFrame) -> tuple[str, ...]:
    """The columns in which exact copies agree: all but row numbers and the like."""
    names = []
    for column in rows:
        if column.dtype.is_nested() or column.name == ORDER:
            continue
        if column.name in (TOP, SECOND, TIME) or not _is_row_id(column):
            names.append(column.name)
    return tuple(names)


def _is_row_id(column: pl.Series) -> bool:
    has_fractions = column.dtype.is_float() and (column != column.round()).any()
    return not has_fractions and column.n_unique() == len(column)


def _is_id_of_a_sale(column: pl.Series) -> bool:
    """Row numbers are added by whatever makes the copies, but a name for each row comes from the source."""
    return column.dtype == pl.String and _is_row_id(column)


def _columns_that_go_with_prices(rows: pl.DataFrame, names: Sequence[str]) -> tuple[str, ...]:
    """Those of the columns in which rows with the same prices mostly agree.

    The copies that a join makes differ in whatever it added, and those of a second load in their time.
    """
    prices = [name for name in (TOP, SECOND) if name in rows]
    by_price = rows[names].filter(pl.col(TOP) > 0).sort(prices, maintain_order=True)
    is_as_before = by_price.select(pl.all().eq_missing(pl.all().shift()))
    pairs = is_as_before.filter(pl.all_horizontal(prices))
    return tuple(name for name in names if 2 * pairs[name].sum() >= len(pairs))


def _frames(scans: Sequence[pl.LazyFrame]) -> Iterable[pl.DataFrame]:
    for scan in scans:
        yield from scan.collect().iter_slices(_ROWS_AT_A_TIME)


class _GroupSample:
    """Counts the rows that are equal in the columns of `key`. It keeps the groups whose hashes are lowest."""

    def __init__(self, key: tuple[str, ...]) -> None:
        self._key = key
        self._highest_hash = _HASH_RANGE - 1
        self._table: pl.DataFrame | None = None

    def add(self, frame: pl.DataFrame) -> None:
        rows = frame[self._key]
        hashes = rows.hash_rows()
        is_sampled = hashes <= self._highest_hash
        rows = rows.filter(is_sampled)
        context = rows.drop(TOP, SECOND, strict=False)
        table = pl.DataFrame(
            {
                "hash": hashes.filter(is_sampled),
                "top": rows[TOP],
                "second": rows[SECOND] if SECOND in rows else rows[TOP],
                "context": _hashes(context, len(rows)),
                "measurements": _hashes(context.select(pl.selectors.numeric()), len(rows)),
                "size": np.ones(len(rows), dtype=np.int64),
            }
        )
        if self._table is not None:
            table = pl.concat([self._table, table])
        table = table.group_by("hash").agg(pl.exclude("size").first(), pl.col("size").sum())
        if len(table) > _SAMPLED_GROUPS:
            table = table.bottom_k(_SAMPLED_GROUPS, by="hash")
            self._highest_hash = int(table["hash"].to_numpy().max())
        self._table = table

    def groups(self) -> _Groups:
        assert self._table is not None
        table = self._table
        sampled_share = self._highest_hash / _HASH_RANGE

        def others_with_same(*names: str) -> Floats:
            in_sample = table.select(pl.len().over(names) - 1).to_series().to_numpy()
            return in_sample / sampled_share

        size = table["size"].to_numpy()
        if others_with_same("measurements").mean() < _MOST_SHARED_MEASUREMENTS:
            # However round the prices are, separate auctions do not agree in these.
            return _Groups(size, by_chance=np.zeros(len(size)))

        top = table["top"].to_numpy()
        if len(np.unique(top)) <= _FEW_PRICES:
            return _Groups(size, by_chance=np.ones(len(size)))

        second = table["second"].to_numpy()
        chance_of_second = np.where(second < top, _chance_of_same_price(second), 1.0)
        # Where the top bid decides the second, that adds no evidence.
        same_top = others_with_same("top").sum()
        follows_top = others_with_same("top", "second").sum() / same_top if same_top else 0.0
        chance_of_prices = _chance_of_same_price(top) * np.maximum(chance_of_second, follows_top)
        like_auctions = 1 + others_with_same("context")
        return _Groups(size, by_chance=like_auctions * chance_of_prices)


def _hashes(frame: pl.DataFrame, rows: int) -> pl.Series:
    """A hash of each row. Without any column, all rows are alike."""
    return frame.hash_rows() if frame.width else pl.zeros(rows, pl.UInt64, eager=True)


def _chance_of_same_price(prices: Floats) -> Floats:
    """Roughly, the chance that a like auction has each of these prices. The rounder the price, the higher that is.

    >>> _chance_of_same_price(np.array([5.0, 25.0, 23.48, 23.49, 0.0])).round(3).tolist()
    [0.4, 0.4, 0.001, 0.001, 1.0]
    """
    chance = np.ones(len(prices))
    is_bid = prices > 0
    bids = prices[is_bid]
    distinct = np.unique(bids)
    if len(distinct) < 2:
        return chance

    # Prices that were round in another currency still lie on a grid.
    step = np.full(len(bids), np.diff(distinct).min())
    power_of_ten = 10 ** np.floor(np.log10(bids))
    for share in _ROUND_STEPS:
        round_step = share * power_of_ten
        steps = bids / round_step
        is_multiple = np.abs(steps - steps.round()) < _ROUNDING
        step = np.where(is_multiple, np.maximum(step, round_step), step)
    chance[is_bid] = np.minimum(1, step / (_SPREAD_OF_PRICES * bids))
    return chance


def _exact_copies(groups: _Groups, key: tuple[str, ...]) -> Copies | None:
    """The copies among groups of rows that are equal in everything, if more rare rows repeat than chance explains."""
    is_rare = groups.by_chance < _RARE
    has_rare_rows = is_rare.sum() >= _FEWEST_RARE_GROUPS

    # Counts that come about by chance share no factor, however round the prices.
    factor = int(np.gcd.reduce(groups.size))
    has_many_counts = len(groups.size) >= _FEWEST_COUNTS and groups.has_uneven_sizes
    if factor > 1 and (has_many_counts or has_rare_rows):
        return Copies(key, usual=factor, most=factor)
    if not has_rare_rows:
        return None

    sizes = groups.size[is_rare]
    share_copied = 1 - len(sizes) / sizes.sum()
    by_chance = _CHANCE_MARGIN * (groups.by_chance[is_rare].mean() + 1 / len(sizes))
    if share_copied <= _LEAST_SHARE_COPIED + by_chance:
        return None
    return _copies_of_sizes(sizes, key)


def _near_copies(groups: _Groups, key: tuple[str, ...]) -> Copies | None:
    """The copies among groups of rows that differ in some columns.

    Fixed bids recur in that way too. So it takes more: most of the groups must be very rare, and yet repeated.
    """
    is_rare = groups.by_chance < _VERY_RARE
    sizes = groups.size[is_rare]
    if len(sizes) < max(_FEWEST_RARE_GROUPS, len(groups.size) / 2) or np.median(sizes) == 1:
        return None
    return _copies_of_sizes(sizes, key)


def _copies_in_runs(rows: pl.DataFrame, key: tuple[str, ...]) -> Copies | None:
    """The copies that follow each other in the log's own order, as a join leaves them."""
    rows = rows.filter(pl.col(TOP) > 0)
    if rows[TOP].n_unique() <= _FEW_PRICES:
        return None
    hashes = rows[key].hash_rows().to_numpy()
    is_repeat = (hashes[1:] == hashes[:-1]) & (np.diff(rows[ORDER].to_numpy()) == 1)
    if is_repeat.mean() < _LEAST_SHARE_IN_RUNS:
        return None

    starts = np.flatnonzero(np.append(True, ~is_repeat))
    of_runs = hashes[starts]
    comes_back = (of_runs[2:] == of_runs[:-2]).mean() > _MOST_RETURNS
    steps = np.diff(rows[TOP].to_numpy()[starts])
    is_sorted = not _SHARES_RISING[0] < (steps[steps != 0] > 0).mean() < _SHARES_RISING[1]
    usual = int(np.median(np.diff(starts)))
    if comes_back or is_sorted or usual > _MOST_USUAL_COPIES:
        return None
    return Copies(key, usual, most=usual, are_neighbours=True)


def _copies_of_sizes(sizes: Integers, key: tuple[str, ...]) -> Copies | None:
    """What the sizes of the rare groups say of all copies. None if they are more like those of fixed bids."""
    usual_repeat = int(np.median(sizes[sizes > 1]))
    if usual_repeat > _MOST_USUAL_COPIES and sizes.min() < sizes.max():
        return None
    return Copies(key, usual=int(np.median(sizes)), most=_LARGEST_OVER_USUAL * usual_repeat)

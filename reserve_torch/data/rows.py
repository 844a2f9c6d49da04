"""Checking a chunk's rows, and turning their cells into the columns of the auction table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from reserve_torch._core import distributed
from reserve_torch.data.bid_lists import is_field_of_bids, one_row_a_bid, one_row_a_bidder
from reserve_torch.data.faults import Faults, Outcomes
from reserve_torch.data.filtering import RowCounts, RowFilter
from reserve_torch.data.io.chunk import BadRows, Chunk
from reserve_torch.data.io.numbers import Numbers, read_numbers
from reserve_torch.data.io.prebid.event import EVENT_ID
from reserve_torch.data.io.times import TimeForm, TimeReader
from reserve_torch.data.prices import PriceReader, amount_columns, without_phrases
from reserve_torch.data.rounding import check_ids
from reserve_torch.data.sales import SoldReader
from reserve_torch.data.schema import (
    AUCTION,
    BID,
    BIDDER,
    FLOOR,
    PROPENSITY,
    SECOND,
    SOLD,
    TIME,
    TOP,
    UNIT,
    VALUE,
    WEIGHT,
    Schema,
    as_labels,
)
from reserve_torch.data.spec import DataSpec
from reserve_torch.data.totals import TotalFinder
from reserve_torch.data.unsold import says_unsold, sold_by_price, without_words

_Columns = dict[str, pl.Series]
"""Columns of the auction table, by their names there."""

NAMED_BIDS = 5
"""A message can name the lines of so many of the highest bids."""
_LOTS_PER_PROCESS = 2**40
"""Each process numbers its lots within a range of this size, so that no two get the same number."""


class _Cells(NamedTuple):
    """A chunk whose amounts and sales have been read, but not yet checked."""

    chunk: Chunk
    """With bare amounts in its columns of prices, and with a row for each bid of a list."""
    numbers: dict[str, Numbers]
    prices: pl.Series
    sold: pl.Series | None
    """What the column of `data.sold` says."""
    has_word: pl.Series | None
    """Whether a word of `data.unsold` says that the lot did not sell."""
    source_rows: pl.Series | None
    """Where lists of bids were split, the row that each bid came from."""


class ReadingHints(NamedTuple):
    """What is known of a log beyond its keys.

    Attributes:
        currency_column: A column that holds currencies, though no key names it.
        time_form: For a trained run, how its own log wrote its times.
    """

    currency_column: str | None = None
    time_form: TimeForm | None = None


class RowChecker:
    """Checks one log, chunk after chunk.

    Args:
        spec: What the log's columns mean.
        schema: Its features.
        bad: Is told of each bad row, and either stops there or counts it.
        hints: What is known of the log beyond its keys.
    """

    def __init__(self, spec: DataSpec, schema: Schema, bad: BadRows, hints: ReadingHints) -> None:
        self.spec = spec
        self.schema = schema
        self.bad = bad
        self.counts = RowCounts()
        self.prices = PriceReader(spec, hints.currency_column)
        self._filter = RowFilter(spec, self.counts)
        self.times = TimeReader(spec, hints.time_form)
        self._sales = SoldReader(spec)
        self._totals = TotalFinder()
        self._lots_read = 0
        self.highest_bids: list[tuple[float, str]] = []
        """The few highest bids of the good rows so far, each with its place in the source."""

    def features(self, chunk: Chunk, with_time: bool) -> pl.DataFrame:
        """What a prediction needs of every row: its features, any seller value, and its time if asked for.

        No row is left out. Where bad rows are skipped, a bad cell counts as missing.
        """
        spec = self.spec
        faults = Faults(chunk, self.bad)
        numbers = read_numbers(chunk, self.schema.numeric, spec.decimal)
        columns = self._feature_columns(chunk, numbers, faults)
        if spec.seller_value is not None:
            # No reserve is safe without the value, so these rows cannot be passed over.
            fatal_faults = Faults(chunk, BadRows(skip=False))
            columns[VALUE] = self.prices.seller_values(without_phrases(chunk, spec), fatal_faults)
        if with_time and spec.time:
            columns[TIME] = self._read_times(chunk, spec.time, faults, may_be_empty=True)
        if not columns:
            # A frame without columns would have no rows either.
            columns[TIME] = pl.repeat(None, len(chunk.frame), dtype=pl.Float64, eager=True)
        return pl.DataFrame(columns)

    def rows(self, chunk: Chunk) -> pl.DataFrame:
        """The good rows, with their features, bids, weights, floors and times."""
        spec = self.spec
        chunk = self._filter.apply(chunk)
        cells = self._read_cells(chunk)
        may_hold_totals = not chunk.is_events and not isinstance(spec.bids, str)
        is_total = self._totals.find(chunk, cells.prices) if may_hold_totals else None
        if is_total is not None:
            chunk = chunk.filter(~is_total)
            cells = self._read_cells(chunk)

        prices = cells.prices if cells.sold is None else cells.prices * cells.sold
        faults = Faults(cells.chunk, self.bad, Outcomes(spec.outcomes, prices))
        columns = self._read_columns(cells, faults)
        if spec.bids:
            columns[AUCTION] = self._lot_numbers(len(chunk.frame), cells.source_rows)
            if spec.bidder and is_field_of_bids(spec.bidder, spec):
                columns[BIDDER] = as_labels(cells.chunk.column(spec.bidder))
        elif spec.has_bid_rows:
            columns |= self._id_columns(chunk, faults)

        self._note_highest_bids(cells.chunk, columns[BID if BID in columns else TOP], faults.is_bad)
        frame = pl.DataFrame(columns)
        if faults.is_bad is not None:
            frame = frame.filter(~faults.is_bad)
        return one_row_a_bidder(frame) if isinstance(spec.bids, tuple) else frame

    def _note_highest_bids(self, chunk: Chunk, bids: pl.Series, is_bad: pl.Series | None) -> None:
        if bids.dtype == pl.List:
            bids = bids.list.max()
        good_bids = (bids if is_bad is None else bids.set(is_bad, 0.0)).fill_null(0.0).to_numpy()
        first_named = max(0, len(good_bids) - NAMED_BIDS)
        rows = np.argpartition(good_bids, first_named)[first_named:].tolist() if len(good_bids) else []
        found = [(float(good_bids[row]), chunk.where(row)) for row in rows]
        self.highest_bids = sorted([*self.highest_bids, *found], reverse=True)[:NAMED_BIDS]

    def _read_cells(self, chunk: Chunk) -> _Cells:
        spec = self.spec
        # The words of a price may say whether the lot sold, so they are read before they are taken away.
        sold = self._sales.read(chunk) if spec.sold else None
        has_word = says_unsold(chunk, spec) if spec.unsold else None
        chunk = without_words(chunk, spec)
        source_rows = None
        if isinstance(spec.bids, str):
            chunk, source_rows = one_row_a_bid(chunk, spec.bids, spec)
            chunk = without_words(chunk, spec)
            sold = None if sold is None else sold.gather(source_rows)
            has_word = None if has_word is None else has_word.gather(source_rows)
        chunk = without_phrases(chunk, spec)

        number_names = list(dict.fromkeys([*amount_columns(spec), *self.schema.numeric]))
        numbers = read_numbers(chunk, number_names, spec.decimal)
        return _Cells(chunk, numbers, _main_prices(numbers, spec), sold, has_word, source_rows)

    def _lot_numbers(self, lots: int, source_rows: pl.Series | None) -> pl.Series:
        """For each row, a number that only the bids of its lot share."""
        first_lot = distributed.rank() * _LOTS_PER_PROCESS + self._lots_read
        self._lots_read += lots
        places = pl.int_range(lots, eager=True) if source_rows is None else source_rows
        return places.cast(pl.Int64) + first_lot

    def _read_columns(self, cells: _Cells, faults: Faults) -> _Columns:
        """All the table's columns but the ids. A row is reported for its first fault, so the order matters."""
        spec = self.spec
        chunk = cells.chunk
        numbers = cells.numbers
        columns = self._feature_columns(chunk, numbers, faults)
        for name in spec.price_columns:
            faults.check_words(name, numbers[name], spec.unsold or ())
        for name in amount_columns(spec):
            faults.check_amount(name, numbers[name])
        columns |= self.prices.read(chunk, numbers)
        if spec.seller_value is not None:
            columns[VALUE] = self.prices.seller_values(chunk, faults)
        if spec.tells_sales:
            columns |= self._sale_columns(self._sold(cells, columns, faults), columns, faults)
        self._check_bids(cells, columns, faults)

        if spec.weight:
            columns[WEIGHT] = _weights(spec.weight, numbers, faults)
        if spec.total:
            columns[TOP] = self._mean_of_total(spec.total, numbers, columns, faults)
        if spec.propensity:
            columns[PROPENSITY] = _propensities(spec.propensity, numbers, faults)
        if spec.quality:
            columns[BID] *= _qualities(spec.quality, numbers, faults)
        if spec.time:
            columns[TIME] = self._read_times(chunk, spec.time, faults, may_be_empty=False)
        if spec.split_by:
            columns[UNIT] = _named_units(chunk, spec.split_by)
        return columns

    def _feature_columns(self, chunk: Chunk, numbers: Mapping[str, Numbers], faults: Faults) -> _Columns:
        columns = {}
        advice = "; if the column holds labels, add it to data.categorical"
        for name in self.schema.numeric:
            faults.add(numbers[name].unreadable, name, "the value is not a number", advice)
            columns[name] = numbers[name].values
        for name in (*self.schema.labels, *self.schema.text):
            columns[name] = as_labels(chunk.column(name))
        return columns

    def _sold(self, cells: _Cells, columns: _Columns, faults: Faults) -> pl.Series:
        """Whether each lot sold, by `data.sold` and `data.unsold`. Where both are given, they must agree."""
        spec = self.spec
        sold = cells.sold
        name = self._sales.column
        if cells.has_word is not None:
            by_price = sold_by_price(columns, spec) & ~cells.has_word
            if sold is None:
                return by_price
            if name in spec.price_columns:
                sold = sold.fill_null(by_price)
            faults.add(sold & cells.has_word, name, "the lot sold, though its price says that it did not")
            sold &= ~cells.has_word

        assert sold is not None
        advice = (
            f"; name the value that means sold, as in 'data.sold={{{name}:Sold}}' or '{{{name}:>0}}' for a count, and "
            "leave out lots of a third kind with data.keep"
        )
        faults.add(sold.is_null(), name, "the value means neither sold nor unsold", advice)
        return sold

    def _sale_columns(self, sold: pl.Series, columns: _Columns, faults: Faults) -> _Columns:
        """Whether each lot sold, which must agree with its prices. In a log without bids, the floor stands for one."""
        top_name = self.spec.top_bid
        if top_name and self.spec.floor:
            top = columns[TOP]
            floor = columns[FLOOR]
            is_sold_below = sold & (top > 0) & (top < floor)
            advice = "" if self.spec.sold else "; if it did not sell, name the column that says so in data.sold"
            faults.add(is_sold_below, top_name, "the lot sold below its own reserve", advice)
            is_unsold_above = ~sold & (top > floor) & (floor > 0)
            advice = "; data.floor must be the reserve that it failed to meet"
            faults.add(is_unsold_above, top_name, "the lot is unsold above its reserve", advice)

        if TOP in columns or BID in columns:
            return {SOLD: sold}
        return {SOLD: sold, TOP: columns[FLOOR]}

    def _check_bids(self, cells: _Cells, columns: _Columns, faults: Faults) -> None:
        """Report a top bid that is missing for no reason, and a second bid above it."""
        spec = self.spec
        if spec.top_bid and not spec.floor:
            is_missing = cells.numbers[spec.top_bid].values.is_null()
            if spec.sold:
                is_missing &= columns[SOLD]
            if cells.has_word is not None:
                is_missing &= ~cells.has_word
            advice = "; write 0 where no one bid, or name data.floor if a floor hid the bid"
            advice += ", or give the cell in data.unsold if it means no sale"
            faults.add(is_missing, spec.top_bid, "the bid is missing", advice)
        if spec.top_bid and spec.second_bid:
            faults.add(columns[SECOND] > columns[TOP], spec.second_bid, "the second bid is above the top bid")

    def _mean_of_total(self, name: str, numbers: Mapping[str, Numbers], columns: _Columns, faults: Faults) -> pl.Series:
        """The revenue of one auction, for rows that sum many. It is 0 for a row that sums none."""
        total = columns[TOP]
        auctions = columns[WEIGHT]
        is_empty = auctions == 0
        faults.add(numbers[name].values.is_null(), name, "the total is missing")
        faults.add(is_empty & (total > 0), name, "there is a total over no auctions")
        self.counts.empty_totals += int(is_empty.sum())
        return (total / auctions).fill_nan(0.0)

    def _read_times(self, chunk: Chunk, name: str, faults: Faults, may_be_empty: bool) -> pl.Series:
        times = self.times.read(chunk, name)
        if times.has_nulls():
            is_unreadable = times.is_null()
            if may_be_empty:
                is_unreadable &= as_labels(chunk.column(name)) != ""
            advice = "; data.date_format takes a pattern such as '%d.%m.%Y %H:%M'"
            faults.add(is_unreadable, name, "the time cannot be read", advice)
        return times

    def _id_columns(self, chunk: Chunk, faults: Faults) -> _Columns:
        """For a log with one row a bid: each bid's auction, its bidder, and its other labels."""
        columns = {AUCTION: self._auction_ids(chunk, faults)}
        if self.spec.bidder:
            check_ids(chunk, self.spec.bidder, "different bidders", is_fatal=False)
            columns[BIDDER] = as_labels(chunk.column(self.spec.bidder))
        for name in self.schema.per_bid:
            columns[name] = as_labels(chunk.column(name))
        return columns

    def _auction_ids(self, chunk: Chunk, faults: Faults) -> pl.Series:
        """The columns of `data.auction_id`, joined into one text."""
        parts = [as_labels(chunk.column(name)) for name in self.spec.auction_id or ()]
        for part in parts:
            if not chunk.is_events:
                check_ids(chunk, part.name, "different auctions", is_fatal=True)
            faults.add(part == "", part.name, "the auction id is missing")
        if chunk.is_events:
            # A page may give one auctionId to several auctions.
            parts.append(chunk.frame[EVENT_ID].alias(AUCTION))
        return pl.select(pl.concat_str(parts, separator="\x1f")).to_series()


def _main_prices(numbers: Mapping[str, Numbers], spec: DataSpec) -> pl.Series:
    """The one amount that says most of each row: its bid, the sum of its bidders' bids, or else its floor."""
    if isinstance(spec.bids, tuple):
        return pl.DataFrame({name: numbers[name].values for name in spec.bids}).sum_horizontal()
    name = next(iter(spec.price_columns), spec.floor)
    return numbers[str(name)].values


def _named_units(chunk: Chunk, names: Sequence[str]) -> pl.Series:
    """A hash of each row's values in the columns of `data.split_by`, or null where they are all empty."""
    labels = pl.DataFrame({name: as_labels(chunk.column(name)) for name in names})
    is_named = labels.select(pl.any_horizontal(pl.all() != "")).to_series()
    hashes = labels.hash_rows().reinterpret(signed=True)
    return hashes.set(~is_named, None)


def _weights(name: str, numbers: Mapping[str, Numbers], faults: Faults) -> pl.Series:
    weights = numbers[name].values
    faults.add(weights.is_null(), name, "the weight is missing")
    return weights


def _propensities(name: str, numbers: Mapping[str, Numbers], faults: Faults) -> pl.Series:
    propensities = numbers[name].values
    is_chance = propensities.is_between(0, 1, closed="right").fill_null(False)
    faults.add(~is_chance, name, "the propensity is not a chance above 0 and at most 1")
    return propensities


def _qualities(name: str, numbers: Mapping[str, Numbers], faults: Faults) -> pl.Series:
    qualities = numbers[name].values
    faults.add(qualities.fill_null(0) == 0, name, "the quality is missing or 0")
    return qualities

"""What a run's log looked like. `comparison.py` holds later requests and logs against it."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import polars as pl

from reserve_torch._core import limits
from reserve_torch._core.options import Options
from reserve_torch._core.types import Floats
from reserve_torch.data.io.times import is_calendar
from reserve_torch.data.log import Log
from reserve_torch.data.schema import TIME, TOP, VALUE
from reserve_torch.features.columns.labels import unknown_label_share
from reserve_torch.features.columns.stray_times import is_usual
from reserve_torch.features.columns.words import unknown_word_share
from reserve_torch.features.encoder import feature_rows

_MOST_AUCTIONS = 100_000
_MOST_CELLS = 1_000_000
_MOST_TEXTS = 10_000

_TAIL_SHARE = 0.005
_PERIODS = 10
_MOST_DIVIDING_LABELS = 8
_LEAST_PIECE_SHARE = 0.03
_LEAST_PIECE_ROWS = 10
"""A piece of a log is one of its periods, or the rows of one common label. A later batch may be like any of them."""


class ColumnProfile(Options):
    """What one column's cells were like. Fields that are not for its kind stay at their defaults."""

    missing: float = 0.0
    """The share of empty cells, in the period that had the most."""
    range: tuple[float, float] | None = None
    """Where all but the tails of its numbers lay."""
    sizes: tuple[float, float] | None = None
    """The least and the greatest median size of its numbers other than 0, over the pieces of the log."""
    unknown: float = 0.0
    """The share of labels, or of words, in a random half of the log that the other half does not teach."""
    turnover: float = 0.0
    """How much greater that share is for the later half, as where campaigns or products come and go."""

    def widened(self, other: Self) -> Self:
        """A profile that allows all that either does."""
        return self.replace(
            missing=max(self.missing, other.missing),
            range=_spanning(self.range, other.range),
            sizes=_spanning(self.sizes, other.sizes),
            unknown=max(self.unknown, other.unknown),
            turnover=max(self.turnover, other.turnover),
        )


class TimeSpan(Options):
    """When a log's auctions took place, without any strays."""

    start: float
    end: float
    are_dates: bool
    validated: float
    """About how long a time the validation auctions covered."""


class LogProfile(Options):
    """A summary of a log, of a few numbers for each column. The labels and words themselves are in the encoder."""

    features: dict[str, ColumnProfile]
    top_bid: ColumnProfile
    seller_value: ColumnProfile | None = None
    span: TimeSpan | None = None
    day_first: bool | None = None
    """Whether dates such as 03/04/2026 had the day first, if the log had any."""
    currency_column: str | None = None
    """The column that was known by its values to hold the currency."""

    @classmethod
    def of(cls, log: Log, auctions: pl.DataFrame) -> Self:
        """Profile a log from `auctions`, which are its `random_sample`."""
        schema = log.schema
        span = None
        if TIME in auctions:
            span = _span_of(auctions[TIME], (1 - log.spec.test) * log.spec.validation)
            auctions = auctions.sort(TIME, maintain_order=True)

        rows = feature_rows(auctions, schema)
        pieces = _pieces_of(rows, schema.labels)
        features = {name: _of_numbers(rows[name], pieces) for name in schema.numeric}
        features |= {name: _of_strings(rows[name], is_text=False) for name in schema.labels}
        features |= {name: _of_strings(rows[name], is_text=True) for name in schema.text}

        if schema.personal:
            # Prices are for auctions, and those labels are for bids.
            pieces = _pieces_of(auctions, labels=())
        return cls(
            features=features,
            top_bid=_of_numbers(auctions[TOP], pieces),
            seller_value=_of_numbers(auctions[VALUE], pieces) if log.spec.value_column else None,
            span=span,
            day_first=log.day_first,
            currency_column=log.currency_column,
        )

    def widened(self, other: Self) -> Self:
        """The profile, with room for the features and bids of more auctions."""
        features = {name: column.widened(other.features[name]) for name, column in self.features.items()}
        return self.replace(features=features, top_bid=self.top_bid.widened(other.top_bid))


def random_sample(log: Log) -> pl.DataFrame:
    """Enough of a log's auctions to profile it, in its order. Evenly spaced ones could fall in step with a column."""
    most = min(_MOST_AUCTIONS, _MOST_CELLS // max(1, len(log.schema.features)))
    rng = np.random.default_rng(0)
    blocks = [block.filter(rng.random(len(block)) < most / len(log)) for block in log.frames()]
    return pl.concat(blocks, rechunk=True)


def _span_of(times: pl.Series, validation_share: float) -> TimeSpan:
    usual = times.filter(is_usual(times)).to_numpy()
    validated = validation_share * np.ptp(usual)
    return TimeSpan(start=usual.min(), end=usual.max(), are_dates=is_calendar(times), validated=validated)


def _pieces_of(rows: pl.DataFrame, labels: Sequence[str]) -> list[np.ndarray]:
    """The row numbers of each period, and of each common value of the first few labels."""
    pieces = _periods_of(np.arange(len(rows)))
    least_rows = max(_LEAST_PIECE_ROWS, _LEAST_PIECE_SHARE * len(rows))
    for name in labels[:_MOST_DIVIDING_LABELS]:
        numbered = rows.select(label=pl.col(name), row=pl.int_range(pl.len()))
        groups = numbered.group_by("label").agg("row")["row"]
        pieces += [group.to_numpy() for group in groups.filter(groups.list.len() >= least_rows)]
    return pieces


def _periods_of(values: np.ndarray) -> list[np.ndarray]:
    count = min(_PERIODS, len(values) // _LEAST_PIECE_ROWS)
    return np.array_split(values, max(1, count))


def _most_missing(is_missing: np.ndarray) -> float:
    return max(float(period.mean()) for period in _periods_of(is_missing))


def _of_numbers(column: pl.Series, pieces: Sequence[np.ndarray]) -> ColumnProfile:
    values = column.to_numpy()
    missing = _most_missing(np.isnan(values))
    known = values[np.abs(values) <= limits.PRICE]
    if not len(known):
        return ColumnProfile(missing=missing)
    low = np.quantile(known, _TAIL_SHARE, method="lower")
    high = np.quantile(known, 1 - _TAIL_SHARE, method="higher")

    sizes_of_pieces = [sizes_of(values[piece]) for piece in pieces]
    medians = [np.sort(sizes)[len(sizes) // 2] for sizes in sizes_of_pieces if len(sizes)]
    return ColumnProfile(missing=missing, range=(low, high), sizes=(min(medians), max(medians)) if medians else None)


def sizes_of(values: Floats) -> Floats:
    """The absolute values of the numbers that say something of their unit: those that are known, and not 0."""
    sizes = np.abs(values)
    return sizes[(sizes > 0) & (sizes <= limits.PRICE)]


def _of_strings(column: pl.Series, is_text: bool) -> ColumnProfile:
    is_missing = column == ""
    missing = _most_missing(is_missing.to_numpy())
    filled = column.filter(~is_missing)
    if is_text:
        filled = filled.gather_every(1 + len(filled) // _MOST_TEXTS)
    half = len(filled) // 2
    if not half:
        return ColumnProfile(missing=missing)

    unknown_share = unknown_word_share if is_text else unknown_label_share
    shuffled = filled.gather(np.random.default_rng(0).permutation(len(filled)))
    at_random = unknown_share(shuffled[half:], taught_by=shuffled[:half])
    in_order = unknown_share(filled[half:], taught_by=filled[:half])
    return ColumnProfile(missing=missing, unknown=at_random, turnover=max(0.0, in_order - at_random))


def _spanning(*ranges: tuple[float, float] | None) -> tuple[float, float] | None:
    ends = [end for pair in ranges if pair is not None for end in pair]
    return (min(ends), max(ends)) if ends else None

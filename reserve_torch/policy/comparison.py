"""Holding requests, or a later log, against what a run remembers of its own. Each difference is one warning."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from reserve_torch._core.messages import note, warn
from reserve_torch._core.money import amount
from reserve_torch.data.currencies import currency_code
from reserve_torch.data.io.times import DAY, moment
from reserve_torch.data.log import Log
from reserve_torch.data.schema import TIME, TOP, VALUE
from reserve_torch.errors import InputError
from reserve_torch.features.columns.labels import LabelColumn
from reserve_torch.features.columns.words import TextColumn
from reserve_torch.features.encoder import feature_rows
from reserve_torch.policy import differences
from reserve_torch.policy.profile import ColumnProfile, LogProfile

if TYPE_CHECKING:
    from reserve_torch.policy.policy import Policy

_SAMPLED_ROWS = 1000
_VALIDATED_SPANS_AHEAD = 1.5
"""A forecast is trusted for this many times as long as validation covered. Test auctions cover a little more."""
_LEAST_STEADY_TIME = 90 * DAY
"""Where prices were steady, dates are far off only beyond this, and beyond the log's own length."""


class Comparison:
    """Takes checked rows with `add`, chunk after chunk, and says with `warn` how all of them differ from the log.

    Times and seller values are counted in every row. The other columns are judged on a random sample.
    """

    def __init__(self, policy: "Policy") -> None:
        self._policy = policy
        self._profile = policy.provenance.profile
        self._earliest, self._latest = _covered_times(policy)
        self._rows = 0
        self._early_rows = 0
        self._late_rows = 0
        self._capped_rows = 0
        self._sample: pl.DataFrame | None = None
        self._converted: set[str] = set()

    def add(self, rows: pl.DataFrame) -> None:
        """Take the next requests or auctions."""
        if TIME in rows:
            times = rows[TIME].to_numpy()
            self._early_rows += int(np.count_nonzero(times < self._earliest))
            self._late_rows += int(np.count_nonzero(times > self._latest))
        if VALUE in rows and self._policy.bounds.max_reserve is not None:
            self._capped_rows += int(np.count_nonzero(rows[VALUE].to_numpy() > self._policy.bounds.cap))
        if self._profile is not None:
            self._sample = self._sample_with(rows)
        self._rows += len(rows)

    def add_currencies(self, codes: set[str], rates: Iterable[str] | None, column: str | None) -> None:
        """Take the currencies that the rows name, those that `data.rates` has a rate for, and any column of them.

        Raises:
            InputError: If one is not the run's, and has no rate.
        """
        have_rates = set(map(currency_code, rates or ()))
        self._converted |= have_rates.intersection(codes)
        refuse_other_currencies(self._policy, set(codes) - have_rates, column)

    def warn(self) -> None:
        """Warn of each way in which the rows are unlike the training log."""
        if converted := sorted(self._converted - {self._policy.provenance.currency}):
            note(f"Reserves are in {self._policy.currency}, also for the rows in {', '.join(converted)}.")
        self._warn_of_times()
        if self._capped_rows:
            warn(capped_values_warning(self._policy.bounds.cap, self._capped_rows / self._rows))
        if self._profile is None or self._sample is None or self._rows < differences.FEWEST_ROWS:
            return
        for name, difference in self._differences(self._sample, self._profile):
            if difference is not None:
                warn(f"Column {name!r} is unlike that of the training log: {difference}")

    def _sample_with(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A sample in which the new rows and all the earlier ones have about the same chance."""
        total = self._rows + len(rows)
        if total > _SAMPLED_ROWS:
            rows = _some_of(rows, round(_SAMPLED_ROWS * len(rows) / total), seed=total)
        if self._sample is None:
            return rows
        earlier = _some_of(self._sample, _SAMPLED_ROWS - len(rows), seed=total)
        # Only some of the files may have a time.
        return pl.concat([earlier, rows], how="diagonal")

    def _differences(self, sample: pl.DataFrame, profile: LogProfile) -> Iterator[tuple[str, str | None]]:
        """The name of each column, and how it differs."""
        encoder = self._policy.encoder
        spec = self._policy.spec
        are_auctions = TOP in sample
        rows = feature_rows(sample, encoder.columns) if are_auctions else sample
        for column in encoder.feature_columns:
            yield column.name, _of_feature(rows[column.name], column, profile.features[column.name])
        if spec.value_column and profile.seller_value is not None:
            yield spec.value_column, differences.of_size(sample[VALUE].to_numpy(), profile.seller_value)
        if are_auctions:
            name = next(iter(spec.price_columns), spec.floor)
            yield str(name), differences.of_size(sample[TOP].to_numpy(), profile.top_bid)
        if encoder.reads_time and TIME in sample:
            yield str(spec.time), differences.of_missing(sample[TIME].is_null().to_numpy(), ColumnProfile())

    def _warn_of_times(self) -> None:
        if not (self._early_rows or self._late_rows):
            return
        are_dates = bool(self._policy.time_form.are_dates)
        has_level = self._policy.encoder.level is not None
        column = f"Column {self._policy.spec.time!r}"
        if self._early_rows:
            warn(
                f"{column}: {self._early_rows:,} of {self._rows:,} rows come before "
                f"{moment(self._earliest, are_dates)}, long before the training log's start. Are their times right?"
            )
        if self._late_rows:
            doubt = "Prices may have moved since."
            if has_level:
                doubt = "Validation covered no forecast of the price level so far ahead."
            warn(
                f"{column}: {self._late_rows:,} of {self._rows:,} rows come after {moment(self._latest, are_dates)}, "
                f"long after the training log's end. {doubt} If their times are right, train on a later log."
            )


def refuse_other_currencies(policy: "Policy", codes: Iterable[str | None], column: str | None) -> None:
    """Raise an `InputError` if prices are in another currency than the policy's reserves."""
    own = policy.provenance.currency
    foreign = sorted(code for code in codes if code and code != own)
    if own is not None and foreign:
        source = f"Column {column!r} says" if column else "The input says"
        raise InputError(
            f"{source} that prices are in {', '.join(foreign)}, but this run's reserves are in {own}. "
            f"Give the worth of each in {own}, as in 'data.rates={{{own}:1,{foreign[0]}:0.5}}'. Reserves stay in {own}."
        )


def refuse_log_in_other_currency(policy: "Policy", log: Log) -> None:
    # The log's prices are all in one currency by now, whichever others it had.
    refuse_other_currencies(policy, [log.currency], log.spec.currency or log.currency_column)


def compare_log(policy: "Policy", log: Log) -> None:
    """Warn of each way in which a log is unlike the policy's training log. Another currency is refused."""
    refuse_log_in_other_currency(policy, log)
    if policy.keeps_floors and log.spec.floor is None:
        raise InputError("This run keeps the logged floors, since no model beat them, so the log needs data.floor.")
    comparison = Comparison(policy)
    for auctions in log.frames():
        comparison.add(auctions)
    comparison.warn()


def capped_values_warning(max_reserve: float, share: float) -> str:
    """What to say where `max_reserve` overrules the seller's value in this share of the lots."""
    return (
        f"max_reserve={amount(max_reserve)} is under the seller's value in {share_of_lots(share)}, which may then sell "
        "for less than they are worth to the seller."
    )


def share_of_lots(share: float) -> str:
    """A share in words, which never round to none.

    >>> share_of_lots(0.134), share_of_lots(0.0004)
    ('13% of the lots', 'under 1% of the lots')
    """
    return f"{share:.0%} of the lots" if share >= 0.01 else "under 1% of the lots"


def _covered_times(policy: "Policy") -> tuple[float, float]:
    """The earliest and the latest time for which the training log says enough."""
    level = policy.encoder.level
    profile = policy.provenance.profile
    if profile is None or profile.span is None or not policy.encoder.reads_time:
        return -np.inf, np.inf if level is None else level.horizon
    span = profile.span
    if level is None:
        margin = max(span.end - span.start, _LEAST_STEADY_TIME)
    else:
        margin = _VALIDATED_SPANS_AHEAD * span.validated
    return span.start - margin, span.end + margin


def _some_of(rows: pl.DataFrame, count: int, seed: int) -> pl.DataFrame:
    if count >= len(rows):
        return rows
    return rows[np.sort(np.random.default_rng(seed).choice(len(rows), count, replace=False))]


def _of_feature(values: pl.Series, column: object, profile: ColumnProfile) -> str | None:
    """The first way in which a feature differs."""
    if values.dtype != pl.String:
        numbers = values.to_numpy()
        return (
            differences.of_missing(np.isnan(numbers), profile)
            or differences.of_size(numbers, profile)
            or differences.of_range(numbers, profile)
        )
    is_missing = values == ""
    if emptied := differences.of_missing(is_missing.to_numpy(), profile):
        return emptied
    if isinstance(column, LabelColumn):
        return differences.of_labels(values.filter(~is_missing), column, profile)
    if isinstance(column, TextColumn):
        return differences.of_words(values.filter(~is_missing), column, profile)
    return None

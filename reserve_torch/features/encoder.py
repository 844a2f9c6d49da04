"""From checked columns to tensors. The encoder is fitted on training rows only, and saved with the model."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
import torch
from pydantic import ConfigDict, Field, PositiveInt, SerializerFunctionWrapHandler, model_serializer
from torch import Tensor

from reserve_torch._core.messages import note
from reserve_torch._core.options import Options
from reserve_torch._core.threads import in_threads
from reserve_torch.data.io.times import is_calendar
from reserve_torch.data.schema import (
    BID,
    FLOOR,
    KEPT,
    PAID,
    PROPENSITY,
    SECOND,
    SOLD,
    TIME,
    TOP,
    UNIT,
    VALUE,
    WEIGHT,
    Schema,
)
from reserve_torch.features.batch import Batch, Requests
from reserve_torch.features.columns.base import (
    CodedColumn,
    MeasuredColumn,
    Row,
    describe_column,
    kind_that_claims,
    restore_column,
)
from reserve_torch.features.columns.calendar import CalendarColumn
from reserve_torch.features.columns.labels import LabelColumn
from reserve_torch.features.columns.level import PriceLevel
from reserve_torch.features.columns.level_fit import fit_level
from reserve_torch.features.columns.numbers import NumberColumn
from reserve_torch.features.columns.seller_value import SELLER_VALUE, SellerValueColumn
from reserve_torch.features.columns.stray_times import is_usual
from reserve_torch.features.columns.words import TextColumn

EncodedRow = tuple[tuple[float, ...], tuple[int, ...]]
"""One request's numbers and codes."""

_BLOCK_ROWS = 2**16
"""Each thread encodes so many rows at a time, which then stay in its cache."""
_LEVEL_AUCTIONS = 100_000
_LEVEL_NUMBERS = 3_000_000
"""The price level is fitted to at most so many auctions, with at most so many encoded numbers in all."""
_SPREADSHEET_DAYS = (10_000, 80_000)
"""A spreadsheet's numbers for the days from 1927 to 2119."""


class Layout(Options):
    """What a model needs to know of its input.

    A model is called with numbers of shape (rows, D) and codes of shape (rows, L), whose columns come in the order
    that is given here. One feature may give several columns, such as "age" and "age is missing".

    Args:
        numeric: The name of each of the D columns of numbers, which are standardised.
        labels: The name of each of the L columns of codes, and how many codes it has. Code 0 is for unseen levels,
            and is counted.

    >>> layout = Layout(numeric=("age", "score"), labels={"slot": 4})
    >>> len(layout.numeric), list(layout.labels.values())
    (2, [4])
    """

    model_config = ConfigDict(defer_build=False)

    numeric: tuple[str, ...] = ()
    labels: dict[str, PositiveInt] = {}  # noqa: RUF012


class Encoder(Options):
    """The fitted columns of one log. Each does its own encoding, and the encoder puts the results side by side."""

    numbers: tuple[NumberColumn, ...] = ()
    labels: tuple[LabelColumn, ...] = ()
    calendar: tuple[CalendarColumn, ...] = ()
    texts: tuple[TextColumn, ...] = ()
    value: SellerValueColumn | None = None
    """The seller's own value, where it varies."""
    level: PriceLevel | None = None
    personal: bool = False
    """Whether each bid gets a reserve, and so a row of features, of its own."""
    further: tuple[MeasuredColumn | CodedColumn, ...] = Field(default=(), exclude=True)
    """The columns whose kinds are not built in. They are saved with the names of their kinds."""

    @classmethod
    def fit(cls, auctions: pl.DataFrame, schema: Schema, time: str | None = None) -> Self:
        """Fit a column to each feature of checked `auctions`. `time` is the name of the log's time column."""
        rows = feature_rows(auctions, schema)
        bids = rows[TOP]
        units = rows.get_column(UNIT, default=None)
        calendar = () if time is None else _fit_calendar(auctions[TIME], time)
        further = _fit_further_kinds(rows, schema)
        unclaimed = schema.without({column.name for column in further})
        value = None
        if VALUE in rows and rows[VALUE].n_unique() > 1:
            value = SellerValueColumn.fit(rows[VALUE].alias(SELLER_VALUE), bids)
        return cls(
            numbers=tuple(in_threads(lambda name: NumberColumn.fit(rows[name], bids), unclaimed.numeric)),
            labels=tuple(in_threads(lambda name: LabelColumn.fit(rows[name], bids), unclaimed.labels)),
            calendar=calendar,
            texts=tuple(TextColumn.fit(rows[name], bids, units) for name in unclaimed.text),
            value=value,
            personal=schema.personal,
            further=further,
        )

    def for_newer(self, auctions: pl.DataFrame, refits_words: bool) -> Self:
        """This encoder, with codes for the new levels of `auctions`, and without its price level.

        With `refits_words`, the texts are fitted to those auctions anew. Their scores keep their meaning.
        """
        rows = feature_rows(auctions, self.columns)
        texts = self.texts
        if refits_words:
            units = rows.get_column(UNIT, default=None)
            texts = tuple(TextColumn.fit(rows[column.name], rows[TOP], units) for column in texts)
        labels = tuple(column.with_new_levels(rows[column.name]) for column in self.labels)
        return self.replace(labels=labels, texts=texts, level=None)

    def with_level(self, auctions: pl.DataFrame) -> Self:
        """The encoder, following the price level of these timed auctions if that moves."""
        auctions = auctions.filter(pl.col(TOP) > 0, pl.col(WEIGHT) > 0)
        if not len(auctions):
            return self
        auctions = auctions.filter(is_usual(auctions[TIME]))
        if not auctions[TIME].is_sorted():
            auctions = auctions.sort(TIME, maintain_order=True)
        layout = self.layout
        most = min(_LEVEL_AUCTIONS, _LEVEL_NUMBERS // max(1, len(layout.numeric)))
        # Counted from the end, so that the latest auction is among them.
        auctions = auctions.reverse().gather_every(math.ceil(len(auctions) / most)).reverse()
        if self.personal:
            auctions = auctions.with_columns(pl.col(self.columns.features).list.first())
        # The seller's value moves with the market, and would hide the level.
        numeric, codes = self.replace(value=None).encode(auctions)
        segments = () if self.personal else self.labels
        level = fit_level(auctions, numeric.numpy(), codes.numpy(), list(layout.labels.values()), segments)
        return self.replace(level=level)

    def for_serving(self) -> Self:
        """The encoder without anything that only training needs."""
        changes = {}
        for group in ("numbers", "labels", "calendar", "texts", "further"):
            changes[group] = tuple(column.for_serving() for column in getattr(self, group))
        return self.replace(**changes)

    def encodes_like(self, other: "Encoder") -> bool:
        """Whether both give the same for a training auction. They may differ for requests with a later time or none."""
        return self._for_its_own_log().model_dump() == other._for_its_own_log().model_dump()

    def _for_its_own_log(self) -> Self:
        calendar = tuple(column.replace(stand_ins=()) for column in self.calendar)
        return self.replace(calendar=calendar, level=None if self.level is None else self.level.without_forecast())

    @classmethod
    def parse(cls, values: Mapping[str, Any], group: str = "") -> Self:
        """The inverse of `model_dump`."""
        if isinstance(values, Mapping) and "further" in values:
            values = {**values, "further": [restore_column(column) for column in values["further"]]}
        return super().parse(values, group)

    @model_serializer(mode="wrap")
    def _dump_with_further_kinds(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        content: dict[str, Any] = dump(self)
        # Without the key, a release that knows only the built-in kinds can still read the file.
        if self.further:
            content["further"] = [describe_column(column) for column in self.further]
        return content

    @cached_property
    def feature_columns(self) -> tuple[MeasuredColumn | CodedColumn, ...]:
        """The columns that each read one feature of the log, the one of their `name`."""
        return (*self.numbers, *self.labels, *self.texts, *self.further)

    @cached_property
    def columns(self) -> Schema:
        """The features that a request must have, and how each is to be read."""
        names: dict[str, list[str]] = {"numeric": [], "labels": [], "text": []}
        for column in self.feature_columns:
            names[column.reads].append(column.name)
        return Schema.parse({**names, "personal": self.personal})

    @cached_property
    def measured(self) -> tuple[MeasuredColumn, ...]:
        """The columns that give numbers, in the order in which a model gets them."""
        columns = [column for column in self.feature_columns if isinstance(column, MeasuredColumn)]
        if self.value is not None:
            columns.append(self.value)
        return tuple(columns)

    @cached_property
    def coded(self) -> tuple[CodedColumn, ...]:
        """The columns that give codes, in the order in which a model gets them."""
        columns = [column for column in self.feature_columns if isinstance(column, CodedColumn)]
        return (*columns, *self.calendar)

    @property
    def time_column(self) -> PriceLevel | CalendarColumn | None:
        """Of the columns that read the time, the one that needs the most of it."""
        if self.level is not None:
            return self.level
        return self.calendar[0] if self.calendar else None

    @property
    def reads_time(self) -> bool:
        return self.time_column is not None

    @property
    def has_stand_ins(self) -> bool:
        """Whether a request without a time is priced at some typical times instead."""
        return bool(self.calendar and self.calendar[0].stand_ins)

    @property
    def layout(self) -> Layout:
        numeric: list[str] = []
        for column in self.measured:
            numeric += column.names
        code_counts = {column.name: len(column.levels) + 1 for column in self.coded}
        return Layout(numeric=tuple(numeric), labels=code_counts)

    def encode(self, rows: pl.DataFrame, dtype: type = np.float64) -> tuple[Tensor, Tensor]:
        """Numbers of shape (rows, len(layout.numeric)) and codes of shape (rows, len(layout.labels))."""
        if self.value is not None:
            rows = rows.with_columns(self._deflated_values(rows).alias(VALUE))
        numeric: np.ndarray = np.empty((len(rows), sum(len(column.names) for column in self.measured)), dtype)
        codes = np.empty((len(rows), len(self.coded)), np.int64)

        def encode_block(start: int) -> None:
            block = rows.slice(start, _BLOCK_ROWS)
            places = slice(start, start + _BLOCK_ROWS)
            _fill(numeric[places], [numbers for column in self.measured for numbers in column.encode(block)])
            _fill(codes[places], [column.encode(block) for column in self.coded])

        in_threads(encode_block, range(0, len(rows), _BLOCK_ROWS))
        return torch.from_numpy(numeric), torch.from_numpy(codes)

    def encode_one(self, row: Row) -> EncodedRow | None:
        """Encode one unchecked request in plain Python.

        Returns None for anything that needs the full reader: a price level, or a request that some column declines,
        such as one with several rows, a missing column or a value of an unusual type.
        """
        if self.level is not None:
            return None
        numeric: list[float] = []
        for measured in self.measured:
            numbers = measured.encode_one(row)
            if numbers is None:
                return None
            numeric += numbers
        codes = []
        for coded in self.coded:
            code = coded.encode_one(row)
            if code is None:
                return None
            codes.append(code)
        return tuple(numeric), tuple(codes)

    def requests(self, rows: pl.DataFrame) -> Requests:
        """Encode checked rows whose bids are not known yet."""
        numeric, codes = self.encode(rows)
        return Requests(numeric, codes, level=self._levels(rows), value=_optional_tensor(rows, VALUE))

    def batch(self, auctions: pl.DataFrame, dtype: type = np.float32) -> Batch:
        """Encode checked auctions. Prices are as logged: `Batch.deflated` takes the level out of them."""
        numeric, codes = self.encode(feature_rows(auctions, self.columns), dtype)
        batch = Batch(
            numeric,
            codes,
            top=_tensor(auctions[TOP]),
            second=_tensor(auctions[SECOND]),
            weight=_tensor(auctions[WEIGHT]),
            personal=self.personal,
            level=self._levels(auctions),
            value=_optional_tensor(auctions, VALUE),
            floor=_optional_tensor(auctions, FLOOR),
            paid=_optional_tensor(auctions, PAID),
            propensity=_optional_tensor(auctions, PROPENSITY),
            unit=_optional_tensor(auctions, UNIT),
        )
        deal = _optional_tensor(auctions, KEPT)
        if deal is not None:
            # A deal that floors do not bind competes as one more bid.
            batch.second = torch.maximum(batch.second, deal).minimum(batch.top)
            batch.fallback_payoff = deal
        if batch.value is not None:
            batch.fallback_payoff = batch.value.maximum(batch.value if deal is None else deal)
        if SOLD in auctions and batch.floor is not None:
            batch.at_least = (batch.top == batch.floor) & (batch.top > 0)
        if BID in auctions:
            batch.bids = _tensor(auctions[BID].explode())
            batch.count = _tensor(auctions[BID].list.len().cast(pl.Int64))
        return batch

    def _levels(self, rows: pl.DataFrame) -> Tensor | None:
        return None if self.level is None else torch.from_numpy(self.level.encode(rows))

    def _deflated_values(self, rows: pl.DataFrame) -> pl.Series:
        """The seller's values at a price level of 1, or 0 where the rows have none."""
        values = rows[VALUE] if VALUE in rows else pl.repeat(0.0, len(rows), eager=True)
        level = 1.0 if self.level is None else pl.Series(self.level.encode(rows))
        return values / level


def feature_rows(auctions: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """One row for each reserve: the auctions themselves, or their bids where reserves are personal."""
    if not schema.personal:
        return auctions
    columns = [auctions[name].explode() for name in schema.features]
    for shared in (TIME, VALUE):
        if shared in auctions:
            columns.append(auctions[shared].repeat_by(auctions[BID].list.len()).explode())
    columns.append(auctions[BID].explode().alias(TOP))
    return pl.DataFrame(columns)


def _fit_calendar(times: pl.Series, name: str) -> tuple[CalendarColumn, ...]:
    """The hour and the weekday, as far as the log covers them. Times that are not dates get a note instead."""
    if is_calendar(times):
        return CalendarColumn.fit_cycles(times.filter(is_usual(times)).to_numpy(), name)
    message = f"{name!r} holds plain numbers, so it orders the log but gives no hour or weekday."
    if times.is_between(*_SPREADSHEET_DAYS).all():
        message += " If they are a spreadsheet's dates, set data.date_format=excel."
    note(message)
    return ()


def _fit_further_kinds(rows: pl.DataFrame, schema: Schema) -> tuple[MeasuredColumn | CodedColumn, ...]:
    """Offer each feature to the kinds that are not built in, and fit those that claim one."""
    # Personal reserves find the bidder's code by its place among the schema's labels, so those must all stay.
    labels = () if schema.personal else schema.labels
    offered = {"numeric": schema.numeric, "labels": labels, "text": schema.text}
    columns = []
    for reads, names in offered.items():
        for name in names:
            kind = kind_that_claims(rows[name], reads)
            if kind is not None:
                columns.append(kind.fit(rows[name], rows[TOP]))
    return tuple(columns)


def _fill(matrix: np.ndarray, columns: list[np.ndarray]) -> None:
    if columns:
        np.stack(columns, axis=1, out=matrix)


def _tensor(column: pl.Series) -> Tensor:
    return torch.from_numpy(column.to_numpy(writable=True))


def _optional_tensor(rows: pl.DataFrame, name: str) -> Tensor | None:
    return _tensor(rows[name]) if name in rows else None

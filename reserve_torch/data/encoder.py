"""From checked columns to tensors. The encoder is fitted on training rows only, and saved with the model."""

import re
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from reserve_torch import limits
from reserve_torch.data.batch import Batch
from reserve_torch.data.io.times import DAY, HOUR, is_calendar
from reserve_torch.data.schema import BID, FLOOR, KEPT, PAID, PROPENSITY, SECOND, TIME, TOP, WEIGHT, Schema
from reserve_torch.errors import InputError
from reserve_torch.messages import note
from reserve_torch.options import Options

CLIP = 8.0
"""Encoded numbers stay within this many standard deviations, so that one wild value cannot set a wild reserve."""


class Layout(Options):
    """What a model needs to know of its input: the names of the numbers, and the size of each label."""

    numeric: tuple[str, ...] = ()
    labels: dict[str, PositiveInt] = {}  # noqa: RUF012


class NumberColumn(Options):
    """(squash(x) - center) / spread, where squash is asinh(x / knee) for a skewed column. Missing gives 0."""

    name: str
    center: float = 0.0
    spread: PositiveFloat = 1.0
    knee: PositiveFloat | None = None
    clip: PositiveFloat = CLIP
    flags_missing: bool = False

    @classmethod
    def fit(cls, column: pl.Series) -> "NumberColumn":
        values = column.drop_nulls().to_numpy()
        values = values[np.abs(values) <= limits.PRICE]
        if not values.any():
            return cls(name=column.name, flags_missing=column.has_nulls())
        low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
        is_skewed = max(high - middle, middle - low) > 5 * min(high - middle, middle - low)
        has_outliers = values.std() > high - low
        knee = float(np.quantile(np.abs(values[values != 0]), 0.05)) if is_skewed or has_outliers else None
        values = np.arcsinh(values / knee) if knee else values
        spread = values.std() if values.max() > values.min() else 1.0
        return cls(name=column.name, center=values.mean(), spread=spread, knee=knee, flags_missing=column.has_nulls())

    def encode(self, frame: pl.DataFrame) -> list[np.ndarray]:
        values = frame[self.name].to_numpy()
        missing = np.isnan(values)
        with np.errstate(over="ignore"):
            values = ((np.arcsinh(values / self.knee) if self.knee else values) - self.center) / self.spread
        return [np.where(missing, 0.0, values.clip(-self.clip, self.clip)), *[missing] * self.flags_missing]


class LabelColumn(Options):
    """Level i has code i + 1, the commonest first. Code 0 is for rare and unseen levels."""

    name: str
    levels: tuple[str, ...] = ()

    @classmethod
    def fit(cls, column: pl.Series, min_count: int) -> "LabelColumn":
        counts = pl.DataFrame({"level": column.unique(maintain_order=True), "count": column.unique_counts()})
        levels = counts.filter(pl.col("count") >= min_count).sort("count", descending=True, maintain_order=True)
        check_level_count(column.name, len(levels))
        return cls(name=column.name, levels=tuple(levels["level"]))

    @cached_property
    def codes(self) -> dict[str, int]:
        """The code of each level, and of the other ways in which programs print the same value."""
        codes = {level: code for code, level in enumerate(self.levels, 1)}
        return {other: code for level, code in codes.items() for other in _spellings(level)} | codes

    @cached_property
    def _table(self) -> tuple[pl.Series, pl.Series]:
        return pl.Series(list(self.codes), dtype=pl.String), pl.Series(list(self.codes.values()), dtype=pl.Int64)

    def encode(self, frame: pl.DataFrame) -> np.ndarray:
        column = frame[self.name]
        # Polars builds its hash table anew on each call, which only a long column repays.
        if len(column) < 200 + len(self.levels):
            return np.array([self.codes.get(level, 0) for level in column.to_list()], dtype=np.int64)
        return column.replace_strict(*self._table, default=0, return_dtype=pl.Int64).to_numpy()


class CalendarColumn(Options):
    """The hour of the day (0 to 23) or the weekday (0 for Monday), plus 1. Code 0 is for no time."""

    part: Literal["hour", "weekday"]
    source: str

    @property
    def name(self) -> str:
        return f"{self.part} of {self.source}"

    @property
    def levels(self) -> tuple[str, ...]:
        hours = tuple(f"{hour:02}:00" for hour in range(24))
        return hours if self.part == "hour" else ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

    def encode(self, frame: pl.DataFrame) -> np.ndarray:
        if TIME not in frame:
            return np.zeros(len(frame), dtype=np.int64)
        times = frame[TIME].to_numpy()
        # 1 January 1970 was a Thursday.
        value = times // HOUR % 24 if self.part == "hour" else (times // DAY + 3) % 7
        return np.nan_to_num(value + 1).astype(np.int64)


class Encoder(Options):
    numbers: tuple[NumberColumn, ...] = ()
    labels: tuple[LabelColumn, ...] = ()
    calendar: tuple[CalendarColumn, ...] = ()
    personal: bool = False

    @classmethod
    def fit(cls, auctions: pl.DataFrame, schema: Schema, time: str | None = None) -> "Encoder":
        rows = feature_rows(auctions, schema)
        calendar = []
        if time is not None and is_calendar(auctions[TIME]):
            times = auctions[TIME].to_numpy()
            # A cycle that the log has not been through more than once cannot be told from a trend.
            if np.ptp(times) > 1.5 * DAY and np.ptp(times // HOUR % 24) > 0:
                calendar.append(CalendarColumn(part="hour", source=time))
            if np.ptp(times) > 8 * DAY:
                calendar.append(CalendarColumn(part="weekday", source=time))
        elif time is not None:
            is_serial = auctions[TIME].is_between(10_000, 80_000).all()
            advice = " If they are a spreadsheet's dates, set data.date_format=excel." * is_serial
            note(f"{time!r} holds plain numbers, so it orders the log but gives no hour or weekday.{advice}")
        return cls(
            numbers=tuple(NumberColumn.fit(rows[name]) for name in schema.numeric),
            labels=tuple(LabelColumn.fit(rows[name], min_count=2) for name in schema.labels),
            calendar=tuple(calendar),
            personal=schema.personal,
        )

    @cached_property
    def columns(self) -> Schema:
        numeric, labels = (tuple(column.name for column in group) for group in (self.numbers, self.labels))
        return Schema(numeric=numeric, labels=labels, personal=self.personal)

    @property
    def reads_time(self) -> bool:
        return bool(self.calendar)

    @property
    def coded(self) -> tuple[LabelColumn | CalendarColumn, ...]:
        return (*self.labels, *self.calendar)

    @property
    def layout(self) -> Layout:
        numeric = [
            name
            for column in self.numbers
            for name in (column.name, *[f"{column.name} is missing"] * column.flags_missing)
        ]
        return Layout(numeric=tuple(numeric), labels={column.name: len(column.levels) + 1 for column in self.coded})

    def encode(self, rows: pl.DataFrame, dtype: type = np.float64) -> tuple[Tensor, Tensor]:
        """Numbers of shape (rows, len(layout.numeric)) and codes of shape (rows, len(layout.labels))."""
        numeric = [values for column in self.numbers for values in column.encode(rows)]
        codes = [column.encode(rows) for column in self.coded]
        return _matrix(numeric, len(rows), dtype), _matrix(codes, len(rows), np.int64)

    def batch(self, auctions: pl.DataFrame, dtype: type = np.float32) -> Batch:
        numeric, codes = self.encode(feature_rows(auctions, self.columns), dtype)
        top, second, weight = (_tensor(auctions[key]) for key in (TOP, SECOND, WEIGHT))
        optional = {"floor": FLOOR, "paid": PAID, "propensity": PROPENSITY, "kept": KEPT}
        more = {name: _tensor(auctions[key]) for name, key in optional.items() if key in auctions}
        if KEPT in auctions:
            second = torch.maximum(second, more["kept"]).minimum(top)
        bids, count = None, None
        if BID in auctions:
            bids, count = _tensor(auctions[BID].explode()), _tensor(auctions[BID].list.len().cast(pl.Int64))
        return Batch(numeric, codes, top, second, weight, bids=bids, count=count, personal=self.personal, **more)


def feature_rows(auctions: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """One row for each reserve: the auctions themselves, or their bids where reserves are personal."""
    if not schema.personal:
        return auctions
    rows = pl.DataFrame([auctions[name].explode() for name in schema.features])
    if TIME in auctions:
        rows = rows.with_columns(auctions[TIME].repeat_by(auctions[BID].list.len()).explode())
    return rows


def check_level_count(name: str, count: int) -> None:
    if count > limits.LEVELS:
        raise InputError(
            f"Column {name!r} has over {limits.LEVELS:,} levels, the limit. Leave it out of data.features."
        )


def _spellings(level: str) -> list[str]:
    if level.lower() in ("true", "false"):
        return [level.lower(), level.title(), level.upper()]
    if whole := re.fullmatch(r"(-?(?:0|[1-9]\d{0,14}))(?:\.0)?", level):
        return [whole[1], f"{whole[1]}.0"]
    return []


def _matrix(columns: list[np.ndarray], rows: int, dtype: type) -> Tensor:
    return torch.from_numpy(np.stack(columns, axis=1, dtype=dtype) if columns else np.zeros((rows, 0), dtype))


def _tensor(column: pl.Series) -> Tensor:
    return torch.from_numpy(column.to_numpy(writable=True))

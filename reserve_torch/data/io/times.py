"""Times in their usual spellings, as microseconds since 1970 in UTC. A time without a zone is taken as is."""

import re
import warnings
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import polars as pl

from reserve_torch.data.io.chunk import Chunk
from reserve_torch.data.io.numbers import looks_numeric, read_numbers
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError

SECOND = 1e6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EPOCH_UNITS = ((1e17, 1e-3), (1e14, 1.0), (1e11, 1e3), (1e8, SECOND))
"""From what size a number is nano-, micro-, milli- or whole seconds since 1970, and that unit in microseconds."""
SERIAL_EPOCHS = {"excel": 25_569, "excel1904": 24_107}
"""1 January 1970 among the day numbers of spreadsheets."""

_ISO = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d-%H:%M:%S")
_PACKED = {8: "%Y%m%d", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%3f"}
_DATE_AND_CLOCK = (
    r"^(?<date>.+?)(?:(?:[\s,T_-]+|\s+at\s+)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[AaPp][Mm])?\s*(?:Z|UTC|GMT)?(?:(?<sign>[+-])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
_CLEAR_DATES = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")


class TimeReader:
    """Reads the time column of chunk after chunk, and remembers what the earlier ones settled."""

    def __init__(self, spec: DataSpec) -> None:
        self.spec, self.day_first = spec, spec.day_first

    def read(self, chunk: Chunk, name: str) -> pl.Series:
        """Float64, with null where a cell is no time. Small numbers are kept: they order the log, no more."""
        column = chunk.column(name)
        if column.dtype in (pl.Datetime, pl.Date):
            return _microseconds(column)
        if column.dtype.is_temporal():
            return column.to_physical().cast(pl.Float64) / 1e9
        if self.spec.date_format in SERIAL_EPOCHS:
            days = read_numbers(chunk, [name], self.spec.decimal)[name].values - SERIAL_EPOCHS[self.spec.date_format]
            return (days.set(days.is_infinite(), None) * (DAY / SECOND)).round() * SECOND
        if self.spec.date_format:
            return self._by_format(column.cast(pl.String).str.strip_chars(), self.spec.date_format)
        if column.dtype.is_numeric() or looks_numeric(column.head(100).cast(pl.String).str.head(15)):
            return self._from_numbers(chunk, column)
        text = column.cast(pl.String)
        for spelling in _ISO:
            if self._by_format(text.head(1), spelling).count():
                times = _fixed_width(text) if spelling[8] in " T" else None
                times = self._by_format(text, spelling) if times is None else times
                if times.null_count() == text.null_count() and times.min() > -100 * 365 * DAY:  # type: ignore[operator]
                    return times
        return self._from_text(chunk, text.str.strip_chars())

    @staticmethod
    def _by_format(text: pl.Series, spelling: str) -> pl.Series:
        try:
            times = pl.first().str.to_datetime(spelling, strict=False, time_unit="us", cache=False)
            # Polars parses one column on one core, so give it a piece for each.
            pieces = text.to_frame().iter_slices(max(10_000, -(-len(text) // pl.thread_pool_size())))
            parsed = pl.collect_all([piece.lazy().select(times) for piece in [text.to_frame().clear(), *pieces]])
            return _microseconds(pl.concat(parsed).to_series())
        except pl.exceptions.PolarsError as error:
            raise InputError(f"data.date_format={spelling!r} cannot be used: {str(error).splitlines()[0]}") from None

    def _from_numbers(self, chunk: Chunk, column: pl.Series) -> pl.Series:
        numbers = read_numbers(chunk, [column.name], self.spec.decimal)[column.name].values
        numbers = numbers.set(numbers.is_infinite(), None)
        typical = float(numbers.median() or 0)  # type: ignore[arg-type]
        digits = f"{typical:.0f}"
        if len(digits) in _PACKED and digits.startswith(("19", "20")):
            whole = column.cast(pl.Int64, strict=False) if column.dtype.is_numeric() else column
            packed = self._by_format(whole.cast(pl.String), _PACKED[len(digits)])
            if packed.count() > 0.9 * numbers.count():
                return packed
        return numbers * next((unit for least, unit in EPOCH_UNITS if typical >= least), 1.0)

    def _from_text(self, chunk: Chunk, text: pl.Series) -> pl.Series:
        parts = text.str.extract_groups(_DATE_AND_CLOCK).struct.unnest()
        days = self._days(chunk, parts["date"].alias(text.name))

        def number(name: str) -> pl.Expr:
            return pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)

        half = pl.col("half").str.to_lowercase()
        hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "pm"))
        zone = (number("zone_hour") + number("zone_minute") / 60) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
        clock = (hour - zone) * HOUR + (number("minute") * 60 + number("second")) * SECOND
        is_clock = (number("hour") <= 24) & (number("minute") < 60) & (number("second") < 61)
        midnight = pl.col("date").replace_strict(days, default=None, return_dtype=pl.Float64) * DAY
        return parts.select(pl.when(is_clock).then(midnight + clock.round())).to_series()

    def _days(self, chunk: Chunk, dates: pl.Series) -> dict[str, float | None]:
        """Days since 1970 for each distinct date. 03/04/2026 needs another date, or the user, to settle it."""
        distinct = dates.drop_nulls().unique(maintain_order=True).head(100_000)
        readings = {first: {text: _day(text, first) for text in distinct} for first in (True, False)}
        if self.day_first is None and readings[True] != readings[False]:
            understood = {first: sum(day is not None for day in days.values()) for first, days in readings.items()}
            if understood[True] == understood[False]:
                text = next(text for text in distinct if readings[True][text] != readings[False][text])
                raise InputError(
                    f"{chunk.where(dates.index_of(text) or 0)}, column {dates.name!r}: {text!r} could start with "
                    "the day or the month. Set data.day_first=true or data.day_first=false."
                )
            self.day_first = understood[True] > understood[False]
        return readings[bool(self.day_first)]


def _fixed_width(text: pl.Series) -> pl.Series | None:
    """NumPy reads ISO times of one length several times as fast as a pattern does. None if any is irregular."""
    lengths = text.str.len_bytes()
    if len(text) < 1000 or text.has_nulls() or lengths.min() != lengths.max():
        return None
    with warnings.catch_warnings(action="error"), suppress(ValueError, Warning):
        times = np.frombuffer(text.str.join("").item().encode(), f"S{lengths[0]}").astype("datetime64[us]")
        return None if np.isnat(times).any() else pl.Series(text.name, times.view(np.int64).astype(float))
    return None


def is_calendar(times: pl.Series) -> bool:
    """Whether these are dates, and not just numbers that order the log."""
    return bool(times.count()) and abs(float(times.median())) >= 1e8  # type: ignore[arg-type]


def _day(text: str, day_first: bool) -> float | None:
    # With dots, the day comes first wherever dates are so written.
    order = "%d %m" if day_first or "." in text else "%m %d"
    words = " ".join(re.split(r"[\s,./-]+", _WEEKDAY.sub("", text).strip(" .")))
    for spelling in (*_CLEAR_DATES, f"{order} %Y", f"{order} %y"):
        try:
            return float((datetime.strptime(words, spelling).date() - date(1970, 1, 1)).days)
        except ValueError:
            continue
    return None


def _microseconds(times: pl.Series) -> pl.Series:
    return times.dt.epoch("us").cast(pl.Float64)

"""Times in their usual spellings, as microseconds since 1970 in UTC. A time without a zone is taken as is."""

import math
import re
import warnings
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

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

_LARGEST_DAY_NUMBER = 2_958_465
"""The last day that spreadsheets have, in the year 9999."""
_LATEST_SHOWN_DATE = 3_000_000 * DAY
_NANOSECONDS_PER_SECOND = 1e9
_SMALLEST_CALENDAR_TIME = 1e8
_SAMPLE_CELLS = 100
_SAMPLE_CHARACTERS = 15
"""Of each sampled cell. With more digits than this, a time in microseconds would be taken for an id."""

_NUMPY_ISO_FORMATS = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f")
_ISO_FORMATS = (*_NUMPY_ISO_FORMATS, "%Y-%m-%d-%H:%M:%S")
_ISO_START = r"^\d{4}-\d\d-\d\d"
_EARLIEST_ISO_TIME = -100 * 365 * DAY
"""An earlier time shows that a short field, as in 04-03-26, was taken for the year."""
_FEWEST_FOR_NUMPY = 1000
_FEWEST_FOR_A_CORE = 10_000

_PACKED_FORMATS = {8: "%Y%m%d", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%3f"}
"""Dates that are written as one number, such as 20260304, by their number of digits."""
_LEAST_PACKED_SHARE = 0.9
"""Numbers are taken for such dates if more than this share of them are valid ones."""

_BEFORE_CLOCK = r"(?:[\s,T_-]+|\s+at\s+)"
_CLOCK = r"(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?\s*(?<half>[AaPp][Mm])?"
_ZONE = r"(?:Z|UTC|GMT)?(?:(?<sign>[+-])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?"
_DATE_AND_CLOCK = rf"^(?<date>.+?)(?:{_BEFORE_CLOCK}{_CLOCK}\s*{_ZONE})?$"
_WEEKDAY_OR_ORDINAL = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
_UNAMBIGUOUS_DATES = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_UTC_NAME = r"(?i)(^|[^a-z])(UTC|GMT|Z)\b"
_MOST_DATES = 100_000
"""Distinct dates in one chunk. Each is parsed in Python, so a column of other text must not take for ever."""

_Days = dict[str, float | None]
"""For the text of each date, its days since 1970, or None if it is no date."""


class TimeForm(NamedTuple):
    """How a trained run's log wrote its times, beyond what its `data.*` keys say."""

    are_dates: bool | None = None
    """False for numbers that only order the log, and None if the run makes no use of a request's time."""
    day_first: bool | None = None


class TimeReader:
    """Reads the time column of chunk after chunk, and remembers whether the earlier ones put the day first.

    Args:
        spec: The `data.*` keys.
        trained_on: For a trained run, the form of its own times. It settles what a chunk leaves open.
    """

    def __init__(self, spec: DataSpec, trained_on: TimeForm | None = None) -> None:
        self.spec = spec
        self.day_first = spec.day_first
        self._trained_on = trained_on

    def read(self, chunk: Chunk, name: str) -> pl.Series:
        """A column's times as Float64, with null where a cell is no time.

        Small numbers, and times of day, are kept as small numbers: they order the log, no more.
        """
        column = chunk.column(name)
        times, are_dates = self._times_of(chunk, column)
        wants_dates = None if self._trained_on is None else self._trained_on.are_dates
        if wants_dates not in (None, are_dates) and times.count():
            raise _wrong_form(chunk, column, row=times.is_not_null().arg_true()[0], is_date=are_dates)
        return times

    def _times_of(self, chunk: Chunk, column: pl.Series) -> tuple[pl.Series, bool]:
        """The times, and whether they are dates."""
        if column.dtype in (pl.Datetime, pl.Date):
            return _microseconds(column), True
        if column.dtype.is_temporal():
            return column.to_physical().cast(pl.Float64) / _NANOSECONDS_PER_SECOND, False

        if self.spec.date_format:
            times = self._in_named_format(chunk, column, self.spec.date_format)
            # A run hands its format on to requests, which may be written in a plainer one.
            if times.count() or self._trained_on is None or not _needs_no_format(column):
                return times, True
        if _holds_numbers(column):
            return self._from_numbers(chunk, column)

        text = column.cast(pl.String)
        iso_times = _from_iso(text)
        return self._from_any_text(chunk, text.str.strip_chars()) if iso_times is None else iso_times, True

    def _in_named_format(self, chunk: Chunk, column: pl.Series, date_format: str) -> pl.Series:
        if date_format in SERIAL_EPOCHS:
            return self._from_day_numbers(chunk, column.name, SERIAL_EPOCHS[date_format])
        text = column.cast(pl.String).str.strip_chars()
        if "%Z" not in date_format:
            return _by_format(text, date_format)
        # The parser would pass over the name of any zone. Names are no guide: CST is three zones, and IST three more.
        times = _by_format(text, date_format)
        is_utc = _by_format(text.str.replace(_UTC_NAME, "${1}UTC"), date_format.replace("%Z", "UTC")).is_not_null()
        is_named_zone = times.is_not_null() & ~is_utc
        if "%z" not in date_format and is_named_zone.any():
            row = is_named_zone.arg_true()[0]
            raise InputError(
                f"{chunk.where(row)}, column {column.name!r}: {text[row]!r} names its zone, and a name does not say "
                "how far that is from UTC. Write the offset, as in -07:00, and read it with %z in place of %Z."
            )
        return times

    def _from_day_numbers(self, chunk: Chunk, name: str, day_of_1970: int) -> pl.Series:
        """Read a spreadsheet's day numbers, to the nearest second."""
        numbers = _finite(read_numbers(chunk, [name], self.spec.decimal)[name].values)
        days = numbers.set(numbers > _LARGEST_DAY_NUMBER, None) - day_of_1970
        seconds = days * (DAY / SECOND)
        return seconds.round() * SECOND

    def _from_numbers(self, chunk: Chunk, column: pl.Series) -> tuple[pl.Series, bool]:
        """Read dates such as 20260304, or counts since 1970 in the unit that their size suggests, or plain numbers."""
        numbers = _finite(read_numbers(chunk, [column.name], self.spec.decimal)[column.name].values)
        typical = float(numbers.median() or 0)  # type: ignore[arg-type]

        digits = f"{typical:.0f}"
        if len(digits) in _PACKED_FORMATS and digits.startswith(("19", "20")):
            whole = column.cast(pl.Int64, strict=False) if column.dtype.is_numeric() else column
            times = _by_format(whole.cast(pl.String), _PACKED_FORMATS[len(digits)])
            if times.count() > _LEAST_PACKED_SHARE * numbers.count():
                return times, True

        for least, unit in EPOCH_UNITS:
            if typical >= least:
                return numbers * unit, True
        return numbers, False

    def _from_any_text(self, chunk: Chunk, text: pl.Series) -> pl.Series:
        """Read a date in any usual spelling, which a time of day and a zone may follow."""
        parts = text.str.extract_groups(_DATE_AND_CLOCK).struct.unnest()
        days = self._days(chunk, parts["date"].alias(text.name))
        midnight = pl.col("date").replace_strict(days, default=None, return_dtype=pl.Float64) * DAY
        return parts.select(midnight + _time_since_midnight()).to_series()

    def _days(self, chunk: Chunk, dates: pl.Series) -> _Days:
        """Read each distinct date. 03/04/2026 needs another date, or the user, to settle which is the day."""
        distinct = dates.drop_nulls().unique(maintain_order=True).head(_MOST_DATES)
        if_day_first = {text: _day(text, day_first=True) for text in distinct}
        if_month_first = {text: _day(text, day_first=False) for text in distinct}
        if self.day_first is None and if_day_first != if_month_first:
            usual_order = None if self._trained_on is None else self._trained_on.day_first
            self.day_first = _is_day_first(chunk, dates, if_day_first, if_month_first, usual_order)
        return if_day_first if self.day_first else if_month_first


def is_calendar(times: pl.Series) -> bool:
    """Whether these are dates, and not just numbers that order the log."""
    if not times.count():
        return False
    return abs(float(times.median())) >= _SMALLEST_CALENDAR_TIME  # type: ignore[arg-type]


def moment(time: float, is_date: bool) -> str:
    """A log's time as text. A date is in microseconds since 1970, and is shown to the minute.

    >>> moment(86_400e6, is_date=True), moment(12.0, is_date=False)
    ('1970-01-02 00:00', '12')
    """
    if not is_date or abs(time) > _LATEST_SHOWN_DATE:
        return f"{time:g}"
    minute = np.datetime64(int(time), "us").astype("datetime64[m]")
    return str(minute).replace("T", " ")


def _wrong_form(chunk: Chunk, column: pl.Series, row: int, is_date: bool) -> InputError:
    cell = f"{chunk.where(row)}, column {column.name!r}: {str(column[row])!r}"
    if is_date:
        return InputError(f"{cell} is a date, but this run's times were plain numbers. Give times as its log did.")
    return InputError(
        f"{cell} is no date, but this run's times were dates. Write it as 2026-03-04 12:00:00; or for a file with a "
        "spreadsheet's day numbers, set data.date_format=excel."
    )


def _needs_no_format(column: pl.Series) -> bool:
    """Whether the cells are numbers or start with YYYY-MM-DD, which can be read in only one way."""
    cells = column.cast(pl.String).str.strip_chars().replace("", None)
    return _holds_numbers(column) or cells.str.contains(_ISO_START).all()


def _holds_numbers(column: pl.Series) -> bool:
    if column.dtype.is_numeric():
        return True
    sample = column.head(_SAMPLE_CELLS).cast(pl.String)
    return looks_numeric(sample.str.head(_SAMPLE_CHARACTERS))


def _from_iso(text: pl.Series) -> pl.Series | None:
    """The fast way, for a column that is all in one ISO format. None for any other."""
    for date_format in _ISO_FORMATS:
        fits_first_cell = _by_format(text.head(1), date_format).count()
        if not fits_first_cell:
            continue
        times = _from_fixed_width(text) if date_format in _NUMPY_ISO_FORMATS else None
        if times is None:
            times = _by_format(text, date_format)
        fits_all = times.null_count() == text.null_count()
        if fits_all and times.min() > _EARLIEST_ISO_TIME:  # type: ignore[operator]
            return times
    return None


def _from_fixed_width(text: pl.Series) -> pl.Series | None:
    """Read ISO times of one length with NumPy, several times as fast as a pattern. None if any is irregular."""
    lengths = text.str.len_bytes()
    if len(text) < _FEWEST_FOR_NUMPY or text.has_nulls() or lengths.min() != lengths.max():
        return None
    with warnings.catch_warnings(action="error"), suppress(ValueError, Warning):
        joined = text.str.join("").item().encode()
        times = np.frombuffer(joined, f"S{lengths[0]}").astype("datetime64[us]")
        if not np.isnat(times).any():
            return pl.Series(text.name, times.view(np.int64).astype(float))
    return None


def _by_format(text: pl.Series, date_format: str) -> pl.Series:
    """Read times by a strftime pattern, with null where a cell does not fit it."""
    try:
        times = pl.first().str.to_datetime(date_format, strict=False, time_unit="us", cache=False)
        # Polars parses one column on one core, so give it a piece for each.
        piece_rows = max(_FEWEST_FOR_A_CORE, math.ceil(len(text) / pl.thread_pool_size()))
        frame = text.to_frame()
        # With the empty piece, there is something to join even if the column has no rows.
        pieces = [frame.clear(), *frame.iter_slices(piece_rows)]
        parsed = pl.collect_all([piece.lazy().select(times) for piece in pieces])
        return _microseconds(pl.concat(parsed).to_series())
    except pl.exceptions.PolarsError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"data.date_format={date_format!r} cannot be used: {reason}") from None


def _time_since_midnight() -> pl.Expr:
    """Whole microseconds since the date's midnight in UTC, from the groups of `_DATE_AND_CLOCK`.

    It is null for a time that no clock shows.
    """
    hour = _number_or_zero("hour")
    minute = _number_or_zero("minute")
    second = _number_or_zero("second")
    is_valid = (hour <= 24) & (minute < 60) & (second < 61)

    half = pl.col("half").str.to_lowercase()
    hour_of_day = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    zone_sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    zone_hours = (_number_or_zero("zone_hour") + _number_or_zero("zone_minute") / 60) * zone_sign
    microseconds = (hour_of_day - zone_hours) * HOUR + (minute * 60 + second) * SECOND
    return pl.when(is_valid).then(microseconds.round())


def _number_or_zero(group: str) -> pl.Expr:
    return pl.col(group).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)


def _is_day_first(
    chunk: Chunk, dates: pl.Series, if_day_first: _Days, if_month_first: _Days, usual_order: bool | None
) -> bool:
    """Choose the order under which more dates are valid. A tie goes to the `usual_order`, or is an `InputError`."""
    valid_day_first = sum(day is not None for day in if_day_first.values())
    valid_month_first = sum(day is not None for day in if_month_first.values())
    if valid_day_first == valid_month_first:
        if usual_order is not None:
            return usual_order
        text = next(text for text in if_day_first if if_day_first[text] != if_month_first[text])
        where = chunk.where(dates.index_of(text) or 0)
        raise InputError(
            f"{where}, column {dates.name!r}: {text!r} could start with "
            "the day or the month. Set data.day_first=true or data.day_first=false, or write it as YYYY-MM-DD."
        )
    return valid_day_first > valid_month_first


def _day(text: str, day_first: bool) -> float | None:
    """The days from 1970 to a date, or None if the text is no date."""
    # With dots, the day comes first wherever dates are so written.
    order = "%d %m" if day_first or "." in text else "%m %d"
    bare = _WEEKDAY_OR_ORDINAL.sub("", text).strip(" .")
    words = re.sub(r"[\s,./-]+", " ", bare)
    for date_format in (*_UNAMBIGUOUS_DATES, f"{order} %Y", f"{order} %y"):
        try:
            day = datetime.strptime(words, date_format).date()
        except ValueError:
            continue
        return float((day - date(1970, 1, 1)).days)
    return None


def _finite(numbers: pl.Series) -> pl.Series:
    return numbers.set(numbers.is_infinite(), None)


def _microseconds(times: pl.Series) -> pl.Series:
    return times.dt.epoch("us").cast(pl.Float64)

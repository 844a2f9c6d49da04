"""Telling a log's own times from stray ones, such as a wrong clock's, or 1970 for a time that was not known."""

import numpy as np
import polars as pl

from reserve_torch._core.types import Floats
from reserve_torch.data.io.times import DAY, is_calendar

_MOST_STRAY_SHARE = 0.1
"""Of the rows, at either end of the log."""
_NEAREST_STRAY = 0.25
"""In lengths of the rest of the log."""
_LENGTHS_FOR_ALL_ROWS = 50
"""The more rows lie apart, the further off they must be: one in fifty by a whole length. Nearer, they may be the start
of a new season."""
_PAUSES_TO_A_STRAY = 3
"""A stray is also further off than this many of the log's longest pauses, such as its weekends."""
_FEWEST_IN_A_QUIET_STRETCH = 10
_LONGEST_OVER_USUAL_PAUSE = 20
_MOST_DAYS_BETWEEN_SALES = 7


def usual_range(times: pl.Series) -> tuple[float, float]:
    """The earliest and the latest time that would be no stray among `times`, which may be in any order.

    Fewer and fewer rows are set aside at both ends, and each time those that remain put a limit on the others.

    >>> earliest, latest = usual_range(pl.Series([*range(1000, 2000), 9000], dtype=pl.Float64))
    >>> 700 < earliest < 1000 and 2000 < latest < 2300
    True
    """
    ordered = np.sort(times.to_numpy())
    pauses = np.diff(ordered)
    one_step = DAY if is_calendar(times) else 1.0
    earliest = -np.inf
    latest = np.inf
    set_aside = int(_MOST_STRAY_SHARE * len(ordered))
    while set_aside:
        start = ordered[set_aside]
        end = ordered[-1 - set_aside]
        # Rows that all have one time show no pause.
        longest_pause = pauses[set_aside:-set_aside].max() or one_step
        lengths = max(_NEAREST_STRAY, _LENGTHS_FOR_ALL_ROWS * set_aside / len(ordered))
        margin = max(lengths * (end - start), _PAUSES_TO_A_STRAY * longest_pause)
        earliest = max(earliest, start - margin)
        latest = min(latest, end + margin)
        set_aside //= 2
    longest_quiet = _MOST_DAYS_BETWEEN_SALES * DAY if is_calendar(times) else np.inf
    # Backwards, the start of the log is an end like the other.
    earliest = -_past_quiet_times(-ordered[::-1], -earliest, longest_quiet)
    return earliest, _past_quiet_times(ordered, latest, longest_quiet)


def _past_quiet_times(ordered: Floats, latest: float, longest_quiet: float) -> float:
    """`latest`, or else the end of the quiet stretch that leads on from it: many rows that follow at their own pace."""
    last_usual = np.searchsorted(ordered, latest, side="right") - 1
    beyond = np.unique(ordered[last_usual:])
    if len(beyond) <= _FEWEST_IN_A_QUIET_STRETCH:
        return float(latest)
    pauses = np.diff(beyond)
    usual_pause = np.median(pauses)
    joined = int(np.cumprod(pauses <= _LONGEST_OVER_USUAL_PAUSE * usual_pause).sum())
    is_quiet_stretch = joined >= _FEWEST_IN_A_QUIET_STRETCH and usual_pause <= longest_quiet
    return float(beyond[joined] if is_quiet_stretch else latest)


def is_usual(times: pl.Series) -> pl.Series:
    """True for each of `times` that is no stray."""
    return times.is_between(*usual_range(times))

"""Finding an auction's own price in a feature: as its value, or as a number somewhere in its text."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from reserve_torch._core.types import Floats, Integers
from reserve_torch.data.price_steps import step_of
from reserve_torch.evaluation.outcome_words import BEFOREHAND_WORD, is_named_as_known_before

_LEAD = r"(?<lead>\pL+)?[^\pL\d\p{Sc}]{0,4}(?<sign>\p{Sc})? ?"
"""The word and the currency sign before a number."""
_DIGITS = r"(?<digits>\d+(?:[.,'’]\d+)*)(?<thousands>k\b)?"
_SPACED_THOUSANDS = r"(\d)\s(\d{3})\b"
_COMMONEST_LEADS = 8
_FIRST_PLACES = 3

_FEWEST_NUMBERS = 20
_FEWEST_DISTINCT = 8
"""With fewer values, a good guess is often the very price."""
_NEARLY_ALL = 0.9
_ROUNDING = 1e-6

_NEAR = 1.15
"""A price within this factor of a number is near it."""
_TIMES_CHANCE = 3
_MOST_TELLING_CHANCE = 0.2
"""A number that good guesses would hit more often than this is too coarse to tell anything."""
_LEAST_SHARE_MATCHED = 0.05
_ONE_SIDED = 0.98
_FARTHEST_BOUND = 5
"""An opening or an asking price is typically within this factor of the price."""


class Numbers(NamedTuple):
    """Numbers above 0 that play the same part in their cells. Both arrays have an entry for each."""

    rows: Integers
    values: Floats
    is_said_to_be_known: bool = False
    """Whether the column's name, or the word before them, puts them before the auction."""


def numbers_in(column: pl.Series) -> Iterator[Numbers]:
    """Each set of numbers in a column that might be prices. A numeric column is one such set."""
    is_known = is_named_as_known_before(column.name)
    if column.dtype != pl.String:
        found = pl.DataFrame({"value": column.cast(pl.Float64)}).with_row_index("row").with_columns(known=False)
        parts = [found.filter(pl.col("value").is_finite(), pl.col("value") > 0)]
    elif all(reading["value"].n_unique() < _FEWEST_DISTINCT for reading in _readings(column.unique())):
        # So it is with most labels, and their distinct cells show it at a fraction of the cost.
        return
    else:
        parts = [part for reading in _readings(column) for part in _by_role(reading)]

    distinct_parts: list[pl.DataFrame] = []
    for part in parts:
        is_enough = len(part) >= _FEWEST_NUMBERS and part["value"].n_unique() >= _FEWEST_DISTINCT
        if is_enough and not any(part["value"].equals(other["value"]) for other in distinct_parts):
            distinct_parts.append(part)
            yield Numbers(part["row"].to_numpy(), part["value"].to_numpy(), is_known or part["known"].all())


def are_the_prices(numbers: Numbers, prices: Floats) -> bool:
    """Whether the numbers are their own auctions' prices, perhaps rounded: nearly always, or far too often for luck.

    Args:
        numbers: From `numbers_in`.
        prices: One for each row of that column, or 0 where there is none.
    """
    has_price = prices[numbers.rows] > 0
    values = numbers.values[has_price]
    own_prices = prices[numbers.rows][has_price]
    if len(values) < _FEWEST_NUMBERS:
        return False

    step = step_of(values)
    # A price may have been rounded to the nearest step, down or up.
    for middle in (values, values + step / 2, values - step / 2):
        reach = step / 2 + _ROUNDING * values
        is_match = np.abs(own_prices - middle) <= reach
        if is_match.sum() < max(_FEWEST_NUMBERS, _LEAST_SHARE_MATCHED * len(values)):
            continue
        if is_match.mean() >= _NEARLY_ALL and len(np.unique(values[is_match])) >= _FEWEST_DISTINCT:
            return True
        # Bids do gather on an asking price or an estimate.
        if numbers.is_said_to_be_known or _is_a_bound(values[~is_match], own_prices[~is_match]):
            continue
        if _are_beyond_chance(is_match, middle, reach, own_prices):
            return True
    return False


def _readings(cells: pl.Series) -> Iterator[pl.DataFrame]:
    """The `row`, `value`, `lead` and `sign` of every number in the cells, for each way in which they may be written."""
    if not cells.str.contains(r"\d").any():
        return
    spellings = [cells.str.to_lowercase()]
    if cells.str.contains(_SPACED_THOUSANDS).any():
        # "1 250" is one number or two. A replacement uses up the digit that the next would start at.
        joined = spellings[0].str.replace_all(_SPACED_THOUSANDS, "$1$2")
        spellings.append(joined.str.replace_all(_SPACED_THOUSANDS, "$1$2"))

    for spelling in spellings:
        phrases = spelling.str.extract_all(_LEAD + _DIGITS).alias("phrase")
        found = phrases.to_frame().with_row_index("row").explode("phrase").drop_nulls()
        found = found.with_columns(pl.col("phrase").str.extract_groups(_LEAD + _DIGITS)).unnest("phrase")
        factor = pl.when(pl.col("thousands").is_null()).then(1).otherwise(1000)
        has_marks = found["digits"].str.contains("[.,]").any()
        for decimal_mark in ".," if has_marks else ".":
            digits = pl.col("digits").str.replace_all(rf"[^\d{decimal_mark}]", "").str.replace(",", ".")
            read = found.with_columns(value=digits.cast(pl.Float64, strict=False) * factor)
            yield read.filter(pl.col("value").is_finite(), pl.col("value") > 0)


def _by_role(found: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Those numbers that follow the same word, those with a currency sign, and those in the same place of a cell."""
    lead = pl.col("lead")
    found = found.with_columns(known=lead.str.contains(BEFOREHAND_WORD.pattern).fill_null(False))
    counts = found["lead"].drop_nulls().value_counts().sort("count", "lead", descending=True)
    for word in counts["lead"].head(_COMMONEST_LEADS):
        yield found.filter(lead == word)

    others = found.filter(~pl.col("known"))
    yield others.filter(pl.col("sign").is_not_null())
    for place in range(_FIRST_PLACES):
        yield others.filter(pl.int_range(pl.len()).over("row") == place)
    yield others.filter(pl.col("row").is_last_distinct())


def _is_a_bound(values: Floats, prices: Floats) -> bool:
    """Whether the numbers lie close to the prices and all on one side, as an opening or a buy-it-now price does."""
    if not len(values):
        return False
    share_above = (values > prices).mean()
    is_one_sided = max(share_above, 1 - share_above) >= _ONE_SIDED
    return bool(is_one_sided and np.median(np.abs(np.log(values / prices))) < np.log(_FARTHEST_BOUND))


def _are_beyond_chance(is_match: np.ndarray, middle: Floats, reach: Floats, prices: Floats) -> bool:
    """Whether far more prices are within `reach` of their numbers than would be if those were only good guesses.

    A price that is near its number is taken to fall on it as often as the other prices near that number do. So round
    prices, which meet round guesses often, are allowed for.
    """
    in_order = np.sort(prices)

    def count_between(low: Floats, high: Floats) -> Integers:
        return np.searchsorted(in_order, high, "right") - np.searchsorted(in_order, low, "left")

    lowest_near = (middle - reach) / _NEAR
    highest_near = (middle + reach) * _NEAR
    is_near = (lowest_near <= prices) & (prices <= highest_near)
    prices_near = count_between(lowest_near, highest_near)
    chance = count_between(middle - reach, middle + reach) / prices_near.clip(min=1)
    is_telling = is_near & (chance <= _MOST_TELLING_CHANCE)
    return bool(is_match[is_telling].sum() > _TIMES_CHANCE * chance[is_telling].sum() + _FEWEST_NUMBERS)

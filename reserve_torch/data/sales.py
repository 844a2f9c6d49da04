"""Logs of goods that say whether each lot sold: reading that, and what it tells of the bids."""

import polars as pl

from reserve_torch._core.messages import warn
from reserve_torch.data.io.chunk import Chunk, fold
from reserve_torch.data.io.numbers import without_amount
from reserve_torch.data.schema import BID, FLOOR, PAID, SECOND, SOLD, TOP, as_labels
from reserve_torch.data.spec import DataSpec

SAMPLE_ROWS = 2000
"""`sale_columns` looks at this many rows."""

_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")
_SOLD = ("sold", "sold for", "sold after", "sold after for", "reserve met")
_UNSOLD = ("unsold", "not sold", "no sale", "bid to", "reserve not met", "passed", "bought in", "no bids", "no bid")
_MEANS_SOLD = dict.fromkeys((*_YES, *_SOLD), True) | dict.fromkeys((*_NO, *_UNSOLD), False)
_FLAG_NAMES = ("sold", "is sold", "was sold", "issold", "lot sold", "reserve met", "met reserve")
"""In a column of such a name, a plain yes or no tells of a sale."""


class SoldReader:
    """Reads the column of `data.sold` in chunk after chunk.

    If the user names no value, the usual words are understood. If they name the one that means sold, the first other
    value that is met means unsold, as do the usual words for that. ">0" stands for any count above zero.
    """

    def __init__(self, spec: DataSpec) -> None:
        self.column = str(spec.sold_column)
        named = spec.sold[self.column] if isinstance(spec.sold, dict) else ()
        self._sold_values = [value.strip().lower() for value in named]
        self._unsold_value: str | None = None

    def read(self, chunk: Chunk) -> pl.Series:
        """Whether each lot sold, with null where a cell says neither."""
        cells = as_labels(chunk.column(self.column)).str.to_lowercase()
        if self._sold_values == [">0"]:
            return cells.cast(pl.Float64, strict=False) > 0
        words = _leading_words(cells)
        if not self._sold_values:
            return words.replace_strict(_MEANS_SOLD, default=None, return_dtype=pl.Boolean)

        is_sold = cells.is_in(self._sold_values) | words.is_in(self._sold_values)
        if self._unsold_value is None:
            others = words.filter(~is_sold & (words != ""))
            self._unsold_value = others[0] if len(others) else None
        unsold_values = list(_UNSOLD)
        if self._unsold_value is not None:
            unsold_values.append(self._unsold_value)
        is_neither = ~is_sold & ~words.is_in(unsold_values)
        return is_sold.set(is_neither, None)


def sale_columns(chunk: Chunk, spec: DataSpec) -> list[str]:
    """The columns that seem to say that some lots with a price did not sell, in a log without `data.sold`."""
    sample = chunk.frame.head(SAMPLE_ROWS)
    price_name = chunk.find(spec.top_bid or spec.bid or "")
    if price_name:
        has_price = as_labels(sample[price_name]).str.contains("[1-9]")
    else:
        has_price = pl.repeat(True, len(sample), eager=True)

    accounted_for = {fold(name) for name in (*spec.known, *(spec.keep or ()))}
    candidates = [column for column in sample if fold(column.name) not in accounted_for]
    return [column.name for column in candidates if _tells_of_sales(column, has_price)]


def apply_sales(auctions: pl.DataFrame, spec: DataSpec) -> pl.DataFrame:
    """Bring the auctions' bids, floors and payments into line with whether each lot sold."""
    if FLOOR in auctions:
        _warn_of_contradictions(auctions)
        auctions = _settle_bids_and_floors(auctions)
    if spec.price_is_second_bid:
        auctions = _with_price_as_second_bid(auctions)
    if PAID in auctions:
        auctions = auctions.with_columns(pl.col(PAID) * pl.col(SOLD))
    return auctions


def _tells_of_sales(column: pl.Series, has_price: pl.Series) -> bool:
    """Whether most cells mean sold or unsold, some mean sold, and some lot with a price is unsold."""
    if fold(column.name) in _FLAG_NAMES and not column.dtype.is_nested():
        sold_words = [*_SOLD, *_YES]
        unsold_words = [*_UNSOLD, *_NO]
    elif column.dtype in (pl.String, pl.Categorical, pl.Enum) and _has_letters(column):
        sold_words = list(_SOLD)
        unsold_words = list(_UNSOLD)
    else:
        return False
    words = _leading_words(as_labels(column).str.to_lowercase())
    is_sold = words.is_in(sold_words)
    is_unsold = words.is_in(unsold_words)
    is_mostly_understood = (is_unsold | is_sold).sum() > len(column) / 2
    return is_mostly_understood and is_sold.any() and (is_unsold & has_price).any()


def _has_letters(column: pl.Series) -> bool:
    return column.cast(pl.String).str.contains("[a-zA-Z]").any()


def _warn_of_contradictions(auctions: pl.DataFrame) -> None:
    sold = pl.col(SOLD)
    top = pl.col(TOP)
    floor = pl.col(FLOOR)
    sold_under = auctions.filter(sold, top > 0, top < floor).height
    if sold_under:
        warn(f"{sold_under:,} lot(s) sold under their reserve, which is taken to have been lowered to the top bid.")
    unsold_over = auctions.filter(~sold, top > floor).height
    if unsold_over:
        warn(f"{unsold_over:,} unsold lot(s) had a bid over their reserve. They count as sales at that reserve.")


def _settle_bids_and_floors(auctions: pl.DataFrame) -> pl.DataFrame:
    """Correct what the log shows of each lot by whether it sold.

    A sold lot that shows no price had a bid of at least its floor. An unsold one that shows only its opening price had
    no bid that we know. A lot that sold under its floor had that lowered.
    """
    sold = pl.col(SOLD)
    top = pl.col(TOP)
    floor = pl.col(FLOOR)
    is_sold_without_price = sold & (top == 0)
    shows_opening_price = ~sold & (top == floor)
    known_top = pl.when(is_sold_without_price).then(floor).when(shows_opening_price).then(0.0).otherwise(top)
    auctions = auctions.with_columns(known_top.alias(TOP))

    # From here on, `top` is the corrected bid.
    second = pl.min_horizontal(SECOND, TOP)
    floor_in_force = pl.when(sold).then(pl.min_horizontal(FLOOR, TOP)).otherwise(floor)
    auctions = auctions.with_columns(second.alias(SECOND), floor_in_force.alias(FLOOR))
    if BID in auctions:
        bids = pl.when(top == 0).then(pl.col(BID) * 0).otherwise(BID)
        auctions = auctions.with_columns(bids.alias(BID))
    return auctions


def _with_price_as_second_bid(auctions: pl.DataFrame) -> pl.DataFrame:
    """Take the price to which a lot was bid up for its second bid, and for its payment if the log has none."""
    top = pl.col(TOP)
    if PAID not in auctions:
        return auctions.with_columns(top.alias(SECOND), top.alias(PAID))
    price = pl.when(pl.col(SOLD)).then(pl.min_horizontal(PAID, TOP)).otherwise(top)
    return auctions.with_columns(price.alias(SECOND))


def _leading_words(cells: pl.Series) -> pl.Series:
    """The part of "sold for $9,100" that is the same in every row. A cell with no such words is left as it is."""
    if cells.is_empty():
        return cells
    distinct = cells.unique()
    words = without_amount(distinct).str.replace_all(r"[\s_:]+", " ").str.strip_chars()
    has_letter = words.str.contains(r"\pL")
    return cells.replace_strict(distinct, words.zip_with(has_letter, distinct))
